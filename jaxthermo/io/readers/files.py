"""Open a source by what it holds, whatever it is called, and hand it to its format's reader."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.io.readers import cells, formats, variables
from jaxthermo.io.readers.arrays import Dense, from_variables
from jaxthermo.io.readers.axes import axis_names
from jaxthermo.io.readers.decoding import decoded
from jaxthermo.io.readers.formats import abf, exports, hdf5_heaps, matlab, molecules, tdms, unread
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, require_narrow
from jaxthermo.io.readers.text import read_text
from jaxthermo.io.readers.workbook import read_workbook

_COMPRESSED = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_BINARY_SUFFIXES = {
    ".npy",
    ".npz",
    ".h5",
    ".hdf5",
    ".h5md",
    ".slp",
    ".parquet",
    ".xlsx",
    ".tdms",
    ".abf",
}


def open_source(source: Path | pd.DataFrame, request: Request) -> Table | Dense:
    """The table or array in a file or DataFrame, with what its format says of the columns."""
    found = (
        _of_frame(source, request) if isinstance(source, pd.DataFrame) else _opened(source, request)
    )
    if isinstance(found, Table) and not found.known:
        return exports.recognised(found, request)
    return found


def _of_frame(frame: pd.DataFrame, request: Request) -> Table:
    if request.axes and axis_names(request.axes, (2, 2))[0] != "frames":
        raise InputError("In a DataFrame or Parquet file the rows must be frames; transpose it.")
    names = cells.trimmed(frame.columns.get_level_values(-1))
    require_narrow(names, [names], request)
    return Table.from_frame(frame)


def _opened(path: Path, request: Request) -> Table | Dense:
    with damage("file"), path.open("rb") as file:
        opening = file.read(1024)
    unread.refuse(opening)
    if opening.startswith(b"\x93NUMPY"):
        with damage(".npy file"):
            return from_variables(variables.of_npy(path, request.variable), request)
    if b"\x89HDF\r\n" in (opening[:6], opening[512:518]):
        with damage("HDF5 file"):
            return _hdf5(path, request)
    if matlab.is_binary(opening):
        with damage(".mat file"):
            return matlab.from_workspace(matlab.of_binary(path), request)
    if opening.startswith(b"TDSm"):
        with damage("TDMS file"):
            return tdms.read(path, request)
    if opening.startswith(b"PAR1"):
        with damage("Parquet file"):
            return _of_frame(_parquet(path), request)
    if opening.startswith(b"\xd0\xcf\x11\xe0"):
        with damage("workbook"):
            require_memory(20 * path.stat().st_size)
            return read_workbook(path, "xlrd", request)
    if opening.startswith(b"PK\x03\x04"):
        with damage("archive"):
            return _archive(path, request)
    if opening.startswith((b"ABF ", b"ABF2")) and b"\0" in opening:
        with damage("ABF file"):
            return abf.read(path, request)
    if kind := molecules.format_of(path, opening, request):
        with damage(f".{kind} file"):
            return molecules.read(path, kind, request)
    if path.suffix.lower() in _BINARY_SUFFIXES or (path.suffix == ".mat" and b"\0" in opening):
        raise InputError(f"The file is damaged, or is not a {path.suffix} file; save it again.")
    return _text(_bytes(path, opening), path.name, request)


@contextmanager
def damage(kind: str) -> Iterator[None]:
    """Libraries raise errors of every type on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"The {kind} cannot be read ({reason}); save or copy it again.") from None


def _hdf5(path: Path, request: Request) -> Table | Dense:
    import h5py

    hdf5_heaps.check_heaps(path)
    with h5py.File(path, "r") as file:
        for reader in formats.HDF5:
            if (table := reader(file, request)) is not None:
                return table
        return matlab.from_workspace(variables.of_hdf5(file, request), request)


def _parquet(path: Path) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    with path.open("rb") as file:
        content = ParquetFile(file)
        require_memory(16 * content.metadata.num_rows * content.metadata.num_columns)
        return content.read(use_threads=False).to_pandas(use_threads=False)


def _archive(path: Path, request: Request) -> Table | Dense:
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
        size = sum(member.file_size for member in members)
        require_memory(size)
        if "xl/workbook.xml" in archive.namelist():
            require_memory(3 * size)
            return read_workbook(path, "openpyxl", request)
        if any(member.filename.endswith(".npy") for member in members):
            return from_variables(variables.of_npz(path), request)
        if len(members) != 1:
            raise InputError("This archive is no Excel or NumPy file; unpack it, or save as CSV.")
        return _text(archive.read(members[0]), members[0].filename, request)


def _bytes(path: Path, opening: bytes) -> bytes:
    library = next((lib for mark, lib in _COMPRESSED.items() if opening.startswith(mark)), None)
    with damage("file"):
        if library is None:
            require_memory(2 * path.stat().st_size)
            return path.read_bytes()
        with library.open(path, "rb") as file:
            return _unpacked(file)


def _unpacked(file: IO[bytes]) -> bytes:
    pieces = []
    while piece := file.read(2**24):
        pieces.append(piece)
        require_memory(1.5 * sum(map(len, pieces)))
    return b"".join(pieces)


def _text(raw: bytes, name: str, request: Request) -> Table | Dense:
    unread.refuse(raw[:1024])
    text = decoded(raw, request.encoding)
    del raw
    for kind, reader in formats.TEXT.items():
        with damage(kind):
            if (found := reader(text.content, name, request)) is not None:
                return found
    return read_text(text, request)
