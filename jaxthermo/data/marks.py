"""Know a track again by its content: by a digest of a few points in a row, here and there."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped, UInt64

from jaxthermo.data._inputs import ramps
from jaxthermo.data.sources import Block

# Points in a digest, which even coarse pixels seldom repeat; and the points from one to the next.
_POINTS, _SPACING, _COLUMNS = 16, 1024, 4
_FACTORS = np.random.default_rng(0).integers(2**63, size=(_POINTS, _COLUMNS), dtype=np.uint64) | 1


class Marks(NamedTuple):
    """Each digest's track, and the frame or time at which its points begin."""

    digests: UInt64[np.ndarray, " marks"]
    tracks: Int[np.ndarray, " marks"]
    frames: Shaped[np.ndarray, " marks"]

    @classmethod
    def of(cls, block: Block, dim: int, stride: int = _SPACING, most: int = 2**62) -> "Marks":
        """At the start of each run and after every `stride` points, up to `most` of them."""
        values, offsets, rows = (
            block.values[:, : dim : (dim - 1) // _COLUMNS + 1],
            block.offsets,
            None,
        )
        if np.isnan(block.values.min()):
            rows = np.flatnonzero(~np.isnan(block.values[: offsets[-1], :dim] @ np.ones(dim)))
            offsets = np.searchsorted(rows, offsets)
        counts = np.minimum(-(-np.diff(offsets) // stride), most)
        run = np.repeat(np.arange(len(counts)), counts)
        first, digests = offsets[run] + stride * ramps(counts), np.zeros(len(run), np.uint64)
        for step, factors in enumerate(_FACTORS[:, : values.shape[1]]):
            places = np.minimum(first + step, offsets[run + 1] - 1)
            points = values[places if rows is None else rows[places]]
            # In single precision, so that the array's type does not matter.
            digests += (points.astype("f4") + 0).view(np.uint32) @ factors
        frames = (first if rows is None else rows[first]) + (block.firsts - block.offsets[:-1])[run]
        return cls(digests, block.tracks[run], frames)

    @classmethod
    def joined(cls, parts: Sequence["Marks"]) -> "Marks":
        """In the order of their digests, and each once."""
        digests, tracks, frames = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((tracks, digests))
        new = np.r_[True, (np.diff(digests[order]) != 0) | (np.diff(tracks[order]) != 0)]
        return cls(digests[order[new]], tracks[order[new]], frames[order[new]])

    def find(
        self, blocks: Iterable[Block], dim: int, count: int, times: np.ndarray | None = None
    ) -> tuple[Int[np.ndarray, " count"], np.ndarray]:
        """For each of `count` tracks, the marked one that it is, or −1; and its shift in time.

        Dwells are numbered in the place of frames, and begin at these `times`.
        """
        # A part of a long track may begin anywhere between two marks.
        reach = _SPACING if len(self.tracks) > 2 * (self.tracks.max() + 1) else 1
        parts = []
        for block in blocks:
            own = Marks.of(block, dim, 1, reach)
            known = (
                self.digests.take(np.searchsorted(self.digests, own.digests), mode="clip")
                == own.digests
            )
            parts.append([part[known] for part in own])
        digests, tracks, frames = map(np.concatenate, zip(*parts, strict=True))
        tracks, first = np.unique(tracks, return_index=True)
        digests, frames = digests[first], frames[first] if times is None else times[frames[first]]
        # Tracks that are alike are matched in their order.
        order = np.argsort(digests, kind="stable")
        ranks = (np.arange(len(order)) - np.searchsorted(digests[order], digests[order]))[
            np.argsort(order)
        ]
        low, high = (np.searchsorted(self.digests, digests, side) for side in ("left", "right"))
        places, found, shifts = (
            np.minimum(low + ranks, high - 1),
            np.full(count, -1),
            np.zeros(count),
        )
        found[tracks], shifts[tracks] = self.tracks[places], self.frames[places] - frames
        return found, shifts
