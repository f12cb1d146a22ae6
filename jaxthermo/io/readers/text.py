"""A plain table of text, in any dialect."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers import cells, delimited, sideways
from jaxthermo.io.readers.arrays import Dense
from jaxthermo.io.readers.decoding import Text
from jaxthermo.io.readers.delimited import SINGLE, SPACES, split
from jaxthermo.io.readers.headers import TOP_ROWS, decimal_mark, find_heading, tidy
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, require_narrow
from jaxthermo.io.readers.vocabulary import rank

# A spreadsheet's error code opens no comment.
_MARK = r"[ \t]*(?:#(?!N/A|NV|NUM!|DIV/|VALUE!|REF!)|%|//|@)+[ \t]*"
_MARKED, _MARKED_LINE = re.compile(_MARK), re.compile(f"\n({_MARK}.*)".encode())
# Very long lines are judged by their beginnings.
_TOP_BYTES, _LONGEST = 2**19, 20_000
_GUESS = "The text is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding."


@dataclass
class _Comments:
    """Tells comments from rows whose first cell, a name, opens with the same sign."""

    delimiter: str
    width: int = 0
    numeric: list[int] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def learn(self, rows: list[list[str]], header: list[list[str]]) -> None:
        """Rows can open with a name only if the first column holds names."""
        rows = [row for row in rows if any(row)]
        self.width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        rows = [row for row in rows if len(row) == self.width]
        shares = np.mean([[cells.is_number(c) for c in row] for row in rows] or [[True]], axis=0)
        named = any(rank(row[0], role) is not None for row in header for role in ("track", "state"))
        if named or shares[0] < 0.5:
            self.numeric = [int(i) for i in np.flatnonzero(shares > 0.5) if i]

    def is_comment(self, line: str) -> bool:
        """Whether a line is marked, and does not fit the table."""
        if not _MARKED.match(line):
            return False
        row = split(line, self.delimiter) if self.numeric else []
        if len(row) != self.width or (self.delimiter == SPACES and _MARKED.fullmatch(row[0])):
            return True
        given = [row[i] for i in self.numeric if row[i].casefold() not in cells.MISSING]
        return not (given and all(map(cells.is_number, given)))

    def removed(self, blocks: Iterator[bytes], line: int) -> Iterator[bytes]:
        """The blocks, with each comment's line left empty and noted."""
        for block in blocks:
            if any(mark in block for mark in (b"#", b"%", b"/", b"@")):
                kept, at, number = [], 0, line
                for found in _MARKED_LINE.finditer(b"\n" + block):
                    if self.is_comment(found[1].decode()):
                        kept.append(block[at : found.start()])
                        at, number = found.end() - 1, number + kept[-1].count(b"\n")
                        self.lines.append(number)
                block = b"".join([*kept, block[at:]])
            line += delimited.lines_in(block)
            yield block


