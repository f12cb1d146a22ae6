"""Compare and mix the fields of the two routes, which share one dictionary of features."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxthermo.dynamics.langevin.forecast import UNSHRUNK, Carried
from jaxthermo.likelihood.motion import Indices, Table
from jaxthermo.pipeline.forecast import contest
from jaxthermo.pipeline.values import Contest, Selection, Solution
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.fields import Fields, LearnedField, LinearField
from jaxthermo.solvers.selection import refit


def compared(
    selection: Selection,
    equations: Equations,
    change: Equations | None,
    carried: Carried,
    diffusion: Float[np.ndarray, "noisy noisy"],
) -> Contest:
    """On the velocity's `equations`, whose outputs are whitened by D.

    What a `change` of stencil surely does to the gains counts among their error, since every fold
    shares a stencil's bias.
    """
    (own, table), other = carried.tables["velocity"], selection.indices("velocity")
    indices, times = np.union1d(own, other), equations.times
    table = _resampled(carried.clock.reading(times), table)
    route = _widened(table @ np.linalg.inv(np.linalg.cholesky(diffusion)).T, own, indices)
    best = refit(equations, selection.plan.dictionary, selection.choices["velocity"])[0]
    direct, taken = _widened(best.coefficients[:, :, 0], other, indices), equations.take(indices)
    weights = taken.weights[..., None, None]
    gram, targets = taken.gram[:, :, 0] * weights, taken.targets[:, :, 0] * weights
    folds = selection.averages.folds
    found = contest(folds, route, direct, gram, targets - gram @ route[1:])
    if change is None:
        return found
    moved = ((direct - route)[1:] * change.targets[:, :, 0, indices] * weights).sum(axis=(1, 2, 3))
    bias = max(abs(moved.sum()) - 3 * folds.stderr_of_sum(moved), 0)
    return found._replace(error=found.error + 2 * bias)


def blended(solution: Solution[Fields], carried: Carried, share: float) -> Fields:
    """The currents' fields enter with this `share`."""
    selection, direct, clock = solution.selection, solution.fields, carried.clock
    times = clock.nodes
    ends = clock.reading(np.linspace(clock.start, clock.stop, clock.steps + 1))[[0, -1]]
    reading, replicas = (
        np.r_[ends[:1], np.eye(clock.steps), ends[1:]],
        selection.averages.folds.blind,
    )
    named: dict[str, LearnedField] = {}
    for name, (indices, table) in carried.tables.items():
        counterpart = "drift" if name == UNSHRUNK else name
        table, field = (
            (1 - share) * _resampled(reading, table)[np.r_[0, replicas]],
            direct.named.get(counterpart),
        )
        if share and isinstance(field, LinearField):
            own, indices = indices, np.union1d(indices, selection.indices(counterpart))
            hats = np.array(
                [np.interp(times, field.times, hat) for hat in np.eye(len(field.times))]
            )
            other = _widened(
                _resampled(hats.T, field.coefficients), selection.indices(counterpart), indices
            )
            table = _widened(table, own, indices) + share * other
        features = selection.plan.dictionary.features.take(indices)
        named[name] = LinearField(features, times, table.astype(np.float32))
    if direct.damping is None or carried.damping is None:
        return replace(direct, named=named)
    damping = (1 - share) * carried.damping + share * direct.damping
    return replace(direct, named=named, damping=damping)


def _resampled(shares: Float[np.ndarray, "new old"], table: Table) -> Table:
    return np.tensordot(shares, table, (1, 1)).swapaxes(0, 1)


def _widened(table: Table, own: Indices, indices: Indices) -> Table:
    """The same field, as coefficients of more features."""
    wide = np.zeros((*table.shape[:2], len(indices), table.shape[3]))
    wide[:, :, np.searchsorted(indices, own)] = table
    return wide
