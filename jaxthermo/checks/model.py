"""Checks that a Langevin model with these fields can describe the paths."""

import numpy as np
from jaxtyping import Float

from jaxthermo.checks.base import Sentences, note, warning
from jaxthermo.checks.entropy import too_little_data
from jaxthermo.checks.symptoms import IN_THE_DIFFUSION, IN_THE_RESULT
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.misfits.cubes import MANY
from jaxthermo.misfits.curvature import CURVATURE
from jaxthermo.models.network import MLP
from jaxthermo.statespace.search import UNSEEN_RATE

_ALIASED_TURN = 1.4
# So many make a fold longer than the memory. A random walk seems to span the others once in 500.
_RELAXATIONS, _RANDOM_WALK = 20, 28
# Steps below which a record is short, whatever moves in it.
_FEWEST_FREE = 500
# Relaxation times for each of many coordinates. In 48, curved drifts passed for linear with 0.9 to
# 2.4 of them, and were named with 2.5 to 7.
_RELAXATIONS_EACH = 3


@warning("fast-relaxation", explains=["memory", "jitter", "slow-response", *IN_THE_DIFFUSION])
def fast_relaxation(fit: LangevinResult) -> Sentences:
    """A model follows a decay for as long as some of it is left at the next frame."""
    found = fit.correction
    if found.fastest_rate > UNSEEN_RATE if found else _relaxation_rates(fit).max() > 0.6:
        yield (
            "The sampling is too coarse: some direction relaxes within about a frame, so "
            "dissipation on that time scale is missed and D may be too low. Take the rate as a "
            "lower bound, and sample faster."
        )


@warning("aliased-rotation", explains=["fast-relaxation", "memory", *IN_THE_DIFFUSION])
def aliased_rotation(fit: LangevinResult) -> Sentences:
    if (found := fit.correction) and not found.smoother.force:
        turn = np.abs(np.linalg.eigvals(found.smoother.model.drift_matrix).imag).max()
        if turn > _ALIASED_TURN:
            yield (
                f"The motion turns by {turn:.2g} rad from frame to frame, or by whole turns more "
                "or less, which these frames cannot tell: a faster rotation would be aliased to "
                "this one. The slowest was taken, so the rate is a lower bound; sample faster."
            )


@warning("short-record", explains=["few-increments", *IN_THE_RESULT])
def short_record(fit: LangevinResult) -> Sentences:
    if (explored := _explored(fit)) < _RELAXATIONS and not is_free(fit):
        yield (
            f"There is too little data for a steady state: the record spans about {explored:.0f} "
            "relaxation times. The error is rough; record longer."
        )
    elif fit.steady and CURVATURE not in fit.record.misfits and _is_crowded(fit):
        yield (
            f"The record is too short for {fit.paths.dim} coordinates to tell whether their drift "
            "is curved. If it is, the rate is too low. Record longer, or fit fewer coordinates."
        )


def _is_crowded(fit: LangevinResult) -> bool:
    paths = fit.paths
    spanned = np.median(_relaxation_rates(fit)) * paths.watched + paths.count
    return paths.dim > MANY and spanned < _RELAXATIONS_EACH * paths.dim


@note
def unconfined(fit: LangevinResult) -> Sentences:
    if _explored(fit) < _RELAXATIONS and is_free(fit):
        yield "In some direction the motion is not seen to be confined, and it was taken as free."


def _explored(fit: LangevinResult) -> float:
    """In times of the slowest direction. What turns forgets where it was by going round."""
    paths, found = fit.record, fit.record.residuals
    if not paths.adjoin:
        return np.inf
    turns = np.abs(found.steps.sum(axis=(1, 2))) / found.present.sum() / (2 * np.pi)
    turns = turns * paths.sample.frequencies[-paths.dim :]
    rate = 0.0 if paths.sample.frequencies.any() else np.abs(_slopes(fit)[0]).min()
    return max(_relaxation_rates(fit).min(), turns.min(), rate) * paths.watched


def is_free(fit: LangevinResult) -> bool:
    """Whether the steps depend on some direction no more than a random walk's seem to.

    That is Dickey and Fuller's test. A record of ten relaxation times passes for such a walk.
    """
    rates, frames = _slopes(fit)
    if fit.record.sample.lattice is not None and not len(rates):
        # One well of a ring is like any other, so it need not be gone round.
        return True
    return bool(fit.record.watched > _FEWEST_FREE and (np.abs(rates) * frames < _RANDOM_WALK).any())


