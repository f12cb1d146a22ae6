"""g = the way to the nearest other tracks in the same frame: particles that feel each other."""

import numpy as np
from jaxtyping import Float

from jaxthermo.data.layout import WINDOW
from jaxthermo.data.neighbours import shortest, tree_of, wrapped
from jaxthermo.misfits.scores import MATTERS, sure
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths

INTERACTIONS = "interactions"
# Windows, neighbours of each, and frames for which one look at them serves. They bound the time.
_ROWS, _NEAREST, _HELD = 3072, 4, 4
# Ranges, in the usual distance to the nearest neighbour.
_RANGES = np.array([0.5, 1.0, 3.0], "f4")
# Frames after which neither noise nor blur joins a step to a state.
_DELAY = 2


def interactions(paths: ContinuousPaths) -> Misfit | None:
    """Neighbours from another time are the control: they too show where the crowd is dense."""
    windows, dim, about = paths.windows, paths.dim, paths.stream.source.about
    _, groups, sizes = np.unique(windows.starts, return_inverse=True, return_counts=True)
    crowded = np.flatnonzero(sizes > 1)
    if dim > 3 or len(crowded) < 2 or (about and about.clock == "track"):
        return None
    crowded = crowded[:: max(min(len(groups) // _ROWS, len(crowded) // 2), 1)]
    rows = np.flatnonzero(np.isin(groups, crowded))
    rows = rows[:: len(rows) // (2 * _ROWS) + 1]
    scale, box = (
        own[:dim] / paths.stream.chart.scale[:dim].max()
        for own in (paths.stream.chart.scale, paths.stream.chart.period)
    )
    z = windows.states[rows, :WINDOW:_HELD] * np.tile(scale, 1 + paths.inertial).astype("f4")
    seen = ~np.isnan(z[:, 0].sum(axis=1))
    if seen.sum() < 64:
        return None
    rows, z = rows[seen], z[seen]
    x, ranks = wrapped(z[:, 0, :dim].astype(float), box), np.searchsorted(crowded, groups[rows])
    apart = 2 * float(np.linalg.norm(np.ptp(x, axis=0))) + 1
    tree, found = tree_of(np.c_[x, ranks * apart], np.r_[box, 0]), []
    for shift in (0, len(crowded) // 2):
        places = np.c_[x, (ranks + shift) % len(crowded) * apart]
        distances, others = tree.query(places, _NEAREST + 1, distance_upper_bound=apart / 2)
        others = others.clip(max=len(rows) - 1)
        real = np.isfinite(distances) & (windows.tracks[rows][others] != windows.tracks[rows, None])
        real &= real.cumsum(axis=1) <= _NEAREST
        if not shift:
            nearest = np.where(real, distances, np.inf).min(axis=1)
            usual = nearest[np.isfinite(nearest) & (nearest > 0)]
            if not len(usual):
                return None
        found.append(
            _vectors(z[others] - z[:, None], real, float(np.median(usual)), box.astype("f4"))
        )
    residuals = paths.residuals.values[:, _DELAY : WINDOW + _DELAY, rows].T * scale.astype("f4")
    sums = residuals.reshape(len(rows), -1, _HELD, dim).sum(axis=2)
    scores = np.einsum("grfd,rfd->gr", found[0] - found[1], sums)
    sizes = np.einsum("grfd,grfd->g", found[0], found[0]) * _HELD
    totals, noise = scores.sum(axis=1), np.mean(residuals**2)
    shown = np.abs(totals) > sure(len(totals)) * np.linalg.norm(scores, axis=1)
    missed = 2 * np.max(totals**2 * shown / sizes.clip(1e-30)) / noise / len(rows) / WINDOW
    return (
        Misfit(INTERACTIONS, missed=float(missed))
        if missed > MATTERS * paths.residuals.pushes
        else None
    )


def _vectors(
    gaps: Float[np.ndarray, "rows others frames state"],
    real: np.ndarray,
    spacing: float,
    box: np.ndarray,
) -> Float[np.ndarray, "functions rows frames dim"]:
    """Summed over the neighbours: the way to each, that way turned, and its relative velocity."""
    gaps, dim = np.nan_to_num(gaps), len(box)
    ways = shortest(gaps[..., :dim], box)
    r = np.sqrt(np.einsum("...d,...d->...", ways, ways))
    weights = (
        np.exp(-((r[..., None] / (spacing * _RANGES)) ** 2))
        * (real[..., None] * (r > 0))[..., None]
    )
    terms = np.concatenate([ways / (r[..., None] + 1e-30), gaps[..., dim:]], axis=3)
    sums = (weights.transpose(0, 2, 3, 1) @ terms.swapaxes(1, 2)).transpose(2, 0, 1, 3)
    parts = np.split(sums, sums.shape[3] // dim, axis=3)
    if dim == 2:
        parts.append(parts[0][..., ::-1] * np.array([-1, 1], "f4"))
    return np.concatenate(parts)
