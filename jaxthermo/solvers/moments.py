"""The one pass over the data that the exact solver needs."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxthermo.currents.base import CurrentFunction
from jaxthermo.data.layout import FOLDS, WINDOW, Layout
from jaxthermo.data.tiles import Tiles
from jaxthermo.models.features import AnyFeatures
from jaxthermo.solvers.devices import map_items, sum_over_hosts
from jaxthermo.solvers.stream import Batch, Stream, states

# The lags whose products of features are extrapolated to 0, which leaves out the noise's share.
GRAM_LAGS = (1, 2)


@dataclass(frozen=True)
class Probe:
    """What a pass measures.

    Attributes:
        currents: Each current, by name.
        lags: Pairs are formed at the lags from 1 to this.
        noisy: The last so many coordinates of a state receive the noise.
        immune: Whether to add the lagged Gram matrices.
        rank: The currents' weights are vectors (1) or matrices (2), should a gauge act on them.
        smoothed: Whether noise-immune stencils spend a spare lag on averaging the noise.
        gappy: Whether a longer lag's current is measured as its excess over its single steps.
            With gaps each lag sees other pairs, whose noise would not cancel in a stencil.
    """

    currents: tuple[tuple[str, CurrentFunction], ...]
    lags: int
    noisy: int
    immune: bool = False
    rank: int = 1
    smoothed: bool = False
    gappy: bool = False


class Lens(NamedTuple):
    """Learned functions `(z, t, fold)` through which a pass sees the data.

    Attributes:
        gauge: Returns matrices `(noisy, noisy, points)` that multiply weights and increments.
        extra: Returns further coordinates `(extra, points)` for the features.
    """

    gauge: Any = None
    extra: Any = None


class Moments(NamedTuple):
    """Sums with the leading axes (fold, bin, lag); a pair belongs to the bin where it starts.

    Attributes:
        gram: Products of features: at lag 0 and, if immune, at `GRAM_LAGS`. From positions only,
            instead, among the states of each lag.
        gram_counts: Number of terms in each of those.
        currents: Each current's value for every feature, `(features, outputs)`.
        spread: Products of the noisy coordinates' increments.
        counts: Number of pairs.
    """

    gram: Any
    gram_counts: Any
    currents: dict[str, Any]
    spread: Any
    counts: Any


def measure(
    stream: Stream,
    probe: Probe,
    features: AnyFeatures,
    *,
    lens: Lens = Lens(),  # noqa: B008
    share: float = 1.0,
) -> Moments:
    """Sum the moments of a `share` of the data in float64."""
    layout = stream.layout
    kernel = partial(
        _batch_moments,
        jax.device_put((features, lens)),
        probe=probe,
        by_frame=layout.by_frame,
        positions_only=stream.positions_only,
    )
    doubled, tiles = 1 + stream.positions_only, jax.local_device_count()
    frames, columns = WINDOW + probe.lags * doubled, len(stream.chart.columns) * doubled
    width, totals = features.size + 2 * probe.noisy, None

    def zeros(like: Moments) -> Moments:
        return jax.tree.map(lambda a: np.zeros((FOLDS, layout.bins, *a.shape[2:])), like)

    for batch, found in stream.run(kernel, "Moments", lags=probe.lags, width=width, share=share):
        totals = totals or zeros(found)
        _accumulate(totals, found, batch, layout)
    if totals is None:
        # Other hosts had all the work.
        blank = np.zeros((tiles, 1, frames, columns), "f4"), np.zeros((tiles, frames), "f4")
        totals = zeros(jax.eval_shape(kernel, Batch(*blank, np.zeros(tiles, int))))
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


@partial(jax.jit, static_argnames=("probe", "by_frame", "positions_only"))
def _batch_moments(
    shared: Any, batch: Batch, *, probe: Probe, by_frame: bool, positions_only: bool
) -> Moments:
    return map_items(partial(_tile_moments, probe, by_frame, positions_only), shared, batch)


class _View(NamedTuple):
    """Arrays `(frames, ..., rows)`; the features are zero where a point is missing."""

    z: Array
    present: Array
    features: Array
    gauge: Array | None

    def at(self, lag: int) -> "_View":
        return jax.tree.map(lambda array: array[lag : lag + WINDOW], self)


def _tile_moments(
    probe: Probe, by_frame: bool, positions_only: bool, shared: Any, tile: Batch
) -> Moments:
    features, lens = shared

    def view(lag: int) -> _View:
        z, present = states(tile.values, lag, positions_only)
        gauge, extra = (
            None
            if part is None
            else jax.vmap(part, (0, 0, None))(z, tile.times[: len(z)], tile.folds)
            for part in lens
        )
        inputs = z if extra is None else jnp.concatenate([z, extra], axis=1)
        return _View(z, present, jax.vmap(features)(inputs) * present, gauge)

    def contract(left: Array, right: Array) -> Array:
        products = jnp.einsum("lfr,lor->lfo", left, right)
        return products if by_frame else products.sum(axis=0, keepdims=True)

    def count(present: Array) -> Array:
        return present.sum(axis=(1, 2)) if by_frame else present.sum()[None]

    seen = view(1)
    start = seen.at(0)
    grams = (
        [] if positions_only else [(contract(start.features, start.features), count(start.present))]
    )
    by_lag = []
    for lag in range(1, probe.lags + 1):
        seen = view(lag) if positions_only and lag > 1 else seen
        start, end = seen.at(0), seen.at(lag)
        between = range(1, lag) if probe.gappy else ()
        both = prod(
            (seen.at(frame).present for frame in between), start=start.present * end.present
        )
        if positions_only:
            grams.append((contract(start.features * both, start.features), count(both)))
        elif probe.immune and lag in GRAM_LAGS:
            lagged = contract(start.features * both, end.features)
            grams.append(((lagged + lagged.swapaxes(1, 2)) / 2, count(both)))
        currents = {}
        for name, current in probe.currents:
            parts = _weighted_features(current, start, end, lag, features, probe.rank)
            for frame in range(lag) if between else ():
                ends = seen.at(frame), seen.at(frame + 1)
                single = _weighted_features(current, *ends, 1, features, probe.rank)
                parts += [(values, -weights) for values, weights in single]
            currents[name] = sum(contract(values, weights * both) for values, weights in parts)
        step = _gauged(start.gauge, (end.z - start.z)[:, -probe.noisy :], 1) * both
        by_lag.append((currents, contract(step, step), count(both)))
    stack = partial(jax.tree.map, lambda *arrays: jnp.stack(arrays, axis=1))
    return Moments(*stack(*grams), *stack(*by_lag))


def _weighted_features(
    current: CurrentFunction, start: _View, end: _View, lag: int, features: AnyFeatures, rank: int
) -> list[tuple[Array, Array]]:
    """Features and weights at each of a current's points, reusing those of the pair's ends."""
    ends: list[_View | None] = []

    def of_pair(first: Array, last: Array) -> tuple[list[Array], list[Array]]:
        points, weights = map(list, current(first, last, float(lag)))
        ends.extend(start if p is first else end if p is last else None for p in points)
        return points, weights

    points, weights = jax.vmap(jax.vmap(of_pair, 1, 1))(start.z, end.z)
    return [
        (jax.vmap(features)(point), _gauged(start.gauge, weight, rank))
        if known is None
        else (known.features, _gauged(known.gauge, weight, rank))
        for known, point, weight in zip(ends, points, weights, strict=True)
    ]


def _gauged(gauge: Array | None, weights: Array, rank: int) -> Array:
    if gauge is None:
        return weights
    if rank == 1:
        return (gauge * weights[:, None]).sum(axis=2)
    left = (gauge[:, :, :, None] * weights.reshape(gauge.shape)[:, None]).sum(axis=2)
    return (left[:, :, None] * gauge[:, None]).sum(axis=3).reshape(weights.shape)
