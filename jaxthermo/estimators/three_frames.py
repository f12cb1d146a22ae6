"""The bound on dissipation from ⟨Φ₋Φ₊ᵀ⟩, the product of the velocities before and after a frame."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxthermo.currents.overdamped import three_frame_current
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.stretches import pieces, windows
from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.diagnosis.memory import MemoryFit
from jaxthermo.diagnosis.smoothing import observations_of
from jaxthermo.estimators.solution import Estimate, Solution
from jaxthermo.misfits.scores import sure
from jaxthermo.models.evaluation import values
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.statespace.memory import linear
from jaxthermo.statespace.model import StateSpaceModel

# Values that are read, which bound only the time taken.
_VALUES = 2**22

Steps = Float[np.ndarray, "points dim"]


class Bound(NamedTuple):
    """Per frame; see `GivenThePast`."""

    bound: Estimate[float]
    trace: Estimate[float]
    elastic: bool


def modelled(memory: MemoryFit, folds: Folds) -> Bound:
    """Of a linear model, exactly."""
    models, flows = memory.fit.replicas(), memory.flows

    def parts(model: StateSpaceModel, flow: np.ndarray) -> np.ndarray:
        rate, divergence, covariance = linear.three_frames(model, flow)
        return _parts(rate, rate + divergence + np.trace(covariance), covariance)

    own = np.stack([parts(models.take(n), flows[n]) for n in folds.replicas])
    squares = (p * (parts(rival, flows[0]) - own[0]) ** 2 for p, rival in memory.fit.rivals)
    return _with_errors(folds, own, np.sqrt(sum(squares, 0 * own[0])))


def measured(diagnosis: ContinuousDiagnosis, markov: Solution) -> Bound:
    """By the current over one frame and over two, extrapolated to none."""
    assert diagnosis.memory is not None
    fit, folds = diagnosis.memory.fit, markov.selection.averages.folds
    assert fit.force is not None
    record, count = observations_of(diagnosis.paths, _VALUES), diagnosis.paths.substeps
    x = record.block.values
    rows = windows(pieces(record.block, 0), 4 * count + 1, count) + 2 * count
    features = values(fit.force.features, np.where(record.angles, x[rows] % (2 * np.pi), x[rows]))
    members = leave_one_out(FOLDS)[folds.replicas]
    members = members / (members @ np.bincount(record.folds[rows], minlength=FOLDS))[:, None]
    whiteners = np.linalg.inv(np.linalg.cholesky(fit.replicas().own_diffusion[folds.replicas]))

    def mean_product(lag: int, before: Steps, after: Steps) -> Float[np.ndarray, "replica dim dim"]:
        current = jax.vmap(lambda a, b: three_frame_current(a, 0 * a, b, lag).weights[0])
        products = np.asarray(current(before, after)).T / lag
        sums = np.transpose([np.bincount(record.folds[rows], own, FOLDS) for own in products])
        matrices = whiteners @ (members @ sums).reshape(whiteners.shape) @ whiteners.mT
        return (matrices + matrices.mT) / 2

    def whole_and_given_x(lag: int) -> Float[np.ndarray, "2 replica dim dim"]:
        ends = np.hstack([x[rows + sign * lag * count] - x[rows] for sign in (-1, 1)])
        left = ends - features @ np.linalg.lstsq(features.T @ features, features.T @ ends)[0]
        return np.stack([mean_product(lag, *np.hsplit(own, 2)) for own in (ends, left)])

    rates, one, two = (
        markov.production.parts.sum(axis=(1, 2)) * count,
        *map(whole_and_given_x, (1, 2)),
    )
    first, second = (
        np.stack([*map(_parts, rates, whole.trace(0, 1, 2), given)])
        for whole, given in (one, 2 * one - two)
    )
    # The next order would change it by that share of the change again.
    change = abs(second[0] - first[0])
    return _with_errors(folds, second, change * (change / abs(second[0]).clip(1e-30)).clip(max=1))


def _parts(rate: float, trace: float, covariance: np.ndarray) -> Float[np.ndarray, "3"]:
    """The bound, the trace, and the covariance's lowest eigenvalue."""
    levels = np.linalg.eigvalsh(covariance)
    return np.array([rate + levels.clip(0).sum(), trace, levels[0]]).round(14)


def _with_errors(folds: Folds, replicas: np.ndarray, shifts: np.ndarray) -> Bound:
    both = np.c_[replicas[0], folds.stderr(replicas), shifts]
    bound, trace, lowest = (Estimate(*row) for row in both.tolist())
    return Bound(bound, trace, lowest.value < -sure(1) * np.hypot(*lowest[1:]))
