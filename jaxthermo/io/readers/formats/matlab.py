"""MATLAB's files up to version 7.2, Octave's text files, and u-track's results in any of them."""

import re
import struct
from pathlib import Path

import numpy as np

from jaxthermo._errors import InputError, ignoring
from jaxthermo.io.readers.arrays import Dense, from_variables, leaf
from jaxthermo.io.readers.formats.matlab_tags import checked_size
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.variables import Variables, flattened, is_numeric

# u-track keeps x, y, z, an amplitude and their four errors for each frame.
_PER_FRAME, _COMPOUND, _PLAIN = 8, "tracksCoordAmpCG", "trackedFeatureInfo"


def is_binary(opening: bytes) -> bool:
    """Version 4 has no signature, but opens with a type, a shape and a name."""
    if opening.startswith(b"MATLAB ") and opening[126:128] in (b"IM", b"MI"):
        return True
    for order in "<>" if len(opening) > 20 else "":
        kind, _, _, imaginary, letters = struct.unpack(f"{order}5I", opening[:20])
        sound = re.fullmatch("[01]0[0-5][0-2]", f"{kind:04}") and imaginary < 2
        if sound and re.fullmatch(rb"[A-Za-z]\w*\0", opening[20 : 20 + letters]):
            return True
    return False


def of_binary(path: Path) -> Variables:
    """Fields of structs get joined names; a cell array or an array of structs becomes a list."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    def plain(value: object) -> object:
        if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque):
            return None
        if names := value.dtype.names:
            items = [{name: plain(item[name]) for name in names} for item in value.ravel("F")]
            return items[0] if len(items) == 1 else items
        return [plain(item) for item in value.ravel("F")] if value.dtype == object else value

    require_memory(2 * path.stat().st_size)
    raw = path.read_bytes()
    size = checked_size(raw) if raw.startswith(b"MATLAB ") else len(raw)
    del raw
    require_memory(2 * size)
    with path.open("rb") as file, ignoring(module="scipy|jaxthermo.io"):
        content = loadmat(file)
    found = flattened({n: plain(v) for n, v in content.items() if not n.startswith("__")}, ".")
    if not found and any(isinstance(value, MatlabOpaque) for value in content.values()):
        raise InputError(
            "It holds a table or another object that only MATLAB reads; use writetable."
        )
    return found


def read_octave(content: bytes, name: str, request: Request) -> Table | Dense | None:
    """Octave's default format, in which comments give each variable's name, type and shape."""
    if not re.match(rb"(#.*\n)?# name: \w+\n# type: ", content[:1024]):
        return None
    require_memory(8 * len(content))
    found: Variables = {}
    for block in content.decode().split("# name: ")[1:]:
        about = dict(re.findall(r"^# (\w+): (.*)", block, re.M))
        if about.get("type") not in ("matrix", "scalar", "string", "sq_string"):
            raise InputError(f"It holds a {about.get('type')}; save it from Octave with -v7.")
        if "string" not in about["type"]:
            variable, *cells = re.sub("#.*", "", block).replace("NA", "nan").split()
            values, axes = np.array(cells, float), int(about.get("ndims", 0))
            if axes:
                found[variable] = values[axes:].reshape(values[:axes].astype(int), order="F")
            else:
                found[variable] = values.reshape(int(about.get("rows", 1)), -1)
    return from_workspace(found, request)


def from_workspace(found: Variables, request: Request) -> Table | Dense:
    """u-track's tracks if there are any, and else whatever the variables suggest."""
    results: Variables = {}
    for name, value in found.items():
        if isinstance(value, list) and all(isinstance(v, dict) and _COMPOUND in v for v in value):
            results |= {name: value} if value else {}
        elif leaf(name) in (_COMPOUND, _PLAIN) and is_numeric(value):
            events = found.get(name.removesuffix(leaf(name)) + "seqOfEvents")
            owner = name.removesuffix(_COMPOUND)[:-1] if leaf(name) == _COMPOUND else name
            results[owner or name] = [{_COMPOUND: value, "seqOfEvents": events}]
    asked = [name for name in results if request.variable in (None, name, leaf(name))]
    asked = [name for name in asked if leaf(name) == "tracksFinal"] or asked
    if len(asked) > 1:
        raise InputError(f"Choose one of u-track's results {listed(asked)} with --variable.")
    if not asked or request.axes:
        return from_variables(found, request)
    return _u_track(results[asked[0]]).declare(
        f"u-track's results, and read {asked[0]}", track=[0], frame=[1], coords=[2, 3, 4]
    )


def _u_track(compounds: list[Variables]) -> Table:
    """A compound track has a row for each branch, and its events say in which frame it begins."""
    ids, frames, points = [], [], []
    for number, compound in enumerate(compounds, 1):
        matrix, events = compound[_COMPOUND], compound.get("seqOfEvents")
        if not is_numeric(matrix) or not matrix.size:
            continue
        if matrix.shape[-1] % _PER_FRAME:
            raise InputError(f"Track {number} lacks u-track's {_PER_FRAME} numbers for each frame.")
        first = np.min(events[:, 0]) if is_numeric(events) and events.size else 1
        for branch, row in enumerate(matrix.reshape(len(matrix), -1, _PER_FRAME), 1):
            seen = np.flatnonzero(np.isfinite(row[:, 0]))
            name = f"{number}.{branch}" if len(compounds) > 1 else str(branch)
            ids.append(np.full(len(seen), name if len(matrix) > 1 else str(number), object))
            frames.append(seen + first)
            points.append(np.c_[row[seen, :2], np.nan_to_num(row[seen, 2])])
    columns = {"track": np.concatenate(ids), "frame": np.concatenate(frames)}
    return Table.from_columns(columns | dict(zip("xyz", np.concatenate(points).T, strict=True)))
