"""A sheet of an Excel workbook."""

import re
import zipfile
from pathlib import Path
from typing import Literal

import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.io.readers import cells, sideways
from jaxthermo.io.readers.arrays import Dense
from jaxthermo.io.readers.decoding import Text
from jaxthermo.io.readers.headers import TOP_ROWS, decimal_mark, find_heading, tidy
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, require_narrow
from jaxthermo.io.readers.text import read_text
from jaxthermo.io.readers.vocabulary import plain_name, role_of

_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
# A cell with a number in it takes several bytes, however it is packed.
_FEW_CELLS, _CELLS_PER_BYTE = 2**18, 20


def read_workbook(
    path: Path, engine: Literal["xlrd", "openpyxl"], request: Request
) -> Table | Dense:
    """The sheet that was asked for, or the one that could hold the data."""
    with path.open("rb") as file, pd.ExcelFile(file, engine=engine) as book:
        name = _sheet(book, request)
        _require_compact(book, name, path)
        grid = pd.read_excel(
            book, name, header=None, dtype=object, keep_default_na=False, na_values=[""]
        )
    grid = grid.loc[:, grid.notna().any().cummax()] if grid.size else grid
    if grid.shape[1] == 1 and grid.map(_is_delimited).mean().iloc[0] > 0.9:
        # A text table that was pasted into one column.
        return read_text(Text("\n".join(map(cells.spell, grid.iloc[:, 0])).encode()), request)
    grid = grid.set_axis(range(grid.shape[1]), axis=1).set_axis(range(1, len(grid) + 1))
    top = _top(grid)
    if sideways.has_paths_in_rows(top, grid.shape, request):
        rows = map(cells.trimmed, grid.to_numpy())
        return sideways.from_rows(rows, request.decimal or ".", request)
    require_narrow(max(top, key=len, default=[]), top[:12], request)
    heads, start = find_heading(top)
    table = tidy(grid.iloc[start:], [top[index] for index in heads])
    table.blank = table.body.index[table.body.isna().all(axis=1)].to_numpy()
    table.decimal = request.decimal or decimal_mark(table, "")
    table.notes.insert(0, f"Read the sheet {name!r}.")
    return table


def _require_compact(book: pd.ExcelFile, name: str, path: Path) -> None:
    """A stray cell far away would have every cell before it made."""
    if book.engine == "xlrd":
        rows, columns = (sheet := book.book.sheet_by_name(name)).nrows, sheet.ncols
    else:
        from openpyxl.utils import column_index_from_string

        with zipfile.ZipFile(path) as archive:
            text = archive.read(book.book[name]._worksheet_path)
        places = {found[1]: int(found[2]) for found in _FILLED.finditer(text)}
        rows = max(places.values(), default=0)
        columns = max((column_index_from_string(own.decode()) for own in places), default=0)
    if rows * columns > max(_FEW_CELLS, _CELLS_PER_BYTE * path.stat().st_size):
        raise InputError(
            f"The sheet {name!r} reaches to row {rows:,} and column {columns:,}, but is almost "
            "empty; delete the stray cells beyond the table."
        )


def _is_delimited(cell: object) -> bool:
    return isinstance(cell, str) and any(mark in cell for mark in ",;\t")


def _top(grid: pd.DataFrame) -> list[list[str]]:
    return [cells.trimmed(row) for row in grid.iloc[:TOP_ROWS].to_numpy()]


def _sheet(book: pd.ExcelFile, request: Request) -> str:
    names = [str(name) for name in book.sheet_names]
    if request.sheet is not None:
        text = str(request.sheet)
        found = [name for name in names if name.casefold() == text.casefold()]
        found = found or (names[int(text) - 1 : int(text)] if text.isdecimal() else [])
    else:
        tops = {n: _top(pd.read_excel(book, n, header=None, nrows=30, dtype=object)) for n in names}
        found = [name for name, rows in tops.items() if sum(map(any, rows)) >= 3] or names[:1]
        # Of several, the one whose header names coordinates or states.
        roles = {n: {role_of(cell) for row in tops[n][:8] for cell in row} for n in found}
        telling = [n for n in found if roles[n] & {"axis", "state"}]
        found = [n for n in found if plain_name(n) == "position"] or telling or found
    if len(found) != 1:
        raise InputError(f"Choose one of the sheets {', '.join(names[:20])} with --sheet.")
    return found[0]
