"""Settle the order of the stencil, and solve for the fields at it."""

from jaxthermo._errors import InputError
from jaxthermo.pipeline.dynamics import Data, Dynamics
from jaxthermo.pipeline.orders import is_enough, settle, usual
from jaxthermo.pipeline.select import choose_models
from jaxthermo.pipeline.timeline import timeline
from jaxthermo.pipeline.values import F, Forecast, P, Selection, Solution


def solve(
    paths: P, selection: Selection, second: Forecast | None, dynamics: Dynamics[Data, P, F]
) -> Solution[F]:
    """The production at every order that the data allow, and the fields at the best."""
    orders, options = dynamics.orders(paths, selection), selection.plan.options
    if options.order not in (None, *orders):
        raise InputError(
            f"These data do not support order {options.order}, which needs longer runs of "
            f"consecutive frames and more of them; they support {', '.join(map(str, orders))}."
        )
    production = dynamics.production(paths, selection, orders)
    quadrature = timeline(selection.averages.bins.times, paths).quadrature
    totals = {p: production[p].total @ quadrature for p in orders if p <= dynamics.highest_order}
    folds = selection.averages.folds
    order = options.order or settle(totals, folds)
    if second and len(quadrature) > 1 and order != second.order:
        # Where the currents' orders drift apart and the model's do not, higher ones only amplify.
        carried = {p: own.total @ quadrature for p, own in second.production.items()}
        order = second.order if is_enough(carried, second.order, folds) else order
    if dynamics.reselects and order != usual(orders, options):
        before, selection = selection, choose_models(paths, selection, dynamics, order)
        if selection.choices != before.choices:
            production = dynamics.production(paths, selection, orders)
    fields, models = dynamics.fields(paths, selection, order)
    return Solution(order, fields, models, production, selection, selection)
