"""LAMMPS's text dumps of the styles atom and custom."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowInts
from jaxthermo.io.readers import delimited
from jaxthermo.io.readers.formats import simulations
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table

_HEAD = re.compile(
    rb"(?:ITEM: UNITS *\n *(?P<units>\w+) *\n)?(?:ITEM: TIME *\n(?P<time>.+)\n)?"
    rb"ITEM: TIMESTEP *\n *(?P<step>\d+).*\n(?:ITEM: TIME *\n(?P<later>.+)\n)?"
    rb"ITEM: NUMBER OF ATOMS *\n *(?P<atoms>\d+) *\n"
    rb"ITEM: BOX BOUNDS(?P<kind>.*)\n(?P<box>.+\n.+\n.+)\nITEM: ATOMS(?P<names>.*)\n"
)
# Of time and of length.
_UNITS = {
    "lj": ("τ", "σ"),
    "real": ("fs", "Å"),
    "metal": ("ps", "Å"),
    "si": ("s", "m"),
    "cgs": ("s", "cm"),
    "electron": ("fs", "Bohr"),
    "micro": ("µs", "µm"),
    "nano": ("ns", "nm"),
}


class _Snapshot(NamedTuple):
    """A header, and where the atoms' lines lie in the file."""

    head: re.Match[bytes]
    line: int
    end: int
    atoms: int


def read(content: bytes, name: str, request: Request) -> Table | None:
    """Each atom is a track, with its positions unwrapped."""
    if not content[:200].lstrip().startswith(b"ITEM: "):
        return None
    notes: list[str] = []
    found = _snapshots(content, notes)
    for choose in (simulations.current, simulations.on_stride):
        kept = choose(np.array([int(one.head["step"]) for one in found]), notes)
        found = [one for one, keep in zip(found, kept, strict=True) if keep]
    if len(found) < 2:
        raise InputError("The dump holds one snapshot; join the snapshots of a run in one file.")
    first, counts = found[0].head, [one.atoms for one in found]
    names = first["names"].decode().split()
    if any(one.head["names"].split() != first["names"].split() for one in found) or not names:
        raise InputError(
            "The dump must name its columns, and keep them; split it where they change."
        )
    delimited.require_room(len(content), 2 * sum(counts), len(names))
    body = delimited.cells_of(
        delimited.blocks(b"".join(content[one.head.end() : one.end] for one in found)),
        delimited.SPACES,
        len(names),
        advance=lambda size: request.advance(0.6 * size / len(content)),
    )
    snapshots = np.repeat(np.arange(len(found)), counts)
    places = np.arange(len(body)) - (np.cumsum(counts) - counts)[snapshots]
    table = Table(body.set_axis(places + np.repeat([one.line for one in found], counts)), [names])
    if not table.filled(len(names) - 1).all():
        line = table.body.index[table.filled(len(names) - 1).argmin()]
        raise InputError(f"Line {line} has too few cells; the dump is damaged.")
    table.notes, table.calibrated = notes, True
    time_unit, length_unit = _UNITS.get(
        (_HEAD.search(content) or first)["units"].decode()
        if b"ITEM: UNITS" in content[:200]
        else "",
        ("", ""),
    )
    table.units = {"frame": "step", "time": time_unit, "length": length_unit}
    if "id" not in names:
        table.add("id", places)
        if max(counts) > 1 and not request.track:
            table.warnings.append(
                "The dump has no id, so atoms were told by their order, which LAMMPS keeps only "
                "with dump_modify sort."
            )
    if "type" in names and len(types := table.labels(names.index("type"))[1]) > 1:
        table.warnings.append(f"Atoms of {len(types)} types were pooled as repeats of one system.")
    steps = np.array([int(one.head["step"]) for one in found])
    times = np.array([float(one.head["time"] or one.head["later"] or "nan") for one in found])
    axes = _unwrap(table, found, snapshots, request)
    return table.declare(
        "a LAMMPS dump",
        track=["id"],
        frame=[table.add("timestep", steps[snapshots])],
        time=[table.add("time", times[snapshots])] if np.isfinite(times).all() else [],
        coords=axes,
        velocity=speeds if {*(speeds := [f"v{axis}" for axis in axes])} <= {*names} else [],
    )


