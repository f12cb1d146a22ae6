"""Dwells in discrete states, with exact times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from jaxtyping import Float, Int

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike, RowFloats, RowInts
from jaxthermo.data import _inputs
from jaxthermo.data._inputs import Offsets, Sequences, StatesLike
from jaxthermo.data.limits import MAX_CYCLES
from jaxthermo.data.trajectories import Trajectories

_TimesLike = Float[ArrayLike, "*paths dwells"] | Sequence[Float[ArrayLike, " _"]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Events:
    """One row per dwell. Track `i` owns the rows `offsets[i]:offsets[i + 1]`, in time order.

    A jump happened wherever a dwell's end equals the next one's start exactly. Any other pair of
    neighbours is parted by a gap, across which no jump is counted.

    Attributes:
        states: Indices into `labels`.
        starts, ends: Times at which each dwell began and ended.
        offsets: First row of each track, then the number of rows; no track is empty.
        ids: Each track's name.
        labels: Names of the states.
        time_unit: Unit of the times; empty if unknown.
        clock: As for `Trajectories`.
        notes: What the reader understood, and what it left out.
        warnings: Doubts about the data, which every fit of them repeats.

    >>> jt.Events.from_dwells(["open", "shut", "open"], [1.0, 2.0, 1.0]).ends
    array([1., 3., 4.])
    >>> late = jt.Events.from_jumps(["open", "shut", "open"], [5.0, 6.0, 8.0], end=9.0)
    >>> late.aligned().cycles(2.0)
    Events(tracks=2, dwells=4, states=2)
    """

    states: Int[np.ndarray, " dwells"]
    starts: Float[np.ndarray, " dwells"]
    ends: Float[np.ndarray, " dwells"]
    offsets: Offsets
    ids: tuple[str, ...]
    labels: tuple[str, ...]
    time_unit: str = ""
    clock: Literal["absolute", "track"] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_dwells(
        cls,
        states: StatesLike,
        durations: _TimesLike,
        *,
        ids: Sequence[str] | None = None,
        time_unit: str = "",
    ) -> Self:
        """Dwells that follow one another from time 0, for one path or a list of paths.

        A missing state (negative, None or NaN) is a gap of the given duration. Neighbours in the
        same state are joined into one dwell.
        """
        rows, spans = _paired(states, durations, "durations")
        if any((span < 0).any() for span in spans):
            raise InputError("A duration is negative; give the time spent in each state.")
        edges = [np.r_[0.0, np.cumsum(span)] for span in spans]
        return cls._from_edges(rows, edges, ids, time_unit)

    @classmethod
    def from_jumps(
        cls,
        states: StatesLike,
        times: _TimesLike,
        *,
        end: Float[ArrayLike, "*#paths"] | None = None,
        ids: Sequence[str] | None = None,
        time_unit: str = "",
    ) -> Self:
        """States with the time at which each was entered, for one path or a list of paths.

        `end` is when the recording stopped: one time, or one for each path. Without it, a path
        stops at its last jump, so that its last dwell has no length.
        """
        rows, entries = _paired(states, times, "times")
        if end is None:
            edges = [np.r_[entry, entry[-1:]] for entry in entries]
        else:
            stops = _inputs.real_array(end, "end")
            if stops.shape not in ((), (len(rows),)) or not np.isfinite(stops).all():
                raise InputError("end must be one finite time, or one for each path.")
            stops = np.broadcast_to(stops, len(rows))
            edges = [np.r_[entry, stop] for entry, stop in zip(entries, stops, strict=True)]
        if any((np.diff(edge) < 0).any() for edge in edges):
            raise InputError("The times of a path run backwards or pass its end; sort them.")
        return cls._from_edges(rows, edges, ids, time_unit)

    @classmethod
    def _from_edges(
        cls, rows: Sequences, edges: Sequences, ids: Sequence[str] | None, time_unit: str
    ) -> Self:
        codes, labels = _inputs.encode_states(rows)
        events = cls._from_rows(
            codes,
            np.concatenate([edge[:-1] for edge in edges]),
            np.concatenate([edge[1:] for edge in edges]),
            np.repeat(np.arange(len(rows)), [len(row) for row in rows]),
            _inputs.track_names(ids, len(rows)),
            labels,
        )
        return replace(events, time_unit=time_unit)

    @classmethod
    def _from_rows(
        cls,
        codes: RowInts,
        starts: RowFloats,
        ends: RowFloats,
        tracks: RowInts,
        names: Sequence[object],
        labels: tuple[str, ...],
    ) -> Self:
        """Sorted dwells without the missing ones, and with unbroken stays in a state joined."""
        known = codes >= 0
        # A missing dwell of no length must still part its neighbours.
        parted = np.r_[False, ~known[:-1] & (starts[:-1] == ends[:-1])]
        starts = np.where(parted, np.nextafter(starts, np.inf), starts)
        codes, starts, ends, tracks = codes[known], starts[known], ends[known], tracks[known]
        stays = (np.diff(codes) == 0) & (np.diff(tracks) == 0) & (starts[1:] == ends[:-1])
        first, last = np.r_[True, ~stays], np.r_[~stays, True]
        offsets, ids = _inputs.nonempty_tracks(np.bincount(tracks[first]), names)
        return cls(
            states=codes[first],
            starts=starts[first],
            ends=np.maximum(ends[last], starts[first]),
            offsets=offsets,
            ids=ids,
            labels=labels,
        )

    @classmethod
    def _from_samples(cls, data: Trajectories) -> Self:
        """Sampled states as dwells, in frames, with each jump half-way between two samples."""
        tracks = data._track_of_rows()
        follows = (np.diff(data.frames) == 1) & (np.diff(tracks) == 0)
        starts, ends = data.frames - np.r_[0, follows] / 2, data.frames + np.r_[follows, 0] / 2
        return cls._from_rows(data.values[:, 0], starts, ends, tracks, data.ids, data.labels or ())

    def _track_of_rows(self) -> RowInts:
        return np.repeat(np.arange(len(self.ids)), np.diff(self.offsets))

    def _jumps(self) -> Int[np.ndarray, " jumps"]:
        """The rows that end in a jump to the next row's state."""
        same_track = np.diff(self._track_of_rows()) == 0
        return np.flatnonzero(same_track & (self.starts[1:] == self.ends[:-1]))

    def _rows_at(self, times: Float[np.ndarray, " times"]) -> Int[np.ndarray, "tracks times"]:
        """The latest dwell begun by each rising time, or else the first."""
        begun = np.zeros((len(self.ids), len(times) + 1), np.int32)
        np.add.at(begun, (self._track_of_rows(), np.searchsorted(times, self.starts)), 1)
        return self.offsets[:-1, None] + (begun.cumsum(axis=1)[:, :-1] - 1).clip(0)

    def aligned(self) -> Self:
        """The same tracks, each timed from the start of its own first dwell."""
        first = np.repeat(self.starts[self.offsets[:-1]], np.diff(self.offsets))
        return replace(self, starts=self.starts - first, ends=self.ends - first, clock="track")

    def cycles(self, length: float) -> Self:
        """Cut a repeated protocol into one track per cycle, named `track:cycle`.

        Cycles start at the multiples of `length`. A dwell that spans a cut is split, and a jump
        exactly on a cut opens the later cycle.
        """
        length = _inputs.positive(length, "The cycle length")
        total = float((self.ends - self.starts).sum())
        if length > float(self.ends.max() - self.starts.min()) or total > MAX_CYCLES * length:
            raise InputError(
                f"A cycle of {length:g} must fit in the recording, at most {MAX_CYCLES:,} times; "
                "give its length in time units."
            )
        tracks = self._track_of_rows()
        first, opening = np.divmod(self.starts, length)
        last, closing = np.divmod(self.ends, length)
        jumps = np.r_[(np.diff(tracks) == 0) & (self.starts[1:] == self.ends[:-1]), False]
        stops_on_cut = (closing == 0) & (last > first) & ~jumps
        last, closing = last - stops_on_cut, np.where(stops_on_cut, length, closing)
        pieces = (last - first + 1).astype(np.int64)
        rows = np.repeat(np.arange(len(pieces)), pieces)
        cycle = first[rows].astype(np.int64) + _inputs.ramps(pieces)
        offsets, ids = _inputs.group_cycles(tracks[rows], cycle, self.ids)
        return replace(
            self,
            states=self.states[rows],
            starts=np.where(cycle == first[rows], opening[rows], 0.0),
            ends=np.where(cycle == last[rows], closing[rows], length),
            offsets=offsets,
            ids=ids,
            clock="absolute",
            notes=(*self.notes, f"Cut into {len(ids):,} cycles of {length:g}."),
        )

    def __repr__(self) -> str:
        dwells, states = len(self.states), len(self.labels)
        return f"Events(tracks={len(self.ids)}, dwells={dwells}, states={states})"


def _paired(states: StatesLike, times: _TimesLike, name: str) -> tuple[Sequences, Sequences]:
    rows = _inputs.sequences(states, "states")
    clocks = [_inputs.real_array(row, name).astype(float) for row in _inputs.sequences(times, name)]
    if [len(row) for row in rows] != [len(clock) for clock in clocks]:
        raise InputError(f"states and {name} differ in length; give one of each for every dwell.")
    if not all(np.isfinite(clock).all() for clock in clocks):
        raise InputError(f"{name} must be finite; give paths of unequal length as a list.")
    return rows, clocks
