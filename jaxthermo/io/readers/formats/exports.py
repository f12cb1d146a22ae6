"""Tables that programs export, known by their headers in whatever container they were saved."""

import re

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data.units import seconds_in
from jaxthermo.io.readers.formats import cellprofiler, deeplabcut, sleap
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import calibration


def recognised(table: Table, request: Request) -> Table:
    """The table with the roles that its program gives to the columns, if it is a known one."""
    readers = (deeplabcut.read, _trackmate, _imaris, _mtrackj, _btrack, _movebank, _clampfit)
    for reader in (*readers, _pylake, cellprofiler.read, sleap.read_table) if table.header else ():
        if (found := reader(table, request)) is not None:
            return found
    table.notes.insert(
        0, "Read a plain table, and guessed its columns from their names and values."
    )
    return table


def _has(table: Table, *patterns: str) -> bool:
    return all(map(table.matching, patterns))


def _trackmate(table: Table, request: Request) -> Table | None:
    """The table of spots. ID numbers the spots, and an image with no calibration has dt = 1."""
    if not _has(table, "trackid", "positionx", "positiony", "positiont"):
        return None
    table.calibrated = False
    return table.declare(
        "TrackMate's table of spots",
        track=table.first("trackid"),
        time=table.first("positiont"),
        frame=table.first("frame"),
        coords=table.first("positionx", "positiony", "positionz"),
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
        track=table.first("trackid", "parent")[:1],
        time=timed[:1] or counted[:1],
        frame=counted[:1] if timed else [],
        coords=table.first("positionx", "positiony", "positionz"),
    )


def _mtrackj(table: Table, request: Request) -> Table | None:
    """Tracks are numbered within each cluster, and points within each track."""
    if not _has(table, "tid", "pid", "x", "y", "t"):
        return None
    clusters = [column for column in table.first("cid") if len(table.labels(column)[1]) > 1]
    table.calibrated = False
    return table.declare(
        "MTrackJ's table of points",
        track=clusters + table.first("tid"),
        time=table.first("t"),
        coords=table.first("x", "y", "z"),
    )


def _btrack(table: Table, request: Request) -> Table | None:
    """A parent is a cell's mother, t a frame, and a dummy a prediction in place of a detection."""
    if not _has(table, "id", "t", "x", "y", "parent", "root"):
        return None
    return table.declare(
        "btrack's table of tracks",
        track=table.first("id"),
        time=table.first("t"),
        dummy=table.first("dummy"),
        coords=table.first("x", "y", "z"),
    )


def _movebank(table: Table, request: Request) -> Table | None:
    """A fix that is not visible was marked as an outlier."""
    if not _has(table, "timestamp", "locationlong", "locationlat"):
        return None
    axes = table.first("locationlong", "locationlat")
    for column in table.first("visible"):
        codes, names = table.labels(column)
        hidden = np.array([name.casefold() == "false" for name in [*names, ""]])[codes]
        table.body[axes] = table.body[axes].mask(np.c_[hidden, hidden])
        table.notes += [f"{hidden.sum():,} fixes marked as outliers are gaps."] * int(hidden.any())
    animals = table.first("individuallocalidentifier", "taglocalidentifier")[:1]
    clock = table.first("timestamp")
    return table.declare("Movebank's export", track=animals, time=clock, frame=[], coords=axes)


def _clampfit(table: Table, request: Request) -> Table | None:
    """Results of a search for events. State says whether an event was accepted."""
    if not _has(table, "trace", "search", "state"):
        return None
    (flag,) = table.matching("state")[:1]
    codes, flags = table.labels(flag)
    if not all(re.fullmatch("[A-Z ]+", name) for name in flags):
        return None
    levels = [i for i in table.first("level", "category") if len(table.labels(i)[1]) > 1]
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
        track=table.first("trackindex"),
        time=[times],
        frame=[column for column in lines[:1] if not np.nansum(table.numbers(column) % 1)],
        coords=table.first("position"),
    )
