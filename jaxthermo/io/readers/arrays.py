"""Choose among a file's variables, and read them as a table or as an array of paths."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxthermo._errors import InputError
from jaxthermo.data.units import seconds_in
from jaxthermo.io.readers.axes import arranged, order_of
from jaxthermo.io.readers.request import Column, Request
from jaxthermo.io.readers.structs import from_elements, is_position
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.variables import Variables, is_numeric, is_vector, native
from jaxthermo.io.readers.vocabulary import axis_of, plain_name, role_of, unit_of

_USUAL = re.compile(
    "xy?z?|pos|positions?|coords|coordinates|paths|traj|trajectories|tracks|states?|data"
)


@dataclass(frozen=True, eq=False)
class Dense:
    """An array of paths, with a time for each frame if the file has them."""

    values: Shaped[np.ndarray, "paths frames dim"]
    velocities: Shaped[np.ndarray, "paths frames dim"] | None = None
    times: Shaped[np.ndarray, " frames"] | None = None
    dt: float | None = None
    coordinates: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    ids: tuple[str, ...] | None = None
    unit: str = ""


def from_variables(found: Variables, request: Request) -> Table | Dense:
    """The variables that the request names, or that their names and shapes suggest."""
    steps = [v for n, v in found.items() if leaf(n) == "dt" and is_numeric(v) and v.size == 1]
    dt = float(steps[0].item()) if len(steps) == 1 else None
    found = {n: v for n, v in found.items() if isinstance(v, list) or v.size > 1}
    names = _chosen(found, request)
    first, note = found[names[0]], f"Read the variable{'s' * (len(names) > 1)} {', '.join(names)}."
    note = "Read the file's one array." if [*found] == ["data"] else note
    if isinstance(first, list):
        table = from_elements(_with_siblings(found, names), request)
    elif first.dtype.names:
        table = _columns({name: first[name] for name in first.dtype.names})
    elif is_vector(first) and not request.axes:
        # Vectors of one length are the columns of a table.
        alike = {n: v for n, v in found.items() if is_vector(v) and v.size == first.size}
        asked = set(map(str, request.named))
        wanted = [n for n in alike if n in names or {n, leaf(n)} & asked or _has_role(n)]
        table = _columns({name: alike[name] for name in wanted})
    else:
        return _matrix(found, names, request, dt, note)
    table.dt, table.notes = dt or table.dt, [note, *table.notes]
    return table


def _with_siblings(found: Variables, names: list[str]) -> list[object]:
    """Cell arrays of one length, such as x, y and t, are the fields of their tracks."""
    count = len(found[names[0]])
    alike = [n for n, v in found.items() if isinstance(v, list) and len(v) == count]
    fields = [n for n in alike if n in names or role_of(leaf(n)) in ("time", "frame")]
    if len(fields) == 1:
        return found[names[0]]
    return [{leaf(name): found[name][index] for name in fields} for index in range(count)]


def _has_role(name: str) -> bool:
    return bool(role_of(leaf(name)) or seconds_in(unit_of(leaf(name))))


def leaf(name: str) -> str:
    """A variable's own name, without its groups or structs."""
    return re.split("[./]", name)[-1]


def _named(found: Variables, wanted: Column | None) -> str | None:
    text = str(wanted).strip().lstrip("/").casefold()
    for spelling in (str, leaf):
        matches = [name for name in found if spelling(name).casefold() == text]
        if len(matches) == 1:
            return matches[0]
    return None


def _chosen(found: Variables, request: Request) -> list[str]:
    wanted = [request.variable] if request.variable else request.coords
    asked = [_named(found, name) for name in wanted]
    if asked and all(asked):
        return [name for name in asked if name]
    group = re.escape(str(request.variable).strip("/").casefold()) + "[./].*"
    if members := {n: v for n, v in found.items() if re.fullmatch(group, n.casefold())}:
        return _chosen(members, replace(request, variable=None))
    others = ("time", "frame", "track", "dwell", "start", "end")
    companions = (request.time, *request.track, request.dwell, *request.velocity)
    taken = {_named(found, name) for name in companions}
    usable = [
        n
        for n, v in found.items()
        if n not in taken
        and (isinstance(v, list) or v.dtype.names or is_numeric(v) or request.jumps)
    ]
    flat = {n for n in usable if is_vector(found[n]) or isinstance(found[n], list)}
    indexing = {
        n for n in flat if _clock_kind(n) or (role_of(leaf(n)) in others and is_vector(found[n]))
    }
    names = [n for n in usable if n not in indexing] or usable
    axes = {n: axis[1] for n in names if (axis := axis_of(leaf(n))) and not axis[0]}
    usual = [n for n in names if _USUAL.fullmatch(plain_name(leaf(n)))]
    if not request.variable:
        if len(axes) > 1 and len(set(axes.values())) == len(axes):
            return sorted(axes, key=lambda name: axes[name])
        structs = [n for n in names if _holds_tracks(found[n])]
        for options in (names, usual, structs):
            if len(options) == 1:
                return options
    shapes = [f"{n} {v.shape if hasattr(v, 'shape') else [len(v)]}" for n, v in found.items()]
    if not shapes:
        raise InputError("The file holds no array of data.")
    raise InputError(
        f"Choose a variable with --variable or --coords, from {', '.join(shapes[:12])}."
    )


