"""For few repeats: carry the starting density forward under the fitted drift."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo._progress import progress
from jaxthermo.density.choose import propagator
from jaxthermo.density.flow import Models, Table
from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.estimators import smoothed
from jaxthermo.estimators.propagation import Propagation, batch, combined, production_of
from jaxthermo.estimators.solution import Solution
from jaxthermo.estimators.stacking import Stacking, stacking
from jaxthermo.models.evaluation import Indices, friction
from jaxthermo.models.features import Features
from jaxthermo.protocols.clock import Clock
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous
from jaxthermo.regression.drift import roughness
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.fields import Fields, LinearField
from jaxthermo.solvers.selection import refit


class Tables(NamedTuple):
    """By name, a field's features and their coefficients on the steps of the `clock`.

    `wide_drift` has replicas that scatter as under the wide prior. A coefficient that was shrunk
    to 0 is so in every fold, and would seem to have no error.
    """

    clock: Clock
    named: dict[str, tuple[Indices, Table]]
    wide_drift: Table
    damping: Float[np.ndarray, "noisy noisy"] | None


def estimate(diagnosis: ContinuousDiagnosis) -> Solution[Fields]:
    """The currents stand if the density cannot be carried."""
    direct = smoothed.estimate(diagnosis)
    if not (found := propagate(diagnosis, direct.order)):
        return direct
    stacked, tables = _compared(diagnosis, direct, found), found.fields
    mixed = partial(_mixed, direct, tables.clock, stacked.share)
    named = {name: mixed(name, *own) for name, own in tables.named.items()}
    fields = replace(direct.fields, named={**direct.fields.named, **named})
    if tables.damping is not None and fields.damping is not None:
        fields = replace(
            fields, damping=tables.damping + stacked.share * (fields.damping - tables.damping)
        )
    wide = mixed("drift", tables.named["drift"][0], tables.wide_drift)
    scatter = replace(fields, named={**fields.named, "drift": wide})
    return replace(combined("propagated", direct, found, stacked, fields), scatter=scatter)


@progress("Carrying the density forward")
def propagate(diagnosis: ContinuousDiagnosis, order: int) -> Propagation[Tables] | None:
    paths, transient = diagnosis.paths, diagnosis.transient
    assert transient is not None
    selection, drift = transient.selection, transient.drift
    averages, dictionary = selection.averages, selection.plan.dictionary
    features = dictionary.features
    folds = averages.folds
    equations = averages.equations("drift", order)
    assert isinstance(features, Features)
    shares = folds.members * equations.weights[:, 0]
    first = np.tensordot(shares / shares.sum(axis=1, keepdims=True), equations.gram[:, 0, 0], 1)
    start = first, transient.opening.paths / roughness(equations), paths.sample.states
    cells, needed = partial(_cells, paths, equations), not diagnosis.steady
    if not (carry := propagator(dictionary, *start, cells, drift.linear, needed)):
        return None

    others, count = [p for p in continuous.orders(paths, selection) if p != order], len(shares)
    tuned, wide = (drift.tables(averages, order, wide=wide) for wide in (False, True))
    rest = (drift.tables(averages, p, wide=True, replicas=False) for p in others)
    table, damping = np.concatenate([tuned, wide, *rest]), None
    own, *rivals = (continuous.diffusions(paths, selection, p) for p in (order, *others))
    own = np.broadcast_to(own, (count, paths.dim, paths.dim))
    diffusion = np.concatenate([own, own, *(rival[:1] for rival in rivals)])
    if given := selection.plan.known.get("damping"):
        damping = np.broadcast_to(given[1], own.shape)[batch(folds, others)]
    elif paths.inertial:
        damping = friction(features.take(drift.indices), table.mean(axis=1), paths.sample.states)
    models = Models(drift.clock, features, drift.indices, table, diffusion, damping, count)
    # A drift that was fitted to a short record can be unstable.
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            flow = carry(models, batch(folds, others))
        except np.linalg.LinAlgError:
            return None
    if not np.isfinite(flow.amplitudes).all():
        return None

    reading = drift.clock.reading(averages.bins.times)
    by_order = production_of(flow.amplitudes[:, :, None], reading, folds, order, others)
    named = {name: (flow.indices, found) for name, found in flow.fields.items()}
    named["drift"] = drift.indices, tuned
    tables = Tables(
        drift.clock, named, tuned[:1] + wide - wide[:1], None if damping is None else damping[0]
    )
    return Propagation(by_order, tables, drift.describe())


def _cells(paths: ContinuousPaths, equations: Equations) -> Float[np.ndarray, "cells 1"]:
    """Over one period; or a little beyond the data, with eight to the narrowest cloud's spread."""
    chart, low, high, count = paths.stream.chart, 0.0, 2 * np.pi, 160
    if not chart.period.any():
        ends = np.array([paths.survey.lowest, paths.survey.highest])[:, chart.columns[0]]
        low, high = (ends + np.ptp(ends) * np.array([-0.1, 0.1]) - chart.centre) / chart.scale
        counts = equations.weights.sum(axis=0)
        sums = np.einsum("kt,kti->it", equations.weights, equations.gram[:, :, 0, 1, :2])
        mean, square = (sums / np.maximum(counts, 1))[:, counts >= counts[0] / 4]
        narrowest = np.sqrt(max(np.min(square - mean**2), 1e-6))
        count = int(np.clip(8 * (high - low) / narrowest, count, 800))
    return low + (high - low) * (np.arange(count)[:, None] + 0.5) / count


