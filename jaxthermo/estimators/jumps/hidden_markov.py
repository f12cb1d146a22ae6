"""The steady rate of the chain that the instrument's model found, in continuous time."""

from dataclasses import replace

from jaxthermo.diagnosis import JumpDiagnosis
from jaxthermo.estimators.jumps import counts
from jaxthermo.estimators.solution import Solution
from jaxthermo.solvers.jump_fields import JumpFields


def estimate(diagnosis: JumpDiagnosis) -> Solution[JumpFields]:
    """The paths' counts are those that the chain expects, so no jump is missed."""
    solution, correction = counts.estimate(diagnosis), diagnosis.correction
    assert correction is not None
    rival, rate = correction.rival, solution.production.value
    return replace(
        solution,
        method="hidden-markov",
        fields=solution.fields._replace(gains=correction.gains),
        by_order={},
        systematic={} if rival is None else {"misfit": rival - rate},
    )
