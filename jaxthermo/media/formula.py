"""A medium's equation: the few terms that its pilot surely needs, in the user's units."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger.formula import Factor, Formula, power, written
from jaxthermo.media import law
from jaxthermo.media.moments import Regression
from jaxthermo.media.pilot import Group
from jaxthermo.media.terms import ORDERS, Term
from jaxthermo.solvers import sparse
from jaxthermo.solvers.jackknife import Folds

_CHANNELS = "uvwpqrst"
# A term that the time step makes is four times larger at twice the step, and is extrapolated away.
# A true one keeps more than this many of its errors.
_SURE = 3.0
# A term must add this share to what the linear ones explain. Its size is then 0.3% of theirs.
_NEGLIGIBLE = 1e-5
# A fourth derivative must add more: a simulation's own step makes one of 2% of the second.
_FOURTH = 1e-3

ByChannel = Float[np.ndarray, " channels"]


class Scales(NamedTuple):
    """A channel is `centre` + `spread` × its standard value, whose `noise` has this variance."""

    centre: ByChannel
    spread: ByChannel
    noise: ByChannel
    pixel: float
    dt: float


def formula(groups: list[Group], scales: Scales, folds: Folds) -> Formula:
    """In the channels themselves, or about their means if that takes far fewer terms."""
    plain, centred = (
        dict(_equations(groups, scales, folds, about))
        for about in (0 * scales.centre, _rounded(scales))
    )
    sizes = [sum(len(terms) for terms, _ in own.values()) for own in (plain, centred)]
    found = dict(sorted((plain if sizes[0] <= sizes[1] + len(plain) else centred).items()))
    terms = {_CHANNELS[channel]: own for channel, (own, _) in found.items()}
    sides = [Factor(f"∂ₜ{name}", rf"\partial_t {name}") for name in terms]
    return written(terms, sides, float(np.mean([left for _, left in found.values()])))


def _rounded(scales: Scales) -> ByChannel:
    digits = 2 - np.floor(np.log10(scales.spread)).astype(int)
    return np.array([round(own, n) for own, n in zip(scales.centre, digits, strict=True)])


def _equations(
    groups: list[Group], scales: Scales, folds: Folds, about: ByChannel
) -> Iterator[tuple[int, tuple[list[tuple[Factor, Estimate[float]]], float]]]:
    for equations, sums, _ in groups:
        terms, used = equations.terms, folds.blind > 0
        mixer = _expansion(terms, (scales.centre - about) / scales.spread, scales.noise)
        wholes = [law.replicas(Regression(*(own[used] for own in part))) for part in sums]
        systems = [
            (mixer @ gram @ mixer.T, mixer @ targets)
            for gram, targets in map(law.least_squares, wholes)
        ]
        variances = law.solved(wholes[0]).scatter[0].diagonal()
        for output, channel in enumerate(equations.outputs):
            own = [
                (gram / variances[output], targets[..., output] / variances[output])
                for gram, targets in systems
            ]
            chosen, found = _sparse(own, terms, folds)
            (gram, targets), pooled = (part[0] for part in own[0]), law.least_squares(wholes[0])
            every = (
                pooled[1][0, :, output]
                @ np.linalg.solve(pooled[0][0], pooled[1][0, :, output])
                / variances[output]
            )
            left = max(1 - targets @ sparse.solved(gram, targets, chosen) / (every + 1e-300), 0)
            named = [
                (
                    _named(terms[i], about, len(equations.lattice.shape)),
                    Estimate(*found[:, i])._times(_unit(terms[i], channel, scales)),
                )
                for i in np.flatnonzero(chosen)
            ]
            yield channel, (named, left)


def _sparse(
    systems: list[tuple[np.ndarray, np.ndarray]], terms: tuple[Term, ...], folds: Folds
) -> tuple[Bool[np.ndarray, " terms"], np.ndarray]:
    """The terms, and their coefficients with both errors."""
    gram, targets = (own[0] for own in systems[0])
    degrees, orders = np.array([(own.degree, ORDERS[own.operator]) for own in terms]).T
    plain = np.array([own.operator in ("", "laplacian") for own in terms]) & (
        (orders == 0) | (degrees == 1)
    )
    starts = [plain & (degrees <= n) for n in range(-1, degrees.max() + 1)] + [degrees >= 0]
    prices = sparse.penalty(len(terms)) + degrees + orders
    # A misfit of the time step grows with the data, and must not buy terms.
    prices = prices + np.where(orders < 4, _NEGLIGIBLE, _FOURTH) * (
        targets @ sparse.solved(gram, targets, plain & (degrees <= 1))
    )
    chosen = sparse.support(gram, targets, prices, starts)
    while True:
        fine, coarse = (sparse.solved(*own, chosen) for own in systems)
        best = (4 * fine - coarse) / 3
        found = np.stack([best[0], folds.stderr(best), abs(best[0] - fine[0])])
        sureness = np.where(
            chosen, abs(found[0]) / (np.hypot(_SURE * found[1], found[2]) + 1e-300), np.inf
        )
        if sureness.min() > 1:
            return chosen, found
        chosen[sureness.argmin()] = False


def _expansion(
    terms: tuple[Term, ...], shifts: ByChannel, noise: ByChannel
) -> Float[np.ndarray, "terms terms"]:
    """Each term of the shifted channels in those that were measured.

    A power of a noisy channel is too large on average; Hermite's polynomial of it is not.
    """
    found = np.zeros((len(terms), len(terms)))
    for row, term in zip(found, terms, strict=True):
        if term.operator == "steepness":
            row[terms.index(term)] = 1
            continue
        factors = [_hermite(*own) for own in zip(term.powers, shifts, noise, strict=True)]
        for powers in product(*(range(n + 1) for n in term.powers)):
            if (lower := term._replace(powers=powers)) in terms:
                row[terms.index(lower)] = math.prod(
                    own[n] for own, n in zip(factors, powers, strict=True)
                )
    return found


def _hermite(degree: int, shift: float, variance: float) -> np.ndarray:
    """The coefficients in y of the polynomial whose mean is (y + shift)ⁿ under noise in y."""
    line = np.polynomial.Polynomial([shift, 1])
    lower, own = 0 * line, line**0
    for n in range(degree):
        lower, own = own, line * own - n * variance * lower
    return own.coef


def _unit(term: Term, channel: int, scales: Scales) -> float:
    powers = np.array(term.powers) * (1 + (term.operator == "steepness"))
    return (
        scales.spread[channel]
        / np.prod(scales.spread**powers)
        * scales.pixel ** ORDERS[term.operator]
        / scales.dt
    )


def _named(term: Term, about: ByChannel, dim: int) -> Factor:
    parts = [
        power(name, n, centre)
        for name, n, centre in zip(
            _CHANNELS,
            term.powers,
            about * (not term.operator or term.degree > 1 + (term.operator == "steepness")),
            strict=False,
        )
        if n
    ]
    text, latex = (" ".join(own) for own in zip(*parts, strict=True)) if parts else ("", "")
    text, latex = (
        f"({own})" if term.operator and sum(term.powers) > 1 else own for own in (text, latex)
    )
    axis = "zyx"[term.axis - dim]
    forms = {
        "": ("{}", "{}"),
        "slope": (f"∂{axis} {{}}", rf"\partial_{axis} {{}}"),
        "curvature": (f"∂{axis}² {{}}", rf"\partial_{axis}^2 {{}}"),
        "laplacian": ("∇²{}", r"\nabla^2 {}"),
        "biharmonic": ("∇⁴{}", r"\nabla^4 {}"),
        "steepness": ("|∇{}|²", r"|\nabla {}|^2"),
        "mixed": ("∂ᵢ²∂ⱼ² {}", r"\partial_i^2 \partial_j^2 {}"),
    }[term.operator]
    return Factor(forms[0].format(text), forms[1].format(latex))
