"""Some of the tracks as they were read, which a fit keeps for its pictures."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxthermo.data.events import Events
from jaxthermo.data.sources import Block, Source

_VALUES, _LONG, _FEWEST_TRACKS, _DWELLS = 2**17, 2048, 8, 20_000


class Specimen(NamedTuple):
    """Padded with NaN. All start at the frame `first`; steady tracks are moved there."""

    values: Float[np.ndarray, "tracks frames columns"]
    ids: Shaped[np.ndarray, " tracks"]
    first: int

    def source(self, dim: int) -> Source:
        """Any columns after `dim` are velocities."""
        count, frames, columns = self.values.shape
        own, each = np.arange(count), np.ones(count, int)
        rows = self.values.reshape(-1, columns), frames * np.arange(count + 1)
        block = Block(*rows, self.first * each, own, frames * each)
        return Source([block].__iter__, dim, columns > dim, None, count, self.first + frames)


def specimen_of(
    source: Source, ids: Shaped[np.ndarray, " _"], first: int, frames: int, steady: bool
) -> Specimen:
    """Tracks from all over the first block of a record that spans these frames."""
    block = next(source.blocks())
    room, sizes = _VALUES // block.values.shape[1], np.diff(block.offsets)
    runs = np.flatnonzero(np.diff(block.tracks, prepend=-1))
    if steady:
        frames = int(min(np.quantile(sizes[runs], 0.95), max(room // len(runs), _LONG), room))
    frames = max(min(frames, 2 * room), 2)
    count = max(room // frames, min(_FEWEST_TRACKS, 2 * room // frames) * (not steady), 1)
    runs = runs[np.unique(np.linspace(0, len(runs) - 1, count).astype(int))]
    values = np.full(
        (len(runs), frames, block.values.shape[1]), np.nan, np.result_type(block.values, "f4")
    )
    for own, run in zip(values, runs, strict=True):
        rows = block.values[block.offsets[run] : block.offsets[run + 1]]
        late = 0 if steady else block.firsts[run] - first
        rows = rows[np.isnan(rows[:, 0]).argmin() if steady else max(-late, 0) :]
        own = own[max(late, 0) :][: len(rows)]
        own[:] = rows[: len(own)]
    seen = ~np.isnan(values.sum(axis=2)).all(axis=1)
    return Specimen(values[seen], ids[block.tracks[runs][seen]], 0 if steady else first)


def some_dwells(events: Events, steady: bool) -> Events:
    """The first tracks, of which steady ones may be cut short."""
    count = max(int(np.searchsorted(events.offsets, _DWELLS, side="right")) - 1, 1)
    offsets = events.offsets[: count + 1].clip(max=_DWELLS if steady else 10 * _DWELLS)
    rows = {
        name: getattr(events, name)[: offsets[-1]].copy() for name in ("states", "starts", "ends")
    }
    return replace(events, offsets=offsets, ids=events.ids[:count], **rows)
