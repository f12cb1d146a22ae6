"""Sort points into tracks on an even clock."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowInts
from jaxthermo.data._inputs import nonempty_tracks, positive, ramps
from jaxthermo.data.events import Events
from jaxthermo.data.limits import MAX_FRAME
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.io.readers import timing
from jaxthermo.io.readers.arrays import Dense
from jaxthermo.io.readers.columns import assign
from jaxthermo.io.readers.dwells import is_event_list, to_events
from jaxthermo.io.readers.points import Points, from_table
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table


def assemble(content: Table | Dense, request: Request) -> Trajectories | Events:
    """One source's tracks or events."""
    if isinstance(content, Dense):
        return _from_dense(content, request)
    points = from_table(content, assign(content, request), request)
    if request.jumps and is_event_list(points, request):
        return to_events(points)
    points, frames, dt, unit = _clocked(points, request)
    present = ~np.isnan(points.values).any(axis=1)
    if not present.any():
        raise InputError("No row holds a complete point; check --coords and --min-likelihood.")
    points, frames = points.take(np.flatnonzero(present)), frames[present]
    offsets, ids = nonempty_tracks(np.bincount(points.tracks), points.ids)
    dim = len(points.coordinates)
    return Trajectories(
        values=points.values.astype(np.int64) if request.jumps else points.values[:, :dim],
        velocities=points.values[:, dim:] if points.values.shape[1] > dim else None,
        frames=frames,
        offsets=offsets,
        ids=ids,
        dt=dt,
        labels=points.labels,
        coordinates=points.coordinates,
        length_unit=points.units.get("length", ""),
        time_unit=unit,
        notes=(*points.notes, *_left_out(len(points.ids) - len(ids))),
        warnings=tuple(points.warnings),
    )


def _from_dense(dense: Dense, request: Request) -> Trajectories:
    paths, frames, dim = dense.values.shape
    if request.jumps and dim > 1:
        raise InputError(f"States are one number a frame, but the array has {dim}; see --axes.")
    clocks = {} if dense.times is None else {"time": dense.times.astype(float)}
    rows = np.arange(frames)[:, None]
    ticks = Points(np.zeros(frames, int), rows, clocks, ["0"], (), dt=dense.dt)
    ticks, numbers, dt, unit = _clocked(ticks, request)
    # A slice leaves a large array uncopied.
    order = slice(None) if np.array_equal(ticks.values, rows) else ticks.values[:, 0]
    values = dense.values[:, order]
    speeds = None if dense.velocities is None else dense.velocities[:, order]
    if request.jumps:
        data = Trajectories.from_states(values[..., 0], dt, time_unit=unit)
    else:
        data = Trajectories.from_array(
            values, dt, velocities=speeds, coordinates=dense.coordinates, time_unit=unit
        )
    notes = (*dense.notes, *ticks.notes, *_left_out(paths - len(data.ids)))
    warnings = tuple(ticks.warnings)
    return replace(data, frames=numbers[data.frames], clock=None, notes=notes, warnings=warnings)


def _left_out(tracks: int) -> list[str]:
    return [f"Left out {tracks:,} tracks with no points."] if tracks else []


def _clocked(points: Points, request: Request) -> tuple[Points, RowInts, float, str]:
    """The points in order without repeats, their frames from 0, dt and its unit."""
    clocks = points.clocks
    if "frame" in clocks and np.nansum(clocks["frame"] % 1):
        clocks.setdefault("time", clocks.pop("frame"))
    key = clocks.get("frame", clocks.get("time"))
    if key is None:
        points = points.take(np.argsort(points.tracks, kind="stable"))
        grid = timing.Grid(ramps(np.bincount(points.tracks)), 0.0)
    else:
        untimed = np.isnan(key)
        if (untimed & ~np.isnan(points.values).any(axis=1)).any():
            points.warnings.append(f"Left out {untimed.sum():,} rows that have no time.")
        rows = np.flatnonzero(~untimed)
        if not len(rows):
            raise InputError("No row has both a time and a track; check --time and --track.")
        rows = rows[np.lexsort((key[rows], points.tracks[rows]))]
        points = points.take(rows)
        grid = _grid(points, request, bool((np.diff(rows) > 0)[np.diff(points.tracks) == 0].all()))
    points.warnings += grid.warnings
    points, frames = _without_repeats(points, grid.frames)
    return points, frames - frames.min(initial=MAX_FRAME), *_step(points, grid, request)


