"""Decide what each column of a table means: by the user's word, the format's, or a guess."""

import re
from unicodedata import normalize

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowInts
from jaxthermo.data.limits import MAX_DIMENSION
from jaxthermo.io.readers import coordinates
from jaxthermo.io.readers.dates import is_stamp
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.roles import EVENT_ROLES, Roles, best_named, counts_rows, is_called
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.ticking import guess_clock
from jaxthermo.io.readers.vocabulary import (
    names_recording,
    rank,
    role_of,
)

# What a log calls the moments at which a bout opens and closes, and an event with no duration.
_EDGES = dict.fromkeys(["start", "begin", "on", "onset", "enter", "entry"], 1)
_EDGES |= dict.fromkeys(["stop", "end", "off", "offset", "exit", "leave"], -1) | {"point": 0}


class StatesError(InputError):
    """A table of states was about to be read as one of positions."""


def assign(table: Table, request: Request) -> Roles:
    """What the user named comes first, then what the format says; the rest is guessed."""
    roles = _named(table, request)
    _add_known(table, request, roles)
    if not (request.wide or table.known):
        _guess_log(table, request, roles)
    if request.jumps and not request.wide and not roles.paths[""]:
        roles.paths[""] = _state(table, roles) or _known(table, "coords", roles)
    _guess_by_name(table, request, roles)
    guess_clock(table, request, roles)
    chosen = roles.paths[""]
    free = [] if chosen else [i for i in roles.unused(table) if _holds_values(table, i, request)]
    if request.wide:
        roles.paths = coordinates.side_by_side(table, chosen or free, request)
    elif not chosen:
        # A well or a cluster groups the rows, unless it is all that was recorded.
        free = [i for i in free if not _groups_rows(table, i)] or free
        _require_positions(table, free, request)
        roles.paths = {"": coordinates.guessed(table, free, request)}
    elif request.jumps and not request.coords and {*EVENT_ROLES} & {*roles.single}:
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
            is_called(table, column, role) or column in table.known.get(role, ())
        ):
            roles.single[role] = roles.single.pop("time")
    return roles


def _known(table: Table, role: str, roles: Roles) -> list[int]:
    return [column for column in table.known.get(role, ()) if column not in roles.used]


def _open_roles(request: Request, roles: Roles) -> list[str]:
    """The roles of one column that are still to be given. Frames from the user are the clock."""
    counted = request.time is not None and "frame" in roles.single
    clocks = () if counted else ("time", "frame")
    events = EVENT_ROLES if request.jumps and not request.wide else ()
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
        if role not in table.known and (found := best_named(table, role, roles.used)):
            roles.single[role] = found[0]
    if not (roles.track or request.wide or "track" in table.known):
        roles.track = best_named(table, "track", roles.used)


def _guess_log(table: Table, request: Request, roles: Roles) -> None:
    """In a log one column says whether a bout starts or stops, and another of what."""
    labels = [i for i in range(len(table.names)) if i not in roles.track and table.sample(i)]
    tracks = [
        i
        for i in labels
        if role_of(name := table.names[i]) == "track" and rank(name, "state") is None
    ]
    for edge in (i for i in labels if i not in roles.used and not table.is_numeric(i)):
        marks = [_EDGES.get(_bare(cell)) for cell in table.sample(edge)]
        if not {1, -1} <= {*marks} or marks.count(None) > 0.1 * len(marks):
            continue
        signs = edges(table, edge)
        owners = [table.labels(column)[0] for column in roles.track or tracks]
        others = [i for i in labels if i != edge and i not in tracks and _holds_labels(table, i)]
        others = roles.paths[""] or others
        states = {i: _changes(table.labels(i)[0], signs, owners) for i in others}
        if not (states := {column: share for column, share in states.items() if share}):
            continue
        if not request.jumps:
            raise StatesError("The table is a log of starts and stops; give --dynamics jump.")
        named = [column for column in states if role_of(table.names[column]) == "state"]
        most = named or [i for i, share in states.items() if share == max(states.values())]
        if len({len(table.labels(column)[1]) for column in most}) > 1:
            flags = " or ".join(f"--coords {table.names[column]!r}" for column in most)
            raise InputError(f"Several columns of this log could hold the states; give {flags}.")
        roles.single["edge"], roles.paths[""] = edge, most[:1]
        return


def edges(table: Table, column: int) -> RowInts:
    """1 where a bout starts, −1 where it stops, and else 0."""
    codes, names = table.labels(column)
    return np.array([_EDGES.get(_bare(name), 0) for name in [*names, ""]])[codes]


def _bare(mark: str) -> str:
    return re.sub("[^a-z]", "", normalize("NFKD", mark).casefold())


def _changes(codes: RowInts, signs: RowInts, owners: list[RowInts]) -> float:
    """How often a label changes from start to start, if its starts and stops come in pairs."""
    order = np.flatnonzero((signs != 0) & (codes >= 0))
    starts = codes[order][signs[order] > 0]
    order = order[np.lexsort([own[order] for own in (*owners, codes)])]
    balance = np.abs(np.bincount(codes[order], signs[order])).sum()
    # In a series of frames a switch stays on for many rows, and so do the labels beside it.
    # Starts and stops in pairs alternate always, and in no order half of the time.
    if (
        len(starts) < 2
        or balance > 2 + 0.1 * len(order)
        or np.mean(np.diff(signs[order]) != 0) < 0.6
    ):
        return 0.0
    return float(np.mean(np.diff(starts) != 0)) * (len(np.unique(starts)) < len(starts))


def _state(table: Table, roles: Roles) -> list[int]:
    """In a list of events that has a Level, State is a code for the event's quality."""
    levels = [i for i in table.matching("level") if i not in roles.used and table.holds_integers(i)]
    return (
        levels[:1]
        if levels and best_named(table, "dwell", set())
        else best_named(table, "state", roles.used)
    )


def _holds_values(table: Table, column: int, request: Request) -> bool:
    seen = table.sample(column)
    if not seen or counts_rows(table, column) or is_stamp(seen[0]):
        return False
    return request.jumps or table.has_digits(column)


def _holds_labels(table: Table, column: int) -> bool:
    return table.holds_integers(column) or not table.is_numeric(column)


def _groups_rows(table: Table, column: int) -> bool:
    return names_recording(table.names[column]) and _holds_labels(table, column)


def _require_positions(table: Table, free: list[int], request: Request) -> None:
    found = {role_of(name) for name in table.names}
    placed = {role_of(table.names[column]) for column in free} & {"axis", "position"}
    others = [i for i in free if role_of(table.names[i]) not in ("state", *EVENT_ROLES)]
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
