"""DeepLabCut's table: header rows of scorer, individuals if several, body parts and coords."""

import re

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers.formats.poses import pose_table
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import plain_name

_SOURCE = "DeepLabCut's poses"


def read(table: Table, request: Request) -> Table | None:
    """The header's rows say what each column is, so a body part may have any name."""
    rows = {plain_name(row[0]).rstrip("s"): row for row in table.header}
    if not {"bodypart", "coord"} <= rows.keys():
        return None
    parts, axes = rows["bodypart"], [name.casefold() for name in rows["coord"]]
    animals = rows.get("individual", ["0"] * len(axes))
    places = {key: i for i, key in enumerate(zip(animals, parts, axes, strict=True)) if i}
    places = {key: i for key, i in places.items() if key[2] in ("x", "y", "z", "likelihood")}
    if not places:
        return None
    wanted = {str(name).strip().casefold() for name in request.coords}
    own = {spelled.casefold() for _, p, a in places for spelled in (p, a, f"{p} {a}", f"{p}_{a}")}
    if not wanted <= own or len(request.named) > len(request.coords) or request.wide:
        # The user counts or names the file's own columns.
        table.header = [[*row] for row in table.header if plain_name(row[0]) != "scorer"]
        return table.declare(_SOURCE, frame=[0])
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
        np.tile(_frames(table), len(ids)),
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


def _frames(table: Table) -> np.ndarray:
    """Where images were analysed, and no video, the last number in each one's name."""
    if table.is_numeric(0):
        return table.numbers(0)
    codes, names = table.labels(0)
    found = [re.search(r"(\d+)\D*$", name) for name in names]
    if not all(found):
        raise InputError("These poses have no frame numbers; give the result of analysing a video.")
    return np.array([*(float(match[1]) for match in found if match), np.nan])[codes]
