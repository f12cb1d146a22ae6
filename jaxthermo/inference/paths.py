"""Integrate the learned fields along paths."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxthermo.data.layout import WINDOW
from jaxthermo.data.tiles import Tiles
from jaxthermo.inference.dynamics import Laws, StepEntropy
from jaxthermo.solvers.devices import map_items, sum_over_hosts
from jaxthermo.solvers.stream import Batch, Stream, states


def track_totals(stream: Stream, laws: Laws, step: StepEntropy, tracks: int) -> np.ndarray:
    """Each track's entropy, from the replicas that did not see it."""
    totals = np.zeros(tracks)
    for batch, steps in _steps(stream, laws, step, held_out=True):
        real = batch.tracks >= 0
        np.add.at(totals, batch.tracks[real], steps.sum(axis=1, dtype=float)[real])
    return sum_over_hosts(totals)


def running_totals(
    stream: Stream, laws: Laws, step: StepEntropy, tracks: int, frames: int, dtype: np.dtype
) -> np.ndarray:
    """`(tracks, frames)` entropy since each track's start; it holds still across a gap."""
    windows = -(-frames // WINDOW)
    totals: np.ndarray = np.zeros((tracks, windows, WINDOW), dtype)
    for batch, steps in _steps(stream, laws, step, held_out=False):
        real = batch.tracks >= 0
        totals[batch.tracks[real], batch.starts[real] // WINDOW] = steps.swapaxes(1, 2)[real]
    totals = totals.reshape(tracks, -1)
    together = max(2**16 // totals.shape[1], 1)
    for first in range(0, tracks, together):
        rows = totals[first : first + together]
        running = np.cumsum(rows, axis=1, dtype=float)
        # From positions, a step joins two midpoints, and so straddles a frame.
        rows[:, 1:] = (running - rows / 2 if stream.positions_only else running)[:, :-1]
        rows[:, 0] = 0
    return totals[:, :frames]


def _steps(
    stream: Stream, laws: Laws, step: StepEntropy, *, held_out: bool
) -> Iterator[tuple[Tiles, np.ndarray]]:
    shared = jax.device_put((laws, np.int32(held_out)))
    kernel = partial(_batch_steps, shared, step=step, positions_only=stream.positions_only)
    width = 4 * len(stream.chart.columns)
    return stream.run(kernel, "Path entropy", lags=1, width=width, everywhere=not held_out)


@partial(jax.jit, static_argnames=("step", "positions_only"))
def _batch_steps(shared: Any, batch: Batch, *, step: StepEntropy, positions_only: bool) -> Array:
    def of_tile(shared: Any, tile: Batch) -> Array:
        laws, held_out = shared
        z, present = states(tile.values, 1, positions_only)
        middles = (tile.times[:WINDOW] + tile.times[1 : WINDOW + 1]) / 2
        times = tile.times[1 : WINDOW + 1] if positions_only else middles
        of_frames = jax.vmap(step, (None, 0, 0, 0, None))
        entropies = of_frames(laws, z[:-1], z[1:], times, held_out * (tile.folds + 1))
        return entropies * (present[:-1] * present[1:])[:, 0]

    return map_items(of_tile, shared, batch)
