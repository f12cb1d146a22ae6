"""Choose among a file's variables, and tell which axis of an array is which."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.data.readers.request import Request
from jaxthermo.data.readers.table import Table
from jaxthermo.data.readers.variables import Variables
from jaxthermo.data.readers.vocabulary import axis_of, plain_name, rank, role_of

_AXES = ("paths", "frames", "dim")
_USUAL = (
    "x",
    "positions",
    "position",
    "pos",
    "paths",
    "trajectories",
    "traj",
    "tracks",
    "states",
    "data",
)


@dataclass(frozen=True, eq=False)
class Dense:
    """Values `(paths, frames, dim)`, with a time for each frame if the file has them."""

    values: np.ndarray
    velocities: np.ndarray | None
    times: np.ndarray | None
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
        asked = [str(c) for c in (request.time, request.track, request.dwell, *request.velocity)]
        table = _columns(
            {
                n: v
                for n, v in alike.items()
                if n in names or {n, _leaf(n)} & {*asked} or role_of(_leaf(n))
            }
        )
    else:
        return _matrix(found, names, request, dt, note)
    table.dt, table.notes = dt, [note]
    return table


def _leaf(name: str) -> str:
    return re.split("[./]", name)[-1]


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not value.dtype.names and value.squeeze().ndim <= 1


def _named(found: Variables, wanted: Any) -> str | None:
    text = str(wanted).strip().lstrip("/").casefold()
    for spelling in (str, _leaf):
        matches = [name for name in found if spelling(name).casefold() == text]
        if len(matches) == 1:
            return matches[0]
    return None


def _chosen(found: Variables, request: Request) -> list[str]:
    asked = [
        _named(found, name) for name in ([request.variable] if request.variable else request.coords)
    ]
    if asked and all(asked):
        return [name for name in asked if name]
    others = ("time", "frame", "track", "dwell", "start", "end")
    taken = {
        _named(found, name)
        for name in (request.time, request.track, request.dwell, *request.velocity)
    }
    usable = [
        n
        for n, v in found.items()
        if n not in taken
        and (isinstance(v, list) or v.dtype.names or _is_numeric(v) or request.jumps)
    ]
    names = [
        n for n in usable if not (role_of(_leaf(n)) in others and _is_vector(found[n]))
    ] or usable
    plain = sorted(
        (n for n in names if (axis_of(_leaf(n)) or "v")[0] == ""),
        key=lambda n: axis_of(_leaf(n)) or (),
    )
    usual = [n for n in names if plain_name(_leaf(n)) in _USUAL or rank(_leaf(n), "state") == 0]
    if not request.variable:
        if len(plain) > 1 and len({axis_of(_leaf(n)) for n in plain}) == len(plain):
            return plain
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


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(object if array.dtype.kind in "SUO" else array.dtype.newbyteorder("="))


def _listed(items: list[Any]) -> Table:
    """A cell array of matrices, or an array of structs, with one track in each element."""
    frames = []
    for number, item in enumerate(items, 1):
        if isinstance(item, dict):
            vectors = {
                n: _native(v.ravel()) for n, v in item.items() if _is_numeric(v) and _is_vector(v)
            }
            length = max(map(len, vectors.values()), default=0)
            frame = pd.DataFrame({n: v for n, v in vectors.items() if len(v) == length})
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
    arrays = [found[name] for name in names]
    if not all(_is_numeric(a) and a.shape == arrays[0].shape for a in arrays):
        raise InputError(f"{', '.join(names)} must hold real numbers, in arrays of one shape.")
    clocks = [
        n
        for n, v in found.items()
        if role_of(_leaf(n)) in ("time", "frame") and _is_vector(v) and v.size in arrays[0].shape
    ]
    clock = _named(found, request.time) if request.time is not None else next(iter(clocks), None)
    times = None if clock is None else found[clock].ravel()
    shape, several = arrays[0].shape, len(arrays) > 1
    order = (
        _given_axes(request.axes, shape)
        if request.axes
        else _guessed_axes(arrays[0], request, several, times)
    )
    speeds = [found[name] for column in request.velocity if (name := _named(found, column))]
    by_number = (request.time is not None and clock is None) or request.track or request.wide
    by_number = (
        by_number
        or (request.coords and not _named(found, request.coords[0]))
        or len(speeds) < len(request.velocity)
    )
    values = _arranged(arrays, order)
    if (
        np.ndim(arrays[0].squeeze()) == 2
        and not several
        and (by_number or ("paths" not in order and not speeds))
    ):
        matrix = _native(values[0] if "dim" in order else values[..., 0].T)
        frame = pd.DataFrame(matrix)
        if times is not None and len(times) == len(frame):
            frame = frame.rename(columns=lambda c: "").assign(**{_leaf(str(clock)): _native(times)})
        if (track := _named(found, request.track)) and found[track].size == len(frame):
            frame = frame.rename(columns=lambda c: c if isinstance(c, str) else "").assign(
                **{_leaf(track): _native(found[track].ravel())}
            )
        return replace(Table.from_frame(frame), dt=dt, notes=[note])
    if by_number:
        raise InputError("In an array of paths, options name variables, not columns; see --axes.")
    if times is not None and (len(times) != values.shape[1] or not _is_numeric(times)):
        raise InputError(
            f"{clock} has {len(times)} times, but the paths have {values.shape[1]} frames."
        )
    if speeds and [s.shape for s in speeds] != [shape] * len(arrays):
        raise InputError("The velocities must have the same shape as the positions.")
    described = ", ".join(f"{size} {axis}" for size, axis in zip(shape, order, strict=True) if axis)
    return Dense(
        values,
        _arranged(speeds, order) if speeds else None,
        times,
        dt,
        tuple(map(_leaf, names)) if len(names) == values.shape[2] > 1 else (),
        (note, f"Its axes were read as {described}; --axes says otherwise."),
    )


def _arranged(arrays: list[np.ndarray], order: list[str]) -> np.ndarray:
    kept = [axis for axis in order if axis]
    kept += [axis for axis in _AXES if axis not in kept]
    shape = [size for size, axis in zip(arrays[0].shape, order, strict=True) if axis]
    parts = [
        a.reshape(*shape, *[1] * (3 - len(shape))).transpose([kept.index(a) for a in _AXES])
        for a in arrays
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


def _given_axes(text: str, shape: tuple[int, ...]) -> list[str]:
    given = [name.strip().casefold() for name in text.split(",")]
    places = (
        range(len(shape)) if len(given) == len(shape) else [i for i, n in enumerate(shape) if n > 1]
    )
    if len(places) != len(given) or "frames" not in given or len({*given} & {*_AXES}) != len(given):
        raise InputError(f"--axes must name each axis of {shape} as one of {', '.join(_AXES)}.")
    named = dict(zip(places, given, strict=True))
    return [named.get(place, "") for place in range(len(shape))]


def _guessed_axes(
    array: np.ndarray, request: Request, several: bool, times: np.ndarray | None
) -> list[str]:
    """Time is the axis along which neighbours differ least; coordinates are few."""
    shape = array.shape
    axes = [i for i, size in enumerate(shape) if size > 1]
    if len(axes) > 3:
        raise InputError(f"An array of shape {shape} has too many axes; save one of three at most.")
    corner = (
        array[tuple(slice(100) for _ in shape)]
        if len(axes) < 3
        else array[tuple(slice(max(100, 4_000_000 // array.size * n)) for n in shape)]
    )

    def roughness(axis: int) -> float:
        steps = np.abs(np.diff(corner.astype(float), axis=axis))
        steps = steps[np.isfinite(steps)]
        return (
            float(np.mean(steps > 0) if request.jumps else steps.mean()) if steps.size else np.inf
        )

    long = [i for i in axes if shape[i] > 4] or axes
    long = [i for i in long if times is not None and shape[i] == len(times)] or long
    usual = 1 if len(shape) == 3 or request.jumps else 0
    usual = usual if usual in long else long[0]
    frames = min(long, key=lambda axis: roughness(axis) * (0.7 if axis == usual else 1))
    if len(axes) == 2 and ((request.time is not None and times is None) or request.track):
        frames = max(axes, key=lambda axis: shape[axis])
    order, rest = (
        dict.fromkeys(range(len(shape)), "") | {frames: "frames"},
        [i for i in axes if i != frames],
    )
    if len(rest) == 2:
        first, last = rest
        swapped = shape[first] <= 3 < shape[last] and (frames != 1 or shape[last] > 16)
        order |= {first: "dim", last: "paths"} if swapped else {first: "paths", last: "dim"}
    elif rest:
        leads = rest[0] < frames and (shape[rest[0]] > 3 or request.jumps or len(shape) == 3)
        order[rest[0]] = "paths" if several or leads else "dim"
    return list(order.values())
