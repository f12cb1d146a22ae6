"""LAMMPS's text dumps of the styles atom and custom."""

import re
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowInts
from jaxthermo.data._inputs import ramps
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
    step: int
    line: int
    end: int
    atoms: int


def read(content: bytes, name: str, request: Request) -> Table | None:
    """Each atom is a track, with its positions unwrapped."""
    if not content[:200].lstrip().startswith(b"ITEM: "):
        return None
    notes: list[str] = []
    found = _snapshots(content, notes)
    units = _UNITS.get(b"".join(one.head["units"] or b"" for one in found[:1]).decode(), ("", ""))
    found, runs = _standing(content, found, notes)
    if len(found) < 2:
        raise InputError("The dump holds one snapshot; join the snapshots of a run in one file.")
    snapshots = np.repeat(np.arange(len(found)), [one.atoms for one in found])
    table = _atoms(content, found, request)
    table.notes, names = notes, table.names
    table.units = {"frame": "step", "time": units[0], "length": units[1]}
    if "id" not in names:
        table.add("id", ramps(np.bincount(snapshots)))
        if len(snapshots) > len(found) and not request.track:
            table.warnings.append(
                "The dump has no id, so atoms were told by their order, which LAMMPS keeps only "
                "with dump_modify sort."
            )
    if request.particles:
        boxes = np.array(
            [_box(head)[:3] for head in {s.head["box"]: s.head for s in found}.values()]
        )
        table.periods = simulations.sides(boxes, _periodic(found[0]), "xyz")
    elif "type" in names and len(types := table.labels(names.index("type"))[1]) > 1:
        table.warnings.append(f"Atoms of {len(types)} types were pooled as repeats of one system.")
    times = np.array([float(one.head["time"] or one.head["later"] or "nan") for one in found])
    axes = _add_positions(table, found, snapshots, runs[snapshots])
    speeds = [f"v{axis}" for axis in axes]
    return simulations.declared(
        table,
        "a LAMMPS dump",
        runs[snapshots],
        request,
        track=["id"],
        frame=[table.add("timestep", np.array([one.step for one in found])[snapshots])],
        time=[table.add("time", times[snapshots])] if np.isfinite(times).all() else [],
        coords=axes,
        velocity=speeds if {*speeds} <= {*names} else [],
    )


def _snapshots(content: bytes, notes: list[str]) -> list[_Snapshot]:
    """Those that are whole; a run that is stopped may leave one cut off."""
    found: list[_Snapshot] = []
    at, line = content.find(b"ITEM:"), 1
    while head := _HEAD.match(content, at):
        at = content.find(b"ITEM:", head.end())
        at = len(content) if at < 0 else at
        text, stated, step = content[head.end() : at], int(head["atoms"]), int(head["step"])
        lines, line = text.rstrip(), line + head[0].count(b"\n")
        atoms = lines.count(b"\n") + bool(lines)
        if atoms > stated:
            raise InputError(f"From line {line} there are more atoms than the dump states.")
        last = lines[lines.rfind(b"\n") + 1 :].split()
        if atoms < stated or 0 < len(last) < len(head["names"].split()):
            notes.append(f"Left out the snapshot of step {step}, which is cut off.")
        elif atoms:
            found.append(_Snapshot(head, step, line, head.end() + len(lines), atoms))
        line += text.count(b"\n")
    if at < len(content):
        if not found or _HEAD.search(content, at):
            raise InputError(f"Line {line} opens no snapshot in the style atom or custom.")
        notes.append("Left out the last snapshot, which is cut off.")
    return found


def _standing(
    content: bytes, found: list[_Snapshot], notes: list[str]
) -> tuple[list[_Snapshot], RowInts]:
    """The snapshots that no restart replaces, and the run of each."""
    steps, lines = np.array([one.step for one in found]), memoryview(content)
    # A checksum tells one state from another.
    states = np.array([zlib.crc32(lines[one.head.end() : one.end]) for one in found], float)
    rows, runs = simulations.runs(steps, states[:, None], notes)
    parts = np.split(steps[rows], np.flatnonzero(np.diff(runs)) + 1)
    kept = np.concatenate([simulations.on_stride(own, notes) for own in parts])
    return [found[row] for row in rows[kept]], runs[kept]


def _atoms(content: bytes, found: list[_Snapshot], request: Request) -> Table:
    names, counts = found[0].head["names"].decode().split(), np.array([s.atoms for s in found])
    if not names or len({one.head["names"].strip() for one in found}) > 1:
        raise InputError(
            "The dump must name its columns, and keep them; split it where they change."
        )
    delimited.require_room(len(content), 2 * int(counts.sum()), len(names))
    lines = memoryview(content)
    try:
        body = delimited.cells_of(
            delimited.blocks(b"\n".join(lines[one.head.end() : one.end] for one in found)),
            delimited.SPACES,
            len(names),
            advance=lambda size: request.advance(0.6 * size / len(content)),
        )
    except InputError:
        body = None
    if body is None or body[len(names) - 1].hasnans:
        raise InputError(f"Some atoms do not have the dump's {len(names)} columns; it is damaged.")
    return Table(body.set_axis(ramps(counts) + np.repeat([s.line for s in found], counts)), [names])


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


def _periodic(snapshot: _Snapshot) -> list[bool]:
    walls = re.findall(rb"\b[pfsm]{2}\b", snapshot.head["kind"]) or [b"pp"] * 3
    return [wall == b"pp" for wall in walls]


def _add_positions(
    table: Table, found: list[_Snapshot], snapshots: RowInts, runs: RowInts
) -> list[str]:
    """Give the table unwrapped columns x, y and z, as far as it has those axes, and name them."""
    names = table.names
    form = next((f for f in ("u", "su", "", "s") if {a + f for a in "xyz"} & {*names}), None)
    if form is None:
        return []
    axes, sources = [axis for axis in "xyz" if axis + form in names], []

    def columns(spelling: str) -> np.ndarray:
        values = np.zeros((len(snapshots), 3))
        for index, name in enumerate(map(spelling.format, "xyz")):
            if name in names:
                values[:, index] = table.numbers(names.index(name))
                sources.append(name)
        return values

    codes = pd.factorize(np.array([one.head["box"] for one in found], object))[0]
    shapes = np.array([_box(found[i].head) for i in np.unique(codes, return_index=True)[1]])
    boxes, origins = shapes[codes, :3], shapes[codes, 3]
    positions = columns("{}" + form)
    if "s" in form:
        positions = origins[snapshots] + simulations.in_boxes(positions, boxes, snapshots)
    if "u" not in form:
        positions = positions + simulations.in_boxes(columns("i{}"), boxes, snapshots)
        unknown = np.array(_periodic(found[0])) & [
            a in axes and f"i{a}" not in names for a in "xyz"
        ]
        if unknown.any():
            atoms, ids = table.labels(names.index("id"))
            tracks = runs * len(ids) + atoms
            positions = simulations.unwrapped(positions, boxes, unknown, tracks, snapshots, table)
    table.notes.append(f"The unwrapped {', '.join(axes)} come from {', '.join(sources)}.")
    table.known["source"] = [names.index(name) for name in sources]
    for axis in axes:
        values = positions[:, "xyz".index(axis)]
        if axis in names:
            table.body[names.index(axis)] = values
        else:
            table.add(axis, values)
    return axes
