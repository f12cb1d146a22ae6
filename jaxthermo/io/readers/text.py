"""Delimited text in any encoding and dialect."""

import codecs
import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.headers import TOP_ROWS, decimal_mark, find_heading, tidy
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error code or a track called #1 is no comment.
_COMMENT = re.compile(r"^[ \t]*(?:#(?!N/A|NV|NUM!|DIV/|VALUE!|\d)|%|//|@)+[ \t]*(.*)$", re.M)
_SPACES, _SINGLE = " ", "\x1f"
_GUESS = "The text is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding."


def read_text(raw: bytes, request: Request) -> Table:
    """The table in a text file."""
    text, guessed = _decoded(raw, request.encoding)
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError("This is not a text table, nor any binary format that can be read.")
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = "\n" + text[declared.end() :] if declared else text
    lines = text.split("\n", TOP_ROWS)[:TOP_ROWS]
    content = [line for line in lines if line.strip() and not _COMMENT.match(line)]
    delimiter = declared[1] if declared else _delimiter(content, request)
    rows = [[] if _COMMENT.match(line) else _split(line, delimiter) for line in lines]
    header, start = find_heading(rows)
    width = max(map(len, rows[start:]), default=1)
    if not header:
        # NumPy and gnuplot write the header as the last comment.
        remarks = [found[1] for line in lines[:start] if (found := _COMMENT.match(line))]
        header = [row for line in remarks[-1:] if len(row := _split(line, delimiter)) == width]
    *_, rest = text.split("\n", start)
    body, blank = _body(rest if start < len(lines) else "", delimiter, width, start)
    table = tidy(body, header, np.array(blank, int))
    if delimiter == _SPACES:
        _require_full_rows(table)
    table.decimal = request.decimal or decimal_mark(table.body, delimiter)
    if guessed:
        # In a header a wrong guess spoils only a unit; in the body it may spoil names.
        (table.notes if rest.isascii() else table.warnings).append(guessed)
    table.notes += ["Commas are read as decimal marks."] * (table.decimal == ",")
    return table


def _decoded(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and a remark if its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    for parity, name in enumerate(("utf-16-be", "utf-16-le")):
        if encoding is None and raw[parity:400:2].count(0) > 0.8 * len(raw[parity:400:2]):
            encoding = name
    try:
        return raw.decode(encoding or "utf-8"), ""
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise InputError(f"The text cannot be read as {encoding} ({error}).") from None
    try:
        return raw.decode("cp1252"), _GUESS
    except UnicodeError:
        return raw.decode("latin-1"), _GUESS


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == _SPACES else line
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"The text is not a table ({error}).") from None
    return [cell.strip() for cell in row]


def _delimiter(lines: list[str], request: Request) -> str:
    late = lines[len(lines) // 2 :][:100]

    def quality(delimiter: str) -> float | None:
        """The share of cells that are numbers, if nearly all lines split."""
        rows = [_split(line, delimiter) for line in late]
        if not rows or sum(len(row) > 1 for row in rows) < 0.7 * len(rows):
            return None
        filled = [cell for row in rows for cell in row if cell]
        plain = [cells.is_number(cell) and " " not in cell for cell in filled]
        return sum(plain) / max(len(filled), 1)

    for delimiter in "\t;|":
        widths = Counter(len(_split(line, delimiter)) for line in late)
        aligned = delimiter == "\t" and len(widths) > 1 and any("\t\t" in line for line in late)
        if quality(delimiter) is not None and not aligned:
            return delimiter
    commas, spaces = quality(","), quality(_SPACES)
    if spaces and (commas is None or spaces > commas):
        return _SPACES
    if commas is None or (
        all(re.fullmatch(r"\s*-?\d+,\d+([eE][-+]?\d+)?\s*", line) for line in late)
        and _one_column(lines, request)
    ):
        return _SINGLE
    return ","


def _one_column(lines: list[str], request: Request) -> bool:
    """Whether lines such as 1,5 are one number each, as opposed to two whole ones."""
    heads = [line for line in lines[:20] if re.search(r"[^\W\deE]", line)]
    if request.decimal or heads:
        return request.decimal == "," if request.decimal else "," not in heads[-1]
    firsts = [int(line.split(",")[0]) for line in lines if re.match(r"\s*-?\d+,", line)]
    if request.jumps or (np.diff(firsts) > 0).all():
        return False
    raise InputError(
        f"{lines[-1].strip()!r} may be one number or two; "
        "give --decimal , for one or --decimal . for two."
    )


def _body(text: str, delimiter: str, width: int, skipped: int) -> tuple[pd.DataFrame, list[int]]:
    """Cells as text, indexed by line, and the lines that were blank."""
    blank, line, at = [], skipped + 1, 0
    for found in re.finditer(r"^[ \t]*\n" if delimiter != "\t" else r"^ *\n", text, re.M):
        line, at = line + text.count("\n", at, found.start()), found.start()
        blank.append(line)
    commented = any(mark in text for mark in ("#", "%", "//", "@"))
    try:
        body = pd.read_csv(
            io.StringIO(_COMMENT.sub("#", text) if commented else text),
            sep=r"\s+" if delimiter == _SPACES else delimiter,
            header=None,
            names=range(width + 1),
            dtype="string",
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.EmptyDataError:
        raise InputError("The file has no rows of data below its header.") from None
    except (pd.errors.ParserError, ValueError) as error:
        problem = "A quote is never closed"
        if place := re.search(r"in line (\d+)", str(error)):
            problem = f"Line {int(place[1]) + skipped} has too many cells"
        raise InputError(f"{problem}; the file is damaged, or is not one table.") from None
    body.index = pd.RangeIndex(skipped + 1, skipped + 1 + len(body))
    if body[width].notna().any():
        raise InputError(f"Line {body[width].first_valid_index()} has too many cells; correct it.")
    return body[body[0].ne("#").fillna(True).to_numpy(bool)] if commented else body, blank


def _require_full_rows(table: Table) -> None:
    """Between spaces an empty cell cannot be seen, so the later cells would shift in silence."""
    counts = table.body.notna().sum(axis=1)
    short = counts[(counts > 0) & (counts < counts.max())]
    if len(short):
        raise InputError(
            f"Line {short.index[0]} has {short.iloc[0]} cells where others have {counts.max()}; "
            "write NaN for a missing value, or delete a line that was cut off."
        )
