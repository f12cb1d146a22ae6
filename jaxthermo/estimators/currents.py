"""The paper's estimator: u from its current, and the rate ⟨uᵀD⁻¹u⟩, at the best stencil."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxthermo.currents.schemes import Scheme
from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.estimators import few_states
from jaxthermo.estimators.solution import BySlice, Production, Solution
from jaxthermo.estimators.timeline import totals
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous
from jaxthermo.regression.orders import disagree, neighbour, require_supported, settle, usual
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.averages import average
from jaxthermo.solvers.fields import Fields
from jaxthermo.solvers.jackknife import filled

Rate = Callable[[ContinuousPaths, Selection, int], Production]


def estimate(diagnosis: ContinuousDiagnosis) -> Solution[Fields]:
    return at_best_order("currents", diagnosis, production)


def production(paths: ContinuousPaths, selection: Selection, order: int) -> Production:
    """θᵀGθ, whitened by D, with the two factors from different folds."""
    choice, averages = selection.choices["velocity"], selection.averages
    if selection.plan.options.time_functions is None:
        # Smoothing biases the rate and the pairing removes noise, so finer is safer here.
        finer = choice._replace(basis=choice.basis._replace(size=choice.basis.size * 3 // 2 + 2))
        selection = replace(selection, choices={**selection.choices, "velocity": finer})
    best, sums = continuous.solve(paths, selection, "velocity", order)
    mixers = continuous.mixers(paths, selection, "velocity", order)[:, None]
    weights = sums.weights[..., None, None]
    gram = sums.gram[:, :, 0] / np.maximum(weights, 1e-300)
    gram = np.where(weights > 0, gram, gram[:1])
    inverses = np.linalg.inv(continuous.diffusions(paths, selection, order))[:, None]
    right = gram @ best.coefficients[:, :, 0] @ mixers @ inverses
    found = Production.of(averages.folds, best.unshrunk[:, :, 0] @ mixers, right)
    if few_states.has_excess(paths, selection):
        found = found.raised(-np.array([few_states.excess(averages.folds, sums, inverses[0, 0])]))
    return Production(*(filled(part, sums.weights[0] > 0, averages.bins.times) for part in found))


def at_best_order(method: str, diagnosis: ContinuousDiagnosis, rate: Rate) -> Solution[Fields]:
    """If that is not the usual order, the models are chosen again at it."""
    paths, selection, options = diagnosis.paths, diagnosis.selection, diagnosis.options
    require_supported(orders := continuous.orders(paths, selection), options)
    by_order = {p: rate(paths, selection, p) for p in orders}
    order = options.order or settle(totals(by_order, selection, paths), selection.averages.folds)
    if order != usual(orders, options):
        selection = continuous.select(paths, selection, order)
        if selection.choices != diagnosis.selection.choices:
            by_order = {p: rate(paths, selection, p) for p in orders}
    fields, models = continuous.solved_fields(paths, selection, order)
    return Solution(
        method=method,
        fields=fields,
        models=models,
        selection=selection,
        order=order,
        production=by_order[order],
        by_order=by_order,
        systematic=_failed_correction(paths, selection, by_order, order, rate),
    )


def rated_again(
    method: str, solution: Solution[Fields], paths: ContinuousPaths, selection: Selection
) -> Solution[Fields]:
    """With the rate of a further pass, whose velocity was measured through what was learned."""
    orders: Sequence[int] = sorted({solution.order, *continuous.orders(paths, selection)})
    by_order = {
        p: production(paths, selection, p)
        for p in orders
        if p in solution.by_order or p == solution.order
    }
    return replace(
        solution,
        method=method,
        production=by_order[solution.order],
        by_order=by_order,
        systematic=_failed_correction(paths, selection, by_order, solution.order, production),
    )


def _failed_correction(
    paths: ContinuousPaths,
    selection: Selection,
    by_order: dict[int, Production],
    order: int,
    rate: Rate,
) -> dict[str, BySlice]:
    """Corrected orders would agree if the instrument only added noise and blur, as they assume.

    If they surely differ, and by over 5%, the whole correction is in doubt.
    """
    averages, sums = selection.averages, totals(by_order, selection, paths)
    step = sums[neighbour(sums, order)][0] - sums[order][0]
    differ = abs(step) > 0.05 * abs(sums[order][0]) and disagree(sums, order, averages.folds)
    if not (averages.scheme.corrects_noise and differ):
        return {}
    scheme = Scheme(averages.scheme.lags, averages.scheme.centred, averages.scheme.gappy)
    plain = replace(
        selection, averages=average(averages.moments, scheme, averages.bins, averages.folds)
    )
    uncorrected = rate(paths, plain, usual(continuous.orders(paths, plain), selection.plan.options))
    return {"noise correction": uncorrected.value - by_order[order].value}
