"""The heat that some channels of a medium release, ⟨D⁻¹Φ ∘ dφ⟩, in all and cell by cell."""

import math
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxthermo.currents.stencils import plain_weights
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.movies import Film
from jaxthermo.media import law
from jaxthermo.media.blocks import Conditions, Level, levels, summed
from jaxthermo.media.moments import LAGS, Equations, Moments, measured
from jaxthermo.media.terms import gradients
from jaxthermo.misfits.scores import sure_by_jackknife
from jaxthermo.regression.orders import settle
from jaxthermo.solvers.jackknife import Folds

# The numbers that the moments of all cells may hold: 400 MB.
_MOST_MOMENTS = 1e8
# Enough data show some change between any two levels, so one counts from this share of the rate.
_MATTERS = 0.005
TIME_STEP, VARIATION = "time step", "variation in space"

Rows = Float[np.ndarray, "replica+pair *cells"]


class Forces(NamedTuple):
    """D⁻¹Φ of some channels, in blocks of so many sites: whole, and then blind to each fold.

    Its `gradient` part is that of a sum over the sites, which stands in for log f.
    """

    equations: Equations
    block: tuple[int, ...]
    coefficients: Float[np.ndarray, "replica *blocks terms outputs"]
    gradient: Float[np.ndarray, "replica *ones terms outputs"]


class Heat(NamedTuple):
    """Per frame, of one group of channels.

    Attributes:
        by_order: The rate; `shifts` are how far it moves under other readings.
        by_site: The heat in each cell of so many sites, at the `order` that was settled on.
        by_fold: Each fold's entropy, from the forces that did not see it, over its steps.
    """

    forces: Forces
    by_order: dict[int, Rows]
    order: int
    shifts: dict[str, float]
    cell: tuple[int, ...]
    by_site: Rows
    by_fold: Float[np.ndarray, " fold"]
    diffusion: Float[np.ndarray, "outputs outputs"]


def heat_of(film: Film, equations: Equations, known: Conditions, folds: Folds) -> Heat:
    cell, dim = _cell(film.grid, *known.correction.shape), len(film.grid)
    moments, sites = measured(film, equations, cell, 1), summed(film.mask, cell)
    if not folds.blind.all():
        moments = jax.tree.map(itemgetter(folds.blind > 0), moments)
    (sums,), counts, space = moments.regressions, moments.counts[..., 0], tuple(range(1, dim + 1))
    ladder, whole = (
        levels(sums, folds, known),
        jax.tree.map(lambda own: own.sum((0, *space), float), sums),
    )
    diffusion, uniform = (
        known.diffusion(known.drift(whole), whole),
        ladder[0].values.mean(space, float),
    )
    gradient = np.expand_dims(_gradient_part(equations, uniform, whole.own, diffusion), space)
    currents = {p: _currents(moments, p) for p in range(1, 2 if known.leak is None else LAGS + 1)}

    def total(level: Level, order: int, less: np.ndarray = gradient) -> Rows:
        sides = 1, *[level.side] * dim
        flows, steps = (summed(own, sides) for own in (currents[order], counts))
        return _paired(level.values - less, flows, steps, summed(sites, sides[1:]), folds).sum(
            space
        )

    totals = [total(level, min(len(currents), 2)) for level in ladder]
    level = ladder[chosen := _coarsest(totals, folds)]
    by_order = {order: total(level, order) for order in currents}
    order, forces = settle(by_order, folds), level.in_blocks(sites.shape)
    block = tuple(np.minimum(np.multiply(cell, level.side), film.grid).tolist())
    # A law that varies at all varies within its blocks too. At a sharp edge, each halving of the
    # blocks gains half of what is still lacking.
    gains = [0.0, *np.diff([own[0] for own in totals])]
    finer = (
        2 * gains[chosen + 1] if 0 < chosen < len(totals) - 1 else gains[chosen] * (max(block) > 1)
    )
    shifts = {TIME_STEP: total(level, order, level.values - known.correction)[0], VARIATION: finer}
    kept = Forces(
        equations, block, *(own[np.r_[0, folds.blind]] for own in (level.values, gradient))
    )
    by_fold = ((forces[1:] - gradient[1:]) * currents[1]).reshape(len(counts), -1).sum(axis=1)
    by_site = _paired(forces, currents[order], counts, sites, folds)
    return Heat(kept, by_order, order, shifts, cell, by_site, by_fold, diffusion)


def _currents(moments: Moments, order: int) -> Float[np.ndarray, "fold *cells terms outputs"]:
    """Each fold's currents at an order of stencil, summed over the steps of one frame."""
    steps = moments.counts[..., :1] / np.maximum(moments.counts, 1)
    weights = np.zeros(LAGS)
    weights[:order] = np.array(plain_weights(order)) * np.arange(1, order + 1)
    return np.einsum("...l,...lko->...ko", (weights * steps).astype("f4"), moments.currents)


def _paired(
    forces: np.ndarray, sums: np.ndarray, counts: np.ndarray, sites: np.ndarray, folds: Folds
) -> Rows:
    """Of each cell or block per frame, given each fold's summed currents and steps there."""
    steps = np.maximum(law.with_each_left_out(counts), 1) / sites.clip(1)
    flows = law.with_each_left_out(sums) / steps[..., None, None]
    sides = [own.reshape(len(own), sites.size, -1) for own in (forces, flows)]
    return np.r_[folds.paired(*sides), folds.crossed(*sides)].reshape(-1, *sites.shape)


def _coarsest(totals: list[Rows], folds: Folds) -> int:
    """The first level from which no finer one surely differs, as in Lepski's method."""

    def differ(coarse: Rows, fine: Rows) -> bool:
        change = fine - coarse
        return bool(
            abs(change[0])
            > max(sure_by_jackknife(1) * folds.stderr(change), _MATTERS * abs(fine[0]))
        )

    return next(
        n
        for n, own in enumerate(totals)
        if not any(differ(own, finer) for finer in totals[n + 1 :])
    )


def _cell(grid: tuple[int, ...], terms: int, outputs: int) -> tuple[int, ...]:
    """The smallest whose moments fit in memory."""
    both = terms + outputs
    most = _MOST_MOMENTS / FOLDS / (terms * both + 2 * both**2 + LAGS * terms * outputs)
    side = next(
        n for n in range(1, max(grid) + 1) if math.prod(-(-size // n) for size in grid) <= most
    )
    return tuple(min(side, size) for size in grid)


def _gradient_part(
    equations: Equations, forces: np.ndarray, own: np.ndarray, diffusion: np.ndarray
) -> np.ndarray:
    """The nearest gradient under the metric D. It adds nothing to the mean heat but its noise."""
    basis, size = gradients(equations.terms, equations.outputs), len(equations.terms)
    pulled = (own[:size, :size] @ basis @ diffusion).reshape(len(basis), -1)
    flat = basis.reshape(len(basis), -1)
    weights = forces.reshape(len(forces), -1) @ pulled.T @ np.linalg.pinv(pulled @ flat.T, 1e-9)
    return (weights @ flat).reshape(forces.shape)
