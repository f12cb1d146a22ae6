"""Open a source by what it holds, whatever it is called."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, TypeAlias

import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.data.limits import MAX_FILE_BYTES
from jaxthermo.io.readers import cells, variables
from jaxthermo.io.readers.arrays import Dense, from_variables
from jaxthermo.io.readers.headers import TOP_ROWS, decimal_mark, find_heading, tidy
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.text import read_text
from jaxthermo.io.readers.vocabulary import plain_name, role_of

Readable: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series

_COMPRESSED = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_BINARY_SUFFIXES = {".npy", ".npz", ".mat", ".h5", ".hdf5", ".parquet", ".xlsx"}


def open_source(source: Readable, request: Request) -> Table | Dense:
    """The table or array in a file or DataFrame."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return Table.from_frame(pd.DataFrame(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError("read takes files and DataFrames; pass an array straight to fit.")
    path = Path(source)
    if not path.is_file():
        raise InputError("This is a folder; name its files." if path.is_dir() else "No such file.")
    with _damage("file"), path.open("rb") as file:
        opening = file.read(1024)
    _require_size(path.stat().st_size)
    if opening.startswith(b"\x93NUMPY"):
        with _damage(".npy file"):
            found = {path.stem: variables.of_npy(path)}
    elif b"\x89HDF\r\n" in (opening[:6], opening[512:518]):
        with _damage("HDF5 file"):
            found = variables.of_hdf5(path)
    elif opening.startswith(b"MATLAB ") and opening[126:128] in (b"IM", b"MI"):
        with _damage(".mat file"):
            found = variables.of_mat(path)
    elif opening.startswith(b"PAR1"):
        with _damage("Parquet file"):
            return Table.from_frame(pd.read_parquet(path))
    elif opening.startswith(b"\xd0\xcf\x11\xe0"):
        return _workbook(path, "xlrd", request)
    elif opening.startswith(b"PK\x03\x04"):
        with _damage("archive"), zipfile.ZipFile(path) as archive:
            _require_size(sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                return _workbook(path, "openpyxl", request)
            found = variables.of_npz(path)
    else:
        return read_text(_bytes(path, opening), request)
    return from_variables(found, request)


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Libraries raise errors of every type on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"The {kind} cannot be read ({reason}); save or copy it again.") from None


def _require_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"The data exceed the readers' limit of {MAX_FILE_BYTES // 2**30} GiB; pass a "
            "memory-mapped array or an HDF5 dataset to fit instead."
        )


def _bytes(path: Path, opening: bytes) -> bytes:
    if opening[:1] == b"\x80" and opening[1:2] <= b"\x05":
        raise InputError("This is a pickle, which could run code; save a CSV or .npz file instead.")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(f"The file is damaged, or is not a {path.suffix} file; save it again.")
    library = next((lib for mark, lib in _COMPRESSED.items() if opening.startswith(mark)), io)
    with _damage("file"), library.open(path, "rb") as file:
        pieces = []
        while piece := file.read(2**26):
            pieces.append(piece)
            _require_size(sum(map(len, pieces)))
    return b"".join(pieces)


def _workbook(path: Path, engine: Literal["xlrd", "openpyxl"], request: Request) -> Table:
    with _damage("workbook"), path.open("rb") as file, pd.ExcelFile(file, engine=engine) as book:
        name = _sheet(book, request)
        grid = pd.read_excel(
            book, name, header=None, dtype=object, keep_default_na=False, na_values=[""]
        )
    grid = grid.loc[:, grid.notna().any().cummax()] if grid.size else grid
    if grid.shape[1] == 1 and grid.map(_is_delimited).mean().iloc[0] > 0.9:
        # A text table that was pasted into one column.
        return read_text("\n".join(map(cells.spell, grid.iloc[:, 0])).encode(), request)
    grid = grid.set_axis(range(grid.shape[1]), axis=1).set_axis(range(1, len(grid) + 1))
    header, start = find_heading(_top(grid))
    body = grid.iloc[start:]
    table = tidy(body, header, body.index[body.isna().all(axis=1)].to_numpy())
    table.decimal = request.decimal or decimal_mark(table.body, "")
    table.notes.insert(0, f"Read the sheet {name!r}.")
    return table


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
