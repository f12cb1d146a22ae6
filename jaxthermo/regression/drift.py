"""The drift of a transient, with its features and its shape in time chosen by their evidence."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.density.flow import Table
from jaxthermo.models.dictionary import Dictionary
from jaxthermo.models.embedding import whitener
from jaxthermo.models.evaluation import Indices, affine, polynomials
from jaxthermo.models.features import Features
from jaxthermo.protocols import shapes
from jaxthermo.protocols.clock import Clock, Shares
from jaxthermo.protocols.evidence import MOST_FEATURES, Design, Protocol, solved, tuned
from jaxthermo.protocols.prior import CURVED, FIXED, OFFSET, SCALED, SLOPE, Quadratic, Shape
from jaxthermo.solvers.averages import Averages
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.exact import Sums, summed

# The evidence by which curved features must win, since their search gains some by chance.
_PENALTY = 4.0


class _Candidate(NamedTuple):
    """`basis` turns the dictionary's features at `indices` into those that are fitted."""

    name: str
    indices: Indices
    basis: Float[np.ndarray, "features features"]
    design: Design


class _Member(NamedTuple):
    """One candidate's fit to one direction of the noise, and its share in that direction."""

    candidate: _Candidate
    output: int
    protocol: Protocol
    weight: float


class Drift(NamedTuple):
    """All that the data chose. `whitener` parts the noise into independent ones of variance 1.

    Attributes:
        change: The log odds for a change in time.
        linear: Whether no curved features are needed.
    """

    clock: Clock
    members: tuple[_Member, ...]
    whitener: Float[np.ndarray, "noisy noisy"]
    change: float
    linear: bool

    @property
    def indices(self) -> Indices:
        return np.unique(np.concatenate([member.candidate.indices for member in self.members]))

    def describe(self) -> str:
        leader = max(self.members, key=lambda m: (m.weight > 0.4, len(m.candidate.indices)))
        breaks = (m.protocol.shape.breaks for m in self.members if m.weight > 0.4)
        return shapes.described(leader.candidate.name, breaks)

    def tables(self, averages: Averages, order: int, *, wide: bool, replicas: bool = True) -> Table:
        """The coefficients, fitted to all folds and then, if asked, to all but each."""
        equations, slices = _observed(averages, order, self.clock)
        members, indices = averages.folds.members, self.indices
        sums = summed(equations.take(indices), members if replicas else members[:1])
        table = np.zeros((len(sums.weights), self.clock.steps, len(indices), len(self.whitener)))
        for candidate, output, fit, weight in self.members:
            places = np.searchsorted(indices, candidate.indices)
            likelihoods = _likelihoods(sums, places, candidate.basis, self.whitener[output])
            found = solved(candidate.design, fit, slices, likelihoods, wide=wide)
            table[:, :, places, output] += weight * found @ candidate.basis.T
        return table @ np.linalg.inv(self.whitener).T


def learn_drift(
    averages: Averages, dictionary: Dictionary, diffusion: Float[np.ndarray, "noisy noisy"]
) -> Drift:
    """Fit each direction of the noise by itself, since a protocol may act on only one.

    The choices are made at first order, where the loss of the current is a true likelihood.
    """
    clock = Clock.over(*averages.bins.times[[0, -1]])
    equations, slices = _observed(averages, 1, clock)
    parted, members, odds = whitener(2 * diffusion), [], []
    for output, direction in enumerate(parted):
        families = _candidates(equations, dictionary, slices, direction)
        candidate, fits = _searched(families, _PENALTY * roughness(equations))
        weights = shapes.by_evidence([fit.evidence for fit in fits])
        members += [
            _Member(candidate, output, *own) for own in zip(fits, weights, strict=True) if own[1]
        ]
        odds.append(shapes.change(fits))
    linear = all(CURVED not in member.candidate.design.kinds for member in members)
    return Drift(clock, tuple(members), parted, shapes.any_of(odds), linear)


def roughness(equations: Equations) -> float:
    """How much more evidence to ask of moments that were extrapolated, and so are noisier."""
    return 1.0 if equations.plain is None else 3.0


