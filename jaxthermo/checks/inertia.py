"""Checks of the damping, and of velocities that are given as measured."""

import numpy as np
from jaxtyping import Float

from jaxthermo.checks.base import Sentences, note, warning
from jaxthermo.checks.symptoms import IN_THE_RESIDUALS, IN_THE_RESULT
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.records.continuous import ContinuousPaths


@note
def damping_assumed(fit: LangevinResult) -> Sentences:
    if fit.options.damping is None:
        yield (
            "The damping was learned as −⟨∂a/∂v⟩, which assumes that all dependence of the force "
            "on velocity is linear friction with the bath: no propulsion, feedback or magnetism."
        )


@warning("negative-damping", explains=IN_THE_RESULT)
def negative_damping(fit: LangevinResult) -> Sentences:
    damping = fit.solution.fields.damping
    if damping is not None and np.linalg.eigvals(damping).real.min() <= 0:
        yield (
            "The learned damping is not positive, so the motion is self-propelled or the record "
            "too short, and the entropy has no meaning as heat; give the damping."
        )


@warning("velocity-units", explains=["differenced-velocities", *IN_THE_RESIDUALS])
def velocity_units(fit: LangevinResult) -> Sentences:
    _, after, now, later = _around_frames(fit.record)
    mean = (now + later) / 2
    if len(mean) and not 0.7 < (ratio := after @ mean / (mean @ mean)) < 1.4:
        yield (
            f"The positions move {ratio:.3g} times as fast as the velocities say. Check their "
            "units and dt, or leave the velocities out."
        )


@warning("differenced-velocities", explains=["moving-average", *IN_THE_RESIDUALS])
def differenced_velocities(fit: LangevinResult) -> Sentences:
    before, after, now, later = _around_frames(fit.record)
    differences = (before, after, (before + after) / 2)
    if len(now) and min(np.std(step - now) for step in differences) < 0.05 * np.std(later - now):
        yield (
            "The velocities are just differences of the positions, which biases the damping "
            "and D_v if they are taken as measured. Leave them out."
        )


def _around_frames(paths: ContinuousPaths) -> Float[np.ndarray, "4 frames"]:
    """The steps before and after a frame, and the velocities measured at it and at the next."""
    if not paths.stream.source.has_velocities:
        return np.empty((4, 0))
    x, v = np.split(paths.windows.states.astype(float), 2, axis=2)
    steps, seen = np.diff(x, axis=1), ~np.isnan(np.diff(x, n=2, axis=1))
    return np.stack([part[seen] for part in (steps[:, :-1], steps[:, 1:], v[:, 1:-1], v[:, 2:])])
