"""A cell array or an array of structs, with one track in each element, as a table."""

from collections import Counter

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.variables import AnyArray, flattened, is_numeric
from jaxthermo.io.readers.vocabulary import plain_name, rank, role_of

_POSITIONS = (
    "",
    "xy",
    "xyz",
    "r",
    "coords",
    "coordinates",
    "positions",
    "centroid",
    "data",
    "traj",
)


def from_elements(items: list[object], request: Request) -> Table:
    """Each field that runs along the frames gives a column, or several if it is a matrix."""
    tracks = {name: fields for name, item in _leaves(items) if (fields := _fields(item))}
    if not tracks:
        raise InputError("The variable holds no matrices or structs of numbers.")
    names = list(dict.fromkeys(name for fields in tracks.values() for name in fields))
    notes = []
    for name in names:
        owners = [fields for fields in tracks.values() if name in fields]
        if _lies_sideways([fields[name] for fields in owners], request):
            for fields in owners:
                fields[name] = fields[name].T
            if len(owners[0][name].T) > 1:
                notes.append(f"The columns of {name or 'each cell'} were read as frames (--axes).")
    lengths = [_length(fields) for fields in tracks.values()]
    columns: list[tuple[str, AnyArray]] = []
    for name in names:
        parts = [fields.get(name) for fields in tracks.values()]
        if (joined := _joined(parts, lengths)) is not None:
            columns += zip(_column_names(name, joined.shape[1]), joined.T, strict=True)
        elif not name:
            raise InputError("Every cell must be a (frames, columns) matrix with the same columns.")
    owner = pd.Categorical.from_codes(np.repeat(np.arange(len(tracks)), lengths), list(tracks))
    body = pd.DataFrame(dict(enumerate([*(values for _, values in columns), owner])))
    header = [*(name for name, _ in columns), "element"]
    table = Table(body.set_axis(range(1, len(body) + 1)), [header], notes=notes)
    steps = {f[n].item() for f in tracks.values() for n in f if n == "dt" and f[n].size == 1}
    if len(steps) > 1 and request.dt is None and not any(role_of(n) == "time" for n in header):
        raise InputError("The tracks have different values of dt; fit them apart.")
    table.dt = steps.pop() if len(steps) == 1 else None
    return table.declare("a MATLAB array with a track in each element", track=[len(columns)])


def _leaves(items: list[object], opening: str = "") -> list[tuple[str, object]]:
    """Cells within cells, such as the tracks of each movie, are named movie:track."""
    found = []
    for number, item in enumerate(items, 1):
        name = f"{opening}{number}"
        found += _leaves(item, f"{name}:") if isinstance(item, list) else [(name, item)]
    return found


def _fields(item: object) -> dict[str, AnyArray]:
    found = flattened(item, " ") if isinstance(item, dict) else {"": item}
    matrices = {n: v for n, v in found.items() if is_numeric(v) and v.size and v.ndim <= 2}
    return {name: value.reshape(len(np.atleast_1d(value)), -1) for name, value in matrices.items()}


def _lies_sideways(matrices: list[AnyArray], request: Request) -> bool:
    """The frames lie along the axis that varies from track to track, or else the longer one."""
    rows, columns = ({matrix.shape[axis] for matrix in matrices} for axis in (0, 1))
    if request.axes and min(max(rows), max(columns)) > 1:
        return not request.axes.strip().casefold().startswith("frames")
    if (len(rows) == 1) != (len(columns) == 1):
        return len(rows) == 1
    return max(columns) > max(rows)


def _length(fields: dict[str, AnyArray]) -> int:
    """The number of frames, by the fields whose names tell most."""
    telling = [value for name, value in fields.items() if role_of(name) or is_position(name)]
    lengths = Counter(len(value) for value in telling or fields.values() if value.size > 1)
    return max(lengths, key=lambda size: (size > 1, lengths[size], size), default=1)


def _joined(parts: list[AnyArray | None], lengths: list[int]) -> AnyArray | None:
    """A field of all tracks end to end; None if it does not run along the frames."""
    fits = [p is not None and len(p) == n for p, n in zip(parts, lengths, strict=True)]
    widths = {
        part.shape[1] for part, ok in zip(parts, fits, strict=True) if ok and part is not None
    }
    if len(widths) != 1 or np.dot(fits, lengths) < sum(lengths) / 2:
        return None
    joined, ends = np.full((sum(lengths), widths.pop()), np.nan), np.cumsum(lengths)
    for part, ok, end, length in zip(parts, fits, ends, lengths, strict=True):
        if ok:
            joined[end - length : end] = part
    return joined


def is_position(name: str) -> bool:
    return plain_name(name) in _POSITIONS or rank(name, "position") is not None


def _column_names(name: str, width: int) -> list[str]:
    if width == 1 or not name:
        return [name] * width
    if plain_name(name) == "data":
        return [""] * width
    if width <= 3 and (is_position(name) or plain_name(name) in ("x", "v", "vel", "velocity")):
        return [f"{'v' * plain_name(name).startswith('v')}{axis}" for axis in "xyz"[:width]]
    return [f"{name} {index + 1}" for index in range(width)]
