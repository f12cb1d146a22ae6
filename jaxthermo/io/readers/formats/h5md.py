"""H5MD, versions 1.0 and 1.1."""

from typing import TYPE_CHECKING

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.formats.snapshots import Snapshots
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.variables import loaded

if TYPE_CHECKING:
    import h5py


def read(file: "h5py.File", request: Request) -> Table | None:
    """Each particle of one group is a track, with its positions unwrapped."""
    if "h5md" not in file or "particles" not in file or request.axes:
        return None
    groups = [name for name in file["particles"] if "position/value" in file["particles"][name]]
    asked = (request.variable or "").strip("/").removeprefix("particles/")
    asked = asked.removesuffix("/value").removesuffix("/position")
    if not groups or (asked and asked not in groups):
        return None
    if not asked and len(groups) > 1:
        raise InputError(f"Choose one of the groups of particles {listed(groups)} with --variable.")
    group = file["particles"][asked or groups[0]]
    position = group["position"]
    require_memory(48 * position["value"].size)
    values = loaded(position["value"])
    values = values[:, None] if values.ndim == 2 else values
    steps, times = (_clock(position, name, len(values)) for name in ("step", "time"))
    count, dim = values.shape[1:]
    ids = _along(group, "id", steps, len(values), 1)
    values = values.astype(float)
    if "id/value" in group and group["id/value"].id.get_create_plist().fill_value_defined() == 2:
        values[ids == group["id/value"].fillvalue] = np.nan
    boxes, periodic = _boxes(group, steps, len(values), dim), np.zeros(dim, bool)
    images = None if boxes is None else _along(group, "image", steps, len(values), 2)
    if boxes is not None:
        boundary = np.array(cells.trimmed(np.ravel(group["box"].attrs.get("boundary", [""]))))
        periodic = np.broadcast_to(boundary == "periodic", dim)
        if images is not None:
            images = images.reshape(values.shape)
            values += (images * periodic if "boundary" in group["box"].attrs else images) @ boxes
    inertial = request.dynamics == "underdamped"
    found = Snapshots(
        values,
        np.arange(count) if ids is None else ids,
        steps,
        times,
        boxes,
        periodic,
        wrapped=images is None,
        species=_along(group, "species", steps, len(values), 1),
        velocities=_along(group, "velocity", steps, len(values), 0) if inertial else None,
    )
    units = {"time": _unit(position, "time"), "length": _unit(position, "value")}
    return found.table(f"H5MD, and read {group.name.strip('/')}", units, request)


def _unit(element: "h5py.Group", name: str) -> str:
    return cells.spell(element[name].attrs.get("unit")) if name in element else ""


def _clock(element: "h5py.Group", name: str, count: int) -> np.ndarray | None:
    """A single number is the interval between samples."""
    if name not in element:
        return None
    values = loaded(element[name])
    if values.ndim == 0:
        return element[name].attrs.get("offset", 0) + values.item() * np.arange(count)
    if len(values) < count:
        raise InputError(f"{element.name} has more values than {name}s; the file is damaged.")
    return values[:count]


def _along(
    group: "h5py.Group", name: str, steps: np.ndarray | None, count: int, constant_axes: int
) -> np.ndarray | None:
    """An element at each of the positions' steps, if it was saved at them all."""
    if name not in group:
        return None
    if f"{name}/value" not in group:
        found = loaded(group[name]) if hasattr(group[name], "shape") and constant_axes else None
        return None if found is None else np.broadcast_to(found, (count, *found.shape))
    values = loaded(group[name]["value"])
    own = _clock(group[name], "step", len(values))
    if own is None or steps is None or np.array_equal(own, steps):
        return values if len(values) == count else None
    places = np.searchsorted(own, steps).clip(0, len(own) - 1)
    return values[places] if np.array_equal(own[places], steps) else None


def _boxes(
    group: "h5py.Group", steps: np.ndarray | None, count: int, dim: int
) -> np.ndarray | None:
    edges = _along(group["box"], "edges", steps, count, 1) if "box" in group else None
    if edges is None:
        if "image" in group:
            raise InputError("The file has image flags, but no box at the times of its positions.")
        return None
    return (edges[:, :, None] * np.eye(dim) if edges.ndim == 2 else edges).astype(float)