def read_text(text: Text, request: Request) -> Table | Dense:
    """The table in a text file, or its rows as paths."""
    content = text.content
    whole = _top(content)
    lines = [line if len(line) < _LONGEST else _cut(line) for line in whole]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0])
    lines[0] = "" if declared else lines[0]
    unmarked = [line for line in lines if line.strip() and not _MARKED.match(line)]
    # Where all but a header is marked, the marks may belong to the names of tracks.
    bare = len(unmarked) < 3 and not any(re.match(r"\s*[-+.\d]", line) for line in unmarked)
    telling = [line for line in lines if line.strip()] if bare else unmarked
    delimiter = declared[1] if declared else _delimiter(telling, request)
    count = delimited.lines_in(content) + 1
    sample = [split(line, delimiter) for line in telling]
    comments = _Comments(delimiter)
    comments.learn(sample[len(sample) // 2 :], sample[:5])
    rows = [[] if comments.is_comment(line) else split(line, delimiter) for line in lines]
    longest = max(len(split(line, delimiter)) for line in whole[-3:])
    if sideways.has_paths_in_rows(rows, (count, longest), request):
        every = (line.decode().rstrip("\n") for line in io.BytesIO(content))
        grid = ([] if comments.is_comment(line) else split(line, delimiter) for line in every)
        mark = request.decimal or decimal_mark([c for row in rows for c in row[:200]], delimiter)
        return sideways.from_rows(grid, mark, request)
    widest = max((line for line, row in zip(whole, rows, strict=True) if row), key=len, default="")
    require_narrow(split(widest, delimiter), rows[:12], request)
    heads, start = find_heading(rows)
    header = [split(whole[index], delimiter) for index in heads]
    widths = (len(split(whole[i], delimiter)) for i in range(start, len(rows)) if rows[i])
    width = max(widths, default=1)
    if not header:
        # NumPy and gnuplot write the header as the last comment.
        remarks = [_MARKED.sub("", line, 1) for line in whole[:start] if _MARKED.match(line)]
        header = [row for line in remarks[-1:] if len(row := split(line, delimiter)) == width]
    width = max([width, *map(len, header)])
    at = sum(len(line.encode()) + 1 for line in whole[:start])
    delimited.require_room(len(content), count, width)
    body = delimited.cells_of(
        comments.removed(delimited.blocks(content, at), start + 1),
        delimiter,
        width,
        start + 1,
        lambda size: request.advance(0.6 * size / len(content)),
    )
    table = tidy(body, header, comments.lines)
    table.blank = _blank(table, content, at)
    if delimiter == SPACES:
        _require_full_rows(table)
    table.decimal = request.decimal or decimal_mark(table, delimiter)
    if text.guessed:
        # In a header a wrong guess spoils only a unit; in the body it may spoil names.
        (table.notes if content[at:].isascii() else table.warnings).append(_GUESS)
    table.notes += ["Commas are read as decimal marks."] * (table.decimal == ",")
    return table


def _top(content: bytes) -> list[str]:
    lines, size = [], 0
    for line in io.BytesIO(content):
        lines.append(line.decode().rstrip("\n"))
        size += len(line)
        if len(lines) >= TOP_ROWS and not _MARKED.match(lines[-TOP_ROWS // 2]):
            break
        if (size > _TOP_BYTES and len(lines) >= 12) or len(lines) > 25 * TOP_ROWS:
            break
    return lines or [""]


def _cut(line: str) -> str:
    """The beginning of a long line, up to the end of a cell."""
    head, tail = line[: _LONGEST - 100], line[_LONGEST - 100 : _LONGEST]
    return head + re.sub(r"[\t;|, ]+[^\t;|, ]{0,99}$", "", tail)


def _delimiter(lines: list[str], request: Request) -> str:
    late = lines[len(lines) // 2 :][:100]

    def quality(delimiter: str) -> float | None:
        """The share of cells that are numbers, if nearly all lines split."""
        rows = [split(line, delimiter) for line in late]
        if not rows or sum(len(row) > 1 for row in rows) < 0.7 * len(rows):
            return None
        filled = [cell for row in rows for cell in row[:100] if cell]
        plain = [cells.is_number(cell) and (" " not in cell or ":" in cell) for cell in filled]
        return sum(plain) / max(len(filled), 1)

    for delimiter in "\t;|":
        widths = Counter(len(split(line, delimiter)) for line in late)
        aligned = delimiter == "\t" and len(widths) > 1 and any("\t\t" in line for line in late)
        if quality(delimiter) is not None and not aligned:
            return delimiter
    commas, spaces = quality(","), quality(SPACES)
    # Spaces within names and dates would outvote the commas that they follow.
    listing = all(", " in line for line in late)
    if spaces and (commas is None or (spaces > commas and not listing)):
        return SPACES
    if commas is None or (
        all(re.fullmatch(r"\s*-?\d+,\d+([eE][-+]?\d+)?\s*", line) for line in late)
        and _one_column(lines, request)
    ):
        return SINGLE
    return ","


def _one_column(lines: list[str], request: Request) -> bool:
    """Whether lines such as 1,5 are one number each, as opposed to two whole ones."""
    heads = [line for line in lines[:20] if re.search(r"[^\W\deE]", line)]
    if request.decimal or heads:
        return request.decimal == "," if request.decimal else "," not in heads[-1]
    firsts = [float(line.split(",")[0]) for line in lines if re.match(r"\s*-?\d+,", line)]
    if request.jumps or (np.diff(firsts) > 0).all():
        return False
    raise InputError(
        f"{lines[-1].strip()!r} may be one number or two; "
        "give --decimal , for one or --decimal . for two."
    )


def _blank(table: Table, content: bytes, at: int) -> np.ndarray:
    """The lines that are wholly blank, as opposed to rows of empty cells."""
    if table.filled(0).all():
        return table.blank
    found, line, seen = [], content.count(b"\n", 0, at) + 1, at
    for blank in re.compile(rb"\n *(?=\n|\Z)").finditer(content, max(at - 1, 0)):
        line, seen = line + content.count(b"\n", seen, blank.start() + 1), blank.start() + 1
        found.append(line)
    return np.array(found, int)


def _require_full_rows(table: Table) -> None:
    """Between spaces an empty cell cannot be seen, so the later cells would shift in silence."""
    counts = sum(table.filled(column).astype(np.int32) for column in table.body)
    short = np.flatnonzero((counts > 0) & (counts < np.max(counts, initial=0)))
    if len(short):
        raise InputError(
            f"Line {table.body.index[short[0]]} has {np.take(counts, short[0])} cells where others "
            f"have {np.max(counts)}; write NaN for a missing value, or delete a line that was cut "
            "off."
        )
