"""Text in which a heading opens each track: MTrackJ's own files, and QuB's lists of dwells."""

import re

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table


def read_mtrackj(content: bytes, name: str, request: Request) -> Table | None:
    """A point has its number, x, y, z, frame and channel. Tracks are numbered in each cluster."""
    if not re.match(rb"\s*MTrackJ \S+ Data File", content[:100]):
        return None
    require_memory(12 * len(content))
    under, rows = {"Cluster": 1.0, "Track": 1.0}, []
    for line, (word, *cells) in _lines(content):
        if word in under:
            under[word] = _numbers(cells[:1], 1, line)[0]
        elif word == "Point":
            rows.append([*under.values(), *_numbers(cells, 6, line)[1:5]])
    names = "cluster", "track", "x", "y", "z", "frame"
    columns = dict(zip(names, np.reshape(rows, (-1, 6)).T, strict=True))
    table = Table.from_columns(columns, units={"length": "px"})
    track = [0, 1] if np.ptp(columns["cluster"]) else [1]
    return table.declare("MTrackJ's file", track=track, time=[], frame=[5], coords=[2, 3, 4])


def read_dwells(content: bytes, name: str, request: Request) -> Table | None:
    """Below each segment's heading, a line has a class and its duration in ms."""
    if not re.match(rb"\s*Segment: *\d+\s+Dwells:", content[:100]):
        return None
    require_memory(24 * len(content))
    segment, rows = 0, []
    for line, cells in _lines(content):
        if cells[0].startswith("Segment:"):
            segment += 1
        else:
            rows.append([segment, *_numbers(cells, 2, line)])
    names = "segment", "state", "dwell (ms)"
    table = Table.from_columns(dict(zip(names, np.reshape(rows, (-1, 3)).T, strict=True)))
    return table.declare("QuB's list of dwells", track=[0], time=[], frame=[], state=[1], dwell=[2])


def _lines(content: bytes) -> list[tuple[int, list[str]]]:
    rows = (line.split() for line in content.decode().split("\n"))
    return [(number, row) for number, row in enumerate(rows, 1) if row]


def _numbers(cells: list[str], count: int, line: int) -> list[float]:
    try:
        if len(cells) == count:
            return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        pass
    raise InputError(f"Line {line} should hold {count} numbers; correct it.")
