"""Integrate the learned fields along paths. A step in a fold gets those that did not see it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo.currents.states import FrameStates
from jaxthermo.data.layout import FOLDS, WINDOW
from jaxthermo.data.tiles import Tiles
from jaxthermo.models.embedding import mix
from jaxthermo.solvers.devices import sum_over_hosts
from jaxthermo.solvers.fields import Fields, LinearField, Points, Replica, Square, Time, Values
from jaxthermo.solvers.stream import Batch, Stream, map_tiles

# The entropy of a step, with the fields read at one point: (fields, point, step, time, replica).
StepEntropy = Callable[[Fields, Points, Points, Time, Replica], Values]
# The same of a step's two ends: (fields, start, end, time, replica).
StepTotal = Callable[[Fields, Points, Points, Time, Replica], Values]
Parts = tuple[StepTotal, ...]


@dataclass(frozen=True)
class Trapezoid:
    """The mean of both ends, which is Stratonovich's rule."""

    step: StepEntropy

    def __call__(
        self, fields: Fields, start: Points, end: Points, t: Time, replica: Replica
    ) -> Values:
        at_start, at_end = _at_each(self.step, fields, (start, end), t, replica)
        return (at_start + at_end) / 2


@dataclass(frozen=True)
class Simpson:
    """For a force's work along the step, which then is exact in a quartic potential."""

    step: StepEntropy

    def __call__(
        self, fields: Fields, start: Points, end: Points, t: Time, replica: Replica
    ) -> Values:
        points = start, (start + end) / 2, end
        at_start, middle, at_end = _at_each(self.step, fields, points, t, replica)
        return (at_start + 4 * middle + at_end) / 6


def _at_each(
    step: StepEntropy, fields: Fields, points: tuple[Points, ...], t: Time, replica: Replica
) -> list[Values]:
    """Of the step from the first point to the last. One wide call compiles and runs sooner."""
    steps = jnp.tile(points[-1] - points[0], len(points))
    return jnp.split(step(fields, jnp.hstack(points), steps, t, replica), len(points), axis=1)


def track_totals(
    stream: Stream, fields: Fields, parts: Parts, tracks: int, whitener: Square
) -> Float[np.ndarray, "part+2 tracks"]:
    """Each track's total of each part, its number of steps, and their whitened squares' sum."""
    totals, steps = np.zeros((len(parts) + 2, tracks)), _kernel(stream, fields, parts)
    squares = partial(_batch_squares, stream.states, jax.device_put(whitener.astype("f4")))
    for batch, found in _run(
        stream, lambda batch: [*steps(batch), *squares(batch)], everywhere=False
    ):
        real = batch.tracks >= 0
        for total, own in zip(totals, found, strict=True):
            np.add.at(total, batch.tracks[real], own.sum(axis=1, dtype=float)[real])
    return sum_over_hosts(totals)


def running_totals(
    stream: Stream, fields: Fields, parts: Parts, tracks: int, frames: int, dtype: np.dtype
) -> Float[np.ndarray, "part tracks frames"]:
    """Each part's total since each track's start; it holds still across a gap."""
    windows = -(-frames // WINDOW)
    totals: np.ndarray = np.zeros((len(parts), tracks * windows * WINDOW), dtype)
    for batch, steps in _run(stream, _kernel(stream, fields, parts), everywhere=True):
        real = batch.tracks >= 0
        # A window comes in several rows if its track is broken there.
        row = batch.tracks[real] * windows + batch.starts[real] // WINDOW
        cells = (row[:, None] * WINDOW + np.arange(WINDOW)).ravel()
        for total, own in zip(totals, steps, strict=True):
            np.add.at(total, cells, own.swapaxes(1, 2)[real].astype(dtype).ravel())
    totals = totals.reshape(len(parts) * tracks, -1)
    together = max(2**16 // totals.shape[1], 1)
    for first in range(0, len(totals), together):
        rows = totals[first : first + together]
        running = np.cumsum(rows, axis=1, dtype=float)
        # From positions, a step joins two midpoints, and so straddles a frame.
        rows[:, 1:] = (running - rows / 2 if stream.states.lookahead else running)[:, :-1]
        rows[:, 0] = 0
    return totals.reshape(len(parts), tracks, -1)[..., :frames]


def _kernel(stream: Stream, fields: Fields, parts: Parts) -> Callable[[Batch], list[Array]]:
    named = {
        name: own.padded(FOLDS + 1) if isinstance(own, LinearField) else own
        for name, own in fields.named.items()
    }
    shared = jax.device_put(replace(fields, named=named))
    return partial(_batch_steps, parts, stream.states, shared) if parts else lambda _: []


def _run(
    stream: Stream, kernel: Callable[[Batch], list[Array]], *, everywhere: bool
) -> Iterator[tuple[Tiles, list[Float[np.ndarray, "tiles _window rows"]]]]:
    width = 4 * len(stream.chart.columns) // (1 + stream.states.lookahead)
    return stream.run(kernel, "Path entropy", lags=1, width=width, everywhere=everywhere)


@partial(jax.jit, static_argnums=(0, 1))
def _batch_steps(
    parts: Parts, states: FrameStates, fields: Fields, batch: Batch
) -> list[Float[Array, "tiles window rows"]]:
    def of_tile(fields: Fields, tile: Batch) -> list[Float[Array, "window rows"]]:
        z, present = states(jnp.asarray(tile.values), 1)
        times = (tile.times[states.lookahead :][:WINDOW] + tile.times[1 : WINDOW + 1]) / 2
        start, end = z[:-1], jax.vmap(states.reached)(z[:-1], z[1:])
        rest, both = (start, end, times, tile.folds + 1), present[:-1] * present[1:]
        return [(jax.vmap(own, (None, 0, 0, 0, None))(fields, *rest) * both)[:, 0] for own in parts]

    return map_tiles(of_tile, fields, batch)


@partial(jax.jit, static_argnums=0)
def _batch_squares(
    states: FrameStates, whitener: Array, batch: Batch
) -> list[Float[Array, "tiles 1 rows"]]:
    def of_tile(whitener: Array, tile: Batch) -> list[Float[Array, "1 rows"]]:
        z, present = states(jnp.asarray(tile.values), 1)
        steps = jax.vmap(mix, (None, 0))(whitener, (z[1:] - z[:-1])[:, -len(whitener) :])
        both = present[:-1] * present[1:]
        return [both.sum(axis=0), (steps**2 * both).sum(axis=(0, 1))[None]]

    return map_tiles(of_tile, whitener, batch)