def _holds_tracks(value: object) -> bool:
    """Whether it is an array of structs with positions, as opposed to the settings beside it."""
    structs = [own for own in value if isinstance(own, dict)] if isinstance(value, list) else []
    return any(is_position(name) or axis_of(name) for own in structs[:1] for name in own)


def _columns(vectors: Variables) -> Table:
    if any(not is_vector(v) or v.dtype.kind == "c" for v in vectors.values()):
        raise InputError("The table's fields must be single real numbers or labels.")
    leaves = [leaf(name) for name in vectors]
    names = leaves if len(set(leaves)) == len(leaves) else list(vectors)
    columns = (native(v.ravel()) for v in vectors.values())
    return Table.from_frame(pd.DataFrame(dict(zip(names, columns, strict=True))))


def _matrix(
    found: Variables, names: list[str], request: Request, dt: float | None, note: str
) -> Table | Dense:
    """Arrays of two or more axes: a table if they are one matrix with columns, else paths."""
    arrays, shape = [found[name] for name in names], np.shape(found[names[0]])
    if not all(is_numeric(array) and array.shape == shape for array in arrays):
        raise InputError(f"{', '.join(names)} must hold real numbers, in arrays of one shape.")
    clock = _clock(found, request, names[0])
    times = None if clock is None else found[clock].ravel()
    frames = None if times is None else len(times)
    order = order_of(arrays[0], request, one_coordinate=len(arrays) > 1, frames=frames)
    values = arranged(arrays, order)
    if times is not None and (frames != values.shape[1] or not is_numeric(times)):
        raise InputError(f"{clock} must hold a time for each of the {values.shape[1]} frames.")
    speeds = [found[name] for column in request.velocity if (name := _named(found, column))]
    columns = (request.time, *request.coords, *request.velocity)
    picks_columns = request.track or any(c is not None and not _named(found, c) for c in columns)
    one_matrix = len(arrays) == 1 and 1 in values.shape[::2] and not speeds
    if one_matrix and not picks_columns and len(values) == 1:
        # Vectors as long as the matrix may say which track each of its rows is in.
        rows = [n for n, v in found.items() if is_vector(v) and v.size == values.shape[1]]
        request = replace(request, track=tuple(n for n in rows if role_of(leaf(n)) == "track"))
    if one_matrix and (picks_columns or request.wide or "paths" not in order):
        matrix = values[0] if len(values) == 1 else values[..., 0].T
        table = _with_vectors(matrix, found, [clock, *(_named(found, c) for c in request.track)])
        return replace(table, dt=dt, notes=[note])
    if picks_columns:
        raise InputError("In an array of paths, options name variables, not columns; see --axes.")
    if speeds and [speed.shape for speed in speeds] != [shape] * len(arrays):
        raise InputError("The velocities must have the same shape as the positions.")
    described = ", ".join(f"{size} {axis}" for size, axis in zip(shape, order, strict=True) if axis)
    return Dense(
        values,
        arranged(speeds, order) if speeds else None,
        times,
        dt,
        tuple(map(leaf, names)) if len(names) == values.shape[2] > 1 else (),
        (note, f"Its axes were read as {described}; if that is wrong, give --axes."),
        unit=unit_of(leaf(clock)) if clock else "",
    )


def _clock(found: Variables, request: Request, array: str) -> str | None:
    """The variable of times that goes with an array."""
    shape = found[array].shape
    vectors = {name: value for name, value in found.items() if is_vector(value)}
    if request.time is not None:
        return _named(vectors, request.time)
    timed = [name for name in vectors if _clock_kind(name) and vectors[name].size in shape]
    # One in the array's own group comes first, then a time before a count of steps.
    group = array.removesuffix(leaf(array))
    return min(
        timed, key=lambda n: (not n.startswith(group), _clock_kind(n) != "time"), default=None
    )


def _clock_kind(name: str) -> str | None:
    role = (
        "time"
        if seconds_in(unit_of(leaf(name))) and not role_of(leaf(name))
        else role_of(leaf(name))
    )
    return role if role in ("time", "frame") else None


def _with_vectors(
    matrix: Shaped[np.ndarray, "rows _"], found: Variables, names: list[str | None]
) -> Table:
    """A matrix's unnamed columns, followed by these variables."""
    vectors = {leaf(name): found[name] for name in names if name}
    if not all(is_vector(v) and v.size == len(matrix) for v in vectors.values()):
        raise InputError(
            f"{', '.join(vectors)} must have one entry for each of {len(matrix)} rows."
        )
    frame = pd.DataFrame(native(matrix), columns=[""] * matrix.shape[1] if vectors else None)
    return Table.from_frame(frame.assign(**{n: native(v.ravel()) for n, v in vectors.items()}))
