"""Tables that programs export, known by their headers in whatever container they were saved."""

import re

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers.formats import deeplabcut, sleap
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import calibration, plain_name, seconds_in


def recognised(table: Table, request: Request) -> Table:
    """The table with the roles that its program gives to the columns, if it is a known one."""
    readers = (deeplabcut.read, _trackmate, _imaris, _mtrackj, _btrack, _cellprofiler, _clampfit)
    for reader in (*readers, _pylake, sleap.read_table) if table.header else ():
        if (found := reader(table, request)) is not None:
            return found
    table.notes.insert(
        0, "Read a plain table, and guessed its columns from their names and values."
    )
    return table


def _has(table: Table, *patterns: str) -> bool:
    return all(map(table.matching, patterns))


def _first(table: Table, *patterns: str) -> list[int]:
    """The first column, with anything in it, that matches each pattern."""
    found = ([i for i in table.matching(pattern) if table.sample(i)] for pattern in patterns)
    return [columns[0] for columns in found if columns]


def _trackmate(table: Table, request: Request) -> Table | None:
    """The table of spots. ID numbers the spots, and an image with no calibration has dt = 1."""
    if not _has(table, "trackid", "positionx", "positiony", "positiont"):
        return None
    table.calibrated = False
    return table.declare(
        "TrackMate's table of spots",
        track=_first(table, "trackid"),
        time=_first(table, "positiont"),
        frame=_first(table, "frame"),
        coords=_first(table, "positionx", "positiony", "positionz"),
    )


def _imaris(table: Table, request: Request) -> Table | None:
    """Statistics of positions. Time is an index; older versions call the track Parent."""
    if not _has(table, "positionx", "positiony", "unit", "category|collection", "trackid|parent"):
        return None
    clocks = table.matching("time|birth")
    timed = [column for column in clocks if seconds_in(table.unit(column))]
    counted = [i for i in table.matching("timeindex") + table.matching("time") if i not in timed]
    return table.declare(
        "Imaris's table of positions",
        track=_first(table, "trackid", "parent")[:1],
        time=timed[:1] or counted[:1],
        frame=counted[:1] if timed else [],
        coords=_first(table, "positionx", "positiony", "positionz"),
    )


def _mtrackj(table: Table, request: Request) -> Table | None:
    """Tracks are numbered within each cluster, and points within each track."""
    if not _has(table, "tid", "pid", "x", "y", "t"):
        return None
    clusters = [column for column in _first(table, "cid") if len(table.labels(column)[1]) > 1]
    table.calibrated = False
    return table.declare(
        "MTrackJ's table of points",
        track=clusters + _first(table, "tid"),
        time=_first(table, "t"),
        coords=_first(table, "x", "y", "z"),
    )


def _btrack(table: Table, request: Request) -> Table | None:
    """A parent is a cell's mother, t a frame, and a dummy a prediction in place of a detection."""
    if not _has(table, "id", "t", "x", "y", "parent", "root"):
        return None
    return table.declare(
        "btrack's table of tracks",
        track=_first(table, "id"),
        time=_first(table, "t"),
        dummy=_first(table, "dummy"),
        coords=_first(table, "x", "y", "z"),
    )


def _cellprofiler(table: Table, request: Request) -> Table | None:
    """TrackObjects' columns end in its search radius, and may open with the objects' name."""
    labels = _first(table, r".*trackobjectslabel\d*")
    if not labels:
        return None
    names = (re.match("(.*)trackobjectslabel", plain_name(a)) for a in table.aliases(labels[0]))
    own = [found[1] for found in names if found][-1]
    for kind in ("location", "areashape"):
        if axes := _first(table, *(f"{own}{kind}center{axis}" for axis in "xyz")):
            break
    frames = _first(table, "imagenumber")
    ages = _first(table, rf"{own}trackobjectslifetime\d*")
    if frames and ages and not request.track:
        # Labels start again in each movie, while the images are numbered on.
        order = np.lexsort((table.numbers(frames[0]), codes := table.labels(labels[0])[0]))
        opens = np.r_[True, np.diff(codes[order]) != 0]
        births = np.cumsum(~opens & (np.diff(table.numbers(ages[0])[order], prepend=0) < 0))
        lives = np.empty(len(order), int)
        lives[order] = births - births[opens][np.cumsum(opens) - 1] + 1
        if (lives[codes >= 0] > 1).any():
            labels.insert(0, table.add("use of the label", lives))
    table.declare("CellProfiler's table of tracked objects", track=labels, coords=axes)
    table.known |= {"frame": frames} if frames else {}
    return table


def _clampfit(table: Table, request: Request) -> Table | None:
    """Results of a search for events. State says whether an event was accepted."""
    if not _has(table, "trace", "search", "state"):
        return None
    (flag,) = table.matching("state")[:1]
    codes, flags = table.labels(flag)
    if not all(re.fullmatch("[A-Z ]+", name) for name in flags):
        return None
    levels = [i for i in _first(table, "level", "category") if len(table.labels(i)[1]) > 1]
    if request.jumps and not (levels or request.coords):
        raise InputError(
            "In Clampfit's list State says whether an event was accepted, and no Level varies; "
            "say which column holds the level with --coords."
        )
    refused = np.array([bool({*name} & {"R", "S"}) for name in [*flags, ""]])[codes]
    if refused.any() and levels and not request.coords:
        table.body[levels[0]] = table.body[levels[0]].mask(refused)
        table.notes.append(f"{refused.sum():,} rejected or suppressed events are gaps.")
    return table.declare("Clampfit's list of events", state=levels[:1])


def _pylake(table: Table, request: Request) -> Table | None:
    """Tracks in a kymograph, with each time and position in pixels and then calibrated."""
    if not _has(table, "trackindex", "time", "coordinate", "position"):
        return None
    *lines, times = sorted(table.matching("time"), key=lambda i: calibration(table.unit(i)))
    table.calibrated = True
    return table.declare(
        "Pylake's tracks in a kymograph",
        track=_first(table, "trackindex"),
        time=[times],
        frame=[column for column in lines[:1] if not np.nansum(table.numbers(column) % 1)],
        coords=_first(table, "position"),
    )
