"""A curved flow of several coordinates. Its drift is simpler than its velocity, and learned sooner.

⟨uᵀD⁻¹u⟩ lacks what the features lack of u. The heat ⟨uᵀD⁻¹Φ⟩ is the same rate, and needs only Φ.
"""

from dataclasses import replace

import numpy as np

from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.diagnosis.curvature import FEWEST_COORDINATES
from jaxthermo.estimators import heat, smoothed
from jaxthermo.estimators.currents import at_best_order
from jaxthermo.estimators.solution import Solution
from jaxthermo.misfits.scores import sure
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous
from jaxthermo.regression.ladder import completed
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.circulation import circulation
from jaxthermo.solvers.fields import ConstantDiffusion, Fields, LinearField

# Standard errors. Both rates are unbiased at equilibrium, so a wrong choice only adds noise.
_LIKELY = 2.0


def suits(diagnosis: ContinuousDiagnosis) -> bool:
    paths, open_model = diagnosis.paths, diagnosis.options.leaves_model_open
    wide = paths.dim >= FEWEST_COORDINATES and not paths.inertial
    return wide and open_model and diagnosis.steady and diagnosis.selection.is_curved("drift")


def estimate(diagnosis: ContinuousDiagnosis) -> Solution[Fields]:
    """The first rate stands unless the heat of richer features surely exceeds it."""
    paths, plan = diagnosis.paths, diagnosis.selection.plan
    if plan.dictionary.taught is None:
        first = smoothed.estimate(diagnosis)
        richer, gap, error = _heat_of(first.selection, first, paths)
        # On random networks of saturating units, the heat lacked about half as much as it gained.
        return _lacking(richer, gap / 2) if gap > sure(1) * error else first
    first, plan = (
        _of_learned_features(diagnosis),
        plan._replace(dictionary=completed(paths, plan.dictionary)),
    )
    richer, gap, error = _heat_of(
        continuous.select(paths, continuous.measure(paths, [plan])), first, paths
    )
    # On random networks of two layers, it lacked about as much.
    return _lacking(richer if gap > _LIKELY * error else first, max(gap, 0))


def _heat_of(
    selection: Selection, first: Solution[Fields], paths: ContinuousPaths
) -> tuple[Solution[Fields], float, float]:
    """The same fields with that rate, and by how much it exceeds the first, with its error."""
    by_order = {p: heat.production(paths, selection, p) for p in first.by_order}
    gap = (by_order[first.order].total - first.production.total)[:, 0]
    found = replace(first, method="curved", production=by_order[first.order], by_order=by_order)
    return found, gap[0], float(selection.averages.folds.stderr(gap))


def _lacking(solution: Solution[Fields], rate: float) -> Solution[Fields]:
    return replace(
        solution, systematic={**solution.systematic, "features of the drift": np.array([rate])}
    )


def _of_learned_features(diagnosis: ContinuousDiagnosis) -> Solution[Fields]:
    """They hold the drift alone, from which the velocity follows."""
    paths, found = diagnosis.paths, at_best_order("curved", diagnosis, heat.production)
    fields, drift = found.fields, found.fields.named["drift"]
    assert isinstance(drift, LinearField) and isinstance(fields.diffusion, ConstantDiffusion)
    velocity = circulation(drift, fields.diffusion.matrix, paths.sample.states)
    return replace(
        found,
        fields=replace(fields, named={**fields.named, "velocity": velocity}),
        models={**found.models, "velocity": "the drift less its gradient part"},
    )
