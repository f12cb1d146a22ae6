"""Sort points into tracks on an even clock."""

from dataclasses import replace

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowInts
from jaxthermo.data._inputs import is_trace, nonempty_tracks, positive, ramps
from jaxthermo.data.events import Events
from jaxthermo.data.limits import MAX_FRAME
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.io.readers import timing
from jaxthermo.io.readers.arrays import Dense
from jaxthermo.io.readers.dwells import is_event_list, to_events
from jaxthermo.io.readers.memory import PER_POINT, require_memory
from jaxthermo.io.readers.points import Points
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.tracks import in_order
from jaxthermo.io.readers.vocabulary import calibration

# A clock is doubted if it fills fewer of its frames, and fewer of its steps are of one frame.
_FILLED, _IN_RUNS, _HEAD = 0.05, 0.6, 100_000


def assemble(points: Points | Dense, request: Request) -> Trajectories | Events:
    """One source's tracks or events."""
    if isinstance(points, Dense):
        return _from_dense(points, request)
    require_memory(len(points.tracks) * PER_POINT * 2 / 3)
    if points.labels and is_event_list(points, request):
        return to_events(points)
    frames, dt, unit = _clocked(points, request)
    present = points.present()
    if not present.any():
        raise InputError("No row holds a complete point; check --coords and --min-likelihood.")
    if not present.all():
        points.keep(np.flatnonzero(present))
        frames = frames[present]
    offsets, ids = nonempty_tracks(np.bincount(points.tracks), points.ids)
    dim = len(points.coordinates)
    return Trajectories(
        values=points.values.astype(np.int64) if points.labels else points.values[:, :dim],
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
    shared = dense.values.flags.c_contiguous and dense.values.dtype in (np.float32, np.float64)
    require_memory(paths * frames * (18 + 16 * dim * (not shared)) + 32 * frames)
    clocks = {} if dense.times is None else {"time": dense.times.astype(float)}
    rows = np.arange(frames)[:, None]
    ticks = Points(np.zeros(frames, int), rows, clocks, ["0"], dt=dense.dt)
    ticks.units = {"time": dense.unit}
    numbers, dt, unit = _clocked(ticks, request)
    # A slice leaves a large array uncopied.
    order = slice(None) if np.array_equal(ticks.values, rows) else ticks.values[:, 0]
    values = _finite(dense.values[:, order], ticks.notes)
    speeds = None if dense.velocities is None else _finite(dense.velocities[:, order], ticks.notes)
    if request.jumps and not is_trace(values[..., 0]):
        data = Trajectories.from_states(values[..., 0], dt, ids=dense.ids, time_unit=unit)
    else:
        data = Trajectories.from_array(
            values, dt, velocities=speeds, ids=dense.ids, coordinates=dense.coordinates
        )
    notes = (*dense.notes, *ticks.notes, *_left_out(paths - len(data.ids)))
    data = replace(data, time_unit=unit, notes=notes, warnings=tuple(ticks.warnings))
    return replace(data, frames=numbers[data.frames], clock=None)


def _finite(values: np.ndarray, notes: list[str]) -> np.ndarray:
    if np.isinf([np.fmin.reduce(values, None), np.fmax.reduce(values, None)]).any():
        infinite = np.isinf(values)
        notes.append(f"{infinite.sum():,} infinite values were taken as missing.")
        return np.where(infinite, np.nan, values)
    return values


def _left_out(tracks: int) -> list[str]:
    return [f"Left out {tracks:,} tracks with no points."] if tracks else []


def _clocked(points: Points, request: Request) -> tuple[RowInts, float, str]:
    """Put the points in order, without repeats; give their frames from 0, dt and its unit."""
    clocks = points.clocks
    if "frame" in clocks and (np.floor(clocks["frame"]) < clocks["frame"]).any():
        clocks.setdefault("time", clocks.pop("frame"))
        points.units.setdefault("time", points.units.get("frame", ""))
        points.order = None
    key = "frame" if "frame" in clocks else "time"
    if key not in clocks:
        points.keep(in_order(points.tracks, np.zeros(len(points.tracks), np.int8)))
        grid = timing.Grid(ramps(np.bincount(points.tracks)), 0.0)
    else:
        if (untimed := np.isnan(clocks[key])).any():
            if untimed.all():
                raise InputError("No row has both a time and a track; check --time and --track.")
            if (untimed & points.present()).any():
                points.warnings.append(f"Left out {untimed.sum():,} rows that have no time.")
            points.keep(np.flatnonzero(~untimed))
        rows = in_order(points.tracks, clocks[key]) if points.order is None else points.order
        points.keep(rows)
        ordered = isinstance(rows, slice) or (np.diff(rows) > 0)[np.diff(points.tracks) == 0].all()
        del rows
        try:
            grid = _grid(points, request, bool(ordered))
        except timing.UnevenError:
            grid = _uneven(points, request)
        else:
            _require_filled(points, grid.frames, request)
    request.advance(0.1)
    points.warnings += grid.warnings
    frames = _without_repeats(points, grid.frames)
    frames -= frames.min(initial=MAX_FRAME)
    return frames, *_step(points, grid, request)


def _grid(points: Points, request: Request, in_file_order: bool) -> timing.Grid:
    """A `dt` of 0 means that the file has only frame numbers."""
    frames, times, tracks = points.clocks.get("frame"), points.clocks.get("time"), points.tracks
    if frames is None:
        assert times is not None
        return timing.from_times(times, tracks, in_file_order)
    if max(frames.max(), -frames.min()) > MAX_FRAME:
        raise InputError(f"Frame numbers exceed the limit of {MAX_FRAME:.0e}; check --time.")
    points.clocks["frame"] = frames = frames.astype(np.int64)
    steps = np.diff(frames)[tracks[1:] == tracks[:-1]]
    stride, moving = 1 if (steps == 1).any() else max(int(np.gcd.reduce(steps)), 1), steps.any()
    del steps
    grid = timing.Grid(frames, 0.0)
    if times is not None and moving and np.fmax.reduce(times) > np.fmin.reduce(times):
        known = np.flatnonzero(~np.isnan(times)) if np.isnan(times).any() else slice(None)
        try:
            grid = timing.from_frames(frames[known], times[known], tracks[known])
        except timing.UnevenError:
            if request.dt is None:
                raise
            points.warnings.append(
                "The file's times are uneven; its frames and the given dt were used."
            )
    if stride > 1:
        what = f"{points.units.get('frame') or 'frame'}s"
        points.notes.append(f"Only every {stride} {what} were saved, so dt spans {stride} of them.")
    return grid._replace(frames=(frames - frames.min()) // stride, stride=stride)


def _require_filled(points: Points, frames: RowInts, request: Request) -> None:
    """Bursts leave most frames empty too, but in them most points follow one another."""
    if not points.guessed or request.dt:
        return
    steps = np.diff(frames[:_HEAD])[np.diff(points.tracks[:_HEAD]) == 0]
    steps = steps[steps > 0]
    if len(steps) >= 10 and len(steps) < _FILLED * steps.sum() and np.mean(steps == 1) < _IN_RUNS:
        raise InputError(
            f"As the clock, {points.guessed!r} leaves {1 - len(steps) / steps.sum():.1%} of the "
            f"frames empty. Name the true clock with --time; if it is this one, give --time "
            f"{points.guessed!r}."
        )


def _uneven(points: Points, request: Request) -> timing.Grid:
    """A given `dt` says that only the stamps are uneven."""
    if request.dt:
        points.warnings.append("The file's times are uneven; its rows and the given dt were used.")
        return timing.Grid(ramps(np.bincount(points.tracks)), 0.0)
    points.clocks.pop("frame", None)
    points.keep(np.flatnonzero(~np.isnan(points.clocks["time"])))
    points.keep(in_order(points.tracks, points.clocks["time"]))
    times, within = points.clocks["time"], np.diff(points.tracks) == 0
    grid = timing.fine(times, within)
    crowded = np.r_[False, within & (np.diff(grid.frames) == 0) & (np.diff(times) > 0)]
    if crowded.any():
        points.notes.append(f"Left out {crowded.sum():,} points within {grid.dt:.2g} of another.")
        points.keep(np.flatnonzero(~crowded))
    points.calibrated = True
    return grid._replace(frames=grid.frames[~crowded])


def _step(points: Points, grid: timing.Grid, request: Request) -> tuple[float, str]:
    """The time between frames, from the request or the file, and its unit."""
    unit, found, stride = points.units.get("time", ""), grid.dt, grid.stride
    # Programs that were given no calibration write the frame number as the time.
    real = calibration(unit) > 0 and "frame" not in points.clocks
    counted = not found or (
        found == 1 and not (real if points.calibrated is None else points.calibrated)
    )
    if counted and points.dt is not None:
        found, counted = positive(points.dt, "The file's dt"), False
    if given := request.dt:
        agrees = not counted and abs(given / found - 1) <= 0.01
        if not (counted or agrees or found == 1):
            points.warnings.append(
                f"The file's time step is {found:.6g}, but the given {given:g} was used."
            )
        return given * stride, unit if agrees else ""
    if not counted and calibration(unit) < 0 and found % 1:
        points.warnings += [
            f"The file's interval is {found:g}, but its unit is {unit!r}, and the two disagree. "
            "The interval was taken; name its unit with --time-unit, or give --dt."
        ] * (request.time_unit is None)
        return found * stride, ""
    if not counted:
        return found * stride, unit
    if points.units.get("frame") == "step":
        points.warnings.append(
            "The file counts steps, so rates are per step. Give --dt, the time of one step of the "
            "simulation, for physical units."
        )
        return float(stride), "step"
    uncalibrated = "Time equals the frame number, so it looks uncalibrated"
    cause = uncalibrated if found else "The file has no times"
    points.warnings.append(f"{cause}: rates are per frame. Give --dt for physical units.")
    return float(stride), "frame"


def _without_repeats(points: Points, frames: RowInts) -> RowInts:
    """A row that was saved twice is dropped; two different points in a frame are an error."""
    if not ((frames[1:] == frames[:-1]) & (points.tracks[1:] == points.tracks[:-1])).any():
        return frames
    rows = np.flatnonzero(points.present())
    twice = np.flatnonzero((np.diff(points.tracks[rows]) == 0) & (np.diff(frames[rows]) == 0))
    differ = (points.values[rows[twice]] != points.values[rows[twice + 1]]).any(axis=1)
    if differ.any():
        row, clocks = rows[twice[differ][0]], points.clocks
        if "frame" in clocks:
            when = f"frame {clocks['frame'][row]:.15g}"
        else:
            when = f"frame {frames[row]} (time {clocks['time'][row]:.15g})"
        if len(points.ids) == 1 and differ.sum() > len(rows) / 4:
            raise InputError(
                f"There are several different points in {when}, and no column tells tracks apart. "
                "Name one with --track, or link the spots with a tracker first."
            )
        raise InputError(
            f"Track {points.ids[points.tracks[row]]} has two different points in {when}. Split "
            "tracks that divide or merge, or name the columns that tell tracks apart with --track."
        )
    if len(twice):
        points.notes.append(f"Left out {len(twice):,} repeated rows.")
    kept = np.delete(np.arange(len(frames)), rows[twice + 1])
    points.keep(kept)
    return frames[kept]
