"""Longitudes and latitudes as metres to the east and the north."""

from dataclasses import replace

import numpy as np

from jaxthermo.data.trajectories import Trajectories
from jaxthermo.io.readers.vocabulary import rank

# WGS 84: the equator's radius, and the square of the eccentricity.
_RADIUS, _ECCENTRIC = 6_378_137.0, 6.694_379_990_14e-3
# The tangent plane shortens steps by 1% so far from where it touches.
_FLAT = 900e3


def in_metres(data: Trajectories) -> Trajectories:
    """On the plane that touches the Earth amid all the points, if the coordinates are such."""
    found = [
        [axis for axis, name in enumerate(data.coordinates) if rank(name, role) is not None]
        for role in ("longitude", "latitude")
    ]
    if data.labels or [*map(len, found)] != [1, 1] or data.velocities is not None:
        return data
    axes = [own[0] for own in found]
    if (np.abs(data.values[:, axes]).max(axis=0) > [360, 90]).any():
        return data
    longitude, latitude = np.radians(data.values[:, axes].astype(float)).T
    around = np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
    up = np.vstack([around, np.sin(latitude)]).T
    points = up * [1, 1, 1 - _ECCENTRIC] * _RADIUS / np.sqrt(1 - _ECCENTRIC * up[:, 2:] ** 2)
    centre = up.mean(axis=0) / np.linalg.norm(up.mean(axis=0))
    turn = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(turn), np.cos(turn), 0])
    values, names = data.values.astype(float), np.array(data.coordinates, object)
    values[:, axes] = (points - points.mean(axis=0)) @ np.c_[east, np.cross(centre, east)]
    names[axes] = "east", "north"
    note = (
        f"Degrees became metres east and north of {np.degrees(np.arcsin(centre[2])):.4f}° N, "
        f"{np.degrees(turn):.4f}° E; --length-unit deg keeps them."
    )
    reach = _RADIUS * np.arccos((up @ centre).min().clip(-1, 1))
    far = f"The points lie up to {reach / 1e3:,.0f} km from their centre, so a plane distorts them."
    return replace(
        data,
        values=values,
        coordinates=tuple(names),
        length_unit="m",
        notes=(*data.notes, note),
        warnings=(*data.warnings, far) if reach > _FLAT else data.warnings,
    )
