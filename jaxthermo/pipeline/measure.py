"""From paths to moments. On large data a pilot first rules out candidate features."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.pipeline.dynamics import Dynamics
from jaxthermo.pipeline.select import choose_models
from jaxthermo.pipeline.values import Measurement, Paths, Plan
from jaxthermo.solvers.averages import average
from jaxthermo.solvers.jackknife import Folds

# A pilot on more of the data than this would not repay its time.
_LARGEST_PILOT = 1 / 3


def measure(paths: Paths, plans: Sequence[Plan], dynamics: Dynamics) -> Measurement:
    """The moments of the first plan that some order suits."""
    for plan in plans:
        piloted = plan.pilot < _LARGEST_PILOT and len(plan.dictionary.candidates) > 1
        final = _shortlisted(paths, plan, dynamics) if piloted else plan
        if final and (measurement := _one_pass(paths, final, dynamics, 1.0)):
            return measurement
    raise InputError(dynamics.no_order)


def _shortlisted(paths: Paths, plan: Plan, dynamics: Dynamics) -> Plan | None:
    """With only the smallest features and those that win on a subsample."""
    if not (pilot := _one_pass(paths, plan, dynamics, plan.pilot)):
        return None
    winners = choose_models(paths, pilot, dynamics, share=plan.pilot)
    wanted = [plan.dictionary.candidates[0].indices, *map(winners.indices, winners.choices)]
    return plan._replace(dictionary=plan.dictionary.reduced(wanted))


def _one_pass(paths: Paths, plan: Plan, dynamics: Dynamics, share: float) -> Measurement | None:
    moments, bins = dynamics.moments(paths, plan, share)
    folds = Folds.of(moments.counts[:, :, 0].sum(axis=1), paths.adjoin)
    if not folds.blind.all():
        moments = jax.tree.map(lambda sums: sums[np.flatnonzero(folds.blind)], moments)
    measurement = Measurement(plan, average(moments, plan.scheme, bins, folds))
    return measurement if dynamics.orders(paths, measurement) else None
