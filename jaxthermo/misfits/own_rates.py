"""The rate that each run of frames shows by itself, in a velocity with features of its own."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxthermo.currents.overdamped import velocity_current
from jaxthermo.currents.underdamped import irreversible_current
from jaxthermo.data.sources import Block
from jaxthermo.data.stretches import places
from jaxthermo.misfits.scores import MATTERS, Columns, linear
from jaxthermo.models.embedding import whitener
from jaxthermo.models.waves import harmonics, plane_waves
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous
from jaxthermo.regression.orders import usual
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.jackknife import Folds

# A run is cut into so many folds, each of which needs four steps.
_PARTS = 8
# This share of the pooled Gram matrix steadies a run that stays in one corner.
_RIDGE = 0.005

ByRun = Float[np.ndarray, " runs"]


class Flow(NamedTuple):
    """The velocity's current on the host, with the matrix that whitens it by D."""

    current: Callable[..., Any]
    whitener: Float[np.ndarray, "dim dim"]

    @classmethod
    def of(cls, paths: ContinuousPaths, selection: Selection, read: ContinuousPaths) -> "Flow":
        """For the frames of `read`, which are the selection's `paths` or the record behind them."""
        order = usual(continuous.orders(paths, selection), selection.plan.options)
        count, diffusion = (
            paths.substeps // read.substeps,
            continuous.diffusions(paths, selection, order)[0],
        )
        matrix = np.linalg.inv(np.linalg.cholesky(diffusion * count ** (1 + 2 * paths.inertial)))
        if not paths.inertial:
            return cls(velocity_current, matrix)
        damping = continuous.damping(paths, selection, order)[0] * count
        return cls(
            partial(irreversible_current, read.stream.states.diffusion_share, damping), matrix
        )

    @classmethod
    def rough(cls, paths: ContinuousPaths) -> "Flow":
        """Of overdamped paths, with the D of their residuals."""
        return cls(velocity_current, whitener(paths.residuals.covariance / 2))

    def weights(
        self, z: Columns, counted: Bool[np.ndarray, " points"], lag: int
    ) -> tuple[Columns, Columns]:
        """Of the features at the start and at the end of each step that is `counted`."""
        early, late = self.current(z, np.roll(z, -lag, axis=1), float(lag)).weights
        return self.whitener @ early * counted, self.whitener @ late * counted


class OwnRates(NamedTuple):
    """Per frame, by how much each run's rate exceeds the `shared` one."""

    excess: ByRun
    errors: ByRun
    steps: ByRun
    shared: ByRun

    def missed(self, errors: float) -> float:
        """The mean excess, if it matters and is so many errors; otherwise 0."""
        shares = self.steps / max(self.steps.sum(), 1)
        least = max(errors * np.linalg.norm(shares * self.errors), MATTERS * shares @ self.shared)
        return float(shares @ self.excess * (shares @ self.excess > least))


def states_of(paths: ContinuousPaths, block: Block) -> Columns:
    """At each row of a block in standard units; NaN where there is none."""
    if not paths.stream.states.lookahead:
        return block.values.T
    steps = np.diff(block.values, axis=0, append=np.nan)
    steps[block.offsets[1:] - 1] = np.nan
    return np.c_[block.values + steps / 2, steps].T


def own_features(paths: ContinuousPaths, z: Columns) -> Columns:
    """The linear ones, and three harmonics of a lattice or of a lone angle."""
    sample = paths.sample
    if sample.lattice is None and np.count_nonzero(sample.frequencies) != 1:
        return linear(paths, z)
    vectors = (
        np.outer([2, 3], sample.frequencies) if sample.lattice is None else harmonics(sample, 3)[:6]
    )
    return np.r_[linear(paths, z), plane_waves(vectors, z)]


def own_rates(
    block: Block, z: Columns, features: Columns, flow: Flow, shared: int, order: int
) -> OwnRates:
    """The velocity that all share has the first `shared` features. A short run counts no steps."""
    (run, frames), sizes = places(block), np.diff(block.offsets)
    cells = run * _PARTS + (frames - block.firsts[run]) * _PARTS // sizes[run]
    summed = sparse.csc_array(
        (np.ones(len(run)), cells, np.arange(len(run) + 1)), (len(sizes) * _PARTS, len(run))
    )
    counted, there = _counted(z, run, order), np.nan_to_num(features)
    targets = np.zeros((len(features), len(sizes) * _PARTS, len(flow.whitener)))
    for lag, factor in ((1, 1.0),) if order == 1 else ((1, 2.0), (2, -0.5)):
        early, late = flow.weights(np.nan_to_num(z), counted, lag)
        for total, own in zip(targets, there, strict=True):
            total += factor * summed @ (early * own + late * np.roll(own, -lag)).T
    gram = np.array([summed @ (own * there * counted).T for own in there])
    gram, targets = (
        np.tensordot(
            leave_one_out(_PARTS), own.reshape(len(own), len(sizes), _PARTS, -1), (1, 2)
        ).swapaxes(1, 2)
        for own in (gram, targets)
    )
    steps = gram[..., :1, :1].clip(1)
    mean, flux = (own[0].sum(axis=0) / steps[0].sum() for own in (gram, targets))
    pooled = np.sum(flux[:shared] * np.linalg.lstsq(mean[:shared, :shared], flux[:shared])[0])
    theta = np.linalg.solve(
        gram / steps + _RIDGE * mean + 1e-9 * np.eye(len(mean)), targets / steps
    )
    # With the ridge's pull given back.
    left, right = (
        own.reshape(*own.shape[:2], -1) for own in (theta, targets / steps + _RIDGE * mean @ theta)
    )
    folds = Folds.of(np.ones(_PARTS), adjoin=True)
    rates, enough = folds.paired(left, right), steps[0, :, 0, 0] >= 4 * _PARTS
    return OwnRates(
        rates[0] - pooled,
        folds.stderr(rates),
        steps[0, :, 0, 0] * enough,
        np.full(len(sizes), pooled),
    )


def _counted(z: Columns, run: Int[np.ndarray, " points"], lags: int) -> Bool[np.ndarray, " points"]:
    """Where a state has so many more after it."""
    seen = np.where(np.isnan(z).any(axis=0), -1, run)
    later = [np.r_[seen[lag:], np.full(lag, -1)] == seen for lag in range(1, lags + 1)]
    return np.all([seen >= 0, *later], axis=0)
