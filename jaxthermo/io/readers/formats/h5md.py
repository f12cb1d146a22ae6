"""H5MD, versions 1.0 and 1.1."""

from typing import TYPE_CHECKING

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.formats import simulations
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
    notes: list[str] = []
    warnings: list[str] = []
    group = file["particles"][asked or groups[0]]
    position = group["position"]
    require_memory(48 * position["value"].size)
    values = loaded(position["value"])
    values = values[:, None] if values.ndim == 2 else values
    steps, times = (_clock(position, name, len(values)) for name in ("step", "time"))
    order = steps if steps is not None and np.ptp(steps) else times
    kept = np.ones(len(values), bool) if order is None else simulations.current(order, notes)
    count, dim = values.shape[1:]
    snapshots = np.repeat(np.flatnonzero(kept), count)

    def rows(name: str, constant_axes: int) -> np.ndarray | None:
        """An element for each row, if it is constant or was saved with every position."""
        found = _along(group, name, steps, len(values), constant_axes)
        return None if found is None else found[kept].reshape(len(snapshots), -1)

    ids = rows("id", 1)
    ids = np.tile(np.arange(count), kept.sum()) if ids is None else ids[:, 0]
    points = values[kept].reshape(-1, dim).astype(float)
    if "id/value" in group and group["id/value"].id.get_create_plist().fill_value_defined() == 2:
        points[ids == group["id/value"].fillvalue] = np.nan
    axes = list("xyz"[:dim]) if dim <= 3 else [f"x{index + 1}" for index in range(dim)]
    sides: dict[str, float] = {}
    if (boxes := _boxes(group, steps, len(values), dim)) is not None:
        periodic = np.array(cells.trimmed(np.ravel(group["box"].attrs.get("boundary", [""]))))
        periodic = np.broadcast_to(periodic == "periodic", dim)
        if request.particles:
            sides = simulations.sides(boxes, periodic.tolist(), axes)
        images = rows("image", 2)
        if images is None:
            shares = simulations.in_boxes(points, np.linalg.pinv(boxes), snapshots)
            # Positions that roam beyond one box are unwrapped already.
            periodic = periodic & (np.nanmax(shares, 0) - np.nanmin(shares, 0) < 1.25)
            tracks = np.unique(ids, return_inverse=True)[1]
            images = simulations.nearest_images(
                shares * periodic, tracks, snapshots, notes, warnings
            )
        elif "boundary" in group["box"].attrs:
            images = images * periodic
        points += simulations.in_boxes(images, boxes, snapshots)
    species = rows("species", 1)
    if species is not None and not request.particles and len(kinds := np.unique(species)) > 1:
        warnings.append(f"Particles of {len(kinds)} species were pooled as repeats of one system.")
    # Where there are times they are the clock, whatever the steps count.
    clocks = {"time": times} if times is not None and np.ptp(times) else {"step": steps}
    columns = {n: c[snapshots] for n, c in clocks.items() if c is not None} | {"id": ids}
    columns |= dict(zip(axes, points.T, strict=True))
    if species is not None and request.particles:
        columns["species"] = species[:, 0]
    speeds = rows("velocity", 0) if request.dynamics == "underdamped" else None
    if speeds is not None:
        columns |= {f"v{axis}": column for axis, column in zip(axes, speeds.T, strict=True)}
    units = {"frame": "step", "time": _unit(position, "time"), "length": _unit(position, "value")}
    table = Table.from_columns(
        columns, units=units, periods=sides, calibrated=True, notes=notes, warnings=warnings
    )
    return table.declare(
        f"H5MD, and read {group.name.strip('/')}",
        track=["id"],
        time=["time"] * ("time" in columns),
        frame=["step"] * ("step" in columns),
        coords=axes,
        velocity=[f"v{axis}" for axis in axes] * (speeds is not None),
    )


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
