"""The second route for continuous paths: from a drift and a starting density to the fields."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.dynamics.langevin.carriers import carrier
from jaxthermo.dynamics.langevin.drift import learn_drift
from jaxthermo.dynamics.langevin.paths import ContinuousPaths
from jaxthermo.likelihood.clock import Clock
from jaxthermo.likelihood.motion import Indices, Motions, Table, friction, polynomials
from jaxthermo.models.features import Features
from jaxthermo.pipeline.forecast import batch, has_changed, production_of
from jaxthermo.pipeline.values import Forecast, Selection

# The drift again, with replicas that scatter as under the wider prior. A coefficient that was
# shrunk to 0 is so in every fold, and would seem to have no error.
UNSHRUNK = "unshrunk_drift"

Matrices = Float[np.ndarray, "_replica noisy noisy"]


class Carried(NamedTuple):
    """By name, a field's features and their coefficients on the steps of the `clock`."""

    clock: Clock
    tables: dict[str, tuple[Indices, Table]]
    damping: Float[np.ndarray, "noisy noisy"] | None


def forecast(
    paths: ContinuousPaths,
    selection: Selection,
    order: int,
    diffusions: dict[int, Matrices],
    inertial: bool,
) -> Forecast[Carried] | None:
    """None if the features cannot hold a Gaussian's fields, or the start is too poorly seen."""
    averages, dictionary = selection.averages, selection.plan.dictionary
    features, folds = dictionary.features, averages.folds
    assert isinstance(features, Features)
    equations = averages.equations("drift", order)
    begun = min(equations.weights[:, 0].sum(), paths.count)
    linear, quadratic = polynomials(features, 1), polynomials(features, 2)
    if len(quadratic) == len(linear) or begun < max(5 * len(linear), paths.count / 4):
        return None
    drift = learn_drift(averages, dictionary, diffusions[min(diffusions)][0])
    shares = folds.members * equations.weights[:, 0]
    first = np.tensordot(shares / shares.sum(axis=1, keepdims=True), equations.gram[:, 0, 0], 1)
    pooled = np.tensordot(equations.weights, equations.take(quadratic).gram[:, :, 0], 2)
    changed = has_changed(drift.change, first[0, 0, quadratic], pooled / pooled[0, 0], begun)
    needed = changed or selection.varies or selection.plan.options.stationary is False
    needed = needed or bool(selection.plan.options.propagate)
    if not (carry := carrier(paths, dictionary, equations, first, begun, drift.linear, needed)):
        return None

    others, count = [p for p in diffusions if p != order], len(shares)
    tables = [drift.tables(averages, order, generous=generous) for generous in (False, True)]
    tables += [drift.tables(averages, p, generous=True, replicas=False) for p in others]
    own = np.broadcast_to(diffusions[order], (count, paths.dim, paths.dim))
    diffusion = np.concatenate([own, own, *(diffusions[p][:1] for p in others)])
    table, damping = np.concatenate(tables), None
    if given := selection.plan.known.get("damping"):
        damping = np.broadcast_to(given[1], own.shape)[batch(folds, others)]
    elif inertial:
        damping = friction(features.take(drift.indices), table.mean(axis=1), paths.sample.states)
    motions = Motions(drift.clock, features, drift.indices, table, diffusion, damping, count)
    # A drift that was fitted to a short record can be unstable.
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            flow = carry(motions, batch(folds, others))
        except np.linalg.LinAlgError:
            return None
    if not np.isfinite(flow.amplitudes).all():
        return None

    reading = drift.clock.reading(averages.bins.times)
    production, doubts = production_of(flow.amplitudes[:, :, None], reading, folds, order, others)
    fields = {name: (flow.indices, found) for name, found in flow.fields.items()}
    fields["drift"] = drift.indices, tables[0]
    fields[UNSHRUNK] = drift.indices, tables[0][:1] + tables[1] - tables[1][:1]
    carried = Carried(drift.clock, fields, None if damping is None else damping[0])
    return Forecast(order, production, doubts, changed, carried, drift.describe())