def _slopes(fit: LangevinResult) -> tuple[np.ndarray, float]:
    """The eigenvalues of the linear drift of the plain coordinates, and the frames of a track."""
    paths, plain = fit.record, fit.record.sample.frequencies == 0
    plain[: paths.covariates] = False
    z = paths.windows.states[:: len(paths.windows.states) // 4096 + 1, ::4][..., plain].astype(
        float
    )
    both = np.concatenate([z[:, :-1], np.diff(z, axis=1) / 4], axis=2).reshape(
        len(z) * (z.shape[1] - 1), -1
    )
    both = both[~np.isnan(both.sum(axis=1))]
    x, steps = np.split(both - both.sum(axis=0) / max(len(both), 1), 2, axis=1)
    return np.linalg.eigvals(np.linalg.pinv(x.T @ x) @ x.T @ steps), paths.watched / paths.count


def _relaxation_rates(fit: LangevinResult) -> Float[np.ndarray, " dim"]:
    """How much of the data's spread the noise explores in a frame, in each direction."""
    sample, dim = fit.paths.sample, fit.paths.dim
    periodic = sample.frequencies[-dim:] > 0
    # An angle decorrelates once it has spread by about a radian.
    spread = np.atleast_2d(np.cov(sample.states[:, -dim:].T.astype(float)))
    spread = np.where(periodic[:, None] | periodic, np.eye(dim), spread)
    seen = fit.solution.selection.averages.spread(fit.solution.order)[0]
    diffusion = fit.paths.stream.states.diffusion_share * seen * fit.paths.substeps
    return np.linalg.eigvals(np.linalg.pinv(spread) @ diffusion).real


@warning("few-increments")
def few_increments(fit: LangevinResult) -> Sentences:
    first, dim = fit.solution.selection, fit.record.dim
    unknowns = len(first.indices("velocity")) * first.choices["velocity"].basis.size * dim
    yield from too_little_data(fit.record.watched * dim, unknowns, "increments")


@warning("point-start", explains=IN_THE_RESULT)
def point_start(fit: LangevinResult) -> Sentences:
    times, _, skipped = fit.solution.selection.averages.bins
    if skipped.any():
        yield (
            f"At time {(fit.paths.origin + times[skipped][0]) * fit.paths.unit:g} the paths spread "
            "from almost one point, faster than the frames can follow. The entropy of that moment "
            "has no bound and was replaced by the next frame's, so totals are lower bounds; start "
            "the fit later for a sure one."
        )


@warning("only-linear")
def only_linear(fit: LangevinResult) -> Sentences:
    plan, times = fit.solution.selection.plan, fit.solution.selection.averages.bins.times
    quadratic = plan.dictionary.shrinkable.any() or len(fit.record.sample.centre) <= 20
    if len(times) > 1 and plan.options.model is None and not quadratic:
        yield (
            "In so many dimensions only linear fields are tried, which cannot hold the temporal "
            "score: the rate stands, but single paths' entropies need model=MLP()."
        )


@note
def sparse_drift(fit: LangevinResult) -> Sentences:
    if (gap := fit.solution.systematic.get("sparsity")) is not None:
        rate = fit.estimates.rate.value + gap[0] / fit.paths.unit
        yield (
            "The drift is sparse, and the rate counts only the couplings that the data show. With "
            f"all the others it is {rate:.3g}, which the systematic error covers."
        )


@note
def trained_rate(fit: LangevinResult) -> Sentences:
    if "training" in fit.solution.systematic:
        yield (
            "The rate counts only what the networks learned. Its systematic error allows for what "
            "they usually miss; wider layers or more data may raise it."
        )


@note
def controlled(fit: LangevinResult) -> Sentences:
    if "control" in fit.dynamics.blocks:
        yield (
            "Under a recorded control the rate and the entropies are the heat given to the baths. "
            "It is negative if feedback cools."
        )


@warning("not-cross-fitted")
def not_cross_fitted(fit: LangevinResult) -> Sentences:
    model = fit.options.model
    if isinstance(model, MLP) and model.schedule == "sequential":
        yield (
            "One network saw 80% of the paths, so their entropies are not cross-fitted: score "
            "fresh paths instead. The rate and the mean entropy come from the exact solver."
        )