def _observed(averages: Averages, order: int, clock: Clock) -> tuple[Equations, Shares]:
    """The drift's equations, and the steps of the clock that each slice of them sees."""
    equations = averages.equations("drift", order)
    times = equations.times + averages.scheme.stencils(order)[0]._delay(averages.bins.shifts)
    weights = equations.weights * (times < clock.stop + 0.25)
    return replace(equations, weights=weights), clock.averaging(times)


def _searched(
    families: Sequence[Sequence[_Candidate]], penalty: float
) -> tuple[_Candidate, list[Protocol]]:
    """Richer features are tried in the shape that suits the linear ones."""
    (plain,), *families = families
    linear, tried = shapes.search(plain.design), []
    first = shapes.likeliest(linear)
    for family in families:
        latest = first
        for candidate in family:
            latest = tuned(candidate.design, first.shape, latest)
            tried.append((candidate, latest))
    leader, lead = max(tried, key=lambda pair: pair[1].evidence, default=(plain, first))
    if lead.evidence < first.evidence + penalty:
        return plain, linear
    return leader, shapes.search(leader.design)


def _candidates(
    equations: Equations,
    dictionary: Dictionary,
    slices: Shares,
    direction: Float[np.ndarray, " noisy"],
) -> list[list[_Candidate]]:
    """By family, after the linear one. Each holds the linear features first."""
    features = dictionary.features
    assert isinstance(features, Features)
    linear = polynomials(features, 1)
    degrees = np.array([sum(n for *_, n in term) for term in features.terms])
    degrees = np.r_[degrees, np.full(features.size - len(degrees), 2)].clip(1)
    kinds, plain = np.r_[OFFSET, np.full(len(linear) - 1, SLOPE)], np.eye(len(linear))
    if not features.straight.periodic:
        # In the coordinates themselves, so that the friction can be held fixed in time.
        plain = np.linalg.inv(affine(features)).T
        plain[0, 1:] = 0
        kinds[1 + len(direction) :] = FIXED
    families: dict[str, list[_Candidate]] = {}
    for name, family, own in dictionary.candidates:
        indices = np.r_[linear, np.setdiff1d(own, linear)]
        curved = len(indices) - len(linear)
        if families and not 0 < curved <= MOST_FEATURES:
            continue
        basis = np.eye(len(indices))
        basis[: len(linear), : len(linear)] = plain
        sums = summed(equations.take(np.sort(indices)), np.ones((1, len(equations.weights))))
        fitted = partial(_likelihoods, sums, indices.argsort().argsort(), direction=direction)
        own = np.r_[kinds, np.full(curved, CURVED)]
        design = _design(fitted(basis), own, degrees[indices], slices)
        if np.isin(own, (SLOPE, CURVED)).sum() > 1:
            # Protocols often scale a force as a whole, which costs just one function of time.
            mean = tuned(design, Shape()).coefficients[0] * np.isin(own, (SLOPE, CURVED))
            basis = np.c_[basis, basis @ mean / (np.linalg.norm(mean) + 1e-300)]
            design = _design(fitted(basis), np.r_[own, SCALED], np.r_[degrees[indices], 1], slices)
        families.setdefault(family if families else "", []).append(
            _Candidate(name, indices, basis, design)
        )
    return list(families.values())


def _design(likelihoods: Quadratic, kinds: Indices, degrees: Indices, slices: Shares) -> Design:
    """The prior gives every feature the same mean square, less for higher degrees."""
    likelihood = Quadratic(likelihoods.gram[0], likelihoods.targets[0])
    sizes = np.einsum("tii->i", likelihood.gram)
    weights = sizes[0] / np.maximum(sizes, sizes[0] * np.where(kinds == CURVED, 1e-2, 1e-12))
    return Design(kinds, weights / degrees**2, slices, lambda _: likelihood)


def _likelihoods(
    sums: Sums,
    places: Indices,
    basis: Float[np.ndarray, "features features"],
    direction: Float[np.ndarray, " noisy"],
) -> Quadratic:
    """Girsanov's, of the drift along a direction in which the noise has variance 1."""
    gram = sums.gram[:, :, 0][..., places[:, None], places]
    return Quadratic(basis.T @ gram @ basis, sums.targets[:, :, 0, places] @ direction @ basis)
