"""Cut blocks into tiles of one fixed shape, so that one compilation serves any amount of data.

A row is a window of one track plus the frames that its last pairs reach. A tile holds rows of one
fold and one stretch of time, padded with NaN.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxthermo.data._inputs import ramps
from jaxthermo.data.layout import FOLDS, WINDOW, Layout
from jaxthermo.data.sources import Block

GOLDEN = (5**0.5 - 1) / 2

_Values = Float[np.ndarray, "tiles rows frames columns"]
_PerRow = Int[np.ndarray, "tiles rows"]
_PerWindow = Int[np.ndarray, " windows"]


class Tiles(NamedTuple):
    """A batch of tiles. Padding rows have track −1.

    Attributes:
        values: In the data's own units and precision.
        starts: Each row's first frame.
    """

    values: _Values
    tracks: _PerRow
    starts: _PerRow
    folds: Int[np.ndarray, " tiles"]


class Thinning(NamedTuple):
    """Keep this share of the data, in unbroken stretches of so many windows."""

    share: float = 1.0
    stretch: int = 256


def cuts(
    block: Block, layout: Layout, *, halo: int, rows: int, count: int, thinning: Thinning
) -> Iterator[Callable[[], Tiles]]:
    """Functions that each cut `count` tiles of `rows` rows."""
    # Or else every batch would copy the whole block.
    block = block._replace(values=np.ascontiguousarray(block.values))
    run, start = _windows(block, thinning)
    folds = layout.folds(block.tracks[run], start)
    moment = start // WINDOW if layout.by_frame else layout.bin_of(start)
    for batch in _grouped(
        (moment - moment.min(initial=2**62)) * (FOLDS + 1) + folds + 1, rows, count
    ):
        yield partial(_cut, block, run, start, folds, batch, WINDOW + halo)


def _cut(
    block: Block, run: _PerWindow, start: _PerWindow, folds: _PerWindow, batch: _PerRow, width: int
) -> Tiles:
    real, run, start = batch >= 0, run[batch], start[batch]
    values = _gather(block, run, start, real, width)
    return Tiles(values, np.where(real, block.tracks[run], -1), start, folds[batch[:, 0]])


def _windows(block: Block, thinning: Thinning) -> tuple[_PerWindow, _PerWindow]:
    """The run and first frame of every window that holds an owned frame."""
    first = block.firsts // WINDOW
    counts = (block.firsts + block.owned - 1) // WINDOW - first + 1
    run = np.repeat(np.arange(len(counts)), counts)
    window = first[run] + ramps(counts)
    if thinning.share < 1:
        # An irrational rotation spreads the kept stretches evenly, with no period to alias.
        turn = block.tracks[run] * GOLDEN + window // thinning.stretch * 2**0.5
        kept = turn % 1 < thinning.share
        run, window = run[kept], window[kept]
    return run, window * WINDOW


def _grouped(keys: _PerWindow, rows: int, count: int) -> Int[np.ndarray, "batches tiles rows"]:
    """Indices, −1 for padding, with one key in each of a batch's `count` tiles."""
    if not len(keys):
        return np.empty((0, count, rows), int)
    # A small integer type gets NumPy's radix sort.
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
    sizes = np.diff(np.flatnonzero(np.r_[True, np.diff(keys[order]) != 0, True]))
    padded = -(-sizes // rows) * rows
    slots = np.full(-(-padded.sum() // (rows * count)) * rows * count, -1)
    slots[np.repeat(np.cumsum(padded) - padded, sizes) + ramps(sizes)] = order
    return slots.reshape(-1, count, rows)


def _gather(
    block: Block, run: _PerRow, start: _PerRow, real: Bool[np.ndarray, "tiles rows"], width: int
) -> _Values:
    low, high = block.offsets[run], block.offsets[run + 1]
    base = low + start - block.firsts[run]
    values, columns = block.values, block.values.shape[1]
    inside = (base >= 0) & (base + width <= len(values))
    if len(values) >= width:
        windows = sliding_window_view(values.reshape(-1), width * columns)[::columns]
        out = windows[np.where(inside, base, 0)].reshape(*run.shape, width, columns)
    else:
        out = np.empty((*run.shape, width, columns), values.dtype)
    reached = base[~inside][:, None] + np.arange(width)
    out[~inside] = values[reached.clip(0, len(values) - 1)]
    out[~real] = np.nan
    short = real & ((base < low) | (base + width > high))
    reached = base[short][:, None] + np.arange(width)
    missing = np.zeros(out.shape[:3], bool)
    missing[short] = (reached < low[short, None]) | (reached >= high[short, None])
    # As one item, a point is written many times faster than column by column.
    point = np.dtype((np.void, columns * out.itemsize))
    out.view(point)[missing[..., None]] = np.full(columns, np.nan, out.dtype).view(point)
    return out
