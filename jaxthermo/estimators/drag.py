"""What the motion that was taken out of a record dissipates, if it is the system's."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxthermo.cleaning.interference import Matrix, Removed
from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.estimators.solution import Solution
from jaxthermo.regression.continuous import diffusions
from jaxthermo.regression.selection import Matrices
from jaxthermo.solvers.fields import Fields

HUM, DRIFT = "hum or a drive", "drift or a moving trap"


def friction(diffusion: Matrices, fields: Fields, substeps: int) -> Matrices:
    """D⁻¹, or ΓᵀD_v⁻¹Γ: between velocities per frame, it gives their rate per frame."""
    drag = np.eye(diffusion.shape[-1]) if fields.damping is None else np.asarray(fields.damping)
    return drag.T @ np.linalg.inv(diffusion) @ drag / substeps


def dissipated(
    diagnosis: ContinuousDiagnosis, solution: Solution[Fields], *speeds: Matrix
) -> Float[np.ndarray, " replica"]:
    """Per substep, by motions with these mean products of their velocities per frame."""
    paths, dim = diagnosis.paths, diagnosis.paths.dim
    matrices = friction(
        diffusions(paths, solution.selection, solution.order), solution.fields, paths.substeps
    )
    total = sum((own[:dim, :dim] for own in speeds if own.size), np.zeros((dim, dim)))
    return np.einsum("rij,ij->r", matrices, total).clip(0) / paths.substeps


def dragging(
    diagnosis: ContinuousDiagnosis, solution: Solution[Fields]
) -> Float[np.ndarray, " replica"]:
    """By the motion that is surely the trap's."""
    found = (removed := diagnosis.record.removed or Removed()).interference
    speeds = *removed.line_speeds[: found.drives], *[removed.drift_speeds] * found.dragged
    return dissipated(diagnosis, solution, *speeds)


def with_drag(diagnosis: ContinuousDiagnosis, solution: Solution[Fields]) -> Solution[Fields]:
    """The fields stay in the trap's frame. A motion that may be its own is a systematic error."""
    removed = diagnosis.record.removed
    if not removed or not (
        removed.interference.lines or removed.interference.knots or removed.kept
    ):
        return solution
    found, known = removed.interference, diagnosis.options.known_instrument
    lines = [own for own, doubt in zip(removed.line_speeds, removed.doubtful, strict=True) if doubt]
    drift = [removed.drift_speeds] * bool(known and known.drift is None and not found.dragged)
    hum, wander = (
        dissipated(diagnosis, solution, *speeds)
        for speeds in ([*lines, removed.kept_speeds], drift)
    )
    by_order = {
        p: own.raised(dragging(diagnosis, replace(solution, order=p)))
        for p, own in solution.by_order.items()
    }
    return replace(
        solution,
        production=solution.production.raised(dragging(diagnosis, solution)),
        by_order=by_order,
        systematic={**solution.systematic, HUM: hum[:1], DRIFT: wander[:1]},
    )
