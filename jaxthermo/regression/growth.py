"""Grow the features of a drift: screen many candidates on the residuals, and keep the sure ones.

Products are formed as in Friedman's MARS: a feature that is there already, times one more unit.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxthermo._threads import in_order
from jaxthermo.models.units import Factors, Units, Weights, alone, products
from jaxthermo.solvers import sparse

# Candidates that enter one selection, and the features that a model may have.
_SHORTLIST, MOST_FEATURES = 192, 320
# Sigmoids sit at these quantiles of a direction, with these gains for its standard deviation.
_QUANTILES, _GAINS = (0.1, 0.3, 0.5, 0.7, 0.9), (1.0, 3.0)
# Of the points, for each feature, on which a candidate's overlap with the features is measured.
_OVERLAP_POINTS = 2**14
# Less than this share of a candidate's square is rounding, or the scatter of so few points.
_NEW = 1e-3
# Shapes are rounded up to a multiple of this, so that few are compiled.
_PADDING = 64

Coefficients = Float[np.ndarray, "features dim"]


class Steps(NamedTuple):
    """States, and their steps with noise of unit covariance, in chunks and in random order."""

    states: Float[Array, "chunks state points"]
    steps: Float[Array, "chunks dim points"]

    @property
    def points(self) -> int:
        return self.steps.shape[0] * self.steps.shape[2]

    def first(self, points: int) -> "Steps":
        return Steps(*(own[: -(-points // own.shape[2])] for own in self))


class Law(NamedTuple):
    """Features, their least-squares coefficients, and their summed products."""

    units: Units
    coefficients: Coefficients
    gram: Float[np.ndarray, "features features"]


def fitted(units: Units, data: Steps) -> Law:
    size, (gram, targets) = units.size, _summed(_moments, padded(units), data=data)
    # Rounding in single precision must not pass for a new direction.
    gram = gram[:size, :size] + 2e-6 * np.diag(gram.diagonal()[:size])
    return Law(units, np.linalg.solve(gram, targets[:size]), gram)


def selected(units: Units, start: int, data: Steps, tries: float) -> Law:
    """The features that chance would not give among so many `tries`, from the first `start` on."""
    size, (_, coefficients, gram) = units.size, fitted(units, data)
    targets = gram @ coefficients
    penalties = np.full(size, special.chdtri(targets.shape[1], sparse.CHANCE / tries))
    penalties[: units.width] = 0
    chosen = sparse.support(gram, targets, penalties, [np.arange(size) < start], MOST_FEATURES)
    gram = gram[np.ix_(chosen, chosen)]
    return Law(
        units.take(np.flatnonzero(chosen)).pruned(), np.linalg.solve(gram, targets[chosen]), gram
    )


def with_singles(law: Law, data: Steps, along: Weights) -> Law:
    """With sigmoids, squares and cubes along each direction, whose spread must be 1."""
    inputs = np.asarray(law.units.inputs(data.states[0]))
    centres = np.quantile(along @ inputs, _QUANTILES, axis=1)[..., None]
    shifted = along - centres * np.eye(1, law.units.width)
    units, sigmoids = law.units.widened(
        np.concatenate([gain * np.concatenate(shifted) for gain in _GAINS]), True
    )
    lines = np.arange(1, units.width)
    if not np.array_equal(along, units.weights[lines]):
        units, lines = units.widened(along, False)
    powers = (alone(lines) + np.outer(lines, own) for own in ([0, 0, 1, 0], [0, 1, 1, 0]))
    parents = np.concatenate([alone(sigmoids), *powers])
    return _extended(law._replace(units=units), parents, np.zeros(1, int), data)


def with_products(law: Law, data: Steps) -> Law:
    """Squares and units count as features here, since symmetry may hide them."""
    units = law.units
    own = np.arange(1, len(units.weights))
    lines = own[~units.saturates[own]]
    squares = alone(lines) + np.outer(lines, [0, 0, 1, 0])
    parents = np.unique(np.r_[units.factors[1:], alone(own), squares], axis=0)
    return _extended(law, parents[parents[:, 0] == 0], own, data)


def _extended(law: Law, parents: Factors, others: Int[np.ndarray, " _"], data: Steps) -> Law:
    """By the products of `parents` and `others` with the largest scores: Rao's test."""
    units, size = law.units, law.units.size
    shared = padded(units), _rounded(parents), others if len(others) == 1 else _rounded(others, 8)
    room = (0, len(shared[0].factors) - size), (0, 0)
    (scores,) = _summed(_scores, *shared, np.pad(law.coefficients, room).astype("f4"), data=data)
    gram, overlaps, squares = _summed(_overlaps, *shared, data=(few := data.first(_OVERLAP_POINTS)))
    own = np.s_[: len(parents), : len(others)]
    scores, overlaps, squares = scores[own], overlaps[own][..., :size], squares[own]
    gram = gram[:size, :size] + 1e-5 * np.diag(gram.diagonal()[:size])
    new = (squares - (overlaps @ np.linalg.inv(gram) * overlaps).sum(axis=2)).clip(_NEW * squares)
    gains = (scores**2).sum(axis=2) / (new * data.points / few.points + 1e-300)
    order = np.argsort(-gains, axis=None)
    order = order[gains.flat[order] > special.chdtri(scores.shape[2], sparse.CHANCE)]
    parent, other = np.unravel_index(order, gains.shape)
    factors = np.sort(np.c_[parents[parent, 1:], others[other]], axis=1)
    known = np.r_[units.factors, factors]
    first = np.sort(np.unique(known, axis=0, return_index=True)[1])
    if not len(factors := known[first[first >= size]][:_SHORTLIST]):
        return law._replace(units=units.pruned())
    return selected(units.adding(factors).pruned(), size, data, gains.size)


