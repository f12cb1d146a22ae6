"""Turn a column of cells into numbers, times or labels, however people spell them."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxthermo._shapes import RowFloats

_WORDS = ("", "nan", "-nan", "nat", "na", "n/a", "<na>", "null", "none", "missing", "not found")
MISSING = (*_WORDS, "-", "--", "–", "—", "?", "#n/a", "#num!", "#div/0!", "#value!", "#nv")

_GROUPING = "[ \u00a0\u202f\u2009'’]"
_NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d+(?:(?:[.,]|{_GROUPING})\d{{3}})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+−]?\d+)?|inf(?:inity)?)",
    re.I,
)
_CLOCK = re.compile(r"(?:\S+[ T])?\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?")
_PLAIN = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)$"
_GROUPED = r"^[-+−]?[1-9]\d{{0,2}}(\{0}\d{{3}})+(\{1}\d*)?$"

# Makes the error for the cell in a row, from what is wrong with it.
_Complaint = Callable[[int, str], Exception]


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number or a time of day, in any usual spelling."""
    return len(cell) < 100 and bool(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell))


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


def texts(column: pd.Series) -> pa.Array | pa.ChunkedArray:
    """Trimmed text, null where missing. Whole floats lose their '.0'."""
    if column.dtype.kind == "f" or column.dtype == object:
        codes, distinct = pd.factorize(column)
        spelled = np.array([*map(spell, distinct), ""], object)
        column = pd.Series(spelled[codes], dtype=object)
    else:
        column = column.astype("string")
    text = pc.utf8_trim_whitespace(pa.array(column, pa.large_string(), from_pandas=True))
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(MISSING)), None, text)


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
        spelled = pd.Series(texts(column.mask(native)), dtype="string")
        values = numbers(spelled, decimal, complaint).copy()
        values[native] = column[native].to_numpy(float)
        return values
    text = texts(column)
    if decimal == ".":
        with suppress(pa.ArrowInvalid):
            return _floats(text)
    other = "," if decimal == "." else "."
    text = pc.replace_substring(pc.utf8_lower(text), "−", "-")
    text = pc.replace_substring_regex(text, rf"{_GROUPING}(\d{{3}})", r"\1")
    grouped = pc.match_substring_regex(text, _GROUPED.format(other, decimal))
    text = pc.if_else(grouped, pc.replace_substring(text, other, ""), text)
    text = pc.replace_substring_regex(pc.replace_substring(text, decimal, "."), r"(\d)d", r"\1e")
    bad = pc.index(pc.match_substring_regex(text, _PLAIN), False).as_py()
    if bad >= 0:
        raise complaint(bad, "is not a number")
    return _floats(pc.utf8_ltrim(text, "+"))


def seconds(column: pd.Series, complaint: _Complaint) -> RowFloats | None:
    """Dates and times of day as seconds from the earliest; None if the column holds none."""
    if column.dtype.kind in "biuf":
        return None
    if column.dtype.kind not in "mM":
        text = pd.Series(texts(column), dtype="string").str.replace(",", ".")
        if text.isna().all() or not _CLOCK.fullmatch(text.dropna().iloc[0]):
            return None
        parts = text.str.extract(r"^(?:(\S+)[ T])?(\d+):(\d\d(?:\.\d+)?)(?::(\d\d(?:\.\d+)?))?$")
        if parts[0].nunique() <= 1 and parts[1].count() == text.count():
            first, second, third = (parts[i].to_numpy(float, na_value=np.nan) for i in (1, 2, 3))
            with_hours = 3600 * first + 60 * second + third
            total = np.where(np.isnan(third), 60 * first + second, with_hours)
            return np.round(total - np.nanmin(total), 9)
        column = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        if column.count() < text.count():
            bad = int(np.argmax(column.isna() & text.notna()))
            raise complaint(bad, "is not an ISO date and time")
    return ((column - column.min()) / pd.Timedelta(1, "s")).to_numpy(float, na_value=np.nan)


def _floats(text: pa.Array | pa.ChunkedArray) -> RowFloats:
    return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
