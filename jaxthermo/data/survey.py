"""One cheap pass that finds where the points are."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import ramps
from jaxthermo.data.marks import Marks
from jaxthermo.data.sharing import of_blocks
from jaxthermo.data.sources import Block, Source

_LANDMARKS_PER_BLOCK = 2048
_CACHED_VALUES = 2**17

_Extremes = Float[np.ndarray, "_extremes columns"]
_Landmarks = Int[np.ndarray, "3 landmarks"]


class Survey(NamedTuple):
    """What the paths cover.

    Attributes:
        firsts: Each track's first frame.
        lasts: Its last frame.
        counts: Its number of points.
        steps: Number of steps between consecutive frames.
        lowest: Each column's least value.
        highest: Its greatest.
        longest: Its longest step.
        landmarks: Track and frame of evenly spaced points, and how many each stands for.
        marks: By which the tracks can be known again.
    """

    firsts: Int[np.ndarray, " tracks"]
    lasts: Int[np.ndarray, " tracks"]
    counts: Int[np.ndarray, " tracks"]
    steps: int
    lowest: Float[np.ndarray, " columns"]
    highest: Float[np.ndarray, " columns"]
    longest: Float[np.ndarray, " columns"]
    landmarks: _Landmarks
    marks: Marks

    def by_path(self, sites: int) -> "Survey":
        """With every so many tracks, which are the sites of one path, taken together."""
        if sites == 1:
            return self
        firsts, lasts, counts = (part.reshape(-1, sites) for part in self[:3])
        marks = self.landmarks // [[sites], [1], [1]]
        return self._replace(
            firsts=np.where(counts > 0, firsts, lasts.max()).min(axis=1),
            lasts=lasts.max(axis=1),
            counts=counts.sum(axis=1),
            landmarks=marks[:, np.lexsort(marks[1::-1])],
        )


def survey(source: Source) -> Survey:
    """Look at every block, and refuse infinities."""
    found = of_blocks(
        source, lambda block: (block.tracks[-1:], *Marks.of(block, source.dim), *_of_block(block))
    )
    parts, count = [part[4:] for part in found if part[4:]], int(found[-1][0][0]) + 1
    if not parts:
        raise InputError("There are no points: every one has a NaN, which marks it as missing.")
    runs, steps, extremes, landmarks = zip(*parts, strict=True)
    tracks, begins, ends, counts = np.concatenate(runs, axis=1)
    firsts, lasts = np.zeros((2, count), np.int64)
    firsts[tracks[::-1]], lasts[tracks] = begins[::-1], ends
    totals, limits = np.bincount(tracks, counts, count).astype(np.int64), np.stack(extremes)
    places = (
        np.concatenate(landmarks, axis=1),
        Marks(*(np.concatenate([own[n] for own in found]) for n in (1, 2, 3))),
    )
    lowest, (highest, longest) = limits[:, 0].min(axis=0), limits[:, 1:].max(axis=0)
    return Survey(firsts, lasts, totals, int(np.sum(steps)), lowest, highest, longest, *places)


def _of_block(block: Block) -> tuple[np.ndarray, ...]:
    """The runs, the number of steps, the extremes and the landmarks; nothing if it is empty."""
    extremes, starts, owned = _extremes(block.values), block.offsets[:-1], block.owned
    spacing = len(block.values) // _LANDMARKS_PER_BLOCK + 1
    if np.isfinite(extremes).all():
        runs = np.stack([block.tracks, block.firsts, block.firsts + owned - 1, owned])
        steps = np.minimum(owned, np.diff(block.offsets) - 1).sum()
        marks = np.arange(0, len(block.values), spacing)
    else:
        if np.isinf(block.values).any():
            raise InputError("The paths hold an infinite value; mark missing points with NaN.")
        # NumPy reduces a short last axis slowly, but not in a product.
        present = ~np.isnan(block.values @ np.ones(block.values.shape[1], block.values.dtype))
        ends, onward = block.offsets[1:], np.roll(present, -1)
        onward[ends - 1] = False
        repeated = ends - starts - owned
        present[np.repeat(starts + owned, repeated) + ramps(repeated)] = False
        if not len(rows := np.flatnonzero(present[: ends[-1]])):
            return ()
        steps, edges = onward[rows].sum(), np.searchsorted(rows, block.offsets)
        run = np.flatnonzero(np.diff(edges))
        opens, stops, shifts = edges[run], edges[run + 1], (block.firsts - starts)[run]
        frames = rows[opens] + shifts, rows[stops - 1] + shifts
        runs = np.stack([block.tracks[run], *frames, stops - opens])
        extremes, marks = _extremes(block.values.take(rows, axis=0)), rows[::spacing]
    run = np.searchsorted(block.offsets, marks, side="right") - 1
    places = block.tracks[run], marks + (block.firsts - starts)[run], np.full(len(run), spacing)
    return runs, np.asarray(steps), np.r_[extremes, _longest(block)[None]], np.stack(places)


def _longest(block: Block) -> Float[np.ndarray, " columns"]:
    """In pieces that stay in the cache."""
    longest, ends = np.zeros(block.values.shape[1]), block.offsets[1:] - 1
    piece = max(_CACHED_VALUES // len(longest) // 256, 1) * 256
    for first in range(0, len(block.values) - 1, piece):
        steps = np.diff(block.values[first : first + piece + 1], axis=0)
        steps[ends[slice(*np.searchsorted(ends, [first, first + len(steps)]))] - first] = 0
        folded = np.abs(steps, out=steps).reshape(-1, math.gcd(len(steps), 256) * len(longest))
        longest = np.fmax(longest, np.fmax.reduce(np.fmax.reduce(folded).reshape(-1, len(longest))))
    return longest


def _extremes(values: Float[np.ndarray, "rows columns"]) -> _Extremes:
    # NumPy reduces long rows many times faster than long columns.
    body = len(values) // 256 * 256
    folded = values[:body].reshape(-1, 256 * values.shape[1])
    parts = [values[body:]]
    if body:
        parts += [pick(folded, axis=0).reshape(256, -1) for pick in (np.min, np.max)]
    few = np.concatenate(parts).astype(float)
    return np.stack([few.min(axis=0), few.max(axis=0)])
