"""Solve the Fokker-Planck equation of one coordinate, as hops between the cells of a grid."""

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.linalg import lapack

from jaxthermo.density.flow import Curved, Flow, Models
from jaxthermo.models.evaluation import Indices, values

# The two-stage implicit method of second order that damps the fastest modes.
_STAGE = 1 - 0.5**0.5
_RIDGE = 1e-4
_MOST_WORK = 20.0
# A flux so small that its ratio to another is only rounding.
_EMPTY = 1e-12

ByCell = Float[np.ndarray, "model cells"]


def grid_flow(
    models: Models,
    start: ByCell,
    cells: Float[np.ndarray, "cells 1"],
    indices: Indices,
    curved: Curved,
) -> Flow:
    """`start` has the probability of each of the even `cells`; fields use features at `indices`."""
    width, features, some = cells[1, 0] - cells[0, 0], models.features, slice(models.mapped)
    diffusion, half = models.diffusion[:, 0], models.clock.width / 2
    # Each cell has a wall on its right; the last leads back to the first, or is shut.
    at_walls, at_cells = values(features, cells + width / 2), values(features, cells)[:, indices]
    passable = np.r_[np.ones(len(cells) - 1), bool(features.straight.periodic)]
    products = (at_cells[:, :, None] * at_cells[:, None]).reshape(len(cells), -1)
    ridge = _RIDGE * np.diag(np.minimum((at_cells**2).max(axis=0), 1) * curved + 1e-6)
    p, amplitudes, solved = start, [], []
    for drift in models.drift[..., 0].swapaxes(0, 1):
        work = drift @ at_walls[:, models.indices].T * width / diffusion
        # Scharfetter and Gummel's rates, which are exact for a force that is even across a cell.
        work = work.clip(-_MOST_WORK, _MOST_WORK)
        right, left = (diffusion / width**2 * passable / special.exprel(w) for w in (-work, work))
        system = _Implicit(right * _STAGE * half, left * _STAGE * half)
        p = system.advanced(p)
        forward, backward = right * p, left * np.roll(p, -1, axis=1)
        flux = forward - backward
        force = np.log((forward + _EMPTY) / (backward + _EMPTY))
        amplitudes.append(np.sign(flux) * np.sqrt(flux * force))
        gram = (p[some] @ products).reshape(-1, *ridge.shape) + ridge
        inflow = np.roll(flux[some], 1, axis=1) - flux[some]
        targets = np.stack([flux[some] * width @ at_walls[:, indices], inflow @ at_cells], axis=2)
        solved.append(np.linalg.solve(gram, targets))
        p = system.advanced(p)
    velocity, score = np.split(np.stack(solved, axis=1), 2, axis=3)
    fields = {"velocity": velocity, "temporal_score": score}
    return Flow(np.stack(amplitudes, axis=1), indices, fields)


class _Implicit:
    """Steps of every model's master equation, as one banded system."""

    def __init__(self, right: ByCell, left: ByCell) -> None:
        count, cells = right.shape
        # Folding the ring flat leaves each cell within two places of its neighbours.
        cell = np.arange(cells)
        folded = np.minimum(2 * cell, 2 * (cells - cell) - 1)
        self.places = here = folded + cells * np.arange(count)[:, None]
        there, band = np.roll(here, -1, axis=1), np.zeros((7, right.size), order="F")
        band[4, here] = 1 + right + np.roll(left, 1, axis=1)
        band[4 + there - here, here], band[4 + here - there, there] = -right, -left
        self.factor, self.pivots, _ = lapack.dgbtrf(band, 2, 2, overwrite_ab=True)

    def advanced(self, p: ByCell) -> ByCell:
        flat = np.empty(p.size)
        flat[self.places] = p
        stage = lapack.dgbtrs(self.factor, 2, 2, flat, self.pivots)[0]
        flat += (stage - flat) * (1 / _STAGE - 1)
        return np.maximum(lapack.dgbtrs(self.factor, 2, 2, flat, self.pivots)[0][self.places], 0)
