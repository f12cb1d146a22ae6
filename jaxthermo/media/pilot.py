"""On a part of the movie, under one law for all of it: the terms and filters that it needs."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.data.movies import Film
from jaxthermo.media import law, noise
from jaxthermo.media.blocks import Conditions
from jaxthermo.media.fourier import Lattice
from jaxthermo.media.moments import Equations, Regression, measured
from jaxthermo.media.noise import Spectra
from jaxthermo.media.survey import Survey
from jaxthermo.media.terms import library, scales
from jaxthermo.solvers.jackknife import FEWEST_FOLDS, Folds

# Steps of single sites times the square of their terms, and the most steps: a few seconds' work.
_WORK, _MOST_STEPS = 6e9, 6e6
# A pattern that stands still is worth trying as a background from this share of the variance.
_STILL = 0.02


class Group(NamedTuple):
    """The `equations` of some channels with all terms, their sums at two strides, and a leak."""

    equations: Equations
    sums: tuple[Regression, ...]
    leak: Float[np.ndarray, "outputs outputs"]

    def chosen(self) -> tuple[Equations, Conditions]:
        """With the terms that are needed, and all products of the channels up to their degree."""
        terms = self.equations.terms
        needed = law.needed(self.sums[0], np.array([term.is_basic for term in terms]))
        degree = max(
            own.degree for own, kept in zip(terms, needed, strict=True) if kept and not own.operator
        )
        kept = np.flatnonzero(needed | [not own.operator and own.degree <= degree for own in terms])
        wholes = [law.taken(_whole(own), kept) for own in self.sums]
        known = _conditions(wholes[0], self.leak, self.equations.kept)
        fine, coarse = (known.force(own, stride) for stride, own in enumerate(wholes, 1))
        # Richardson's extrapolation, since the trapezoid rule's error is of second order.
        known = known._replace(correction=(fine - coarse) / 3)
        return replace(self.equations, terms=tuple(terms[i] for i in kept)), known


class Pilot(NamedTuple):
    """The film less any background, the variance that the camera adds to each channel, and D.

    Each group's sums are of a `share` of the frames.
    """

    film: Film
    groups: list[Group]
    spectra: Spectra
    noise: Float[np.ndarray, " channels"]
    diffusion: Float[np.ndarray, "channels channels"]
    share: float

    @property
    def folds(self) -> Folds:
        return Folds.of(self.groups[0].sums[1].steps, adjoin=True)

    @property
    def noise_share(self) -> float:
        """Of the variance of a step's residual in the modes that count, at most."""
        laws = (law.solved(_whole(group.sums[0])) for group in self.groups)
        return max(float(np.max(-2 * own.echo.diagonal() / own.scatter.diagonal())) for own in laws)

    def is_blurred(self, equations: Equations) -> bool:
        return equations.filter is not None and not self.spectra.is_conserved(equations.outputs[0])

    def for_the_bound(self) -> tuple[Equations, Conditions]:
        """Linear terms at all scales, with the whole residual made white."""
        lattice, count, steps = (
            self.groups[0].equations.lattice,
            self.film.count,
            self.spectra.steps,
        )
        plain = Equations(scales(count, lattice), tuple(range(count)), lattice)
        equations = noise.whitened(plain, self.spectra.wavenumbers, steps, steps > 0)
        return equations, _conditions(_whole(_sums(self.film, equations, self.share)[0]), None, 1.0)


def piloted(film: Film, lattice: Lattice, seen: Survey) -> Pilot:
    plain = Equations(library(film.count, lattice), tuple(range(film.count)), lattice)
    share = min(min(_WORK / len(plain.terms) ** 2, _MOST_STEPS) / film.mask.size / len(film), 1.0)
    sums = _sums(film, plain, share)
    steps = sums[0].own.sum(axis=0)[-film.count :, -film.count :]
    if np.linalg.eigvalsh(steps / np.sqrt(np.outer(steps.diagonal(), steps.diagonal())))[0] < 1e-5:
        raise InputError("Some channel follows from the others, and has no noise; leave it out.")
    if (still := _background(seen)) is not None:
        # A pattern of the medium's own obeys the law, and one of the optics does not.
        less = replace(film, background=still)
        rival = _sums(less, plain, share)
        gains = np.subtract(*(law.predicted(_whole(own[0])) for own in (rival, sums)))
        gain = np.trace(np.linalg.solve(steps, gains[-film.count :, -film.count :]))
        # Each site's own mean gains about 4 in χ² by chance.
        film, sums = (less, rival) if gain * len(film) > 8 * film.count else (film, sums)
    found = law.solved(_whole(sums[0]))
    spectra, groups = noise.spectra(film, plain, found.drift, share), []
    for equations in noise.grouped(plain, spectra):
        if equations.filter is None and equations.outputs == plain.outputs:
            groups.append(Group(equations, sums, spectra.leak))
            continue
        own = _sums(film, equations, share)
        drift = law.solved(_whole(own[0])).drift
        groups.append(Group(equations, own, noise.spectra(film, equations, drift, share).leak))
    return Pilot(
        film,
        groups,
        spectra,
        (-found.echo.diagonal()).clip(0),
        found.diffusion(1, spectra.leak),
        share,
    )


def _conditions(sums: Regression, leak: np.ndarray | None, kept: float) -> Conditions:
    drift = (known := Conditions(leak, kept, np.zeros(()), 0.0)).drift(sums)
    squares = drift.T @ sums.own[: len(drift), : len(drift)] @ drift / sums.steps
    information = np.trace(np.linalg.solve(law.under(drift, sums).scatter, squares))
    return known._replace(correction=0 * drift, information=float(information))


def _sums(film: Film, equations: Equations, share: float) -> tuple[Regression, ...]:
    sums = measured(film, equations, None, 2, share).regressions
    if np.count_nonzero(sums[1].steps) < 2 * FEWEST_FOLDS:
        raise InputError(
            "Too few sites are seen, with all their neighbours, in six frames in a row. Give a "
            "wider mask, or a movie with fewer gaps."
        )
    return sums


def _whole(sums: Regression) -> Regression:
    return jax.tree.map(lambda own: own.sum(axis=0), sums)


def _background(seen: Survey) -> Float[np.ndarray, " channels *grid"] | None:
    """The mean frame less its own mean, if the two halves of the movie share enough of it."""
    flat = seen.halves.reshape(*seen.halves.shape[:2], -1)
    first, second = np.nan_to_num(flat - np.nanmean(flat, axis=2, keepdims=True))
    products = first * second
    sure = products.sum(axis=1) > 3 * np.linalg.norm(products, axis=1)
    large = products.mean(axis=1) > _STILL * np.nanmean(seen.contrasts, axis=0)
    return (
        ((first + second) / 2).reshape(seen.halves.shape[1:]).astype("f4")
        if (sure & large).any()
        else None
    )
