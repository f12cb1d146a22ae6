"""Evenly sampled tracks, stored point by point so that gaps cost no memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike, RowInts
from jaxthermo.data import _inputs
from jaxthermo.data.limits import require_coordinates, require_dense

_CHUNK = 2**20

# `(paths, frames, dim)`, `(frames, dim)`, `(frames,)`, or a list of paths in the last two forms.
ArraysLike = Float[ArrayLike, "..."] | Sequence[Float[ArrayLike, "..."]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectories:
    """Tracks on one clock. Track `i` owns the rows `offsets[i]:offsets[i + 1]`.

    Attributes:
        values: Finite coordinates, or one column of indices into `labels`.
        frames: Frame numbers from 0, rising within a track. A skipped one is a gap.
        offsets: First row of each track, then the number of rows; no track is empty.
        ids: Each track's name, exactly as in its file.
        dt: Time between frames, if known.
        velocities: Measured velocities.
        labels: Names of the states, for a sequence of discrete states.
        coordinates: Names of the coordinates.
        length_unit: Unit of the coordinates; empty if unknown.
        time_unit: Unit of `dt`; empty if unknown.
        clock: What frame 0 means: the start of the recording ("absolute") or of each track
            ("track"). With None, tracks that start at different times are pooled as a steady state.
        kinds: Of each track, if they are interacting particles.
        headings: Of each point, in radians or as a unit vector.
        box: The periodic sides of the particles' space, with None where it is open.
        notes: What the reader understood, and what it left out.
        warnings: Doubts about the data, which every fit of them repeats.

    >>> late = jt.Trajectories.from_array([np.nan, 1.0, 2.0, np.nan, 4.0], dt=0.5)
    >>> late.aligned().to_array()[..., 0]
    array([[ 1.,  2., nan,  4.]])
    >>> jt.Trajectories.from_states(["on", "off", "on", "off", "on"], dt=0.5).cycles(1.0)
    Trajectories(tracks=2, points=6, states=2, dt=0.5)
    """

    values: Real[np.ndarray, "points dim"]
    frames: Int[np.ndarray, " points"]
    offsets: _inputs.Offsets
    ids: tuple[str, ...]
    dt: float | None = None
    velocities: Float[np.ndarray, "points dim"] | None = None
    labels: tuple[str, ...] | None = None
    coordinates: tuple[str, ...] = ()
    length_unit: str = ""
    time_unit: str = ""
    clock: Literal["absolute", "track"] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    kinds: tuple[str, ...] | None = None
    headings: Float[np.ndarray, " points *_dim"] | None = None
    box: tuple[float | None, ...] | None = None

    @classmethod
    def from_array(
        cls,
        x: ArraysLike,
        dt: float | None = None,
        *,
        velocities: ArraysLike | None = None,
        ids: Sequence[str] | None = None,
        coordinates: Sequence[str] = (),
        length_unit: str = "",
        time_unit: str = "",
    ) -> Self:
        """Paths that all begin at frame 0. A point with any NaN is missing.

        Args:
            x: `(paths, frames, dim)`, `(frames, dim)`, `(frames,)`, or a list of paths, each
                `(frames, dim)` or `(frames,)`. A whole float array with no NaN is not copied.
            dt: Time between frames.
            velocities: Measured velocities, shaped like `x`.
            ids: A name for each path; by default its index in `x`.
            coordinates: A name for each coordinate; by default x, y, z or x1, x2, ...
            length_unit: Unit of the coordinates.
            time_unit: Unit of `dt`.
        """
        values, lengths = _joined(x, "x")
        present = _present(values, "x")
        speeds = None
        if velocities is not None:
            speeds, speed_lengths = _joined(velocities, "velocities")
            if speeds.shape != values.shape or not np.array_equal(lengths, speed_lengths):
                raise InputError("The velocities must have the same shape as the positions.")
            present &= _present(speeds, "velocities")
        dim = values.shape[1]
        if len(coordinates) not in (0, dim):
            raise InputError(f"There are {len(coordinates)} names for {dim} coordinates.")
        return replace(
            cls._from_rows(values, lengths, present, dt, ids),
            velocities=speeds if speeds is None or present.all() else speeds[present],
            coordinates=tuple(coordinates) or coordinate_names(dim),
            length_unit=length_unit,
            time_unit=time_unit,
        )

    @classmethod
    def from_states(
        cls,
        states: _inputs.StatesLike,
        dt: float | None = None,
        *,
        ids: Sequence[str] | None = None,
        time_unit: str = "",
    ) -> Self:
        """Sampled discrete states: `(paths, frames)`, `(frames,)` or a list of sequences.

        States are integers or labels; a negative number, None or NaN is a missing sample.
        `labels` names the states that occur, in order.
        """
        rows = _inputs.sequences(states, "states")
        codes, labels = _inputs.encode_states(rows)
        lengths = np.array([len(row) for row in rows])
        tracks = cls._from_rows(codes[:, None], lengths, codes >= 0, dt, ids)
        return replace(tracks, labels=labels, coordinates=("state",), time_unit=time_unit)

    @classmethod
    def _from_rows(
        cls,
        values: Real[np.ndarray, "rows dim"],
        lengths: Int[np.ndarray, " paths"],
        present: Bool[np.ndarray, " rows"],
        dt: float | None,
        ids: Sequence[str] | None,
    ) -> Self:
        dt = None if dt is None else _inputs.positive(dt, "dt")
        names = _inputs.track_names(ids, len(lengths))
        if not present.any():
            raise InputError("There are no points: every one has a NaN, which marks it as missing.")
        even = (lengths == lengths[0]).all()
        frames = np.tile(np.arange(lengths[0]), len(lengths)) if even else _inputs.ramps(lengths)
        if not present.all():
            lost = np.searchsorted(np.cumsum(lengths), np.flatnonzero(~present), side="right")
            lengths = lengths - np.bincount(lost, minlength=len(lengths))
            values, frames = values[present], frames[present]
        offsets, kept = _inputs.nonempty_tracks(lengths, names)
        return cls(values=values, frames=frames, offsets=offsets, ids=kept, dt=dt, clock="absolute")

    def to_array(self) -> Float[np.ndarray, "tracks frames dim"]:
        """The values, with NaN at every missing point."""
        shape = (len(self.ids), int(self.frames.max()) + 1, self.values.shape[1])
        require_dense(*shape[:2], len(self.frames))
        dense = np.full(shape, np.nan, np.float32 if self.values.dtype == np.float32 else float)
        dense[self._track_of_rows(), self.frames] = self.values
        return dense

    def aligned(self) -> Self:
        """The same tracks, each timed from its own first point."""
        first = np.repeat(self.frames[self.offsets[:-1]], np.diff(self.offsets))
        return replace(self, frames=self.frames - first, clock="track")

    def cycles(self, length: float) -> Self:
        """Cut a repeated protocol into one track per cycle, named `track:cycle`.

        `length` is in time units, and the first cycle starts at frame 0. Cuts fall on the nearest
        frame, which ends one cycle and starts the next, so that no step is lost.
        """
        if self.dt is None:
            raise InputError("Cutting into cycles needs the time between frames; give dt.")
        span = _inputs.positive(length, "The cycle length") / self.dt
        if not 2 - 1e-9 <= span <= self.frames.max() + 0.5:
            raise InputError(
                f"A cycle of {length:g} must span at least two steps of {self.dt:g} and fit in "
                f"the recording of {self.frames.max() * self.dt:g}; give it in time units."
            )

        def start(cycle: RowInts) -> RowInts:
            return np.floor(cycle * span + 0.5).astype(np.int64)

        cycle = np.floor(self.frames / span).astype(np.int64)
        cycle += self.frames >= start(cycle + 1)
        on_cut = self.frames == start(cycle)
        tracks = self._track_of_rows()
        inside = np.diff(tracks) == 0
        # A point on a cut joins a cycle only if that cycle holds more of its track.
        closes = on_cut & np.r_[False, inside & (cycle[:-1] == cycle[1:] - 1)]
        continues = inside & (self.frames[1:] <= start(cycle[:-1] + 1))
        stays = ~closes | np.r_[continues, False]
        rows, own = np.nonzero(np.stack([closes, stays], axis=1))
        cycle = cycle[rows] - 1 + own
        offsets, ids = _inputs.group_cycles(tracks[rows], cycle, self.ids)
        return replace(
            self._take(rows, offsets, ids),
            frames=self.frames[rows] - start(cycle),
            clock="absolute",
            notes=(*self.notes, f"Cut into {len(ids):,} cycles of {span:.6g} steps."),
        )

    def _take(self, rows: RowInts, offsets: _inputs.Offsets, ids: tuple[str, ...]) -> Self:
        """These rows, parted into these tracks."""
        values, frames = self.values[rows], self.frames[rows]
        speeds = None if self.velocities is None else self.velocities[rows]
        owners = np.searchsorted(self.offsets, rows[offsets[:-1]], side="right") - 1
        return replace(
            self,
            values=values,
            frames=frames,
            velocities=speeds,
            offsets=offsets,
            ids=ids,
            kinds=self.kinds and tuple(self.kinds[track] for track in owners),
            headings=None if self.headings is None else self.headings[rows],
        )

    def _track_of_rows(self) -> RowInts:
        return np.repeat(np.arange(len(self.ids)), np.diff(self.offsets))

    def __repr__(self) -> str:
        dim, labels = self.values.shape[1], self.labels
        kind = f"dim={dim}" if labels is None else f"states={len(labels)}"
        step = "None" if self.dt is None else f"{self.dt:.6g} {self.time_unit}".strip()
        return f"Trajectories(tracks={len(self.ids)}, points={len(self.frames)}, {kind}, dt={step})"


def coordinate_names(dim: int) -> tuple[str, ...]:
    """Names for coordinates that have none."""
    return tuple("xyz"[:dim] if dim <= 3 else (f"x{i + 1}" for i in range(dim)))


def _joined(x: Any, name: str) -> tuple[Float[np.ndarray, "rows dim"], Int[np.ndarray, " paths"]]:
    """All paths end to end, and each path's length."""
    if _inputs.is_list_of_paths(x):
        paths = [_inputs.real_array(path, name) for path in x]
        lengths = np.array([len(path) for path in paths])
        paths = [path[:, None] if path.ndim == 1 else path for path in paths if len(path)]
        if any(path.ndim != 2 or path.shape[1] != paths[0].shape[1] for path in paths):
            raise InputError(f"Every path of {name} must be (frames, dim), with the same dim.")
        values = np.concatenate(paths) if paths else np.empty((0, 1))
    else:
        array = _inputs.real_array(x, name)
        if not 1 <= array.ndim <= 3:
            raise InputError(
                f"{name} has shape {array.shape}; "
                "it must be (paths, frames, dim), (frames, dim) or (frames,)."
            )
        count, frames, dim = array.shape if array.ndim == 3 else (1, *array.shape, 1)[:3]
        values, lengths = array.reshape(count * frames, dim), np.full(count, frames)
    if values.size == 0:
        raise InputError(f"{name} is empty; give at least one path with points in it.")
    require_coordinates(values.shape[1], name)
    return values, lengths


def _present(values: Float[np.ndarray, "rows dim"], name: str) -> Bool[np.ndarray, " rows"]:
    """Which rows hold no NaN; in chunks, so that a huge array needs no mask of its own size."""
    present = np.ones(len(values), bool)
    for start in range(0, len(values), _CHUNK):
        chunk = values[start : start + _CHUNK]
        if np.isfinite(chunk).all():
            continue
        if np.isinf(chunk).any():
            raise InputError(f"{name} holds an infinite value; mark missing points with NaN.")
        present[start : start + _CHUNK] = ~np.isnan(chunk).any(axis=1)
    return present
