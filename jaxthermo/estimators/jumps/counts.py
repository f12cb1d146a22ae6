"""The paper's estimator for jumps: each force is the log of a ratio of counts."""

import numpy as np

from jaxthermo.diagnosis import JumpDiagnosis
from jaxthermo.estimators.solution import Production, Solution
from jaxthermo.estimators.timeline import totals
from jaxthermo.regression.orders import require_supported, settle
from jaxthermo.regression.tables import Tables, tables
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.solvers.jump_fields import JumpFields

# Higher orders amplify the noise of rare jumps, so they are used only if they are asked for.
_HIGHEST_ORDER = 3


def estimate(diagnosis: JumpDiagnosis) -> Solution[JumpFields]:
    paths, selection, averages = diagnosis.paths, diagnosis.selection, diagnosis.selection.averages
    require_supported(orders := averages.supported(), diagnosis.options)
    found = zip(orders, tables(paths.graph, selection, orders), strict=True)
    by_order = {order: _production(averages.folds, own) for order, own in found}
    sums = totals({p: by_order[p] for p in orders if p <= _HIGHEST_ORDER}, selection, paths)
    order = diagnosis.options.order or settle(sums, averages.folds)
    ((p, rates, forces, _),) = tables(paths.graph, selection, [order])
    logs = np.log(np.c_[p, rates]) if paths.occupied else None
    models = {name: selection.describe(name) for name in selection.choices}
    if selection.choices["temporal_score"].basis.size == 1:
        models["temporal_score"] = "zero"
    return Solution(
        method="counts",
        fields=JumpFields(paths.graph, averages.bins.times, forces, np.log(p), logs),
        models=models,
        selection=selection,
        order=order,
        production=by_order[order],
        by_order=by_order,
    )


def _production(folds: Folds, own: Tables) -> Production:
    """Net flux × force. The log of few counts is far from linear; this keeps it cross-fitted."""
    blind = np.r_[np.tensordot(folds.shares, own.forces[1:], 1)[None], own.forces[1:]]
    return Production(
        folds.paired(own.net[..., None], blind[..., None]), folds.crossed(own.net, blind)
    )
