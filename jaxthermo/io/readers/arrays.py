"""Choose among a file's variables, and read them as a table or as an array of paths."""

import re
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxthermo._errors import InputError
from jaxthermo.io.readers.axes import arranged, order_of
from jaxthermo.io.readers.request import Column, Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.variables import AnyArray, Variables
from jaxthermo.io.readers.vocabulary import axis_of, plain_name, role_of

_USUAL = re.compile("x|pos|positions?|paths|traj|trajectories|tracks|states?|data")


@dataclass(frozen=True, eq=False)
class Dense:
    """An array of paths, with a time for each frame if the file has them."""

    values: Shaped[np.ndarray, "paths frames dim"]
    velocities: Shaped[np.ndarray, "paths frames dim"] | None
    times: Shaped[np.ndarray, " frames"] | None
    dt: float | None
    coordinates: tuple[str, ...]
    notes: tuple[str, ...]


def from_variables(found: Variables, request: Request) -> Table | Dense:
    """The variables that the request names, or that their names and shapes suggest."""
    steps = [v for n, v in found.items() if _leaf(n) == "dt" and _is_numeric(v) and v.size == 1]
    dt = float(steps[0].item()) if len(steps) == 1 else None
    found = {n: v for n, v in found.items() if isinstance(v, list) or v.size > 1}
    names = _chosen(found, request)
    first, note = found[names[0]], f"Read the variable{'s' * (len(names) > 1)} {', '.join(names)}."
    if isinstance(first, list):
        table = _listed(first)
    elif first.dtype.names:
        table = _columns({name: first[name] for name in first.dtype.names})
    elif _is_vector(first) and not request.axes:
        # Vectors of one length are the columns of a table.
        alike = {n: v for n, v in found.items() if _is_vector(v) and v.size == first.size}
        asked = {str(c) for c in (request.time, request.track, request.dwell, *request.velocity)}
        wanted = [n for n in alike if n in names or {n, _leaf(n)} & asked or role_of(_leaf(n))]
        table = _columns({name: alike[name] for name in wanted})
    else:
        return _matrix(found, names, request, dt, note)
    table.dt, table.notes = dt, [note]
    return table


def _leaf(name: str) -> str:
    return re.split("[./]", name)[-1]


def _is_numeric(value: object) -> TypeGuard[AnyArray]:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def _is_vector(value: object) -> bool:
    return isinstance(value, np.ndarray) and not value.dtype.names and value.squeeze().ndim <= 1


def _named(found: Variables, wanted: Column | None) -> str | None:
    text = str(wanted).strip().lstrip("/").casefold()
    for spelling in (str, _leaf):
        matches = [name for name in found if spelling(name).casefold() == text]
        if len(matches) == 1:
            return matches[0]
    return None


def _chosen(found: Variables, request: Request) -> list[str]:
    wanted = [request.variable] if request.variable else request.coords
    asked = [_named(found, name) for name in wanted]
    if asked and all(asked):
        return [name for name in asked if name]
    others = ("time", "frame", "track", "dwell", "start", "end")
    companions = (request.time, request.track, request.dwell, *request.velocity)
    taken = {_named(found, name) for name in companions}
    usable = [
        n
        for n, v in found.items()
        if n not in taken
        and (isinstance(v, list) or v.dtype.names or _is_numeric(v) or request.jumps)
    ]
    indexing = {n for n in usable if role_of(_leaf(n)) in others and _is_vector(found[n])}
    names = [n for n in usable if n not in indexing] or usable
    axes = {n: axis[1] for n in names if (axis := axis_of(_leaf(n))) and not axis[0]}
    usual = [n for n in names if _USUAL.fullmatch(plain_name(_leaf(n)))]
    if not request.variable:
        if len(axes) > 1 and len(set(axes.values())) == len(axes):
            return sorted(axes, key=lambda name: axes[name])
        for options in (names, usual):
            if len(options) == 1:
                return options
    shapes = [f"{n} {v.shape if hasattr(v, 'shape') else [len(v)]}" for n, v in found.items()]
    if not shapes:
        raise InputError("The file holds no array of data.")
    raise InputError(
        f"Choose a variable with --variable or --coords, from {', '.join(shapes[:12])}."
    )


