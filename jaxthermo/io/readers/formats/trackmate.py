"""TrackMate's XML: a whole session, or the tracks that it exports."""

import re
from collections import defaultdict
from xml.parsers import expat

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.io.readers.delimited import blocks
from jaxthermo.io.readers.formats import lineages
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table

# The attributes that are kept of each element, with their usual values if they may be absent.
_KEPT: dict[str, dict[str, str | None]] = {
    "Spot": dict.fromkeys(["ID", "FRAME", "POSITION_X", "POSITION_Y"])
    | {"POSITION_Z": "0", "POSITION_T": "nan", "VISIBILITY": "1"},
    "Edge": {"SPOT_SOURCE_ID": None, "SPOT_TARGET_ID": None},
    "Track": {"TRACK_ID": None},
    "TrackID": {"TRACK_ID": None},
    "detection": {"t": None, "x": None, "y": None, "z": "0"},
}
_OWNERS = {"Edge": "Track", "detection": "particle"}


def read(content: bytes, name: str, request: Request) -> Table | None:
    """Any other XML is refused, since it is no table either."""
    if not re.match(rb"\s*<(\?xml|!--|!DOCTYPE|TrackMate|Tracks|root)", content[:200]):
        return None
    require_memory(len(content))
    found, settings = _elements(content, request)
    if "TrackMate" in settings:
        return _session(found, settings)
    if "detection" not in found:
        raise InputError("This XML is neither TrackMate's session nor its export of tracks.")
    about = settings.get("Tracks", {})
    frames, *axes, owners = found["detection"].T
    columns = {"particle": owners, "frame": frames} | dict(zip("xyz", axes, strict=True))
    units = {"time": about.get("timeUnits", ""), "length": about.get("spaceUnits", "")}
    table = Table.from_columns(columns, units=units)
    table.dt = step if (step := float(about.get("frameInterval", 0))) not in (0, 1) else None
    return table.declare("TrackMate's exported tracks", track=[0], frame=[1], coords=[2, 3, 4])


def _elements(
    content: bytes, request: Request
) -> tuple[dict[str, np.ndarray], dict[str, dict[str, str]]]:
    """A row of numbers for each element in `_KEPT`, and the first attributes of any other."""
    values: dict[str, list[float]] = defaultdict(list)
    settings: dict[str, dict[str, str]] = {}
    counts: dict[str, int] = defaultdict(int)

    def start(tag: str, attributes: dict[str, str]) -> None:
        counts[tag] += 1
        if tag not in _KEPT:
            settings.setdefault(tag, attributes)
            return
        for name, usual in _KEPT[tag].items():
            if (text := attributes.get(name, usual)) is None:
                raise InputError(f"The {tag} in line {parser.CurrentLineNumber} has no {name}.")
            values[tag].append(float(text))
        values[tag] += [counts[_OWNERS[tag]] - 1] if tag in _OWNERS else []

    def refuse(*declaration: object) -> None:
        raise InputError("This XML declares entities, which TrackMate's never does.")

    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse
    for block in blocks(content.lstrip()):
        parser.Parse(block)
        request.advance(0.6 * len(block) / len(content))
    parser.Parse(b"", True)
    return {tag: np.reshape(found, (counts[tag], -1)) for tag, found in values.items()}, settings


def _session(found: dict[str, np.ndarray], settings: dict[str, dict[str, str]]) -> Table:
    """Only the tracks that passed TrackMate's filters, as in its own exports."""
    if not {"Spot", "Edge"} <= found.keys():
        raise InputError("The session has no tracks; run TrackMate's tracker, and save it again.")
    spots, edges, ids = found["Spot"], found["Edge"], found["Track"][:, 0].astype(int)
    passed = found.get("TrackID", np.empty(0)) if "FilteredTracks" in settings else ids
    shown = np.isin(ids, passed)
    edges = edges[shown[edges[:, 2].astype(int)]]
    if not len(edges):
        raise InputError("TrackMate's filters hide every track; loosen them, and save it again.")
    ends = pd.Index(spots[:, 0]).get_indexer(edges[:, :2].ravel()).reshape(-1, 2)
    if (ends < 0).any():
        raise InputError("A track links a spot that the session lacks; save it again.")
    # An edge may point either way in time.
    ends = np.take_along_axis(ends, np.argsort(spots[ends, 1], axis=1), axis=1)
    tracks = np.full(len(spots), -1)
    tracks[ends] = edges[:, 2:].astype(int)
    rows = np.flatnonzero((tracks >= 0) & (spots[:, 6] != 0))
    rows = rows[np.lexsort((spots[rows, 1], tracks[rows]))]
    branches = lineages.branches(ends, len(spots))[rows]
    columns = {"TRACK_ID": lineages.named(branches, ids[tracks[rows]].astype(str))}
    columns |= dict(zip(list(_KEPT["Spot"])[1:6], spots[rows, 1:6].T, strict=True))
    model = settings.get("Model", {})
    units = {"time": model.get("timeunits", ""), "length": model.get("spatialunits", "")}
    table = Table.from_columns(columns, units=units, calibrated=False)
    if not shown.all():
        table.notes.append(f"Left out {(~shown).sum():,} tracks that TrackMate's filters hide.")
    if len(np.unique(branches)) > len(np.unique(tracks[rows])):
        table.notes.append(lineages.CUT)
    return table.declare("TrackMate's session", track=[0], frame=[1], coords=[2, 3, 4], time=[5])
