"""CellProfiler's tables. TrackObjects' columns end in its radius, and may open with a name."""

import re

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.io.readers.formats import lineages
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import plain_name


def read(table: Table, request: Request) -> Table | None:
    """Tracks follow the links to parents, since daughters and later movies use a label again."""
    marks = table.first(r".*trackobjectslabel\d*", r".*trackobjectsparentobjectnumber\d*")
    if not marks:
        return None
    names = (re.match("(.*)trackobjects", plain_name(a)) for a in table.aliases(marks[0]))
    own = [found[1] for found in names if found][-1]
    for kind in ("location", "areashape"):
        if axes := table.first(*(f"{own}{kind}center{axis}" for axis in "xyz")):
            break
    if not (axes or request.coords):
        raise InputError(
            "CellProfiler's table lacks the objects' centres; export Location_Center_X and "
            "Location_Center_Y too."
        )
    frames = table.first("imagenumber", "(image)?groupind(ex)?")[:1]
    labels = table.first(rf"{own}trackobjectslabel\d*")
    if frames and not request.track:
        labels = _linked(table, own, frames[0], labels) or _reused(table, own, frames[0], labels)
    if not (labels or request.track):
        raise InputError(
            "CellProfiler's table has no labels, and its parents need ImageNumber and "
            "ObjectNumber beside them; export those too."
        )
    table.declare("CellProfiler's table of tracked objects", track=labels, coords=axes)
    table.known |= {"frame": frames} if frames else {}
    return table


def _linked(table: Table, own: str, frame: int, labels: list[int]) -> list[int]:
    parents = table.first(rf"{own}trackobjectsparentobjectnumber\d*")
    numbers = table.first(f"{own}numberobjectnumber", f"({own})?objectnumber")
    if not (parents and numbers):
        return []
    images, before = table.numbers(frame), table.first(rf"{own}trackobjectsparentimagenumber\d*")
    counted_on = frame in table.matching("imagenumber")
    movies = [] if counted_on else [*map(table.numbers, table.first("(image)?groupnumber"))]
    earlier = table.numbers(before[0]) if before and counted_on else images - 1
    spots = pd.MultiIndex.from_arrays([*movies, images, table.numbers(numbers[0])])
    wanted = pd.MultiIndex.from_arrays([*movies, earlier, table.numbers(parents[0])])
    firsts = np.flatnonzero(~spots.duplicated())
    found = spots[firsts].get_indexer(wanted[firsts])
    links = np.c_[firsts[found], firsts][found >= 0]
    # A row that was saved twice belongs with its twin.
    branches = lineages.branches(links, len(spots))[firsts[spots[firsts].get_indexer(spots)]]
    codes, names = table.labels(labels[0]) if labels else (pd.factorize(branches)[0], [])
    owners = np.array([*names, ""])[codes] if labels else codes + 1
    tracks = lineages.named(branches, owners)
    tracks[(codes < 0) | np.isnan(images)] = np.nan
    table.notes += [lineages.CUT] * (len(np.unique(links[:, 0])) < len(links))
    table.known["source"] = [*labels, *parents, *before, numbers[0]]
    return [table.add("lineage", tracks)]


def _reused(table: Table, own: str, frame: int, labels: list[int]) -> list[int]:
    """Labels start again in each movie, while the images are numbered on. So does the age."""
    if not (labels and (ages := table.first(rf"{own}trackobjectslifetime\d*"))):
        return labels
    order = np.lexsort((table.numbers(frame), codes := table.labels(labels[0])[0]))
    opens = np.r_[True, np.diff(codes[order]) != 0]
    births = np.cumsum(~opens & (np.diff(table.numbers(ages[0])[order], prepend=0) < 0))
    lives = np.empty(len(order), int)
    lives[order] = births - births[opens][np.cumsum(opens) - 1] + 1
    reused = (lives[codes >= 0] > 1).any()
    return [table.add("use of the label", lives), *labels] if reused else labels
