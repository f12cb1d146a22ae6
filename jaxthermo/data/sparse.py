"""Records in which few frames have a neighbour: uneven times on a fine grid, or regular gaps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxthermo._shapes import RowInts
from jaxthermo.data.sources import Block, Source, as_source
from jaxthermo.data.stretches import places
from jaxthermo.data.trajectories import Trajectories

# Uneven times are kept to this fraction of their usual step.
ROWS = 8
_DENSE, _FEWEST_STEPS = 0.25, 8


class Spacing(NamedTuple):
    """So many of the data's frames make one frame of the fit; their points may lie `uneven`ly."""

    stride: int = 1
    uneven: bool = False

    @property
    def notes(self) -> tuple[str, ...]:
        text = f"Points lie {self.stride} frames apart, so dt spans {self.stride} of those."
        return (text,) * (self.stride > 1 and not self.uneven)


def is_sparse(neighbours: int, steps: int) -> bool:
    """Whether few of the `steps` from point to point are between `neighbours`."""
    return steps >= _FEWEST_STEPS and neighbours < _DENSE * steps


def spacing_of(data: Trajectories) -> Spacing:
    steps = np.delete(np.diff(data.frames), data.offsets[1:-1] - 1)
    if not is_sparse(int(np.count_nonzero(steps == 1)), len(steps)):
        return Spacing()
    common = int(np.gcd.reduce(steps))
    if not is_sparse(int(np.count_nonzero(steps == common)), len(steps)):
        return Spacing(common)
    # The mean, but for long pauses, leaves few frames empty.
    return Spacing(round(float(steps[steps <= 4 * np.median(steps)].mean())), True)


def nearest(frames: RowInts, stride: float) -> RowInts:
    """On a grid whose frames are `stride` of these apart."""
    return np.ceil(frames / stride - 0.5 - 1e-9).astype(np.int64)


def regridded(data: Trajectories, stride: float) -> Trajectories:
    """On frames that are `stride` of its own apart, each with the nearest point."""
    frames, tracks = nearest(data.frames, stride), data._track_of_rows()
    order = np.lexsort((np.abs(data.frames - frames * stride), frames, tracks))
    rows = order[np.r_[True, (np.diff(frames[order]) > 0) | (np.diff(tracks[order]) > 0)]]
    kept = data._take(rows, np.r_[0, np.cumsum(np.bincount(tracks[rows]))], data.ids)
    return replace(kept, frames=frames[rows], dt=data.dt and data.dt * stride)


class Points(NamedTuple):
    """A source's points in memory, and the place that each of their tracks has in it."""

    data: Trajectories
    tracks: RowInts
    source: Source

    @classmethod
    def of(cls, source: Source) -> "Points":
        parts = []
        for block in source.blocks():
            run, frames = places(block)
            values = block.values[: len(run)]
            own = (frames < (block.firsts + block.owned)[run]) & ~np.isnan(values).any(axis=1)
            parts.append((block.tracks[run[own]], frames[own], values[own]))
        tracks, frames, values = map(np.concatenate, zip(*parts, strict=True))
        tracks, firsts = np.unique(tracks, return_index=True)
        offsets, ids = np.r_[firsts, len(frames)], tuple(map(str, tracks))
        return cls(
            Trajectories(values=values, frames=frames, offsets=offsets, ids=ids), tracks, source
        )

    def every(self, stride: float) -> Source:
        """See `regridded`."""
        packed = as_source(regridded(self.data, stride))

        def blocks() -> Iterator[Block]:
            return (block._replace(tracks=self.tracks[block.tracks]) for block in packed.blocks())

        return replace(self.source, blocks=blocks, frames=None)
