"""Find the clock among columns whose names do not give it away."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats
from jaxthermo.data.units import seconds_in
from jaxthermo.io.readers.clocks import ROLES, seconds_or_numbers
from jaxthermo.io.readers.dates import is_stamp
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.roles import EVENT_ROLES, Roles, best_named, counts_rows, is_called
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.timing import ticks
from jaxthermo.io.readers.vocabulary import (
    axis_of,
    words,
)

# Guesses from a column's content look at no more rows, and pair no more columns.
_HEAD, _MOST = 100_000, 12
# A path that keeps within this share of a ramp's range, over so many rows, is dragged by it.
_FOLLOWS, _FEWEST = 0.1, 30


def guess_clock(table: Table, request: Request, roles: Roles) -> None:
    """Find a time by its unit or by its ticking, where no name or format gave a calibrated one."""
    single, head = roles.single, replace(table, body=table.body.iloc[:_HEAD], notes=[])
    if request.jumps and not request.wide and not {"dwell", "end", "edge"} & {*single}:
        bounds = _bounds(table, head, roles)
        for role in [role for role, column in single.items() if column in bounds.values()]:
            del single[role]
        single |= bounds
    if "time" in single and request.time is None and is_called(table, single["time"], "frame"):
        single.setdefault("frame", single.pop("time"))
    if request.time is None and "time" not in table.known and not {*EVENT_ROLES} & {*single}:
        named = single.get("time")
        if named is None or (not table.unit(named) and table.holds_integers(named)):
            timed = [i for i in roles.unused(table) if _has_unit_of_time(table, i)]
            timed.sort(key=lambda column: "time" not in words(table.names[column]))
            single |= next(({"time": i} for i in timed if _advances(head, i, roles)), {})
            if request.jumps and len(timed) == 1 and not {*ROLES} & {*single}:
                # A duration falls in half of the rows, and a time only where a track begins.
                falls = np.diff(seconds_or_numbers(head, timed[0])) < 0
                single["time" if falls.sum() < 0.1 * len(falls) else "dwell"] = timed[0]
    for date in best_named(table, "date", roles.used) if "time" not in table.known else ():
        clock = single.get("start", single.get("time"))
        if clock is None and _advances(head, date, roles, evenly=False):
            single["time"] = date
        elif clock is not None and all(is_stamp(table.sample(i)[0]) for i in (clock, date)):
            single["date"] = date
    if {*ROLES} & {*single} or "frame" in table.known:
        return
    if "edge" in single:
        free = [i for i in roles.unused(table) if table.is_numeric(i) and not counts_rows(table, i)]
        # A stop and a start may share their time, and other numbers fall as often as they rise.
        rising = [i for i in free if np.mean(np.diff(seconds_or_numbers(head, i)) > 0) > 0.15]
        rising = [i for i in rising if np.mean(np.diff(seconds_or_numbers(head, i)) < 0) < 0.2]
        if len(rising) != 1:
            raise InputError("Say which column of this log holds the times, with --time.")
        single["time"] = rising[0]
        return
    free = [i for i in roles.unused(table) if table.is_numeric(i)]
    if len(free) + len(roles.paths[""]) > 1:
        single |= _ticking(table, head, free, roles)


def _ticking(table: Table, head: Table, free: list[int], roles: Roles) -> dict[str, int]:
    """The time and the frame among columns whose names say nothing. A dragged trap ticks too."""
    columns = [i for i in free if not axis_of(table.names[i])]
    columns = [i for i in columns if not (roles.track and counts_rows(table, i))]
    values = {column: seconds_or_numbers(head, column) for column in columns}
    found: dict[str, int] = {}
    for column in (column for column in columns if ticks(values[column])):
        own, stamped = values[column], is_stamp(table.sample(column)[0])
        role = (
            "time" if stamped or np.nansum(own % 1) or np.nanmedian(np.diff(own)) > 1 else "frame"
        )
        _require_one(table, values, found.setdefault(role, column), column)
    if (clock := found.get("time")) is not None and len(head.body) >= _FEWEST:
        for column in {*free, *roles.paths[""]} - {*found.values()}:
            lag = seconds_or_numbers(head, column) - values[clock]
            if np.nanstd(lag) < _FOLLOWS * np.nanstd(values[clock]) and not ticks(
                lag + values[clock]
            ):
                raise InputError(
                    f"{table.names[clock].capitalize()} rises like a clock, but "
                    f"{table.names[column]} follows it as a bead follows its trap. If it is the "
                    f"clock give --time {clock + 1}; if not, --coords {column + 1} --control "
                    f"{clock + 1} and --dt."
                )
    return found


def _require_one(table: Table, values: dict[int, RowFloats], first: int, second: int) -> None:
    """Two clocks that take the same steps are one."""
    steps = [np.diff(values[column]) for column in (first, second)]
    if not np.allclose(steps[0], steps[1], 1e-3, 0, equal_nan=True):
        readings = " or ".join(
            f"--time {column + 1} (dt = {np.median(own[own > 0]):.4g})"
            for column, own in zip((first, second), steps, strict=True)
        )
        raise InputError(
            f"Both {table.names[first]} and {table.names[second]} rise evenly, and either could "
            f"be the clock. Give {readings}, and name the positions with --coords, and any trap "
            "that moves with --control."
        )


def _bounds(table: Table, head: Table, roles: Roles) -> dict[str, int]:
    """Two columns of which each bout's second lies between its first and the next bout's."""
    columns = [i for i in range(len(table.names)) if table.is_numeric(i)]
    columns = [i for i in columns if i not in roles.used - {*roles.single.values()}][:_MOST]
    for first, last in permutations(columns if len(head.body) > 3 else (), 2):
        start, end = (seconds_or_numbers(head, column) for column in (first, last))
        lengths, pauses = end - start, start[1:] - end[:-1]
        # Three numbers that are unrelated come in this order once in six rows.
        between = np.mean((lengths[:-1] > 0) & (pauses >= 0)) > 0.8
        if between and np.nanmedian(pauses) < np.nanmedian(lengths) and not ticks(start):
            return {"start": first, "end": last}
    return {}


def _has_unit_of_time(table: Table, column: int) -> bool:
    unit = seconds_in(table.unit(column)) or "time" in words(table.names[column])[-1:]
    return bool(unit) and not axis_of(table.names[column]) and table.is_numeric(column)


def _advances(head: Table, column: int, roles: Roles, evenly: bool = True) -> bool:
    """Whether a column takes a new value in each row of a track, as a clock does."""
    values = seconds_or_numbers(head, column)
    tracks = head.labels(roles.track[-1])[0] if roles.track else np.zeros(len(values), int)
    order = np.lexsort((values, tracks))
    steps = np.diff(values[order])[np.diff(tracks[order]) == 0]
    steps = steps[np.isfinite(steps)]
    if not len(steps) or np.mean(steps > 0) < 0.9:
        return ticks(values)
    # Most ticks of a clock are alike, even with jitter; of random waits only a fifth are.
    return not evenly or bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.3) > 0.5)
