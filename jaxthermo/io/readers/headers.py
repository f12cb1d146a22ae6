"""Find where a grid of cells has its titles, its header and its data."""

import re
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxthermo._errors import InputError
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import rank, role_of

TOP_ROWS = 400
_Cells = Bool[np.ndarray, "rows columns"]
_NO_ROWS = "The file has no rows of data below its header."
_LABEL_ROLES = ("state", "track")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average|median|min|max|s\.?d\.?|std", re.I)


def find_heading(rows: list[list[str]]) -> tuple[list[int], int]:
    """The indices of the header's rows, and of the first row of data.

    A header has text over the columns that hold numbers; whatever precedes it is a title.
    """
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError("The file holds no data.")
    if len(filled) == 1:
        raise InputError(_NO_ROWS)
    width = max(len(rows[index]) for index in filled)
    padded = [rows[index] + [""] * (width - len(rows[index])) for index in filled]
    number = np.array([[cells.is_number(cell) for cell in row] for row in padded])
    text = ~number & np.array([[c.casefold() not in cells.MISSING for c in row] for row in padded])
    late = slice(len(filled) // 2, None)
    numeric = number[late].sum(axis=0) > text[late].sum(axis=0)
    numeric &= ~_names_among_numbers(padded, number, text, numeric)
    used = (number | text)[late].any(axis=0)
    if not numeric.any():
        # Only labels: the header is the last row near the top that names a role.
        named = (i for i in filled[:20] if any(role_of(c) in _LABEL_ROLES for c in rows[i]))
        return next((([i], i + 1) for i in named), ([], filled[0]))
    numbers, words = number[:, numeric].sum(axis=1), text[:, numeric].sum(axis=1)
    cover = (number | text)[:, used].mean(axis=1)
    clean = (numbers > 0) & (words == 0) & (cover > np.median(cover[late]) / 2)
    settled = next((i for i in range(len(clean)) if clean[i : i + 3].all()), len(clean))
    # A row that shares a label with the data is data, whatever is wrong with its numbers.
    labelled = np.flatnonzero(~numeric)
    labels = {(c, padded[i][c]) for i in np.flatnonzero(clean) for c in labelled if text[i, c]}
    shared = np.array([[(c, cell) in labels for c, cell in enumerate(row)] for row in padded])
    numbers = numbers + shared.any(axis=1)
    heads = [
        i
        for i in range(settled)
        if cover[i] > 0.5 and words[i]
        if words[i] > numbers[i] or _names_a_quantity(compress(padded[i], text[i] & ~shared[i]))
    ]
    if _numbers_its_columns(padded[settled:]):
        heads.append(settled)
    if not heads:
        data = (i for i in range(len(clean)) if clean[i] or numbers[i] > max(words[i], 1))
        return [], filled[next(data, 0)]
    # A header that comes again after a very short track makes no title of that track.
    first = last = next(i for i in heads if padded[i] == padded[heads[-1]])
    for above in (i for i in reversed(heads) if i < last):
        # Between a header's rows may be others, such as animals that are called by numbers.
        between = range(above + 1, first)
        if len(between) < 3 and all(words[i] or not numbers[i] for i in between):
            first = above
    while last + 1 < len(clean) and not numbers[last + 1] and words[last + 1]:
        last += 1
    return filled[first : last + 1], filled[last] + 1


def _names_a_quantity(words: Iterable[str]) -> bool:
    """Beside numbers, "time" makes a header; "cell" may as well be the name of a track."""
    return any(role_of(word) not in (None, "track") for word in words)


def _names_among_numbers(
    rows: list[list[str]], number: _Cells, text: _Cells, numeric: Bool[np.ndarray, " columns"]
) -> Bool[np.ndarray, " columns"]:
    """The columns of labels, such as the names of tracks, most of which happen to be numbers."""
    beside = number[:, numeric].sum(axis=1) >= np.maximum(text[:, numeric].sum(axis=1), 1)
    labels = (text[beside].sum(axis=0) > 2) & numeric
    for row in (row for row, numbers in zip(rows, number, strict=True) if not numbers.any()):
        labels |= [rank(cell, "track") is not None for cell in row]
    return labels if (numeric & ~labels).any() else np.zeros_like(labels)


def _numbers_its_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is 0, 1, 2, ..., as pandas heads columns, above decimals."""
    if len(rows) < 3:
        return False
    first = rows[0][1:] if not rows[0][0] else rows[0]
    counting = len(first) > 1 and first == [str(i) for i in range(len(first))]
    return counting and not any(cell.isdecimal() for row in rows[1:3] for cell in row[-1:])


def tidy(body: pd.DataFrame, header: list[list[str]], comments: Sequence[int] = ()) -> Table:
    """A table without comments' lines, repeated headers, totals and empty columns at its edge."""
    filled = np.array([body[column].notna().to_numpy() for column in body], bool).T
    if not filled.any():
        raise InputError(_NO_ROWS)
    named = max((i + 1 for row in header for i, cell in enumerate(row) if cell), default=0)
    width = max(np.flatnonzero(filled.any(axis=0)).max(initial=0) + 1, min(named, body.shape[1]))
    body, filled, notes = body.iloc[:, :width], filled[:, :width], []
    if header and width == named + 1 and _names_rows(body[0]) and len(header[0]) == named:
        # R leaves the column of row names out of the header.
        header, named = [["", *row] for row in header], width
    header = [(row + [""] * width)[:width] for row in header]
    dropped = np.zeros(len(body), bool)
    for row in header:
        column = next((i for i, cell in enumerate(row) if cell and not cells.is_number(cell)), None)
        if column is not None:
            for place in np.flatnonzero(body[column].eq(row[column]).fillna(False)):
                dropped[place] |= cells.trimmed(body.iloc[place : place + 1].iloc[0]) == row
    again = dropped.copy()
    if width > 1:
        alone = filled[:, 0] & ~filled[:, 1:].any(axis=1)
        if alone.any():
            dropped[alone] |= [not cells.is_number(cell) for cell in cells.trimmed(body[0][alone])]
    for place in np.flatnonzero(filled.any(axis=1))[-6:]:
        opening = cells.spell(body.iat[place, filled[place].argmax()]).strip()
        if _SUMMARY.fullmatch(opening):
            earlier = body.iloc[:-6, filled[place].argmax()]
            dropped[place] |= not earlier.eq(opening).any()
    dropped |= body.index.isin(comments) if len(comments) else False
    if dropped.any():
        notes.append(
            f"Left out {dropped.sum():,} lines of comments, text or totals, "
            f"the first at line {body.index[dropped][0]}."
        )
    overlong = filled[:, named:].any(axis=1) & ~dropped
    if header and overlong.any():
        raise InputError(
            f"Line {body.index[overlong][0]} has more cells than the header's {named}. If numbers "
            "have decimal commas, save the file with semicolons between its cells."
        )
    if not (filled.any(axis=1) & ~dropped).any():
        raise InputError(_NO_ROWS)
    if not dropped.any():
        return Table(body, header)
    table = Table(body[~dropped], header, notes=notes)
    table.headers_again, table.remarks = body.index[again], body.index[dropped & ~again]
    return table


def _names_rows(column: pd.Series) -> bool:
    return cells.trimmed(column.iloc[:3]) == ["1", "2", "3"] and column.is_unique


def decimal_mark(source: Table | list[str], delimiter: str) -> str:
    """The table's decimal mark, from the cells that leave no doubt."""
    if isinstance(source, Table):
        body = source.body.iloc[:, :: source.body.shape[1] // 50 + 1]
        places = range(0, len(body), max(len(body) // 8, 50))
        pieces = (body.iloc[place : place + 50].to_numpy(object).ravel() for place in places)
        source = [cell.strip() for piece in pieces for cell in piece if isinstance(cell, str)]
    sure, doubtful = cells.decimal_marks(source)
    if doubtful and len(sure) != 1 and delimiter != ";":
        raise InputError(
            f"The comma in {doubtful!r} may mark decimals or thousands; "
            "give --decimal , or --decimal ."
        )
    return "," if "," in sure or (doubtful and not sure) else "."
