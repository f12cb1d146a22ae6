"""Integrate the learned fields along paths."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxthermo.currents.states import FrameStates
from jaxthermo.data.layout import WINDOW
from jaxthermo.data.tiles import Tiles
from jaxthermo.solvers.devices import map_items, sum_over_hosts
from jaxthermo.solvers.fields import Fields, Points, Replica, Time, Values
from jaxthermo.solvers.stream import Batch, Stream

# The entropy of a step, with the fields read at one point: (fields, point, step, time, replica).
StepEntropy = Callable[[Fields, Points, Points, Time, Replica], Values]


def track_totals(
    stream: Stream, fields: Fields, step: StepEntropy, tracks: int
) -> Float[np.ndarray, " tracks"]:
    """Each track's entropy, from the replicas that did not see it."""
    totals = np.zeros(tracks)
    for batch, steps in _steps(stream, fields, step, held_out=True):
        real = batch.tracks >= 0
        np.add.at(totals, batch.tracks[real], steps.sum(axis=1, dtype=float)[real])
    return sum_over_hosts(totals)


def running_totals(
    stream: Stream, fields: Fields, step: StepEntropy, tracks: int, frames: int, dtype: np.dtype
) -> Float[np.ndarray, "tracks frames"]:
    """The entropy since each track's start; it holds still across a gap."""
    windows = -(-frames // WINDOW)
    totals: np.ndarray = np.zeros((tracks, windows, WINDOW), dtype)
    for batch, steps in _steps(stream, fields, step, held_out=False):
        real = batch.tracks >= 0
        # A window comes in several rows if its track is broken there.
        row = batch.tracks[real] * windows + batch.starts[real] // WINDOW
        cells = (row[:, None] * WINDOW + np.arange(WINDOW)).ravel()
        np.add.at(totals.reshape(-1), cells, steps.swapaxes(1, 2)[real].astype(dtype).ravel())
    totals = totals.reshape(tracks, -1)
    together = max(2**16 // totals.shape[1], 1)
    for first in range(0, tracks, together):
        rows = totals[first : first + together]
        running = np.cumsum(rows, axis=1, dtype=float)
        # From positions, a step joins two midpoints, and so straddles a frame.
        rows[:, 1:] = (running - rows / 2 if stream.states.lookahead else running)[:, :-1]
        rows[:, 0] = 0
    return totals[:, :frames]


def _steps(
    stream: Stream, fields: Fields, step: StepEntropy, *, held_out: bool
) -> Iterator[tuple[Tiles, Float[np.ndarray, "tiles window rows"]]]:
    shared = jax.device_put((fields, np.int32(held_out)))
    kernel = partial(_batch_steps, step, stream.states, shared)
    width = 4 * len(stream.chart.columns) // (1 + stream.states.lookahead)
    return stream.run(kernel, "Path entropy", lags=1, width=width, everywhere=not held_out)


@partial(jax.jit, static_argnums=(0, 1))
def _batch_steps(
    step: StepEntropy, states: FrameStates, shared: tuple[Fields, Replica], batch: Batch
) -> Float[Array, "tiles window rows"]:
    def of_tile(shared: tuple[Fields, Replica], tile: Batch) -> Float[Array, "window rows"]:
        (fields, held_out), (z, present) = shared, states(tile.values, 1)
        times = (tile.times[states.lookahead :][:WINDOW] + tile.times[1 : WINDOW + 1]) / 2
        of_frames = partial(jax.vmap(step, (None, 0, 0, 0, None)), fields)
        rest = z[1:] - z[:-1], times, held_out * (tile.folds + 1)
        entropies = (of_frames(z[:-1], *rest) + of_frames(z[1:], *rest)) / 2
        return (entropies * present[:-1] * present[1:])[:, 0]

    return map_items(of_tile, shared, batch)
