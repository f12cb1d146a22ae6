"""Decide what each column of a table means: by the user's word, the format's, or a guess."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data.limits import MAX_DIMENSION
from jaxthermo.io.readers import coordinates
from jaxthermo.io.readers.clocks import ROLES, seconds_or_numbers
from jaxthermo.io.readers.dates import is_stamp
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.timing import ticks
from jaxthermo.io.readers.vocabulary import (
    axis_of,
    calibration,
    names_recording,
    rank,
    role_of,
    seconds_in,
    words,
)

_FLAGS = {"frame": "time", "start": "time", "end": "time", "date": "time", "state": "coords"}
_EVENT_ROLES = ("dwell", "start", "end")
# Guesses from a column's content look no further.
_HEAD = 100_000


class StatesError(InputError):
    """A table of states was about to be read as one of positions."""


@dataclass(eq=False)
class Roles:
    """Columns by meaning.

    Attributes:
        single: The column of each kind of clock, of "date", of "unit" and of the flag "dummy".
        track: The columns that together name a row's track.
        paths: Columns of coordinates: one set, or, if tracks stand side by side, one for each.
        confidences: For a coordinate, the column that says how sure the tracker was of it.
    """

    single: dict[str, int] = field(default_factory=dict)
    track: list[int] = field(default_factory=list)
    paths: dict[str, list[int]] = field(default_factory=dict)
    velocities: list[int] = field(default_factory=list)
    confidences: dict[int, int] = field(default_factory=dict)

    @property
    def used(self) -> set[int]:
        """Every column that has a meaning."""
        values = (column for columns in self.paths.values() for column in columns)
        others = (*self.single.values(), *self.velocities, *self.confidences.values())
        return {*self.track, *values, *others}

    def unused(self, table: Table) -> list[int]:
        """The table's other columns."""
        return sorted(set(range(len(table.names))) - self.used)


def assign(table: Table, request: Request) -> Roles:
    """What the user named comes first, then what the format says; the rest is guessed."""
    roles = _named(table, request)
    _add_known(table, request, roles)
    if request.jumps and not request.wide and not roles.paths[""]:
        roles.paths[""] = _state(table, roles) or _known(table, "coords", roles)
    _guess_by_name(table, request, roles)
    _guess_clock(table, request, roles)
    chosen = roles.paths[""]
    free = [] if chosen else [i for i in roles.unused(table) if _holds_values(table, i, request)]
    if request.wide:
        roles.paths = coordinates.side_by_side(table, chosen or free, request)
    elif not chosen:
        # A well or a cluster groups the rows, unless it is all that was recorded.
        free = [i for i in free if not _groups_rows(table, i)] or free
        _require_positions(table, free, request)
        roles.paths = {"": coordinates.guessed(table, free, request)}
    elif request.jumps and not request.coords and {*_EVENT_ROLES} & {*roles.single}:
        roles.paths = {"": _changing_state(table, roles)}
    _add_companions(table, roles, request)
    return roles


def describe(table: Table, roles: Roles, request: Request) -> list[str]:
    """Notes of the columns that were taken, and of those left."""

    def names(columns: list[int], most: int = 8) -> str:
        return listed((table.names[column] for column in columns), most)

    parts = [f"{role} = {table.names[column]}" for role, column in roles.single.items()]
    parts += [f"track = {names(roles.track)}"] * bool(roles.track)
    what = "paths" if len(roles.paths) > 1 else "state" if request.jumps else "coordinates"
    parts.append(f"{what} = {names([c for columns in roles.paths.values() for c in columns])}")
    parts += [f"velocities = {names(roles.velocities)}"] * bool(roles.velocities)
    left = [column for column in roles.unused(table) if column not in table.known.get("source", ())]
    taken = f"Columns: {'; '.join(parts)}."
    return [taken, f"Columns left out: {names(left, 30)}."] if left else [taken]


def _named(table: Table, request: Request) -> Roles:
    single = {"time": request.time, "dwell": request.dwell}
    # A column's own name may hold a comma.
    whole = ",".join(map(str, request.track))
    roles = Roles(
        {role: table.find(name) for role, name in single.items() if name is not None},
        [table.find(name) for name in ([whole] if whole in table.names else request.track)],
        {"": [column for name in request.coords for column in coordinates.named(table, name)]},
        [table.find(name) for name in request.velocity],
    )
    if len(roles.used) < sum(
        map(len, (roles.single, roles.track, roles.paths[""], roles.velocities))
    ):
        raise InputError("One column was given two meanings; check --time, --track and --coords.")
    # The user's --time may be a column of frames, or of an event list's durations.
    for role in ("frame", "dwell") if request.jumps else ("frame",):
        column = roles.single.get("time")
        if column is not None and (
            _is_called(table, column, role) or column in table.known.get(role, ())
        ):
            roles.single[role] = roles.single.pop("time")
    return roles


