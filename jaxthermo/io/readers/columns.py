"""Decide what each column of a table means."""

from dataclasses import dataclass, field

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats
from jaxthermo.data._inputs import natural_order
from jaxthermo.data.limits import MAX_DIMENSION
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import axis_of, plain_name, rank

_FLAGS = {"frame": "time", "start": "time", "end": "time", "state": "coords"}
# For each point that the header names, the column of each of its axes.
_Points = dict[str, dict[str, int]]


@dataclass(eq=False)
class Roles:
    """Columns by meaning.

    Attributes:
        single: The column of "track", "time", "frame", "dwell", "start", "end" and "unit".
        paths: Columns of coordinates: one set, or, if tracks stand side by side, one for each.
        confidences: For a coordinate, the column that says how sure the tracker was of it.
    """

    single: dict[str, int] = field(default_factory=dict)
    paths: dict[str, list[int]] = field(default_factory=dict)
    velocities: list[int] = field(default_factory=list)
    confidences: dict[int, int] = field(default_factory=dict)

    @property
    def used(self) -> set[int]:
        """Every column that has a meaning."""
        coordinates = (column for columns in self.paths.values() for column in columns)
        return {*self.single.values(), *coordinates, *self.velocities, *self.confidences.values()}

    def unused(self, table: Table) -> list[int]:
        """The table's other columns."""
        return sorted(set(range(len(table.names))) - self.used)


def assign(table: Table, request: Request) -> Roles:
    """What the user named comes first; the rest is recognised by name, or else by content."""
    named = {"track": request.track, "time": request.time, "dwell": request.dwell}
    roles = Roles({role: table.find(name) for role, name in named.items() if name is not None})
    coordinates = [table.find(name) for name in request.coords]
    roles.velocities = [table.find(name) for name in request.velocity]
    given = [*roles.single.values(), *roles.velocities, *coordinates]
    if len(set(given)) < len(given):
        raise InputError("One column was given two meanings; check --time, --track and --coords.")
    # The user's --time may be a column of frames, or of an event list's durations.
    for role in ("frame", "dwell") if request.jumps else ("frame",):
        if "time" in roles.single and rank(table.names[roles.single["time"]], role) is not None:
            roles.single[role] = roles.single.pop("time")
    wanted = ["unit"] if "frame" in roles.single else ["time", "frame", "unit"]
    if request.jumps and not request.wide:
        coordinates = coordinates or _state_column(table, roles)
        wanted += ["dwell", "start", "end"]
    roles.paths = {"": coordinates}
    for role in wanted + ["track"] * (not request.wide):
        if role not in roles.single and (column := _best(table, role, roles.used)) is not None:
            roles.single[role] = column
    _settle_clock_and_track(table, request, roles)
    free = [i for i in roles.unused(table) if not _counts_rows(table, i)]
    free = [i for i in free if request.jumps or table.has_digits(i)]
    points = _points(table, coordinates + free)
    if request.wide:
        paths = _side_by_side(table, coordinates or free, points, request)
        roles.paths = {name: paths[name] for name in sorted(paths, key=natural_order)}
    elif table.individuals is not None and not coordinates:
        roles.paths = _by_individual(table, points)
    elif not coordinates:
        roles.paths = {"": _coordinates(table, free, points, request)}
    _add_companions(roles, points, request)
    _describe(table, roles, request)
    return roles


def _best(table: Table, role: str, used: set[int]) -> int | None:
    ranked = sorted(
        (place, column)
        for column in range(len(table.names))
        for place in {rank(alias, role) for alias in table.aliases(column)}
        if place is not None and column not in used and table.body[column].notna().any()
    )
    labels = role in ("track", "unit", "state")
    ranked = [(place, c) for place, c in ranked if labels or table.has_digits(c)]
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0] and role != "unit":
        first, second = ranked[0][1], ranked[1][1]
        if not table.body[first].equals(table.body[second]):
            raise InputError(
                f"Columns {first + 1} and {second + 1} both look like the {role}; choose by number "
                f"with --{_FLAGS.get(role, role)}."
            )
    return ranked[0][1] if ranked else None


def _state_column(table: Table, roles: Roles) -> list[int]:
    # In an ion channel's event list, Level is the state, and State a code for the event's quality.
    levels = [i for i, name in enumerate(table.names) if plain_name(name) == "level"]
    if levels and _best(table, "dwell", set()) is not None and _holds_integers(table, levels[0]):
        return levels[:1]
    column = _best(table, "state", roles.used)
    return [] if column is None else [column]


def _settle_clock_and_track(table: Table, request: Request, roles: Roles) -> None:
    single = roles.single
    guessed = request.track is None and "track" in single
    if guessed and table.body[single["track"]].dropna().is_unique:
        del single["track"]  # It numbers the rows.
    if {"time", "frame", "start", "dwell"} & {*single}:
        return
    if len(table.header) > 1 and plain_name(table.header[-1][0]) == "coords":
        single["frame"] = 0
        return
    free = [i for i in roles.unused(table) if table.is_numeric(i)]
    if len(free) + len(roles.paths[""]) <= 1:
        return
    for column in (i for i in free if not axis_of(table.names[i])):
        values = table.times(column)[0]
        if _ticks(values) and not ("track" in single and _counts_rows(table, column)):
            timed = np.nansum(values % 1) or np.nanmedian(np.diff(values)) > 1
            single.setdefault("time" if timed else "frame", column)


