"""Which of a plain table's columns are positions, and how they pair up into points."""

import re
from collections.abc import Iterable

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import natural_order
from jaxthermo.io.readers.request import Column, Request
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.timing import ticks
from jaxthermo.io.readers.vocabulary import (
    axis_of,
    calibration,
    is_place,
    plain_name,
    rank,
    role_of,
    words,
)

TRUTHS = {"0": False, "0.0": False, "false": False, "no": False}
TRUTHS |= {"1": True, "1.0": True, "true": True, "yes": True}

# For each point that the header names, the columns that claim each of its axes.
_Points = dict[str, dict[str, list[int]]]
_CENTRE_OR_CORNER = (
    "x and y were read as they are; if they are a box's corner, call them left and top, and its "
    "centre is read."
)
_PAIR_OR_BOX = (
    "x1, y1, x2 and y2 were read as two points, which --coords can confirm; if they are the "
    "corners of a box, call them xmin, ymin, xmax and ymax, and its centre is read."
)
_BOX = "(?:bb|bbox|box|boundingbox|rect)"
_CENTRE = re.compile("c[xyz]|[xyz]c|.*(center|centre|centroid).*")
_NUMBERED_CENTRE = re.compile(r"(object|region)?(centroid|center|centre)(oftheobject)?\d")


def named(table: Table, name: Column) -> list[int]:
    """The column with this name or number, or else the axes of the point with this name."""
    try:
        return [table.find(name)]
    except InputError:
        point = _points(table, range(len(table.names))).get(" ".join(words(str(name))))
        if not point or not words(str(name)):
            raise
        return _axes(table, point)


def guessed(table: Table, free: list[int], request: Request) -> list[int]:
    """Axes by name, a box's centre, a position by name, or else every column of numbers."""
    if request.jumps:
        if len(free) != 1:
            raise InputError("Say which column holds the states with --coords, or give --wide.")
        return free
    points = _points(table, free)
    centres = [i for i in free if _CENTRE.fullmatch(plain_name(table.names[i]))]
    if box := _box(table, free):
        given = [_axes(table, point) for point in _points(table, centres).values()]
        return next(filter(None, given), None) or _centre_of(table, box)
    if own := _axes(table, points.get("", {})):
        sizes = {table.names[column].casefold() for column in free} & {"w", "h", "width", "height"}
        table.notes += [_CENTRE_OR_CORNER] * (len(sizes) == 2)
        return own
    places = [*filter(is_place, points)] or [name for name in points if name != "v"]
    if parts := [column for name in places for column in _axes(table, points[name])]:
        return parts
    roles = [role_of(table.names[column]) for column in free]
    if roles.count("longitude") == roles.count("latitude") == 1:
        return [free[roles.index(role)] for role in ("longitude", "latitude")]
    numbered = [i for i in centres if _NUMBERED_CENTRE.fullmatch(plain_name(table.names[i]))]
    if positions := [i for i in free if rank(table.names[i], "position") is not None] or numbered:
        return _calibrated(table, positions)
    return _all_numbers(table, free)


def side_by_side(table: Table, columns: list[int], request: Request) -> dict[str, list[int]]:
    """A wide table's paths by name, in natural order."""
    paths = {name: _axes(table, point) for name, point in _points(table, columns).items()}
    paths = {name: axes for name, axes in paths.items() if axes}
    sizes = {len(axes) for axes in paths.values()}
    if request.jumps or len(sizes) != 1 or sizes == {1} or len(paths) < 2:
        names = [table.names[column] for column in columns]
        unique = len(set(names)) == len(names)
        paths = {
            (n if unique else f"{n} ({c + 1})").removeprefix("column "): [c]
            for n, c in zip(names, columns, strict=True)
        }
    return {name: paths[name] for name in sorted(paths, key=natural_order)}


def companions(table: Table, used: set[int]) -> tuple[dict[int, int], list[int]]:
    """The column of confidences that goes with each axis, and the columns of velocities."""
    columns = [i for i, name in enumerate(table.names) if axis_of(name) and table.has_digits(i)]
    points = _points(table, columns)
    confidences = {
        column: point["p"][0]
        for point in points.values()
        for axis in "xyz"
        for column in point.get(axis, ())
        if "p" in point
    }
    speeds = [claims[0] for axis in "xyz" if (claims := points.get("v", {}).get(axis))]
    return confidences, [] if used & {*speeds} else speeds


