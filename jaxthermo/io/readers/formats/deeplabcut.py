"""DeepLabCut's table: header rows of scorer, individuals if several, body parts and coords."""

import re

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers.formats.poses import pose_table
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import plain_name

_SOURCE = "DeepLabCut's poses"
_KINDS = ("x", "y", "z", "likelihood")


def read(table: Table, request: Request) -> Table | None:
    """The header's rows say what each column is, so a body part may have any name."""
    if len(table.header) < 2:
        return None
    *above, parts, axes = table.header
    axes = [name.casefold() for name in axes]
    # The names of the rows head the column of frames, which a table that was saved again may lack.
    clock = [i for i, name in enumerate(axes) if name in ("coord", "coords")][:1]
    columns = [i for i, name in enumerate(axes) if name in _KINDS]
    if not columns or not (clock or (above and {*axes} == {"x", "y", "likelihood"})):
        return None
    above = [row for row in above if not clock or plain_name(row[clock[0]]) != "scorer"]
    above = above if clock or len(above) > 1 or len({*above[0]}) > 1 else []
    animals = above[-1] if above else ["0"] * len(axes)
    places = {(animals[i], parts[i], axes[i]): i for i in columns}
    if len(places) < len(columns):
        raise InputError("The header names a body part twice; save each set of poses on its own.")
    wanted = {str(name).strip().casefold() for name in request.coords}
    own = {spelled.casefold() for _, p, a in places for spelled in (p, a, f"{p} {a}", f"{p}_{a}")}
    if not wanted <= own or len(request.named) > len(request.coords) or request.wide:
        # The user counts or names the file's own columns.
        table.header = table.header[-3 if above else -2 :]
        return table.declare(_SOURCE, frame=clock)
    # Landmarks that belong to no animal are filed under this name.
    ids = [*dict.fromkeys(animal for animal, _, _ in places if animal != "single")] or ["single"]
    names = [*dict.fromkeys(part for animal, part, _ in places if animal in ids)]

    def gathered(kinds: list[str]) -> np.ndarray:
        found = np.full((len(ids), len(table.body), len(names), len(kinds)), np.nan)
        for (animal, part, kind), column in places.items():
            if animal in ids and kind in kinds:
                values = table.numbers(column)
                found[ids.index(animal), :, names.index(part), kinds.index(kind)] = values
        return found.reshape(-1, len(names), len(kinds))

    poses = pose_table(
        _SOURCE,
        (np.repeat(np.arange(len(ids)), len(table.body)), ids),
        np.tile(_frames(table, clock[0]) if clock else np.arange(len(table.body)), len(ids)),
        names,
        gathered([axis for axis in "xyz" if axis in axes]),
        gathered(["likelihood"])[..., 0] if "likelihood" in axes else None,
        request,
    )
    poses.notes += table.notes
    if "single" in animals and ids != ["single"]:
        poses.notes.append("Left out the landmarks that belong to no animal.")
    poses.warnings += table.warnings
    return poses


def _frames(table: Table, column: int) -> np.ndarray:
    """Where images were analysed, and no video, the last number in each one's name."""
    if table.is_numeric(column):
        return table.numbers(column)
    codes, names = table.labels(column)
    found = [re.search(r"(\d+)\D*$", name) for name in names]
    if not all(found):
        raise InputError("These poses have no frame numbers; give the result of analysing a video.")
    return np.array([*(float(match[1]) for match in found if match), np.nan])[codes]
