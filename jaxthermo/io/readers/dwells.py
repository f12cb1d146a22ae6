"""Event lists: states with their durations, their starts, or both."""

from dataclasses import replace

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats
from jaxthermo.data.events import Events
from jaxthermo.data.units import seconds_in
from jaxthermo.io.readers.points import Points
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.timing import resolution

# A usual pause below this share of a usual bout is the logger's, and no time unseen.
_TICK = 0.05


def is_event_list(points: Points, request: Request) -> bool:
    """Whether rows are dwells: they have durations, or each enters a new state at its own time."""
    if {"dwell", "start", "edge"} & {*points.clocks}:
        return True
    if "time" not in points.clocks or "frame" in points.clocks or request.dt or request.wide:
        return False
    order = np.lexsort((points.clocks["time"], points.tracks))
    within = np.diff(points.tracks[order]) == 0
    steps = np.diff(points.clocks["time"][order])[within]
    changes = np.diff(points.values[order, 0])[within]
    steps = steps[np.isfinite(steps)]
    # A closing row may repeat the last state, to say when the recording stopped.
    stays = np.count_nonzero(changes == 0) - len(points.ids)
    return bool(len(steps) and stays <= 0.02 * len(steps) and steps.std() > 0.2 * steps.mean())


def to_events(points: Points) -> Events:
    """Dwells that touch within the print's rounding are joined by a jump; others by a gap."""
    if "edge" in points.clocks:
        _pair_edges(points)
    clocks, units = points.clocks, points.units
    begins = next((role for role in ("start", "time") if role in clocks), None)
    unit = units.get(begins or "dwell", "") or units.get("dwell", "")
    for role in {"dwell", "end"} & {*clocks}:
        if (own := seconds_in(units[role])) and (common := seconds_in(unit)):
            clocks[role] = clocks[role] * (own / common)
    if np.nansum(clocks.get("dwell", np.zeros(1)) < 0):
        raise InputError("A dwell time is negative; correct it, or name the column with --dwell.")
    starts, ends = _with_starts(points, begins) if begins else _end_to_end(points)
    codes = np.nan_to_num(points.values[:, 0], nan=-1).astype(np.int64)
    if not (codes >= 0).any():
        raise InputError("No row has both a state and a time; check --coords and --dwell.")
    events = Events._from_rows(codes, starts, ends, points.tracks, points.ids, points.labels or ())
    return replace(events, time_unit=unit, notes=(*points.notes,), warnings=(*points.warnings,))


def _pair_edges(points: Points) -> None:
    """Make one row of each start in a log, and the stop of the same state that follows it."""
    key = next(role for role in ("time", "start", "frame") if role in points.clocks)
    times, edges, states = points.clocks[key], points.clocks["edge"], points.values[:, 0]
    rows = np.flatnonzero((edges != 0) & np.isfinite(times + states))
    rows = rows[np.lexsort((times[rows], states[rows], points.tracks[rows]))]
    alike = (np.diff(points.tracks[rows]) == 0) & (np.diff(states[rows]) == 0)
    opens = np.flatnonzero(alike & (np.diff(edges[rows]) < 0))
    if not len(opens):
        raise InputError("No start in this log has its stop; check --coords, --track and --time.")
    if instants := np.count_nonzero(edges == 0):
        points.notes.append(f"Left out {instants:,} events that have no duration.")
    if alone := len(rows) - 2 * len(opens):
        points.warnings.append(f"Left out {alone:,} starts or stops that lack their other half.")
    opens = opens[np.lexsort((times[rows[opens]], points.tracks[rows[opens]]))]
    points.keep(rows[opens])
    starts, ends = times[rows[opens]], times[rows[opens + 1]]
    # Loggers stop a bout one tick or one frame of video before they start the next.
    pauses = np.where(np.diff(points.tracks) == 0, starts[1:] - ends[:-1], np.inf)
    tick = np.median(pauses) if len(pauses) else 0
    if 0 < tick < _TICK * np.median(ends - starts):
        ends[:-1] = np.where((pauses > 0) & (pauses < 1.5 * tick), starts[1:], ends[:-1])
    points.clocks, unit = {"start": starts, "end": ends}, points.units.get(key, "")
    points.units |= {"start": unit, "end": unit}
    used, codes = np.unique(points.values.astype(int), return_inverse=True)
    points.values = codes.reshape(-1, 1).astype(float)
    points.labels = tuple((points.labels or ())[code] for code in used)


def _end_to_end(points: Points) -> tuple[RowFloats, RowFloats]:
    points.keep(np.argsort(points.tracks, kind="stable"))
    lengths = points.clocks["dwell"]
    if np.isnan(lengths).any():
        points.values[np.isnan(lengths)] = np.nan
        points.notes.append(f"{np.isnan(lengths).sum():,} dwells have no duration, and are gaps.")
    opens = np.flatnonzero(np.r_[True, np.diff(points.tracks) != 0])
    edges = [np.r_[0, np.cumsum(part)] for part in np.split(np.nan_to_num(lengths), opens[1:])]
    return np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])


def _with_starts(points: Points, begins: str) -> tuple[RowFloats, RowFloats]:
    rows = np.flatnonzero(~np.isnan(points.clocks[begins]))
    if not len(rows):
        raise InputError("No event has a time; check --time.")
    if len(rows) < len(points.tracks):
        points.warnings.append(f"Left out {len(points.tracks) - len(rows):,} events with no time.")
    points.keep(rows[np.lexsort((points.clocks[begins][rows], points.tracks[rows]))])
    whole = np.nan_to_num(np.c_[points.tracks, points.values, *points.clocks.values()], nan=-1)
    repeated = np.r_[False, (whole[1:] == whole[:-1]).all(axis=1)]
    if repeated.any():
        points.notes.append(f"Left out {repeated.sum():,} repeated rows.")
        points.keep(np.flatnonzero(~repeated))
    starts, within = points.clocks[begins], np.r_[np.diff(points.tracks) == 0, False]
    following = np.where(within, np.roll(starts, -1), starts)
    if not {"end", "dwell"} & {*points.clocks}:
        return starts, following
    ends = points.clocks["end"] if "end" in points.clocks else starts + points.clocks["dwell"]
    ends = np.where(np.isnan(ends), starts, ends)
    slack = 1.01 * resolution(starts) + 2.4e-7 * np.abs(starts - starts.min())
    slack += 0 if "end" in points.clocks else resolution(np.nan_to_num(points.clocks["dwell"]))
    overlaps = np.flatnonzero((within & (ends > following + slack)) | (ends < starts - slack))
    if len(overlaps):
        row = overlaps[0]
        raise InputError(
            f"In track {points.ids[points.tracks[row]]} the event at {starts[row]:.10g} "
            "does not end between its start and the next; check the units, and --track."
        )
    return starts, np.where(within & (ends >= following - slack), following, ends)