def _points(table: Table, columns: Iterable[int]) -> _Points:
    """Columns with the very same name belong to different points."""
    points: _Points = {}
    seen: dict[str, int] = {}
    for column in columns:
        if found := axis_of(name := table.names[column]):
            seen[name] = seen.get(name, 0) + 1
            point = found[0] if seen[name] == 1 else f"{found[0]} {seen[name]}".strip()
            points.setdefault(point, {}).setdefault(found[1], []).append(column)
            text = (
                "Several columns have the same name; check that the right coordinates were read, "
                "or choose them with --coords."
            )
            table.warnings += [text] * (seen[name] > 1 and text not in table.warnings)
    return points


def _axes(table: Table, point: dict[str, list[int]]) -> list[int]:
    chosen = [_calibrated(table, point[axis]) for axis in "xyz" if axis in point]
    if rivals := next((columns for columns in chosen if len(columns) > 1), None):
        table.warnings.append(
            f"{listed(table.names[column] for column in rivals)} could each be the coordinate, and "
            "the first was read; choose with --coords."
        )
    return [columns[0] for columns in chosen]


def _calibrated(table: Table, columns: list[int]) -> list[int]:
    """Without the columns in pixels that others repeat in a physical unit."""
    grades = [calibration(table.unit(column)) for column in columns]
    same = len({axis_of(table.names[c]) or plain_name(table.names[c]) for c in columns}) == 1
    least = max(grades) if same else min(max(grades), 0)
    return [column for column, grade in zip(columns, grades, strict=True) if grade >= least]


def _box(table: Table, free: list[int]) -> list[tuple[int, int, bool]]:
    """For x and y: a box's low side, its high side or its size, and whether that is a size."""
    # The words min and h are no units here.
    bare = {re.sub(r"[(\[].*|[\W_]|px$", "", table.names[i].casefold()): i for i in free}

    def find(pattern: str) -> int | None:
        return next(
            (i for name, i in bare.items() if re.fullmatch(f"{_BOX}?({pattern})", name)), None
        )

    # x1 and x2 are as often two particles.
    hints = rf"{_BOX}.*|.*(class|conf|confidence)(id|name|score)?|score|{_CENTRE.pattern}"
    detected = any(re.fullmatch(hints, plain_name(name)) for name in table.names)
    tracked = any(role_of(name) == "track" for name in table.names)
    sides = []
    for a, low, high, size in (
        ("x", "left", "right", "w|width"),
        ("y", "top", "bottom", "h|height"),
    ):
        first = find(f"{a}min|min{a}|{low}|{a}tl|{_BOX}{a}")
        last = find(f"{a}max|max{a}|{high}|{a}br")
        if first is None and (detected or tracked):
            first, last = find(f"{a}1"), find(f"{a}2")
            if first is None or last is None or (table.numbers(last) < table.numbers(first)).any():
                first, last = find(a) if any(map(_CENTRE.fullmatch, bare)) else None, None
        other = find(size) if last is None else last
        if first is None or other is None:
            return []
        sides.append((first, other, last is None))
    if not detected and sides[0][0] == find("x1"):
        table.warnings += [_PAIR_OR_BOX] * (find("x3") is None and find("z1") is None)
        return []
    # The challenge MOT fills x and y, which it does not use, with −1.
    x = find("x")
    plain = x is not None and x != sides[0][0] and len(set(table.sample(x))) > 1
    return [] if plain and not any(map(_CENTRE.fullmatch, bare)) else sides


def _centre_of(table: Table, box: list[tuple[int, int, bool]]) -> list[int]:
    corners = listed(table.names[column] for side in box for column in side[:2])
    table.known["source"] = [column for side in box for column in side[:2]]
    table.notes.append(f"The position is the centre of the box {corners}.")
    return [
        table.add(
            f"centre {axis}", table.numbers(low) * (1 if sized else 0.5) + table.numbers(other) / 2
        )
        for axis, (low, other, sized) in zip("xy", box, strict=True)
    ]


def _all_numbers(table: Table, free: list[int]) -> list[int]:
    free = [column for column in free if plain_name(table.names[column]) not in ("v", "velocity")]
    for column in (column for column in free if len(free) > 1 and table.holds_integers(column)):
        values = table.numbers(column)
        steps = np.diff(values[np.isfinite(values)])
        if steps.any() and ((steps >= 0).all() or ticks(values)):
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