def _is_called(table: Table, column: int, role: str) -> bool:
    if role == "frame" and rank(table.names[column], "time") is not None:
        return calibration(table.unit(column)) < 0
    return rank(table.names[column], role) is not None


def _known(table: Table, role: str, roles: Roles) -> list[int]:
    return [column for column in table.known.get(role, ()) if column not in roles.used]


def _open_roles(request: Request, roles: Roles) -> list[str]:
    """The roles of one column that are still to be given. Frames from the user are the clock."""
    counted = request.time is not None and "frame" in roles.single
    clocks = () if counted else ("time", "frame")
    events = _EVENT_ROLES if request.jumps and not request.wide else ()
    wanted = (*clocks, *events, "unit", "dummy")
    return [role for role in wanted if role not in roles.single]


def _add_known(table: Table, request: Request, roles: Roles) -> None:
    for role in _open_roles(request, roles):
        roles.single |= (
            dict.fromkeys([role], found[0]) if (found := _known(table, role, roles)) else {}
        )
    if not request.wide:
        roles.track = roles.track or _known(table, "track", roles)
    if not roles.paths[""]:
        roles.paths[""] = _known(table, "state" if request.jumps else "coords", roles)
        if request.dynamics == "underdamped" and not request.wide:
            roles.velocities = roles.velocities or _known(table, "velocity", roles)


def _guess_by_name(table: Table, request: Request, roles: Roles) -> None:
    for role in _open_roles(request, roles):
        if role not in table.known and (found := _best(table, role, roles.used)):
            roles.single[role] = found[0]
    if not (roles.track or request.wide or "track" in table.known):
        roles.track = _best(table, "track", roles.used)


def _best(table: Table, role: str, used: set[int]) -> list[int]:
    """The column with the most telling name for a role, if any; a calibrated clock comes first."""
    ranked = sorted(
        (-calibration(table.unit(column)) * (role == "time"), place, column)
        for column in set(range(len(table.names))) - used
        for place in {rank(alias, role) for alias in table.aliases(column)}
        if place is not None and _can_be(table, column, role)
    )
    rivals = [column for *order, column in ranked if order == [*ranked[0][:2]]]
    for other in rivals[1:2] if role not in ("unit", "dummy") else ():
        first = rivals[0]
        if table.unit(first) == table.unit(other) and not table.body[first].equals(
            table.body[other]
        ):
            raise InputError(
                f"Columns {first + 1} and {other + 1} both look like the {role}; choose by number "
                f"with --{_FLAGS.get(role, role)}."
            )
    return rivals[:1]


def _state(table: Table, roles: Roles) -> list[int]:
    """In a list of events that has a Level, State is a code for the event's quality."""
    levels = [i for i in table.matching("level") if i not in roles.used and table.holds_integers(i)]
    return (
        levels[:1] if levels and _best(table, "dwell", set()) else _best(table, "state", roles.used)
    )


def _can_be(table: Table, column: int, role: str) -> bool:
    if role == "track":
        return not _is_unique(table, column)
    if role == "dummy":
        return {cell.casefold() for cell in table.sample(column)} <= {*coordinates.TRUTHS}
    if role == "dwell":  # Durations that cannot be read must not leave a series of states.
        return any(re.search(r"\d", cell) for cell in table.sample(column))
    return table.has_digits(column) if role not in ("unit", "state") else bool(table.sample(column))


def _is_unique(table: Table, column: int) -> bool:
    series = table.body[column]
    return series.iloc[:2000].dropna().is_unique and series.dropna().is_unique


