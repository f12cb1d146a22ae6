"""The steady rate as the heat, ⟨uᵀD⁻¹Φ⟩, which needs no density.

The drift is learned from its current, and then weights the velocity's current on other folds.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.estimators.currents import at_best_order
from jaxthermo.estimators.solution import Production, Solution
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.exact import leave_one_out, summed
from jaxthermo.solvers.fields import Fields
from jaxthermo.solvers.jackknife import Replicas


def estimate(diagnosis: ContinuousDiagnosis) -> Solution[Fields]:
    solution = at_best_order("heat", diagnosis, production)
    if "control" not in diagnosis.dynamics.blocks:
        return solution
    # Frames cannot tell whether a control moved between them or at them.
    rate = diagnosis.paths.residuals.drift_rate
    rate += abs(solution.production.value[0]) * (len(solution.by_order) == 1)
    timing = rate / 2 * solution.production.value
    return replace(solution, systematic={**solution.systematic, "timing of the control": timing})


def production(paths: ContinuousPaths, selection: Selection, order: int) -> Production:
    averages, drift = selection.averages, continuous.solve(paths, selection, "drift", order)[0]
    features = selection.plan.dictionary.scalars(selection.indices("drift"))
    equations = averages.equations("velocity", order).take(features)
    # The rate is linear in these coefficients, so the ridge's pull is undone once.
    force = (drift.coefficients + drift.unshrunk)[:, :, 0] / 2
    force = force @ np.linalg.inv(continuous.diffusions(paths, selection, order))[:, None]
    if (taught := selection.plan.dictionary.taught) is not None:
        weights = equations.weights[:, 0] * ~taught[averages.folds.blind > 0]
        return _on_some_folds(force[:, 0], equations.targets[:, 0, 0], weights)
    _, flows, weights = summed(equations, leave_one_out(len(equations.weights)))
    return Production.of(averages.folds, flows / weights[..., None, None, None], force)


def _on_some_folds(
    force: Replicas, flows: Replicas, weights: Float[np.ndarray, " fold"]
) -> Production:
    """Each fold's flow under the force that did not see it. Folds with no weight only teach.

    To first order, the force without two folds moves as it does without each of them.
    """
    count, flows = len(weights), flows.reshape(len(weights), -1)
    whole, moved = flows @ force[0].ravel(), (force[1:] - force[0]).reshape(count, -1) @ flows.T
    pairs = whole + (moved.diagonal() + moved) * (count - 1) / (count - 2)
    members = leave_one_out(count) * weights
    means = (np.r_[[whole + moved.diagonal()], pairs] * members).sum(axis=1) / members.sum(axis=1)
    return Production(means[:, None, None], np.empty((0, 1)))
