"""The fit, stage by stage. It asks the dynamics, and imports no particular one."""

from collections.abc import Sequence

import jax
from threadpoolctl import threadpool_limits

from jaxthermo._progress import progress
from jaxthermo.pipeline.check import Check, Findings, check
from jaxthermo.pipeline.dynamics import Data, Dynamics
from jaxthermo.pipeline.estimate import estimate
from jaxthermo.pipeline.forecast import blend, forecast
from jaxthermo.pipeline.measure import measure
from jaxthermo.pipeline.options import Options
from jaxthermo.pipeline.select import choose_models, pool_if_steady
from jaxthermo.pipeline.solve import solve
from jaxthermo.pipeline.values import F, P, Result


@progress("Fitting")
def fit(
    data: Data, dynamics: Dynamics[Data, P, F], options: Options, checks: Sequence[Check]
) -> tuple[Result[P, F], Findings]:
    """Learn any kind of motion."""
    # The solves are small, and idle BLAS threads would spin on the cores that XLA needs.
    # Left to itself, a GPU or TPU would multiply matrices in less than float32.
    with threadpool_limits(1, "blas"), jax.default_matmul_precision("highest"):
        paths = dynamics.prepare(data, options)  # checked, in standard units
        paths, dynamics = dynamics.restore(paths, options)  # the same, if the record is clean
        plans = dynamics.plans(paths, options)  # currents, stencils and candidate features
        measurement = measure(paths, plans, dynamics)  # moments by fold and bin of time
        resolved = choose_models(paths, measurement, dynamics)  # each field's features and splines
        second = forecast(paths, resolved, dynamics)  # the dynamics and the start, carried forward
        selection = pool_if_steady(paths, resolved, second, dynamics)
        solution = solve(paths, selection, second, dynamics)  # the order, fields and production
        solution = blend(paths, solution, resolved, second, dynamics)  # by held-out loss
        solution = dynamics.refine(paths, solution)  # D(x) and networks, if asked for
        result = Result(paths, solution, estimate(paths, solution, dynamics))
        return result, check(result, checks)