def _grid(points: Points, request: Request, in_file_order: bool) -> timing.Grid:
    """A `dt` of 0 means that the file has only frame numbers."""
    frames, times, tracks = points.clocks.get("frame"), points.clocks.get("time"), points.tracks
    if frames is None:
        assert times is not None
        return timing.from_times(times, tracks, in_file_order)
    if np.abs(frames).max() >= MAX_FRAME / 2:
        raise InputError(f"Frame numbers exceed the limit of {MAX_FRAME // 2:.0e}; check --time.")
    frames = frames.astype(np.int64)
    steps = np.diff(frames)[np.diff(tracks) == 0]
    stride = max(int(np.gcd.reduce(steps)), 1) if len(steps) else 1
    grid = timing.Grid(frames, 0.0)
    known = np.zeros(len(frames), bool) if times is None else ~np.isnan(times)
    if times is not None and steps.any() and known.any() and np.ptp(times[known]) > 0:
        try:
            grid = timing.from_frames(frames[known], times[known], tracks[known])
        except timing.UnevenError:
            if request.dt is None:
                raise
            points.warnings.append(
                "The file's times are uneven; its frames and the given dt were used."
            )
    if stride > 1:
        points.notes.append(f"Only every {stride} frames were saved, so dt spans {stride} of them.")
    return grid._replace(frames=(frames - frames.min()) // stride, stride=stride)


def _step(points: Points, grid: timing.Grid, request: Request) -> tuple[float, str]:
    """The time between frames, from the request or the file, and its unit."""
    unit, found, stride = points.units.get("time", ""), grid.dt, grid.stride
    counted = found in (0, 1)
    given = request.dt
    if given is None and points.dt is not None and counted:
        given = positive(points.dt, "The file's dt")
    if given and not counted and abs(given / found - 1) > 0.01:
        points.warnings.append(
            f"The file's time step is {found:.6g}, but the given {given:g} was used."
        )
    if given:
        return given * stride, unit if not counted and abs(given / found - 1) <= 0.01 else ""
    if not counted:
        return found * stride, unit
    uncalibrated = "Time equals the frame number, so it looks uncalibrated"
    cause = uncalibrated if found else "The file has no times"
    points.warnings.append(f"{cause}: rates are per frame. Give --dt for physical units.")
    return float(stride), "frame"


def _without_repeats(points: Points, frames: RowInts) -> tuple[Points, Int[np.ndarray, " kept"]]:
    """A row that was saved twice is dropped; two different points in a frame are an error."""
    rows = np.flatnonzero(~np.isnan(points.values).any(axis=1))
    twice = np.flatnonzero((np.diff(points.tracks[rows]) == 0) & (np.diff(frames[rows]) == 0))
    differ = (points.values[rows[twice]] != points.values[rows[twice + 1]]).any(axis=1)
    if differ.any():
        row, clocks = rows[twice[differ][0]], points.clocks
        if "frame" in clocks:
            when = f"frame {clocks['frame'][row]:.15g}"
        else:
            when = f"frame {frames[row]} (time {clocks['time'][row]:.15g})"
        raise InputError(
            f"Track {points.ids[points.tracks[row]]} has two different points in {when}. Split "
            "tracks that divide or merge, or name the column of tracks with --track."
        )
    if len(twice):
        points.notes.append(f"Left out {len(twice):,} repeated rows.")
    kept = np.delete(np.arange(len(frames)), rows[twice + 1])
    return points.take(kept), frames[kept]