def _snapshots(content: bytes, notes: list[str]) -> list[_Snapshot]:
    found, at, line = [], content.find(b"ITEM:"), 1
    while at < len(content):
        head = _HEAD.match(content, at)
        end = content.find(b"ITEM:", head.end() if head else at + 1)
        if head:
            end = len(content) if end < 0 else end
            atoms = content.count(b"\n", head.end(), end)
            stop = head.end() + len(content[head.end() : end].rstrip()) + 1
            whole = content.count(b"\n", head.end(), stop) + (stop > len(content))
            line += head[0].count(b"\n")
            cells = len(content[content.rfind(b"\n", 0, stop - 1) : stop].split())
            if int(head["atoms"]) == whole and cells == len(head["names"].split()):
                found.append(_Snapshot(head, line, stop, whole))
            elif int(head["atoms"]) and whole <= int(head["atoms"]):
                notes.append(
                    f"Left out the snapshot of step {int(head['step'])}, which is cut off."
                )
            elif int(head["atoms"]):
                raise InputError(f"From line {line} there are more atoms than the dump states.")
            line += atoms
        elif found and not _HEAD.search(content, at):
            notes.append("Left out the last snapshot, which is cut off.")
            break
        else:
            raise InputError(
                f"Line {line} opens no snapshot of a dump of the style atom or custom."
            )
        at = end
    return found


def _box(head: re.Match[bytes]) -> np.ndarray:
    """The edge vectors, then the origin."""
    rows = [[float(cell) for cell in line.split()] for line in head["box"].splitlines()]
    if b"abc" in head["kind"]:
        return np.array([*(row[:3] for row in rows), [row[3] for row in rows]])
    (x0, x1, xy), (y0, y1, xz), (z0, z1, yz) = ([*row, 0.0][:3] for row in rows)
    # A tilted box is given by the upright one around it.
    x0, x1 = x0 - min(0, xy, xz, xy + xz), x1 - max(0, xy, xz, xy + xz)
    y0, y1 = y0 - min(0, yz), y1 - max(0, yz)
    return np.array([[x1 - x0, 0, 0], [xy, y1 - y0, 0], [xz, yz, z1 - z0], [x0, y0, z0]])


def _unwrap(
    table: Table, found: list[_Snapshot], snapshots: RowInts, request: Request
) -> list[str]:
    """Give the table unwrapped columns x, y and z, as far as it has those axes, and name them."""
    names = table.names
    form = next((f for f in ("u", "su", "", "s") if {a + f for a in "xyz"} & {*names}), None)
    if form is None:
        return []
    axes = [axis for axis in "xyz" if axis + form in names]

    def columns(spelling: str) -> np.ndarray:
        values = np.zeros((len(snapshots), 3))
        for index, axis in enumerate("xyz"):
            if spelling.format(axis) in names:
                values[:, index] = table.numbers(names.index(spelling.format(axis)))
        return values

    codes, _ = pd.factorize(np.array([one.head["box"] for one in found], object))
    shapes = np.array([_box(found[i].head) for i in np.unique(codes, return_index=True)[1]])
    boxes, origins, which = shapes[:, :3], shapes[:, 3], codes[snapshots]
    positions = given = columns("{}" + form)
    if "s" in form:
        positions = origins[which] + simulations.in_boxes(given, boxes, which)
    if "u" not in form:
        images = columns("i{}")
        walls = re.findall(rb"\b[pfsm]{2}\b", found[0].head["kind"]) or [b"pp"] * 3
        unknown = [
            w == b"pp" and a in axes and f"i{a}" not in names
            for w, a in zip(walls, "xyz", strict=True)
        ]
        if any(unknown):
            shares = (
                given
                if form
                else simulations.in_boxes(given - origins[which], np.linalg.pinv(boxes), which)
            )
            atoms = table.labels(names.index("id"))[0]
            images += simulations.nearest_images(
                shares * unknown, atoms, snapshots, table.notes, table.warnings
            )
        positions = positions + simulations.in_boxes(images, boxes, which)
    for axis in axes:
        values = positions[:, "xyz".index(axis)]
        if axis in names:
            table.body[names.index(axis)] = values
        else:
            table.add(axis, values)
    sources = [
        n
        for n in names
        if n in {a + form for a in axes} or ("u" not in form and n in {f"i{a}" for a in axes})
    ]
    table.notes.append(f"The unwrapped {', '.join(axes)} come from {', '.join(sources)}.")
    return axes