def _guess_clock(table: Table, request: Request, roles: Roles) -> None:
    """Find a time by its unit or by its ticking, where no name or format gave a calibrated one."""
    single, head = roles.single, replace(table, body=table.body.iloc[:_HEAD], notes=[])
    if "time" in single and request.time is None and _is_called(table, single["time"], "frame"):
        single.setdefault("frame", single.pop("time"))
    if request.time is None and "time" not in table.known and not {*_EVENT_ROLES} & {*single}:
        named = single.get("time")
        if named is None or (not table.unit(named) and table.holds_integers(named)):
            timed = [i for i in roles.unused(table) if _has_unit_of_time(table, i)]
            timed.sort(key=lambda column: "time" not in words(table.names[column]))
            single |= next(({"time": i} for i in timed if _advances(head, i, roles)), {})
            if request.jumps and len(timed) == 1 and not {*ROLES} & {*single}:
                falls = np.diff(seconds_or_numbers(head, timed[0])) < 0
                single["time" if falls.sum() < 0.1 * len(falls) else "dwell"] = timed[0]
    for date in _best(table, "date", roles.used) if "time" not in table.known else ():
        clock = single.get("start", single.get("time"))
        if clock is None and _advances(head, date, roles, evenly=False):
            single["time"] = date
        elif clock is not None and all(is_stamp(table.sample(i)[0]) for i in (clock, date)):
            single["date"] = date
    if {*ROLES} & {*single} or "frame" in table.known:
        return
    free = [i for i in roles.unused(table) if table.is_numeric(i)]
    for column in free if len(free) + len(roles.paths[""]) > 1 else ():
        if axis_of(table.names[column]) or (roles.track and _counts_rows(table, column)):
            continue
        values = seconds_or_numbers(head, column)
        if ticks(values):
            fine = np.nansum(values % 1) or np.nanmedian(np.diff(values)) > 1
            single.setdefault(
                "time" if fine or is_stamp(table.sample(column)[0]) else "frame", column
            )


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
    return not evenly or bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.3) > 0.5)


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column is the index that pandas, R and ImageJ write."""
    anonymous = table.header and not any(row[column] for row in table.header) and column == 0
    if not anonymous and rank(table.names[column], "index") is None:
        return False
    return table.holds_integers(column) and _is_unique(table, column)


def _holds_values(table: Table, column: int, request: Request) -> bool:
    seen = table.sample(column)
    if not seen or _counts_rows(table, column) or is_stamp(seen[0]):
        return False
    return request.jumps or table.has_digits(column)


def _holds_labels(table: Table, column: int) -> bool:
    return table.holds_integers(column) or not table.is_numeric(column)


def _groups_rows(table: Table, column: int) -> bool:
    return names_recording(table.names[column]) and _holds_labels(table, column)


def _require_positions(table: Table, free: list[int], request: Request) -> None:
    found = {role_of(name) for name in table.names}
    placed = {role_of(table.names[column]) for column in free} & {"axis", "position"}
    others = [i for i in free if role_of(table.names[i]) not in ("state", *_EVENT_ROLES)]
    states = "state" in found and not others and all(_holds_labels(table, i) for i in free)
    if not (request.jumps or placed) and ("dwell" in found or states):
        raise StatesError(
            "The table lists states or their dwells, and names no position. Give --dynamics jump, "
            "or name the coordinates with --coords."
        )


def _changing_state(table: Table, roles: Roles) -> list[int]:
    """Each dwell is in a new state, so a column that mostly repeats itself is some other flag."""

    def changes(column: int) -> bool:
        codes, names = table.labels(column)
        codes = codes[codes >= 0]
        return 1 < len(names) <= len(codes) / 2 and np.mean(np.diff(codes) != 0) > 0.5

    chosen = roles.paths[""]
    if "state" in table.known or changes(chosen[0]):
        return chosen
    others = [column for column in roles.unused(table) if changes(column)]
    levels = [column for column in others if rank(table.names[column], "state") is not None]
    if others and not levels and len(table.labels(chosen[0])[1]) <= len(table.body) / 2:
        raise InputError(
            f"{table.names[chosen[0]]!r} seldom changes from one dwell to the next, unlike "
            f"{listed(table.names[column] for column in others)}; say which column holds the "
            "states with --coords."
        )
    return levels[:1] or chosen


def _add_companions(table: Table, roles: Roles, request: Request) -> None:
    """The confidences and velocities that go with the coordinates."""
    sizes = {len(columns) for columns in roles.paths.values()}
    if not sizes or 0 in sizes:
        if not (request.jumps or any(map(table.has_digits, table.body))):
            raise InputError("The table has no rows of numbers.")
        raise InputError("No column of coordinates was found; name them with --coords.")
    if len(sizes) > 1 or (request.jumps and sizes != {1}):
        raise InputError(
            "Every path needs the same coordinates, and states are one column; see --coords."
        )
    if max(sizes) > MAX_DIMENSION:
        raise InputError(
            f"{max(sizes)} coordinates exceed the limit of {MAX_DIMENSION}; try --wide."
        )
    confidences, speeds = coordinates.companions(table, roles.used)
    chosen = {column for columns in roles.paths.values() for column in columns}
    roles.confidences = {c: p for c, p in (table.confidences or confidences).items() if c in chosen}
    if request.dynamics == "underdamped" and not roles.velocities and len(roles.paths) == 1:
        roles.velocities = speeds if {len(speeds)} == sizes else []
    if roles.velocities and ({len(roles.velocities)} != sizes or len(roles.paths) > 1):
        raise InputError("Give one column of velocities for each coordinate of a long table.")
