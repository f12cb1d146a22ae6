"""A curved flow of several coordinates. Its drift is simpler than its velocity, and learned sooner.

⟨uᵀD⁻¹u⟩ lacks what the features lack of u. The heat ⟨uᵀD⁻¹Φ⟩ is the same rate, and needs only Φ.
"""

from dataclasses import replace

from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.estimators import heat, smoothed
from jaxthermo.estimators.solution import Solution
from jaxthermo.misfits.scores import sure
from jaxthermo.solvers.fields import Fields

# In fewer, the default features hold the velocity too.
_FEWEST_COORDINATES = 3


def suits(diagnosis: ContinuousDiagnosis) -> bool:
    paths, open_model = diagnosis.paths, diagnosis.options.leaves_model_open
    wide = paths.dim >= _FEWEST_COORDINATES and not paths.inertial
    return wide and open_model and diagnosis.steady and diagnosis.selection.is_curved("drift")


def estimate(diagnosis: ContinuousDiagnosis) -> Solution[Fields]:
    """The velocity's rate stands unless the heat surely exceeds it."""
    direct = smoothed.estimate(diagnosis)
    by_order = {p: heat.production(diagnosis.paths, direct.selection, p) for p in direct.by_order}
    gap = by_order[direct.order].total - direct.production.total
    if gap[0] <= sure(1) * direct.selection.averages.folds.stderr(gap):
        return direct
    # On random networks of saturating units, the heat lacked about half as much as it gained.
    systematic = {**direct.systematic, "features of the drift": gap[0] / 2}
    return replace(
        direct,
        method="curved",
        production=by_order[direct.order],
        by_order=by_order,
        systematic=systematic,
    )
