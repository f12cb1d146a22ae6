"""The one pass over continuous paths that the exact solver needs."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxthermo.currents.base import Field, apply_current
from jaxthermo.currents.schemes import Scheme
from jaxthermo.currents.states import FrameStates
from jaxthermo.data.layout import FOLDS, WINDOW, Layout
from jaxthermo.data.tiles import Tiles
from jaxthermo.models.features import AnyFeatures
from jaxthermo.solvers.averages import Moments
from jaxthermo.solvers.devices import map_items, sum_over_hosts
from jaxthermo.solvers.stream import Batch, Stream

_MEMORY_BYTES = 300e6

ByRow = Float[Array, "frames _outputs rows"]


class Integrands(NamedTuple):
    """A pass sums these fields' currents for a scheme; a state's last `noisy` entries get kicks."""

    fields: tuple[Field, ...]
    scheme: Scheme
    noisy: int

    def most_bins(self, features: int) -> int:
        """How many bins of time the moments have memory for."""
        grams = len(self.scheme.products) ** 0.5 * features**2
        terms = sum(field.terms for field in self.fields)
        currents = self.scheme.lags * self.noisy * (features * terms + self.noisy)
        return max(int(_MEMORY_BYTES / (FOLDS * 8 * (grams + currents))), 4)


class Inputs(NamedTuple):
    """The functions that a pass evaluates. Those learned earlier take `(z, t, fold)`.

    Attributes:
        features: Of the state, followed by any covariates.
        whitener: Returns a matrix at each point, which multiplies weights and increments.
        covariates: Returns further coordinates.
    """

    features: AnyFeatures
    whitener: Callable[..., Array] | None = None
    covariates: Callable[..., Array] | None = None


def sum_moments(
    stream: Stream, integrands: Integrands, inputs: Inputs, share: float = 1.0
) -> Moments:
    """Sum the moments of a `share` of the data in float64."""
    layout, lags, totals = stream.layout, integrands.scheme.lags, None
    shared = jax.device_put(inputs)
    kernel = partial(_batch_moments, integrands, stream.states, layout.by_frame, shared)
    width = inputs.features.size + 2 * integrands.noisy

    def zeros(like: Moments) -> Moments:
        return jax.tree.map(lambda a: np.zeros((FOLDS, layout.bins, *a.shape[2:])), like)

    for batch, found in stream.run(kernel, "Moments", lags=lags, width=width, share=share):
        totals = totals or zeros(found)
        _accumulate(totals, found, batch, layout)
    if totals is None:
        # Other hosts had all the work.
        tiles, frames = jax.local_device_count(), WINDOW + stream.halo(lags)
        values = np.zeros((tiles, 1, frames, len(stream.chart.columns)), "f4")
        blank = Batch(values, values[:, 0, :, 0], np.zeros(tiles, int))
        totals = zeros(jax.eval_shape(kernel, blank))
    return sum_over_hosts(totals)


def _accumulate(totals: Moments, found: Moments, batch: Tiles, layout: Layout) -> None:
    """Add each run of tiles that share a fold and a time."""
    real = np.count_nonzero(batch.tracks[:, 0] >= 0)
    frames = batch.starts[:real, :1] + np.arange(WINDOW if layout.by_frame else 1)
    keys = np.c_[batch.folds[:real], layout.bin_of(frames)]
    cuts = np.flatnonzero(np.r_[True, np.diff(keys, axis=0).any(axis=1), True])
    for first, stop in pairwise(cuts):
        fold, bins = keys[first, 0], keys[first, 1:]
        members = (np.arange(bins[0], bins[-1] + 1)[:, None] == bins).astype(np.float32)
        for total, part in zip(jax.tree.leaves(totals), jax.tree.leaves(found), strict=True):
            values = part[first:stop].sum(axis=0) if stop > first + 1 else part[first]
            values = values if len(members) == len(bins) else np.tensordot(members, values, 1)
            total[fold, bins[0] : bins[-1] + 1] += values


@partial(jax.jit, static_argnums=(0, 1, 2))
def _batch_moments(
    integrands: Integrands, states: FrameStates, by_frame: bool, inputs: Inputs, batch: Batch
) -> PyTree:
    return map_items(partial(_tile_moments, integrands, states, by_frame), inputs, batch)


class _Points(NamedTuple):
    """A tile's states with what is evaluated at them; the features are zero where it is missing."""

    z: ByRow
    present: ByRow
    features: ByRow
    whitener: Float[Array, "frames noisy noisy rows"] | None

    def at(self, lag: int) -> "_Points":
        return jax.tree.map(lambda array: array[lag : lag + WINDOW], self)

    def whitened(self, weights: ByRow, rank: int) -> ByRow:
        matrix = self.whitener
        if matrix is None:
            return weights
        if rank == 1:
            return (matrix * weights[:, None]).sum(axis=2)
        left = (matrix[:, :, :, None] * weights.reshape(matrix.shape)[:, None]).sum(axis=2)
        return (left[:, :, None] * matrix[:, None]).sum(axis=3).reshape(weights.shape)


