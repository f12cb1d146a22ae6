"""The whole fit: observe, diagnose, choose an estimator, and check."""

from collections.abc import Sequence
from typing import Any

from jaxthermo._runtime import fitting
from jaxthermo.checks.base import Check, Findings, check
from jaxthermo.diagnosis import Diagnosis, diagnose, diagnose_jumps
from jaxthermo.diagnosis.record import examined
from jaxthermo.dynamics.base import Dynamics, Jumps
from jaxthermo.estimators.choose import estimate
from jaxthermo.estimators.result import Result
from jaxthermo.options import Options
from jaxthermo.records import continuous, covariates, jumps


@fitting()
def fit(
    data: Any, dynamics: Dynamics, options: Options, checks: Sequence[Check]
) -> tuple[Result, Findings]:
    """`data` are a `Source`, one with its control, `Sites`, or jumps, as the dynamics need."""
    diagnosis = _diagnosed(data, dynamics, options)
    result = Result.of(diagnosis, estimate(diagnosis))
    return result, check(result, checks)


def _diagnosed(data: Any, dynamics: Dynamics, options: Options) -> Diagnosis:
    if isinstance(dynamics, Jumps):
        return diagnose_jumps(jumps.prepare(data, options), dynamics, options)
    match dynamics.blocks[0]:
        case "control":
            record = covariates.prepare_controlled(data[0], data[1], dynamics, options)
        case "features":
            record = covariates.prepare_sites(data, dynamics, options)
        case _:
            record = continuous.prepare(data, dynamics, options)
    return diagnose(examined(record, options, dynamics.is_closed), dynamics, options)
