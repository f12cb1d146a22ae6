"""Find where a grid of cells has its titles, its header and its data."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxthermo._errors import InputError
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import role_of

TOP_ROWS = 400
_LABEL_ROLES = ("state", "track")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average|median|min|max|s\.?d\.?|std", re.I)


def find_heading(rows: list[list[str]]) -> tuple[list[list[str]], int]:
    """The header's rows, and the index of the first row of data.

    A header has text over the columns that hold numbers; whatever precedes it is a title.
    """
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError("The file holds no data.")
    width = max(len(rows[index]) for index in filled)
    padded = [rows[index] + [""] * (width - len(rows[index])) for index in filled]
    number = np.array([[cells.is_number(cell) for cell in row] for row in padded])
    text = ~number & np.array([[c.casefold() not in cells.MISSING for c in row] for row in padded])
    late = slice(len(filled) // 2, None)
    numeric = number[late].sum(axis=0) > text[late].sum(axis=0)
    used = (number | text)[late].any(axis=0)
    if not numeric.any():
        # Only labels: the header is the last row near the top that names a role.
        named = (i for i in filled[:20] if any(role_of(c) in _LABEL_ROLES for c in rows[i]))
        return next((([rows[i]], i + 1) for i in named), ([], filled[0]))
    numbers, words = number[:, numeric].sum(axis=1), text[:, numeric].sum(axis=1)
    cover = (number | text)[:, used].mean(axis=1)
    clean = (numbers > 0) & (words == 0) & (cover > np.median(cover[late]) / 2)
    settled = next((i for i in range(len(clean)) if clean[i : i + 3].all()), len(clean))
    # A row that shares a label with the data is data, whatever is wrong with its numbers.
    labelled = np.flatnonzero(~numeric)
    labels = {(c, padded[i][c]) for i in np.flatnonzero(clean) for c in labelled if text[i, c]}
    numbers = numbers + [any((c, row[c]) in labels for c in labelled) for row in padded]
    heads = [
        i
        for i in range(settled)
        if cover[i] > 0.5 and words[i] and (words[i] > numbers[i] or any(map(role_of, padded[i])))
    ]
    if _numbers_its_columns(padded[settled:]):
        heads.append(settled)
    if not heads:
        data = (i for i in range(len(clean)) if clean[i] or numbers[i] > max(words[i], 1))
        return [], filled[next(data, 0)]
    first = last = heads[-1]
    while first - 1 in heads or (first - 2 in heads and not numbers[first - 1]):
        first -= 1
    while last + 1 < len(clean) and not numbers[last + 1] and words[last + 1]:
        last += 1
    return [rows[index] for index in filled[first : last + 1]], filled[last] + 1


def _numbers_its_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is 0, 1, 2, ..., as pandas heads columns, above decimals."""
    if len(rows) < 3:
        return False
    first = rows[0][1:] if not rows[0][0] else rows[0]
    counting = len(first) > 1 and first == [str(i) for i in range(len(first))]
    return counting and not any(cell.isdecimal() for row in rows[1:3] for cell in row[-1:])


def tidy(body: pd.DataFrame, header: list[list[str]], blank: Int[np.ndarray, " blanks"]) -> Table:
    """A table without repeated headers, remarks, totals and empty columns at its edge."""
    if body.empty:
        raise InputError("The file has no rows of data below its header.")
    filled = np.column_stack([body[column].notna().to_numpy() for column in body])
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
                dropped[place] |= cells.trimmed(body.iloc[place]) == row
    if width > 1:
        for place in np.flatnonzero(filled[:, 0] & ~filled[:, 1:].any(axis=1)):
            dropped[place] |= not cells.is_number(cells.spell(body.iat[place, 0]).strip())
    for place in np.flatnonzero(filled.any(axis=1))[-6:]:
        opening = cells.spell(body.iat[place, filled[place].argmax()]).strip()
        if _SUMMARY.fullmatch(opening):
            dropped[place] |= body.iloc[:-6].ne(opening).all(axis=None)
    if dropped.any():
        notes.append(
            f"Left out {dropped.sum():,} lines of text or totals, "
            f"the first at line {body.index[dropped][0]}."
        )
    overlong = filled[:, named:].any(axis=1) & ~dropped
    if header and overlong.any():
        raise InputError(
            f"Line {body.index[overlong][0]} has more cells than the header's {named}. If numbers "
            "have decimal commas, save the file with semicolons between its cells."
        )
    return Table(body[~dropped], header, blank=blank, notes=notes)


def _names_rows(column: pd.Series) -> bool:
    return cells.trimmed(column.iloc[:3]) == ["1", "2", "3"] and column.is_unique


def decimal_mark(body: pd.DataFrame, delimiter: str) -> str:
    """The table's decimal mark, from the cells that leave no doubt."""
    sample = body.iloc[:: len(body) * body.shape[1] // 20_000 + 1].to_numpy(object).ravel()
    sure, doubtful = cells.decimal_marks(cell.strip() for cell in sample if isinstance(cell, str))
    if doubtful and len(sure) != 1 and delimiter != ";":
        raise InputError(
            f"The comma in {doubtful!r} may mark decimals or thousands; "
            "give --decimal , or --decimal ."
        )
    return "," if "," in sure or (doubtful and not sure) else "."