def _tile_moments(
    integrands: Integrands, states: FrameStates, by_frame: bool, inputs: Inputs, tile: Batch
) -> PyTree:
    scheme, features = integrands.scheme, jax.vmap(inputs.features)

    def evaluated(lag: int) -> _Points:
        z, present = states(tile.values, lag)
        whitener, covariates = (
            part and jax.vmap(part, (0, 0, None))(z, tile.times[: len(z)], tile.folds)
            for part in inputs[1:]
        )
        joined = z if covariates is None else jnp.concatenate([z, covariates], axis=1)
        return _Points(z, present, features(joined) * present, whitener)

    def contract(left: ByRow, right: ByRow) -> Array:
        products = jnp.einsum("lfr,lor->lfo", left, right)
        return products if by_frame else products.sum(axis=0, keepdims=True)

    def count(present: ByRow) -> Array:
        return present.sum(axis=(1, 2)) if by_frame else present.sum()[None]

    def terms(field: Field, frame: int, lag: int) -> list[list[Array]]:
        assert field.current is not None
        start, end = points.at(frame), points.at(frame + lag)
        of_pair = partial(apply_current, field.current, duration=float(lag))
        applied = jax.vmap(jax.vmap(of_pair, 1, 1))(start.z, end.z)
        found = applied.terms(start, end, lambda z: start._replace(features=features(z)))
        return [[at.features, at.whitened(weights, field.rank)] for at, weights in found]

    points, grams, by_lag = evaluated(1), [], []
    for lag in range(scheme.lags + 1):
        points = evaluated(lag) if states.lookahead and lag > 1 else points
        start, end = points.at(0), points.at(lag)
        between = range(1, lag) if scheme.gappy else ()
        both = prod((points.at(i).present for i in between), start=start.present * end.present)
        for apart in (apart for at, apart in scheme.products if at == lag):
            left = start.features * both if lag else start.features
            gram = contract(left, points.at(apart).features)
            grams.append(((gram + gram.swapaxes(1, 2)) / 2 if apart else gram, count(both)))
        if not lag:
            continue
        currents = {}
        for field in integrands.fields:
            parts = terms(field, 0, lag)
            for frame in range(lag) if between else ():
                parts += [[values, -weights] for values, weights in terms(field, frame, 1)]
            currents[field.name] = sum(contract(at, weights * both) for at, weights in parts)
        step = start.whitened((end.z - start.z)[:, -integrands.noisy :], 1) * both
        by_lag.append((currents, count(both), contract(step, step)))
    stack = partial(jax.tree.map, lambda *arrays: jnp.stack(arrays, axis=1))
    return Moments(*stack(*grams), *stack(*by_lag))
