"""Settle the order of the stencil, and solve for the fields at it."""

from jaxthermo._errors import InputError
from jaxthermo.pipeline.dynamics import Data, Dynamics
from jaxthermo.pipeline.orders import settle, usual
from jaxthermo.pipeline.select import choose_models
from jaxthermo.pipeline.timeline import timeline
from jaxthermo.pipeline.values import F, P, Selection, Solution


def solve(paths: P, selection: Selection, dynamics: Dynamics[Data, P, F]) -> Solution[F]:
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
    order = options.order or settle(totals, selection.averages.folds)
    if dynamics.reselects and order != usual(orders, options):
        before, selection = selection, choose_models(paths, selection, dynamics, order)
        if selection.choices != before.choices:
            production = dynamics.production(paths, selection, orders)
    fields, models = dynamics.fields(paths, selection, order)
    return Solution(order, fields, models, production, selection, selection)
