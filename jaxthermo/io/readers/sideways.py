"""A grid of cells in which each row, and not each column, runs along time."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.arrays import Dense
from jaxthermo.io.readers.axes import axis_names
from jaxthermo.io.readers.memory import PER_POINT, require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.timing import ticks
from jaxthermo.io.readers.vocabulary import rank, unit_of

_FRAME_NAME = re.compile(r"(?:t|time|f|frame|step)?[ _=]*(\d+(?:[.,]\d+)?) ?(?:m?s|min|h)?", re.I)
_FEWEST_FRAMES = 9


def has_paths_in_rows(top: list[list[str]], shape: tuple[int, int], request: Request) -> bool:
    """Whether the user says so, or else neighbours differ less along rows than down columns."""
    if request.axes:
        return axis_names(request.axes, shape=(2, 2))[1] == "frames"
    if request.named or request.wide or shape[1] < _FEWEST_FRAMES:
        return False
    rows = _below_titles(top)
    times = _times(rows[0]) if rows else None
    rows = rows[times is not None :][:60]
    if not rows or any(_is_word(cell) for row in rows[:3] for cell in row[1:200]):
        return False
    values = np.full((len(rows), min(max(map(len, rows)), 300)), np.nan)
    for numbers, row in zip(values, rows, strict=True):
        numbers[: len(row)] = [_rough_number(cell) for cell in row[: len(numbers)]]
    if len(rows) > 5 and any(ticks(column) and np.nansum(column % 1) for column in values.T):
        return False
    along, down = (_roughness(values[:, 1:], axis, request.jumps) for axis in (1, 0))
    # More coordinates than frames could not be fitted, so there the rows win a close contest.
    flat = shape[1] > shape[0] and not (len(rows) > 4 and ticks(values[:, 0]) and times is None)
    return along < down * (1.5 if flat else 0.4)


def from_rows(grid: Iterable[list[str]], decimal: str, request: Request) -> Dense:
    """Each row as a path, or as a coordinate. A first row may hold times, a first column names."""
    rows: list[tuple[str, RowFloats]] = []
    lines, points, times, unit = [], 0, None, ""
    for line, row in enumerate(grid, 1):
        if not any(row) or (not rows and not _below_titles([row])):
            continue
        if not rows and times is None and (times := _times(row)) is not None:
            unit, times = unit_of(row[0]), np.r_[_rough_number(row[0]), times]
            continue
        require_memory(PER_POINT * (points := points + len(row)))
        lines.append(line)
        rows.append((row[0], _numbers(row[1:], decimal, line)))
    if not rows:
        raise InputError("The file has no rows of numbers.")
    firsts = [first for first, _ in rows]
    require_memory(24 * len(rows) * (frames := max(len(rest) for _, rest in rows) + 1))
    values = np.full((len(rows), frames), np.nan)
    for numbers, (_, rest) in zip(values, rows, strict=True):
        numbers[1 : len(rest) + 1] = rest
    named = _are_names(firsts, values) or (times is not None and bool(np.isnan(times[0])))
    if not named:
        values[:, 0] = [_numbers([f], decimal, n)[0] for f, n in zip(firsts, lines, strict=True)]
    values = values[:, named : frames if times is None else len(times)]
    if times is not None and any(np.isfinite(rest[len(times) - 1 :]).any() for _, rest in rows):
        raise InputError("Some rows are longer than the first, which holds the times.")
    times = None if times is None else times[named:][: values.shape[1]]
    names = tuple(firsts) if named and len(set(firsts)) == len(firsts) else ()
    axes = [name.casefold() for name in names] in (["x", "y"], ["x", "y", "z"])
    if axis_names(request.axes, (2, 2))[0] == "dim" if request.axes else axes:
        note = "Read a plain table, each row of which is a coordinate."
        return Dense(values.T[None], times=times, coordinates=names, unit=unit, notes=(note,))
    note = (
        f"Read a plain table, each row of which is a path{', named in its first cell' * named}"
        f"{'; the first row holds the times' * (times is not None)}. If the rows are coordinates "
        "give --axes dim,frames; if they are frames, --axes frames,dim or --wide."
    )
    return Dense(values[..., None], times=times, ids=names or None, unit=unit, notes=(note,))


def _is_word(cell: str) -> bool:
    return not cells.is_number(cell) and cell.casefold() not in cells.MISSING


def _below_titles(rows: list[list[str]]) -> list[list[str]]:
    rows = [row for row in rows if any(row)]
    titles = (i for i, row in enumerate(rows) if sum(map(bool, row)) > 3 or not _is_word(row[0]))
    return rows[next(titles, len(rows)) :]


def _rough_number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _times(row: list[str]) -> RowFloats | None:
    """The times over all columns but the first, if this row is a header of them."""
    found = [_FRAME_NAME.fullmatch(cell) for cell in row[1:] if cell]
    if len(found) < 4 or not all(found):
        return None
    times = np.array([_rough_number(match[1]) for match in found if match])
    steps = np.diff(times)
    even = (steps > 0).all() and np.abs(steps / steps.mean() - 1).max() < 0.05
    return times if even or (rank(row[0], "time") is not None and (steps > 0).all()) else None


def _roughness(values: np.ndarray, axis: int, states: bool) -> float:
    steps = np.abs(np.diff(values, axis=axis))
    steps = steps[np.isfinite(steps)]
    return float(np.mean(steps > 0 if states else steps)) if steps.size else np.inf


def _numbers(row: list[str], decimal: str, line: int) -> RowFloats:
    def complaint(place: int, problem: str) -> InputError:
        return InputError(f"Line {line} has {row[place][:40]!r}, which {problem}; correct it.")

    column = pd.Series(pa.array([cell or None for cell in row], pa.string()), dtype=cells.TEXT)
    return cells.numbers(column, decimal, complaint)


def _are_names(firsts: list[str], values: np.ndarray) -> bool:
    """Whether the first cells are words, or whole numbers that rise beside other kinds."""
    if sum(map(_is_word, firsts)) > len(firsts) / 2:
        return True
    numbers = np.array([_rough_number(cell) for cell in firsts])
    rising = len(firsts) > 1 and not (numbers % 1).any() and (np.diff(numbers) > 0).all()
    return bool(rising and (np.nansum(values % 1) > 0 or (len(firsts) > 4 and ticks(numbers))))
