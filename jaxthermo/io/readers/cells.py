"""Turn a column of cells into numbers or labels, however people spell them."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.io.readers.dates import is_stamp

# Cells of a text file stay in Arrow's memory until their column is wanted.
TEXT = pd.ArrowDtype(pa.string())

_WORDS = ("", "nan", "-nan", "nat", "na", "n/a", "<na>", "null", "none", "missing", "not found")
_CODES = ("#n/a", "#num!", "#div/0!", "#value!", "#ref!", "#nv", "-nan(ind)", "1.#qnan", "-1.#ind")
MISSING = (*_WORDS, *_CODES, "-", "--", "–", "—", "?")

_GROUPING = "[ \u00a0\u202f\u2009'’]"
_NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d+(?:(?:[.,]|{_GROUPING})\d{{3}})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+−]?\d+)?|inf(?:inity)?)",
    re.I,
)
_PLAIN = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)$"
_GROUPED = r"^[-+−]?[1-9]\d{{0,2}}(\{0}\d{{3}})+(\{1}\d*)?$"

# Makes the error for the cell in a row, from what is wrong with it.
_Complaint = Callable[[int, str], Exception]


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number or a date or time, in any usual spelling."""
    return len(cell) < 100 and bool(_NUMBER.fullmatch(cell) or is_stamp(cell))


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The marks that are surely decimal, and a cell whose comma could be either kind."""
    sure, doubtful = set(), None
    for cell in cells:
        if _NUMBER.fullmatch(cell) and ("," in cell or "." in cell):
            mark, other = (",", ".") if cell.rfind(",") > cell.rfind(".") else (".", ",")
            if not re.match(_GROUPED.format(mark, other), cell):
                sure.add(mark)
            elif cell.count(mark) > 1:
                sure.add(other)
            elif mark == ",":
                doubtful = cell
    return sure, doubtful


def texts(column: pd.Series) -> pa.ChunkedArray:
    """Trimmed text, null where missing. Whole floats lose their '.0'."""
    if isinstance(column.dtype, pd.StringDtype) or column.dtype == TEXT:
        text = pa.array(column)
    else:
        codes, distinct = factorized(column)
        text = pa.array([*map(spell, distinct), ""], pa.string()).take(codes % (len(distinct) + 1))
    text = pc.utf8_trim_whitespace(text)
    return _chunked(pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(MISSING)), None, text))


def _chunked(text: pa.Array | pa.ChunkedArray) -> pa.ChunkedArray:
    return text if isinstance(text, pa.ChunkedArray) else pa.chunked_array([text])


def factorized(column: pd.Series) -> tuple[RowInts, pd.Index]:
    """Indices, −1 where missing, into the distinct cells."""
    try:
        return pd.factorize(column)
    except (TypeError, pa.ArrowNotImplementedError):  # Cells that hold lists.
        return pd.factorize(column.map(str))


def spell(value: object) -> str:
    """One cell of any type as text."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if float(value).is_integer() else value)
    return "" if value is None or value is pd.NA or value is pd.NaT else str(value)


def trimmed(row: Iterable[object]) -> list[str]:
    """Cells of any type as text, without the spaces around them."""
    return [spell(cell).strip() for cell in row]


def numbers(column: pd.Series, decimal: str, complaint: _Complaint) -> RowFloats:
    """Floats, NaN where missing."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype == object:
        # Cells that a spreadsheet holds as numbers have no spelling to doubt.
        native = column.map(lambda cell: isinstance(cell, int | float | np.number)).to_numpy(bool)
        spelled = pd.Series(texts(column.mask(native)).cast(pa.string()), dtype=TEXT)
        values = numbers(spelled, decimal, complaint).copy()
        values[native] = column[native].to_numpy(float)
        return values
    if column.dtype == TEXT:
        with suppress(pa.ArrowInvalid):
            return _plain_floats(_chunked(pa.array(column)), decimal)
    text = texts(column)
    with suppress(pa.ArrowInvalid):
        return _plain_floats(text, decimal)
    other = "," if decimal == "." else "."
    text = pc.replace_substring(pc.utf8_lower(pc.utf8_normalize(text, "NFKC")), "−", "-")
    text = pc.replace_substring_regex(text, r"∞|1[.,]#inf0*", "inf")
    text = pc.replace_substring_regex(text, rf"{_GROUPING}(\d{{3}})", r"\1")
    grouped = pc.match_substring_regex(text, _GROUPED.format(other, decimal))
    text = pc.if_else(grouped, pc.replace_substring(text, other, ""), text)
    text = pc.replace_substring_regex(pc.replace_substring(text, decimal, "."), r"(\d)d", r"\1e")
    bad = pc.index(pc.match_substring_regex(text, _PLAIN), False).as_py()
    if bad >= 0:
        raise complaint(bad, "is not a number")
    return _floats(pc.utf8_ltrim(text, "+"))


def _plain_floats(text: pa.ChunkedArray, decimal: str) -> RowFloats:
    """Arrow's own parse, which fails on any spelling but the plainest."""
    if decimal == ",":
        text = pa.chunked_array(map(_with_marks_swapped, text.chunks), text.type)
    return _floats(text)


def _with_marks_swapped(text: pa.Array) -> pa.Array:
    """Done on all the bytes at once, which is ten times quicker than cell by cell."""
    valid, offsets, letters = text.buffers()
    swapped = pa.py_buffer(bytes(letters or b"").translate(bytes.maketrans(b",.", b".,")))
    return pa.Array.from_buffers(text.type, len(text), [valid, offsets, swapped], -1, text.offset)


def _floats(text: pa.Array | pa.ChunkedArray) -> RowFloats:
    return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
