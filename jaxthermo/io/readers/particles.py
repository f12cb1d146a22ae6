"""What interacting particles have beside their positions: kinds, headings and a box."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed


class Companions(NamedTuple):
    """Columns that travel with the points: the index into any `kinds`, and then the heading."""

    values: Float[np.ndarray, "rows columns"]
    kinds: list[str]


def companions(table: Table, request: Request) -> Companions:
    """They are set aside, so that no guess takes them for coordinates or tracks."""
    named = [] if request.kind is None else [table.find(request.kind)]
    if len(kind := named or table.matching("kind|type|species")) > 1:
        names = listed(table.names[column] for column in kind)
        raise InputError(f"Each of {names} could be the kind of particle; name one with --kind.")
    heading = [*map(table.find, request.heading)] or table.matching("heading")[:1]
    columns = [table.numbers(column) for column in heading]
    kinds: list[str] = []
    if len(heading) == 1 and _in_degrees(columns[0], table.unit(heading[0])):
        columns = [np.radians(columns[0])]
        table.notes.append(f"{table.names[heading[0]]} was taken to be in degrees.")
    if kind:
        codes, kinds = table.labels(kind[0])
        columns.insert(0, np.where(codes < 0, np.nan, codes))
    for role, own in (("kind", kind), ("heading", heading)):
        table.notes += [f"Took {listed(table.names[c] for c in own)} as the {role}."] * bool(own)
        for column in own:
            table.set_aside(column)
    return Companions(np.reshape(columns, (len(columns), len(table.body))).T, kinds)


def with_companions(data: Trajectories, kinds: list[str]) -> Trajectories:
    """They were sorted with the points, in the place of velocities."""
    if (values := data.velocities) is None:
        return data
    names = None
    if kinds:
        codes, values = values[:, 0].astype(int), values[:, 1:]
        own = codes[data.offsets[:-1]]
        if (changes := codes != own[(tracks := data._track_of_rows())]).any():
            raise InputError(
                f"Track {data.ids[tracks[changes.argmax()]]} changes its kind. Split it where it "
                "does, or name another column with --kind."
            )
        names = tuple(kinds[code] for code in own)
    headings = None if not values.size else values[:, 0] if values.shape[1] == 1 else values
    return replace(data, velocities=None, kinds=names, headings=headings)


def in_its_box(data: Trajectories, sides: Mapping[str, float]) -> Trajectories:
    if not (box := [sides.get(name) for name in data.coordinates]) or not any(box):
        return data
    note = f"The box is periodic, with sides {' × '.join(f'{s:g}' if s else 'open' for s in box)}."
    return replace(data, box=tuple(box), notes=(*data.notes[:-1], note, data.notes[-1]))


def _in_degrees(angles: Float[np.ndarray, " rows"], unit: str) -> bool:
    """Radians, however far they wind, hardly ever just fill a turn of 360."""
    low, high = np.nanmin(angles, initial=np.inf), np.nanmax(angles, initial=-np.inf)
    fills = high - low > 340 and (-180 <= low <= high <= 180 or 0 <= low <= high <= 360)
    return unit.casefold() in ("deg", "degree", "degrees", "°") or (not unit and fills)