def _columns(vectors: Variables) -> Table:
    if any(not _is_vector(v) or v.dtype.kind == "c" for v in vectors.values()):
        raise InputError("The table's fields must be single real numbers or labels.")
    leaves = [_leaf(name) for name in vectors]
    names = leaves if len(set(leaves)) == len(leaves) else list(vectors)
    columns = (_native(v.ravel()) for v in vectors.values())
    return Table.from_frame(pd.DataFrame(dict(zip(names, columns, strict=True))))


def _native(array: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
    return array.astype(object if array.dtype.kind in "SUO" else array.dtype.newbyteorder("="))


def _listed(items: list[object]) -> Table:
    """A cell array of matrices, or an array of structs, with one track in each element."""
    frames = []
    for number, item in enumerate(items, 1):
        if isinstance(item, dict):
            vectors = {n: v.ravel() for n, v in item.items() if _is_numeric(v) and _is_vector(v)}
            length = max(map(len, vectors.values()), default=0)
            frame = pd.DataFrame({n: _native(v) for n, v in vectors.items() if len(v) == length})
        elif _is_numeric(item) and item.ndim <= 2:
            frame = pd.DataFrame(_native(item))
        else:
            continue
        frames += [frame.assign(**{"track id": number})] if frame.size else []
    if not frames:
        raise InputError("The variable holds no matrices or structs of numbers.")
    if len({tuple(frame.columns) for frame in frames}) > 1 and not isinstance(items[0], dict):
        raise InputError("Every cell must be a (frames, columns) matrix with the same columns.")
    joined = pd.concat(frames, ignore_index=True)
    return Table.from_frame(joined.rename(columns=lambda c: c if isinstance(c, str) else ""))


def _matrix(
    found: Variables, names: list[str], request: Request, dt: float | None, note: str
) -> Table | Dense:
    """Arrays of two or more axes: a table if they are one matrix with columns, else paths."""
    arrays, shape = [found[name] for name in names], np.shape(found[names[0]])
    if not all(_is_numeric(array) and array.shape == shape for array in arrays):
        raise InputError(f"{', '.join(names)} must hold real numbers, in arrays of one shape.")
    clock = _clock(found, request, shape)
    times = None if clock is None else found[clock].ravel()
    frames = None if times is None else len(times)
    order = order_of(arrays[0], request, one_coordinate=len(arrays) > 1, frames=frames)
    values = arranged(arrays, order)
    if times is not None and (frames != values.shape[1] or not _is_numeric(times)):
        raise InputError(f"{clock} must hold a time for each of the {values.shape[1]} frames.")
    speeds = [found[name] for column in request.velocity if (name := _named(found, column))]
    columns = (request.time, *request.coords, *request.velocity)
    picks_columns = request.track or any(c is not None and not _named(found, c) for c in columns)
    one_matrix = len(arrays) == 1 and 1 in values.shape[::2] and not speeds
    if one_matrix and (picks_columns or request.wide or "paths" not in order):
        matrix = values[0] if len(values) == 1 else values[..., 0].T
        table = _with_vectors(matrix, found, [clock, _named(found, request.track)])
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
        tuple(map(_leaf, names)) if len(names) == values.shape[2] > 1 else (),
        (note, f"Its axes were read as {described}; if that is wrong, give --axes."),
    )


def _clock(found: Variables, request: Request, shape: tuple[int, ...]) -> str | None:
    """The variable of times that goes with an array."""
    vectors = {name: value for name, value in found.items() if _is_vector(value)}
    if request.time is not None:
        return _named(vectors, request.time)
    timed = (name for name in vectors if role_of(_leaf(name)) in ("time", "frame"))
    return next((name for name in timed if vectors[name].size in shape), None)


def _with_vectors(
    matrix: Shaped[np.ndarray, "rows _"], found: Variables, names: list[str | None]
) -> Table:
    """A matrix's unnamed columns, followed by these variables."""
    vectors = {_leaf(name): found[name] for name in names if name}
    if not all(_is_vector(v) and v.size == len(matrix) for v in vectors.values()):
        raise InputError(
            f"{', '.join(vectors)} must have one entry for each of {len(matrix)} rows."
        )
    frame = pd.DataFrame(_native(matrix), columns=[""] * matrix.shape[1] if vectors else None)
    return Table.from_frame(frame.assign(**{n: _native(v.ravel()) for n, v in vectors.items()}))
