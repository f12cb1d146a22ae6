"""g = squares and cubes along random directions, on much of the record.

In many coordinates a curved drift spreads over more polynomials than a sample of windows can test.
A few directions hold their share of them all, and so tell of the whole. That share falls as the
cube of the coordinates. That of y(|y|² − dim − 2), for the whitened state y, falls as their number.
"""

from collections.abc import Sequence
from functools import partial
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo.data.layout import FOLDS, WINDOW
from jaxthermo.misfits.scores import MATTERS
from jaxthermo.models.embedding import whitener
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous
from jaxthermo.regression.passes import stream_of
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.devices import sum_over_hosts
from jaxthermo.solvers.fields import LinearField, Square, evaluate
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.solvers.stream import Batch, map_tiles

# Directions for the squares and the cubes, and values. They add a tenth to a linear fit's time.
_SQUARES, _CUBES, _VALUES = 32, 160, 1.2e7
# Standard errors. Chance passes them in a few records of 1,000. A steady one then takes longer, and
# beyond `MANY` coordinates it is warned about too, as one linear record of 40 was.
_SUSPECT = 3.0
# For one score whose error comes from the folds: Student's t passes it once in 1,000.
_SURE = 4.0
# For each coordinate. A record's farthest states are where it turned back, so a linear force seems
# to stiffen: in the shortest records, by up to 5 errors in 64 coordinates and 6 in 96.
_STIFFENS = 1 / 16
# In more coordinates the random directions hold under a tenth of the cubics.
MANY = 20

ByFold = Float[np.ndarray, " fold"]


class _Probe(NamedTuple):
    """The fitted drift, and what whitens its residuals and projects the states."""

    drift: LinearField
    white: Float[np.ndarray, "dim dim"]
    directions: Float[np.ndarray, "directions dim"]
    offsets: Float[np.ndarray, " directions"]


def missed_drift(paths: ContinuousPaths, selection: Selection) -> float:
    """⟨δΦᵀD⁻¹δΦ⟩ per frame of what an overdamped drift lacks; 0 unless that shows and matters."""
    order, states = min(continuous.orders(paths, selection)), paths.sample.states.astype(float)
    axes = np.random.default_rng(0).standard_normal((_SQUARES + _CUBES, paths.dim))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    spread = whitener(np.cov(states.T))
    directions = np.r_[axes @ spread, spread]
    white = np.linalg.inv(np.linalg.cholesky(continuous.diffusions(paths, selection, order)[0]))
    drift = continuous.linear_field(paths, selection, "drift", order).whole()
    probe = jax.device_put(_Probe(drift, white, directions, directions @ states.mean(axis=0)))
    sums, counts = np.zeros((FOLDS, len(directions), paths.dim)), np.zeros(FOLDS)
    share, stream = min(_VALUES / paths.points / paths.dim, 1), stream_of(paths, selection.plan)
    for batch, found in stream.run(
        partial(_scores, probe), "Curvature", lags=1, width=64, share=share
    ):
        np.add.at(sums, batch.folds, found[0])
        np.add.at(counts, batch.folds, found[1])
    (sums, counts), missed = sum_over_hosts((sums, counts)), 0.0
    for degree, own in ((2, np.s_[:_SQUARES]), (3, np.s_[_SQUARES : len(axes)])):
        # Under a Gaussian, these polynomials correlate as that power of their directions' cosine.
        gram = (axes[own] @ axes[own].T) ** degree + 1e-2 * np.eye(len(axes[own]))
        scores = (whitener(gram) @ sums[:, own]).reshape(FOLDS, -1)
        square, score = _square(scores, counts)
        if score > _SUSPECT:
            missed += square * max(comb(paths.dim + degree - 1, degree) / len(gram), 1)
    if paths.dim > MANY:
        y = (states - states.mean(axis=0)) @ spread.T
        pushes = np.asarray(evaluate(drift, paths.sample.states, np.zeros(())))
        laws = y.T @ pushes @ white.T, -spread @ np.linalg.inv(white)
        missed = max(missed, _radial(sums[:, len(axes) :], counts, laws))
    return missed * (missed > MATTERS / 5 * paths.residuals.pushes)


def _square(scores: Float[np.ndarray, "fold _"], counts: ByFold) -> tuple[float, float]:
    """Of the mean score, from products of different folds; and that in standard errors."""
    products, pairs = (np.triu(a @ a.T, 1) for a in (scores, counts[:, None]))
    return products.sum() / max(pairs.sum(), 1), products.sum() / (np.linalg.norm(products) or 1)


def _radial(
    sums: Float[np.ndarray, "fold dim dim"], counts: ByFold, laws: Sequence[Square]
) -> float:
    """What the radial cubics tell of all, if they show together or along one of the linear `laws`.

    A force that saturates or stiffens does so along the drift, or towards the centre.
    """
    scores = sums.reshape(FOLDS, -1)
    square, score = _square(scores, counts)
    shows = score > _SUSPECT
    folds = Folds(counts / counts.sum(), False, 1 + np.arange(FOLDS))
    for law in laws:
        own = scores @ law.ravel() / np.linalg.norm(law)
        score = own.sum() / folds.stderr_of_sum(own)
        if not -_SURE < score < _SURE + _STIFFENS * sums.shape[1]:
            shows, square = True, max(square, _square(own[:, None], counts)[0])
    # They hold 3 / (dim + 2) of the cubes of single coordinates.
    return square * (sums.shape[1] + 2) / 3 if shows else 0.0


@jax.jit
def _scores(probe: _Probe, batch: Batch) -> tuple[Array, Array]:
    def of_tile(probe: _Probe, tile: Batch) -> tuple[Array, Array]:
        z, steps = jnp.asarray(tile.values[:WINDOW]), jnp.diff(tile.values, axis=0)
        seen = ~jnp.isnan(steps.sum(axis=1, keepdims=True))
        z = jnp.where(seen, z, 0)
        left = steps - jax.vmap(probe.drift, (0, 0, None))(z, jnp.asarray(tile.times[:WINDOW]), 0)
        z, left = (jnp.hstack(own) for own in (z, jnp.where(seen, left, 0)))
        t = (probe.directions @ z - probe.offsets[:, None]).clip(-4, 4)
        to_square, to_cube, y = jnp.split(t, [_SQUARES, _SQUARES + _CUBES])
        squares, cubes = to_square**2 - 1, to_cube * (to_cube**2 - 3)
        radial = y * ((y**2).sum(axis=0, keepdims=True) - len(y) - 2)
        families = (squares, 2), (cubes, 6), (radial, 2 * len(y) + 4)
        sums = jnp.concatenate([own @ left.T / variance**0.5 for own, variance in families])
        return sums @ probe.white.T, seen.sum()

    return map_tiles(of_tile, probe, batch)