def losses(law: Law, data: Steps) -> Float[np.ndarray, " chunks"]:
    """Each chunk's χ², less that of no drift."""
    units = padded(law.units)
    coefficients = np.pad(law.coefficients, ((0, units.size - law.units.size), (0, 0)))
    return np.array(
        [_loss(units, coefficients.astype("f4"), *own) for own in zip(*data, strict=True)], float
    )


def padded(units: Units) -> Units:
    """The same features, followed by constants."""
    units = units.widened(np.zeros((-len(units.weights) % _PADDING, units.width)), False)[0]
    return replace(units, factors=_rounded(np.asarray(units.factors)))


def _rounded(rows: np.ndarray, multiple: int = _PADDING) -> np.ndarray:
    return np.r_[rows, np.zeros((-len(rows) % multiple, *rows.shape[1:]), rows.dtype)]


def _summed(kernel: jax.stages.Wrapped, *shared: object, data: Steps) -> list[np.ndarray]:
    """Over the chunks, in float64."""
    shared, totals = jax.device_put(shared), None
    for parts in in_order(
        lambda own: jax.device_get(kernel(*shared, *own)), zip(*data, strict=True)
    ):
        totals = totals or [np.zeros(part.shape) for part in parts]
        for total, part in zip(totals, parts, strict=True):
            total += part
    assert totals
    return totals


@jax.jit
def _moments(units: Units, z: Array, steps: Array) -> tuple[Array, Array]:
    values = units(z)
    return values @ values.T, values @ steps.T


@jax.jit
def _loss(units: Units, coefficients: Array, z: Array, steps: Array) -> Array:
    drift = coefficients.T @ units(z)
    return jnp.sum(drift * (drift - 2 * steps))


@jax.jit
def _scores(
    units: Units, parents: Array, others: Array, coefficients: Array, z: Array, steps: Array
) -> tuple[Float[Array, "parents others dim"]]:
    table = units.activations(z)
    left = steps - coefficients.T @ products(table, units.factors.T)
    return (
        jnp.einsum("pn,oin->poi", products(table, parents.T), table[others, None] * left[None]),
    )


@jax.jit
def _overlaps(
    units: Units, parents: Array, others: Array, z: Array, steps: Array
) -> tuple[Array, Float[Array, "parents others features"], Float[Array, "parents others"]]:
    table = units.activations(z)
    values, own = products(table, units.factors.T), products(table, parents.T)
    overlaps = jax.lax.map(lambda other: (own * other[None]) @ values.T, table[others])
    return values @ values.T, overlaps.swapaxes(0, 1), own**2 @ table[others].T ** 2
