"""Columns with their headers, whatever file they came from."""

import re
from dataclasses import dataclass, field
from functools import cached_property, partial
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from jaxtyping import Int

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.data._inputs import natural_order
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.request import Column
from jaxthermo.io.readers.vocabulary import plain_name, role_of, unit_of


@dataclass(eq=False)
class Table:
    """Raw cells, with columns numbered from 0.

    Attributes:
        body: Its index is each row's line in the file.
        header: Rows of names and units above the body; none if the file has none.
        blank: Lines that were wholly blank.
        dt: A time step that the file states beside the table.
    """

    body: pd.DataFrame
    header: list[list[str]]
    decimal: str = "."
    blank: Int[np.ndarray, " blanks"] = field(default_factory=lambda: np.empty(0, int))
    dt: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Table":
        """A DataFrame; a named index counts as columns, unless a column repeats it."""
        levels = [
            [cells.spell(name) for name in frame.columns.get_level_values(level)]
            for level in range(frame.columns.nlevels)
        ]
        columns = [frame.iloc[:, i].reset_index(drop=True) for i in range(frame.shape[1])]
        for level, name in enumerate(frame.index.names):
            index = frame.index.get_level_values(level)
            name = name or ("time" if index.dtype.kind in "mMf" else None)
            if name is not None and str(name) not in levels[-1]:
                columns.append(pd.Series(index))
                levels = [[*row, str(name)] for row in levels]
        if not columns or frame.empty:
            raise InputError("The table is empty.")
        body = pd.concat(columns, axis=1, ignore_index=True).set_axis(range(1, len(frame) + 1))
        numbered = levels == [[str(i) for i in range(len(columns))]]
        table = cls(body, [] if numbered else levels)
        named = list(frame.columns.names)
        table.individuals = named.index("individuals") if "individuals" in named else None
        return table

    @cached_property
    def individuals(self) -> int | None:
        """The header row that says which animal a pose tracker's column belongs to."""
        rows = (i for i, row in enumerate(self.header) if plain_name(row[0]) == "individuals")
        return next(rows, None)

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
        shown = ", ".join(self.names[:20]) + ", ..." * (len(self.names) > 20)
        raise InputError(f"There is no column {text!r}; the {len(self.names)} columns are {shown}.")

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column's cells are numbers; an empty one is not."""
        series = self.body[column].dropna()
        if series.dtype.kind in "iuf":
            return len(series) > 0
        seen = cells.texts(series.iloc[:: len(series) // 500 + 1]).drop_null().to_pylist()
        return sum(map(cells.is_number, seen)) > len(seen) / 2

    def has_digits(self, column: int) -> bool:
        """Whether most cells open with a digit, as numbers do even with a unit after them."""
        seen = cells.texts(self.body[column].dropna().iloc[:200]).drop_null().to_pylist()
        return sum(bool(re.match(r"[-+−(]?[.,]?\d", cell)) for cell in seen) > len(seen) / 2

    def numbers(self, column: int) -> RowFloats:
        """A column as finite floats, NaN where missing."""
        values = cells.numbers(self.body[column], self.decimal, partial(self.complaint, column))
        if np.isinf(values).any():
            raise self.complaint(column, int(np.isinf(values).argmax()), "is infinite")
        return values

    def times(self, column: int) -> tuple[RowFloats, str]:
        """A column of numbers, dates or times of day, and its unit."""
        values = cells.seconds(self.body[column], partial(self.complaint, column))
        return (self.numbers(column), self.unit(column)) if values is None else (values, "s")

    def labels(self, column: int) -> tuple[RowInts, list[str]]:
        """A column as indices, −1 where missing, into its distinct texts in natural order."""
        encoded = pc.dictionary_encode(cells.texts(self.body[column]))
        encoded = encoded.combine_chunks() if hasattr(encoded, "combine_chunks") else encoded
        seen = [
            re.sub(r"^(-?\d+)[.,]0$", r"\1", normalize("NFC", text).replace("\xa0", " "))
            for text in encoded.dictionary.to_pylist()
        ]
        names = sorted(set(seen), key=natural_order)
        index = {name: i for i, name in enumerate(names)}
        codes = encoded.indices.fill_null(-1).to_numpy(zero_copy_only=False)
        return np.array([*(index[name] for name in seen), -1])[codes], names

    def complaint(self, column: int, row: int, problem: str) -> InputError:
        """An error that names a cell."""
        return InputError(
            f"Line {self.body.index[row]} has {str(self.body[column].iloc[row])[:40]!r} under "
            f"{self.names[column]!r}, which {problem}; correct it, or leave it empty if missing."
        )
