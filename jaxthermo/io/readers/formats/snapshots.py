"""A simulation's arrays of particles, as a table in which each particle is a track."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real, Shaped

from jaxthermo.io.readers.formats import simulations
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table


class Snapshots(NamedTuple):
    """`wrapped` is False if the positions are known to run on across the box."""

    positions: Float[np.ndarray, "snapshots particles dim"]
    ids: Real[np.ndarray, "... particles"]
    steps: Real[np.ndarray, " snapshots"] | None
    times: Real[np.ndarray, " snapshots"] | None
    boxes: simulations.Boxes | None
    periodic: Bool[np.ndarray, " dim"]
    wrapped: bool
    species: Shaped[np.ndarray, "... particles"] | None
    velocities: Float[np.ndarray, "snapshots particles dim"] | None

    def table(self, source: str, units: dict[str, str], request: Request) -> Table:
        length, count, dim = self.positions.shape
        clocks = {"time": self.times, "step": self.steps}
        runs, kept, notes = np.zeros(length, int), np.arange(length), list[str]()
        if running := {n: c for n, c in clocks.items() if c is not None and np.ptp(c)}:
            order = [*running.values()][-1]
            kept, runs = simulations.runs(order, self.positions.reshape(length, -1), notes)
        snapshots, runs = np.repeat(kept, count), np.repeat(runs, count)

        def rows(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, (length, count))[kept].ravel()

        # Where there are times they are the clock, whatever the steps count.
        columns = {name: clock[snapshots] for name, clock in [*running.items()][:1]}
        columns["id"] = rows(self.ids)
        units = units | {"frame": "step" * ("step" in columns)}
        table = Table.from_columns(columns, units=units, notes=notes)
        axes = list("xyz"[:dim]) if dim <= 3 else [f"x{index + 1}" for index in range(dim)]
        points = self.positions[kept].reshape(-1, dim)
        if self.boxes is not None and request.particles:
            table.periods = simulations.sides(self.boxes, self.periodic.tolist(), axes)
        if self.boxes is not None and self.wrapped:
            # Positions that roam far beyond one box are unwrapped already.
            shares = simulations.in_boxes(points, np.linalg.pinv(self.boxes), snapshots)
            periodic = self.periodic & (np.nanmax(shares, 0) - np.nanmin(shares, 0) < 2)
            tracks = np.unique(columns["id"], return_inverse=True)[1]
            tracks += runs * (tracks.max() + 1)
            points = simulations.unwrapped(points, self.boxes, periodic, tracks, snapshots, table)
        for axis, column in zip(axes, points.T, strict=True):
            table.add(axis, column)
        speeds: Any = [] if self.velocities is None else self.velocities[kept].reshape(-1, dim).T
        moving = [table.add(f"v{axis}", own) for axis, own in zip(axes, speeds, strict=False)]
        if self.species is not None and request.particles:
            table.add("species", rows(self.species))
        elif self.species is not None and len(kinds := np.unique(self.species)) > 1:
            table.warnings.append(
                f"Particles of {len(kinds)} species were pooled as repeats of one system."
            )
        return simulations.declared(
            table,
            source,
            runs,
            request,
            track=["id"],
            time=["time"] * ("time" in columns),
            frame=["step"] * ("step" in columns),
            coords=axes,
            velocity=moving,
        )
