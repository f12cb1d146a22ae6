"""Choose each field's features, ridge and functions of time, and recognise a steady state."""

from itertools import groupby

from jaxthermo._progress import progress
from jaxthermo.currents.base import Field
from jaxthermo.pipeline.dynamics import Dynamics
from jaxthermo.pipeline.orders import usual
from jaxthermo.pipeline.values import Forecast, Measurement, Paths, Selection
from jaxthermo.solvers.held_out import Choice
from jaxthermo.solvers.selection import Problem, choose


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
    choices: dict[str, Choice] = {}
    for _, together in groupby(sorted(fields, key=_needs), _needs):
        # In a later pass, what a field needs is among the plan's constants instead.
        known = Selection(plan, averages, dict(choices))
        problems = {
            field.name: Problem(
                *dynamics.regression(paths, known, field, order),
                plan.options.time_sizes(slices, may_vanish=field.rank == 0),
            )
            for field in together
        }
        choices |= choose(problems, plan.dictionary, share)
    return Selection(plan, averages, {field.name: choices[field.name] for field in fields})


def _needs(field: Field) -> int:
    return len(field.needs)
