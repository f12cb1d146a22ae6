"""A record held whole in memory, and the long stretches that spectra and filters read from it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxthermo.data._inputs import ramps
from jaxthermo.data.chart import Chart
from jaxthermo.data.sources import Block

ByRow = Int[np.ndarray, " rows"]
Values = Float[np.ndarray, "rows columns"]


class Stretches(NamedTuple):
    """Rows of a block, each stretch a column. Outside its piece a row is −1.

    Attributes:
        own: Where no other stretch has the same row as its own.
    """

    rows: Int[np.ndarray, "frame stretch"]
    own: Bool[np.ndarray, "frame stretch"]

    def of(self, values: Values) -> Float[np.ndarray, "frame columns stretch"]:
        return np.where(self.rows[:, None] < 0, np.nan, values[self.rows].swapaxes(1, 2))

    def take(self, some: np.ndarray | slice) -> "Stretches":
        return Stretches(self.rows[:, some], self.own[:, some])

    def padded(self) -> "Stretches":
        """To one of few lengths, since each is compiled."""
        more = (0, -len(self.rows) % 16), (0, 0)
        return Stretches(np.pad(self.rows, more, constant_values=-1), np.pad(self.own, more))


def joined(blocks: Iterable[Block], most: float = np.inf) -> Block:
    """One block of them all, or of their first `most` values."""
    kept, size = [], 0
    for block in blocks:
        rows = int(min(block.offsets[-1], (most - size) / block.values.shape[1] + 1))
        runs = np.searchsorted(block.offsets, rows)
        offsets = np.r_[block.offsets[:runs], rows]
        owned = np.minimum(block.owned[:runs], np.diff(offsets))
        kept.append(
            Block(block.values[:rows], offsets, block.firsts[:runs], block.tracks[:runs], owned)
        )
        if (size := size + kept[-1].values.size) >= most:
            break
    if len(kept) == 1:
        return kept[0]
    values, offsets, *rest = zip(*kept, strict=True)
    edges = np.r_[0, np.cumsum(np.concatenate([np.diff(own) for own in offsets]))]
    return Block(np.concatenate(values), edges, *map(np.concatenate, rest))


def standardised(block: Block, chart: Chart) -> Block:
    """In standard units and double precision, with angles unwrapped and missing rows all NaN."""
    values = chart.standardise(block.values[: block.offsets[-1]], np.float64)
    if np.isnan(values.min(initial=0)):
        values[np.isnan(values @ np.ones(values.shape[1]))] = np.nan
    return block._replace(values=values)


def places(block: Block) -> tuple[ByRow, ByRow]:
    """Each row's run, and its frame."""
    sizes = np.diff(block.offsets)
    return np.repeat(np.arange(len(sizes)), sizes), ramps(sizes) + np.repeat(block.firsts, sizes)


def pieces(block: Block, gap: int) -> tuple[ByRow, ByRow]:
    """The first and last rows of the parts of runs in which at most `gap` frames are missing."""
    if not np.isnan(block.values[:, 0]).any():
        return block.offsets[:-1], block.offsets[1:] - 1
    rows = np.flatnonzero(~np.isnan(block.values[:, 0]))
    runs = np.searchsorted(block.offsets, rows, side="right")
    opens = np.r_[True, (np.diff(rows) > gap + 1) | (np.diff(runs) > 0)][: len(rows)]
    return rows[opens], rows[np.roll(opens, -1)]


def bridged(values: Values) -> Values:
    """With straight lines across every gap."""
    lost = np.isnan(values[:, 0])
    if not lost.any():
        return values
    filled, (gaps, seen) = values.copy(), (np.flatnonzero(lost), np.flatnonzero(~lost))
    for column in filled.T:
        column[gaps] = np.interp(gaps, seen, column[seen])
    return filled


def windows(ends: tuple[ByRow, ByRow], length: int, stride: int) -> ByRow:
    """The first rows of windows that lie whole inside the pieces, and spread evenly over each."""
    firsts, lasts = ends
    room = lasts - firsts + 1 - length
    counts = np.where(room < 0, 0, np.round(room / stride).astype(int) + 1)
    spacing = np.repeat(room / np.maximum(counts - 1, 1), counts)
    return np.repeat(firsts, counts) + (ramps(counts) * spacing).astype(int)


def covering(ends: tuple[ByRow, ByRow], longest: int, share: float) -> int:
    """The greatest length, up to `longest`, of pieces that hold this share of the frames."""
    sizes = np.sort(ends[1] - ends[0] + 1)[::-1]
    return int(min(longest, sizes[np.searchsorted(np.cumsum(sizes), share * sizes.sum())]))


def stretches(block: Block, gap: int, body: int, before: int, after: int) -> Stretches:
    """Each owns up to `body` frames of a piece, and starts on a frame that was seen."""
    firsts, lasts = pieces(block, gap)
    firsts, lasts = firsts[lasts > firsts], lasts[lasts > firsts]
    counts = np.maximum(-(-(lasts - firsts + 1 - before) // body), 1)
    piece, index = np.repeat(np.arange(len(counts)), counts), ramps(counts)
    begins = firsts[piece] + index * body
    seen = np.flatnonzero(~np.isnan(block.values[:, 0]))
    length = min(before + body + after, int((lasts - firsts).max(initial=0)) + 2)
    rows = seen[np.searchsorted(seen, begins)] + np.arange(length)[:, None]
    inside = rows <= lasts[piece]
    own = inside & ((rows >= begins + before) | (index == 0)) & (rows < begins + before + body)
    return Stretches(np.where(inside, rows, -1), own)


def ensemble_mean(block: Block, angles: Bool[np.ndarray, " columns"]) -> tuple[Values, ByRow]:
    """At each frame from the block's first, with the number of tracks there.

    That of an angle is the sum of its mean steps.
    """
    run, frames = places(block)
    frames, seen = frames - block.firsts.min(), ~np.isnan(block.values[:, 0])
    values, rows = block.values, np.arange(len(frames) + 1)
    if angles.any():
        steps = np.diff(values, axis=0, prepend=np.nan)
        steps[np.diff(run, prepend=-1) != 0] = np.nan
        values = np.where(angles, steps, values)
    by_frame, there = sparse.csc_array((np.ones(len(frames)), frames, rows)), ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        means = (by_frame @ np.where(there, values, 0)) / (by_frame @ there)
    means = np.hstack([bridged(column[:, None]) for column in means.T])
    counts = np.bincount(frames[seen], minlength=len(means))
    return np.where(angles, means.cumsum(axis=0), means), counts
