"""Columns with their headers, whatever file they came from."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.data.limits import MAX_CHOSEN_COLUMNS, MAX_COLUMNS, MAX_DIMENSION
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.labels import numbered
from jaxthermo.io.readers.request import Column, Request
from jaxthermo.io.readers.vocabulary import plain_name, role_of, unit_of


@dataclass(eq=False)
class Table:
    """Raw cells, with columns numbered from 0.

    Attributes:
        body: Its index is each row's line in the file.
        header: Rows of names and units above the body; none if the file has none.
        blank: Lines that were wholly blank.
        headers_again, remarks: Lines that were left out, as repeats of the header or other text.
        dt: A time step that the file states beside the table.
        units: Of "time", "frame" and "length", where the file states them beside the table.
        periods: Of the coordinates that the file says are periodic, by name.
        known: The columns that the file's format gives to a role. Other roles are guessed.
            Under "source" are those from which others were worked out.
        confidences: For a coordinate, the column that says how sure the tracker was of it.
        calibrated: Whether a time step of exactly 1 is real, where the format tells.
        simulated: Whether a simulation wrote it, which loses no points.
    """

    body: pd.DataFrame
    header: list[list[str]]
    decimal: str = "."
    blank: Int[np.ndarray, " blanks"] = field(default_factory=lambda: np.empty(0, int))
    headers_again: Sequence[int] = ()
    remarks: Sequence[int] = ()
    dt: float | None = None
    units: dict[str, str] = field(default_factory=dict)
    periods: dict[str, float] = field(default_factory=dict)
    known: dict[str, list[int]] = field(default_factory=dict)
    confidences: dict[int, int] = field(default_factory=dict)
    calibrated: bool | None = None
    simulated: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any], **fields: Any) -> "Table":
        """Named vectors of one length, which are not copied."""
        body = pd.DataFrame(dict(enumerate(columns.values())), copy=False)
        if body.empty:
            raise InputError("The file holds no data.")
        return cls(body.set_axis(pd.RangeIndex(1, len(body) + 1)), [list(columns)], **fields)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Table":
        """A DataFrame; a named index counts as columns, unless a column repeats it."""
        levels = [
            [cells.spell(name) for name in frame.columns.get_level_values(level)]
            for level in range(frame.columns.nlevels)
        ]
        columns = [frame.iloc[:, i].reset_index(drop=True) for i in range(frame.shape[1])]
        if frame.columns.names[-1] == "coords":
            # As DeepLabCut's CSV has it: the names of the levels head the column of frames.
            columns.insert(0, pd.Series(frame.index.get_level_values(-1)))
            levels = [[str(n), *row] for n, row in zip(frame.columns.names, levels, strict=True)]
            frame = frame.reset_index(drop=True)
        for level, name in enumerate(frame.index.names):
            index = frame.index.get_level_values(level)
            name = name or ("time" if index.dtype.kind in "mMf" else None)
            if name is not None and str(name) not in levels[-1]:
                columns.append(pd.Series(index))
                levels = [[*row, str(name)] for row in levels]
        if not columns or frame.empty:
            raise InputError("The table is empty.")
        body = pd.concat(columns, axis=1, ignore_index=True).set_axis(range(1, len(frame) + 1))
        unnamed = levels == [[str(i) for i in range(len(columns))]]
        return cls(body, [] if unnamed else levels)

    def declare(self, source: str, **roles: Sequence[str | int]) -> "Table":
        """Say whose format this is, and which columns, by name or from 0, it gives to each role."""
        self.notes.insert(0, f"Recognised {source}.")
        for role, columns in roles.items():
            self.known[role] = [self.names.index(c) if isinstance(c, str) else c for c in columns]
        return self

    def add(self, name: str, values: np.ndarray | pd.Categorical) -> int:
        """Append a column that follows from the others, and give its number."""
        column = len(self.names)
        self.names.append(name)
        self.header = [[*row, ""] for row in self.header]
        self.body = pd.concat([self.body, pd.Series(values, self.body.index, name=column)], axis=1)
        return column

    @cached_property
    def names(self) -> list[str]:
        """One name for each column: the best header row, or several joined if none is distinct."""
        width = self.body.shape[1]
        most = max((sum(map(bool, row)) for row in self.header), default=0)
        distinct = [row for row in self.header if len(set(row) - {""}) == most]
        if distinct:
            known = [sum(role_of(cell) is not None for cell in row) for row in distinct]
            names = distinct[np.argmax(known) if any(known) else -1]
        else:
            rows = [row for row in self.header if len(set(row[1:])) > 1 or row is self.header[-1]]
            stacks = zip(*rows, strict=True)
            names = [" ".join(dict.fromkeys(filter(None, stack))) for stack in stacks]
        return [(names[i] if names else "") or f"column {i + 1}" for i in range(width)]

    def aliases(self, column: int) -> list[str]:
        """Everything that the header calls a column."""
        return [self.names[column], *(row[column] for row in self.header)]

    def unit(self, column: int) -> str:
        """The unit in a column's header, if any."""
        units = (unit_of(row[column], alone=index > 0) for index, row in enumerate(self.header))
        return next(filter(None, units), "")

    def matching(self, pattern: str) -> list[int]:
        """The columns whose plain name, in any row of the header, is this pattern."""
        return [
            column
            for column in range(len(self.names))
            if any(re.fullmatch(pattern, plain_name(alias)) for alias in self.aliases(column))
        ]

    def first(self, *patterns: str) -> list[int]:
        """The first column, with anything in it, that matches each pattern."""
        found = ([i for i in self.matching(pattern) if self.sample(i)] for pattern in patterns)
        return [columns[0] for columns in found if columns]

    def find(self, wanted: Column) -> int:
        """The column with this name, or else this number from 1."""
        columns, text = range(len(self.names)), str(wanted).strip()
        for same in (str, str.casefold, plain_name) if isinstance(wanted, str) else ():
            found = [i for i in columns if same(text) and same(text) in map(same, self.aliases(i))]
            if len(found) > 1:
                numbers = ", ".join(str(i + 1) for i in found[:8])
                raise InputError(f"Columns {numbers} are all called {text!r}; give a number.")
            if found and not text.isdecimal():
                return found[0]
        if text.isdecimal() and 1 <= int(text) <= len(self.names):
            return int(text) - 1
        shown = listed(self.names, 20)
        raise InputError(f"There is no column {text!r}; the {len(self.names)} columns are {shown}.")

    def set_aside(self, column: int) -> None:
        """Empty a column that has been used, so that no guess gives it another role."""
        self.body[column] = np.nan

    def filled(self, column: int) -> Bool[np.ndarray, " rows"]:
        """Which of a column's cells are not empty."""
        return self.body[column].notna().to_numpy()

    def sample(self, column: int) -> list[str]:
        """Some cells from all along a column, none of them missing."""
        series = self.body[column]
        series = series.dropna() if series.hasnans else series
        if len(series) > 400:
            places = np.linspace(0, len(series) - 50, 8).astype(int)
            series = pd.concat([series.iloc[place : place + 50] for place in places])
        return cells.texts(series).drop_null().to_pylist()

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column's cells are numbers or times; an empty one is not."""
        if self.body[column].dtype.kind in "iuf":
            return bool(self.filled(column).any())
        seen = self.sample(column)
        return sum(map(cells.is_number, seen)) > len(seen) / 2

    def has_digits(self, column: int) -> bool:
        """Whether most cells open like numbers, as they do even with a unit after them."""
        seen = self.sample(column)
        like = (re.match(r"[-+−(]?[.,]?\d", cell) or cells.is_number(cell) for cell in seen)
        return sum(map(bool, like)) > len(seen) / 2

    def holds_integers(self, column: int) -> bool:
        """Whether a column's cells, as far as a sample shows, are whole numbers."""
        seen = self.sample(column)
        return bool(seen) and all(re.fullmatch(r"[-+]?\d+([.,]0*(e\+0+)?)?", c) for c in seen)

    def numbers(self, column: int) -> RowFloats:
        """A column as finite floats, NaN where missing or infinite."""
        values = cells.numbers(self.body[column], self.decimal, partial(self.complaint, column))
        infinite = np.isinf(values)
        if not infinite.any():
            return values
        note = (
            f"{infinite.sum():,} infinite values under {self.names[column]!r}, the first in line "
            f"{self.body.index[infinite.argmax()]}, were taken as missing."
        )
        self.notes += [note] * (note not in self.notes)
        return np.where(infinite, np.nan, values)

    def labels(self, column: int) -> tuple[RowInts, list[str]]:
        """A column as indices, −1 where missing, into its distinct texts in natural order."""
        return numbered(self.body[column])

    def complaint(self, column: int, row: int, problem: str) -> InputError:
        """An error that names a cell."""
        return InputError(
            f"Line {self.body.index[row]} has {str(self.body[column].iloc[row])[:40]!r} under "
            f"{self.names[column]!r}, which {problem}; correct it, or leave it empty if missing."
        )


def listed(names: Iterable[str], most: int = 8) -> str:
    """Names for a message, cut short if they are many."""
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def require_narrow(widest: Sequence[str], top: list[list[str]], request: Request) -> None:
    """Each column takes its time. With no name to choose by, they would all be coordinates."""
    if len(widest) <= 2 * MAX_DIMENSION:
        return
    most = MAX_CHOSEN_COLUMNS if request.wide or request.coords else MAX_COLUMNS
    words = (cell for row in top for cell in row if cell and not cells.is_number(cell))
    if len(widest) <= most == MAX_COLUMNS and not any(map(role_of, words)):
        most = MAX_DIMENSION if sum(map(bool, widest)) > 2 * MAX_DIMENSION else most
    if len(widest) > most:
        raise InputError(
            f"The table has {len(widest):,} columns, over the limit of {most:,}. If each is a path "
            "give --wide, if each is a frame --axes paths,frames, or choose with --coords."
        )