def _ticks(values: RowFloats) -> bool:
    """Whether a column rises like a clock: steadily, but for restarts, gaps and rounding."""
    steps = np.diff(values[np.isfinite(values)])
    rising = steps[steps > 0]
    if len(rising) < max(0.3 * len(steps), 2) or np.mean(steps < 0) > 0.2:
        return False
    usual = np.abs(rising / np.median(rising) - 1) < 1e-3
    if usual.mean() > 0.5:
        return True
    sizes = np.unique((rising / rising.min()).round(3))
    return not (steps < 0).any() and len(sizes) < 0.1 * len(rising) + 2


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column is the index that pandas, R and ImageJ write, or holds nothing."""
    if not table.body[column].notna().any():
        return True
    anonymous = table.header and not any(row[column] for row in table.header) and column == 0
    if not anonymous and rank(table.names[column], "index") is None:
        return False
    return _holds_integers(table, column) and table.body[column].dropna().is_unique


def _holds_integers(table: Table, column: int) -> bool:
    return table.is_numeric(column) and not np.nansum(table.numbers(column) % 1)


def _points(table: Table, columns: list[int]) -> _Points:
    points: _Points = {}
    for column in columns:
        if found := axis_of(table.names[column]):
            if found[1] in points.setdefault(found[0], {}) and found[1] != "p":
                found = (f"{found[0]} {column}", found[1])
                table.warnings.append(
                    f"Column {column + 1} repeats the name {table.names[column]!r}; check that "
                    "the right coordinates were read, or choose them with --coords."
                )
            points.setdefault(found[0], {}).setdefault(found[1], column)
    return points


def _axes(point: dict[str, int]) -> list[int]:
    return [point[axis] for axis in "xyz" if axis in point]


def _side_by_side(
    table: Table, columns: list[int], points: _Points, request: Request
) -> dict[str, list[int]]:
    paired = {name: _axes(point) for name, point in points.items() if {*_axes(point)} <= {*columns}}
    sizes = {len(axes) for axes in paired.values()} - {0}
    if not request.jumps and len(sizes) == 1 and sizes != {1} and len(paired) > 1:
        return {name: axes for name, axes in paired.items() if axes}
    names = [table.names[column] for column in columns]
    unique = len(set(names)) == len(names)
    return {
        (n if unique else f"{n} ({c + 1})").removeprefix("column "): [c]
        for n, c in zip(names, columns, strict=True)
    }


def _by_individual(table: Table, points: _Points) -> dict[str, list[int]]:
    row = table.header[table.individuals or 0]
    paths: dict[str, list[int]] = {}
    for column in (column for point in points.values() for column in _axes(point)):
        paths.setdefault(row[column], []).append(column)
    # DeepLabCut files landmarks that belong to no animal under this name.
    return {name: columns for name, columns in paths.items() if name != "single"} or paths


def _coordinates(table: Table, free: list[int], points: _Points, request: Request) -> list[int]:
    if request.jumps:
        if len(free) != 1:
            raise InputError("Say which column holds the states with --coords, or give --wide.")
        return free
    if _axes(points.get("", {})):
        return _axes(points[""])
    named = [c for name, point in points.items() if name != "v" for c in _axes(point)]
    single = _best(table, "position", set(range(len(table.names))) - set(free))
    if named or single is not None:
        return named or [c for c in free if rank(table.names[c], "position") is not None]
    free = [column for column in free if plain_name(table.names[column]) not in ("v", "velocity")]
    for column in free:
        values = table.numbers(column)
        steps = np.diff(values[np.isfinite(values)])
        could_count = len(free) > 1 and not np.nansum(values % 1) and steps.any()
        if could_count and ((steps >= 0).all() or _ticks(values)):
            raise InputError(
                f"{table.names[column].capitalize()} counts like a track or frame number; say "
                "which columns are which with --track, --time and --coords."
            )
    if len(free) > 3:
        table.warnings.append(
            f"All {len(free)} columns of numbers were read as coordinates of one system. If they "
            "are separate paths give --wide; if some are not positions, give --coords."
        )
    return free


def _add_companions(roles: Roles, points: _Points, request: Request) -> None:
    """The confidences and velocities that go with the coordinates."""
    sizes = {len(columns) for columns in roles.paths.values()}
    if not sizes or 0 in sizes:
        raise InputError("No column of coordinates was found; name them with --coords.")
    if len(sizes) > 1 or (request.jumps and sizes != {1}):
        raise InputError(
            "Every path needs the same coordinates, and states are one column; see --coords."
        )
    if max(sizes) > MAX_DIMENSION:
        raise InputError(
            f"{max(sizes)} coordinates exceed the limit of {MAX_DIMENSION}; try --wide."
        )
    used = roles.used
    for point in points.values():
        roles.confidences |= {c: point["p"] for c in _axes(point) if "p" in point and c in used}
    if request.dynamics == "underdamped" and not roles.velocities and len(roles.paths) == 1:
        speeds = _axes(points.get("v", {}))
        roles.velocities = speeds if {len(speeds)} == sizes and not used & {*speeds} else []
    if roles.velocities and ({len(roles.velocities)} != sizes or len(roles.paths) > 1):
        raise InputError("Give one column of velocities for each coordinate of a long table.")


def _describe(table: Table, roles: Roles, request: Request) -> None:
    def names(columns: list[int]) -> str:
        more = f" and {len(columns) - 8} more" if len(columns) > 8 else ""
        return ", ".join(table.names[column] for column in columns[:8]) + more

    parts = [f"{role} = {table.names[column]}" for role, column in roles.single.items()]
    what = "paths" if len(roles.paths) > 1 else "state" if request.jumps else "coordinates"
    parts.append(f"{what} = {names([c for columns in roles.paths.values() for c in columns])}")
    parts += [f"velocities = {names(roles.velocities)}"] * bool(roles.velocities)
    table.notes.append(f"Columns: {'; '.join(parts)}.")
    unused = roles.unused(table)
    table.notes += [f"Columns left out: {names(unused)}."] * bool(unused)
