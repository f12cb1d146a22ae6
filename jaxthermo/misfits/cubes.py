"""g = squares and cubes along random directions, on much of the record.

In many coordinates a curved drift spreads over more polynomials than a sample of windows can test.
A few directions hold their share of them all, and so tell of the whole.
"""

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
from jaxthermo.solvers.fields import LinearField
from jaxthermo.solvers.stream import Batch, map_tiles

# Directions for the squares and the cubes, and values. They add a tenth to a linear fit's time.
_SQUARES, _CUBES, _VALUES = 32, 160, 1.2e7
# Standard errors. Chance passes them in a few records of 1,000, which then only take longer.
_SUSPECT = 3.0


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
    directions = axes @ whitener(np.cov(states.T))
    white = np.linalg.inv(np.linalg.cholesky(continuous.diffusions(paths, selection, order)[0]))
    drift = continuous.linear_field(paths, selection, "drift", order).whole()
    probe = jax.device_put(_Probe(drift, white, directions, directions @ states.mean(axis=0)))
    sums, counts = np.zeros((FOLDS, len(axes), paths.dim)), np.zeros(FOLDS)
    share, stream = min(_VALUES / paths.points / paths.dim, 1), stream_of(paths, selection.plan)
    for batch, found in stream.run(
        partial(_scores, probe), "Curvature", lags=1, width=64, share=share
    ):
        np.add.at(sums, batch.folds, found[0])
        np.add.at(counts, batch.folds, found[1])
    (sums, counts), missed = sum_over_hosts((sums, counts)), 0.0
    for degree, own in ((2, np.s_[:_SQUARES]), (3, np.s_[_SQUARES:])):
        # Under a Gaussian, these polynomials correlate as that power of their directions' cosine.
        gram = (axes[own] @ axes[own].T) ** degree + 1e-2 * np.eye(len(axes[own]))
        scores = (whitener(gram) @ sums[:, own]).reshape(FOLDS, -1)
        products, pairs = (np.triu(a @ a.T, 1) for a in (scores, counts[:, None]))
        if products.sum() > _SUSPECT * np.linalg.norm(products):
            every = max(comb(paths.dim + degree - 1, degree) / len(gram), 1)
            missed += every * products.sum() / pairs.sum()
    return missed * (missed > MATTERS / 5 * paths.residuals.pushes)


@jax.jit
def _scores(probe: _Probe, batch: Batch) -> tuple[Array, Array]:
    def of_tile(probe: _Probe, tile: Batch) -> tuple[Array, Array]:
        z, steps = jnp.asarray(tile.values[:WINDOW]), jnp.diff(tile.values, axis=0)
        seen = ~jnp.isnan(steps.sum(axis=1, keepdims=True))
        z = jnp.where(seen, z, 0)
        left = steps - jax.vmap(probe.drift, (0, 0, None))(z, jnp.asarray(tile.times[:WINDOW]), 0)
        z, left = (jnp.hstack(own) for own in (z, jnp.where(seen, left, 0)))
        t = (probe.directions @ z - probe.offsets[:, None]).clip(-4, 4)
        squares, cubes = t[:_SQUARES] ** 2 - 1, t[_SQUARES:] * (t[_SQUARES:] ** 2 - 3)
        sums = jnp.concatenate([squares @ left.T / 2**0.5, cubes @ left.T / 6**0.5])
        return sums @ probe.white.T, seen.sum()

    return map_tiles(of_tile, probe, batch)
