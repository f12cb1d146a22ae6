"""Cut lines into cells, a block at a time: by Arrow where the block is regular, else by Python."""

import csv
import io
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxthermo._errors import InputError
from jaxthermo.io.readers.memory import PER_POINT, require_memory

# The delimiter of cells between any spaces and tabs, and that of a single column.
SPACES, SINGLE = " ", "\x1f"
_BLOCK = 2**22
_END = "\x1e"


def split(line: str, delimiter: str) -> list[str]:
    """One line's trimmed cells."""
    if '"' not in line:
        row = line.split(None if delimiter == SPACES else delimiter)
    else:
        line = line.replace("\t", " ").strip() if delimiter == SPACES else line
        row = next(_records([line], delimiter))
    return [cell.strip() for cell in row]


def blocks(content: bytes, start: int = 0) -> Iterator[bytes]:
    """Whole lines, cut outside quotes."""
    while start < len(content):
        end = content.find(b"\n", start + _BLOCK) + 1 or len(content)
        block = content[start:end]
        if b'"' in block and block.count(b'"') % 2 and (close := content.find(b'"', end)) >= 0:
            end = content.find(b"\n", close) + 1 or len(content)
            block = content[start:end]
        yield block if block.endswith(b"\n") else block + b"\n"
        start = end


def lines_in(content: bytes) -> int:
    """The number of line ends, several times sooner than `bytes.count` finds it."""
    codes = np.frombuffer(content, np.uint8)
    pieces = (codes[start : start + _BLOCK] for start in range(0, len(codes), _BLOCK))
    return sum(int(np.count_nonzero(piece == 10)) for piece in pieces)


def require_room(size: int, lines: int, width: int) -> None:
    """Refuse a table of so many bytes, lines and columns, unless it fits beside its text."""
    cells, numbers = size + 3 * lines * width, 16 * lines * min(width, 4)
    # The text is let go before numbers are made, and the cells before the points are sorted.
    require_memory(max(cells, cells + numbers - size, PER_POINT * lines - size))


def cells_of(
    pieces: Iterator[bytes],
    delimiter: str,
    width: int,
    first_line: int = 1,
    advance: Callable[[float], object] = lambda size: None,
) -> pd.DataFrame:
    """Rows of trimmed text, indexed by the line on which each opens; empty cells are missing."""
    columns: list[list[pa.Array]] = [[] for _ in range(width)]
    line, continued = first_line, list[int]()
    for block in pieces:
        advance(len(block))
        block = _single_spaced(block) if delimiter == SPACES else block
        found = _regular(block, delimiter, width)
        found = found or _irregular(block, delimiter, width, line, continued)
        line += lines_in(block)
        for index, chunks in enumerate(columns):
            chunks.append(found[index] if index < len(found) else pa.nulls(len(found[0]), "string"))
    whole = (pd.arrays.ArrowExtensionArray(pa.chunked_array(one, pa.string())) for one in columns)
    lines = pd.RangeIndex(first_line, line)
    lines = lines.drop(continued) if continued else lines
    return pd.DataFrame(dict(enumerate(whole)), lines, copy=False)


def _single_spaced(block: bytes) -> bytes:
    """One space between cells, and none at the ends of lines."""
    codes = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    codes = codes[np.r_[(codes[:-1] != 32) | (codes[1:] > 32), True]]
    return codes[(codes != 32) | np.r_[False, codes[:-1] != 10]].tobytes()


def _regular(block: bytes, delimiter: str, width: int) -> list[pa.Array] | None:
    """Arrow's parse, if each line is a row, and all have one width."""
    opening = block.lstrip(b"\n")[: 2**20].partition(b"\n")[0].decode(errors="replace")
    names = [str(index) for index in range(len(split(opening, delimiter)))]
    padded = delimiter != SPACES and b" " in block
    if not 0 < len(names) <= width or (padded and delimiter.encode() + b' "' in block):
        return None
    with suppress(ValueError):
        table = arrow_csv.read_csv(
            pa.py_buffer(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        if b'"' not in block or len(table) == block.count(b"\n"):
            found = [column.combine_chunks() for column in table.columns]
            tabbed = delimiter != "\t" and b"\t" in block
            return [_trimmed(column) for column in found] if padded or tabbed else found
    return None


def _trimmed(column: pa.Array) -> pa.Array:
    column = pc.ascii_trim_whitespace(column)
    empty = pc.equal(column, "")
    return pc.if_else(empty, None, column) if pc.any(empty).as_py() else column


def _irregular(
    block: bytes, delimiter: str, width: int, line: int, continued: list[int]
) -> list[pa.Array]:
    """Python's parse. The lines that only carry on a quoted cell are added to `continued`."""
    rows: list[list[str]] = []
    lines = io.StringIO(block.decode() + _END, newline="\n")
    for row in _records(lines, delimiter):
        if len(row) > width and any(cell.strip() for cell in row[width:]):
            raise InputError(f"Line {line} has more cells than the lines before it; correct it.")
        broken = [cell for cell in row if "\n" in cell]
        # A remark may span lines, but one that holds whole rows comes from a stray quote.
        if any(_END in cell or cell.count(delimiter) > 2 * width for cell in broken):
            raise InputError(f"A quote in line {line} is never closed; correct it.")
        rows.append(row[:width] + [""] * (width - len(row)))
        spanned = 1 + sum(cell.count("\n") for cell in broken)
        continued += range(line + 1, line + spanned)
        line += spanned
    return [_trimmed(pa.array(column[:-1], pa.string())) for column in zip(*rows, strict=True)]


def _records(lines: list[str] | io.StringIO, delimiter: str) -> Iterator[list[str]]:
    try:
        yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    except csv.Error:
        raise InputError("A quote is never closed, or the text is not a table.") from None
