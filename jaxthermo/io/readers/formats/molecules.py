"""Trajectories of molecular dynamics, through MDAnalysis."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from jaxthermo._errors import InputError, ignoring
from jaxthermo.io.readers.formats.snapshots import Snapshots
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.variables import extra

_OPENINGS = {
    "xtc": rb"\0\0\x07[\xcb\xe7]",
    "trr": rb"\0\0\x07\xc9",
    "dcd": rb"(?s).{4,8}CORD",
    "ncdf": rb"(?s)CDF[\x01\x02].*AMBER",
    "xyz": rb"\s*\d+\s*?\n.*\n *\w+(?:[ \t]+-?\d+\.\d*(?:[eE][-+]?\d+)?){3}",
}
# Plain tables take the other suffixes too, which therefore count only beside a topology.
_SUFFIXES = "nc ncdf mdcrd crdbox trz tng gsd pdb gro txyz"
# Those that may name the atoms, the most telling first.
_TOPOLOGIES = ("tpr", "psf", "prmtop", "parm7", "data", "gro", "pdb")


def format_of(path: Path, opening: bytes, request: Request) -> str | None:
    """MDAnalysis's name for it. Text that is no trajectory may be called .xyz too."""
    known = [name for name, pattern in _OPENINGS.items() if re.match(pattern, opening)]
    suffix = path.suffix[1:].lower()
    named = (request.topology or suffix in _SUFFIXES.split()) and not opening.startswith(
        (b"\x89HDF", b"ITEM: ")
    )
    if known == ["xyz"] and b"Lattice=" in opening:
        raise InputError(
            "This is an extended XYZ file, whose box is not read; save it as H5MD or a LAMMPS dump."
        )
    return known[0] if known else suffix if named else None


def read(path: Path, kind: str, request: Request) -> Table:
    """Each atom is a track, in Å and ps."""
    with ignoring(module="MDAnalysis|numpy|jaxthermo.io"), _opened(path, kind, request) as universe:
        atoms, frames = _chosen(universe, request), universe.trajectory
        if len(frames) < 2:
            raise InputError(f"This .{kind} file holds one snapshot; give the trajectory.")
        require_memory(200 * len(frames) * len(atoms))
        timed = bool({"dt", "time"} & {*frames.ts.data}) or kind == "dcd"
        inertial = request.dynamics == "underdamped"
        positions, velocities, times, boxes = [], [], [], []
        for frame in frames:
            if frame.has_positions:
                positions.append(atoms.positions)
                velocities += [atoms.velocities] if inertial and frame.has_velocities else []
                times.append(frame.time)
                boxes += [] if frame.dimensions is None else [frame.triclinic_dimensions]
            request.advance(0.6 / len(frames))
        species = atoms.types.astype(str) if hasattr(atoms, "types") else None
    # A file with no box may state one of side 1.
    boxed = len(boxes) == len(positions) and np.max(boxes) > 1
    found = Snapshots(
        np.array(positions, float),
        atoms.indices + 1,
        None,
        np.array(times, float) if timed else None,
        np.array(boxes, float) if boxed else None,
        np.ones(3, bool),
        wrapped=True,
        species=species,
        velocities=np.array(velocities, float) if len(velocities) == len(positions) else None,
    )
    units = {"time": "ps" * timed, "length": "Å"}
    table = found.table(f"a molecular trajectory (.{kind}), through MDAnalysis", units, request)
    if not boxed:
        table.notes.append("The file states no box, so its positions must be unwrapped.")
    if species is None:
        table.warnings += [
            "Nothing names the atoms, so all were taken as alike; give --topology."
        ] * (len(atoms) > 1)
    return table


@contextmanager
def _opened(path: Path, kind: str, request: Request) -> Iterator[Any]:
    """Through a link, since the library writes an index beside the file that it is given."""
    library = extra("MDAnalysis", "md", f"A molecular trajectory (.{kind})")
    beside = [own for suffix in _TOPOLOGIES if (own := path.with_suffix(f".{suffix}")).is_file()]
    topology = [request.topology] if request.topology else [o for o in beside if o != path][:1]
    if not all(Path(own).is_file() for own in topology):
        raise InputError("The topology is no file; check --topology.")
    with TemporaryDirectory() as folder:
        with suppress(OSError):
            (link := Path(folder, f"trajectory.{kind}")).symlink_to(path.resolve())
            path = link
        universe = library.Universe(*map(str, topology), str(path), format=kind, to_guess=["types"])
        with universe.trajectory:
            yield universe


def _chosen(universe: Any, request: Request) -> Any:
    from MDAnalysis.exceptions import SelectionError

    with suppress(SelectionError, AttributeError):
        if len(atoms := universe.select_atoms(request.variable or "all")):
            return atoms
    raise InputError(
        f"--variable {request.variable!r} selects no atom. It takes MDAnalysis's words, as in "
        "'name OW', and names need a --topology."
    )
