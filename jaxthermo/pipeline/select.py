"""Choose each field's features, ridge and functions of time, and recognise a steady state."""

import os
from concurrent.futures import Future, ThreadPoolExecutor

from jaxthermo._progress import progress
from jaxthermo.pipeline.dynamics import Dynamics
from jaxthermo.pipeline.orders import usual
from jaxthermo.pipeline.values import Forecast, Measurement, Paths, Selection
from jaxthermo.solvers.selection import Choice, choose


def pool_if_steady(
    paths: Paths, selection: Selection, forecast: Forecast | None, dynamics: Dynamics
) -> Selection:
    """With all time pooled, if neither route sees a field change or the density move."""
    plan, averages = selection.plan, selection.averages
    if len(averages.bins.times) == 1 or plan.options.stationary is False:
        return selection
    if selection.varies or (forecast and forecast.changed):
        return selection
    return choose_models(paths, Measurement(plan, averages.pooled()), dynamics)


@progress("Choosing models")
def choose_models(
    paths: Paths, measurement: Measurement, dynamics: Dynamics, order: int = 0, share: float = 1.0
) -> Selection:
    """The best model of each field, at the usual order unless one is given."""
    plan, averages = measurement.plan, measurement.averages
    order = order or usual(dynamics.orders(paths, measurement), plan.options)
    slices = len(averages.bins.times)
    fields = [field for field in plan.fields if slices > 1 or not field.transient]
    running: dict[str, Future[Choice]] = {}
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 3)) as pool:
        for field in sorted(fields, key=lambda field: len(field.needs)):
            # In a later pass, what a field needs is among the plan's constants instead.
            needed = {name: running[name].result() for name in running.keys() & field.needs}
            known = Selection(plan, averages, needed)
            equations, doubt = dynamics.regression(paths, known, field, order)
            sizes = plan.options.time_sizes(slices, may_vanish=field.rank == 0)
            running[field.name] = pool.submit(
                choose, equations, plan.dictionary, sizes, share, doubt
            )
    return Selection(plan, averages, {field.name: running[field.name].result() for field in fields})
