"""A medium's map, from the heat in each cell."""

import math

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxthermo.media.blocks import summed
from jaxthermo.media.heat import Heat
from jaxthermo.solvers.jackknife import Folds

# The narrowest kernel, in cells, and the factor from each to the next.
_NARROWEST, _WIDER = 0.4, 1.5


def mapped(
    found: Heat, mask: Bool[np.ndarray, "*grid"], folds: Folds
) -> Float[np.ndarray, " 2 *grid"]:
    """Each site's heat and its error, smoothed as far as that lowers Stein's estimated risk."""
    sites, rows = summed(mask, found.cell), found.by_site
    edges = ["wrap" if own else "reflect" for own in found.forces.equations.lattice.periodic]
    # The folds' deviations are draws of the noise, with its correlations in space.
    draws, variance = rows[1 : len(folds.shares) + 1] - rows[0], np.sum(folds.stderr(rows) ** 2)

    def blurred(values: np.ndarray, width: float) -> np.ndarray:
        return scipy.ndimage.gaussian_filter(values, width, mode=edges, axes=range(-sites.ndim, 0))

    def smoothed(values: np.ndarray, width: float) -> np.ndarray:
        return blurred(values, width) * sites / blurred(sites, width).clip(1e-300)

    def risk(width: float) -> float:
        overlap = np.sum(draws * smoothed(draws, width)) / (np.sum(draws**2) + 1e-300)
        return np.sum((smoothed(rows[0], width) - rows[0]) ** 2) + 2 * overlap * variance

    widths = _NARROWEST * _WIDER ** np.arange(math.log(max(sites.shape) / _NARROWEST, _WIDER))
    rows = smoothed(rows, min([0.0, *widths], key=risk))
    each = np.stack([rows[0], folds.stderr_of_square(rows)]) / sites.clip(1)
    places = (np.arange(size) // side for size, side in zip(mask.shape, found.cell, strict=True))
    return each[(slice(None), *np.ix_(*places))] * mask