def _compared(
    diagnosis: ContinuousDiagnosis, direct: Solution[Fields], found: Propagation[Tables]
) -> Stacking:
    """On the velocity's equations, whitened by D.

    What a change of stencil surely does to the slope counts among its error, since every fold
    shares a stencil's bias. Without that, a resonance of quality 25 is left to the currents, which
    are 60% off.
    """
    paths = diagnosis.paths
    selection = direct.selection
    field = diagnosis.dynamics.field("velocity")
    equations, change = continuous.whitened_equations(paths, direct.order, selection, field)
    root = np.linalg.cholesky(continuous.diffusions(paths, selection, direct.order)[0])
    (own, table), other = found.fields.named["velocity"], selection.indices("velocity")
    indices, folds = np.union1d(own, other), selection.averages.folds
    table = _resampled(found.fields.clock.reading(equations.times), table)
    base = _widened(table @ np.linalg.inv(root).T, own, indices)
    best = refit(equations, selection.plan.dictionary, selection.choices["velocity"])[0]
    rival, taken = _widened(best.coefficients[:, :, 0], other, indices), equations.take(indices)
    weights = taken.weights[..., None, None]
    gram, targets = taken.gram[:, :, 0] * weights, taken.targets[:, :, 0] * weights
    stacked = stacking(folds, base, rival, gram, targets - gram @ base[1:])
    if change is None:
        return stacked
    moved = ((rival - base)[1:] * change.targets[:, :, 0, indices] * weights).sum(axis=(1, 2, 3))
    bias = max(abs(moved.sum()) - 3 * folds.stderr_of_sum(moved), 0)
    return stacked._replace(error=stacked.error + 2 * bias)


def _mixed(
    direct: Solution[Fields], clock: Clock, share: float, name: str, indices: Indices, table: Table
) -> LinearField:
    """The currents' field enters with this `share`."""
    selection, field = direct.selection, direct.fields.named.get(name)
    ends = clock.reading(np.linspace(clock.start, clock.stop, clock.steps + 1))[[0, -1]]
    table = _resampled(np.r_[ends[:1], np.eye(clock.steps), ends[1:]], table)
    table = (1 - share) * table[np.r_[0, selection.averages.folds.blind]]
    if share and isinstance(field, LinearField):
        own, indices = indices, np.union1d(indices, selection.indices(name))
        hats = np.array(
            [np.interp(clock.nodes, field.times, hat) for hat in np.eye(len(field.times))]
        )
        other = _widened(_resampled(hats.T, field.coefficients), selection.indices(name), indices)
        table = _widened(table, own, indices) + share * other
    features = selection.plan.dictionary.features.take(indices)
    return LinearField(features, clock.nodes, table.astype(np.float32))


def _resampled(shares: Float[np.ndarray, "new old"], table: Table) -> Table:
    return np.tensordot(shares, table, (1, 1)).swapaxes(0, 1)


def _widened(table: Table, own: Indices, indices: Indices) -> Table:
    """The same field, as coefficients of more features."""
    wide = np.zeros((*table.shape[:2], len(indices), table.shape[3]))
    wide[:, :, np.searchsorted(indices, own)] = table
    return wide
