"""The second route for continuous paths: from a drift and a starting density to the fields."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxthermo.dynamics.langevin.drift import MOST_FEATURES, learn_drift
from jaxthermo.dynamics.langevin.paths import ContinuousPaths
from jaxthermo.likelihood.clock import Clock
from jaxthermo.likelihood.gaussian import gaussian_flow
from jaxthermo.likelihood.grid import grid_flow
from jaxthermo.likelihood.motion import (
    Flow,
    Indices,
    Motions,
    Table,
    affine,
    friction,
    polynomials,
    values,
)
from jaxthermo.likelihood.start import Nodes, Start, starts
from jaxthermo.likelihood.twin import twin_flow
from jaxthermo.models.dictionary import Dictionary
from jaxthermo.models.features import Features
from jaxthermo.pipeline.forecast import has_changed, production_of
from jaxthermo.pipeline.values import Forecast, Selection
from jaxthermo.solvers.equations import Equations

_CELLS = (160, 800)
_PARTICLES = 1024
_MOST_TWIN_FEATURES = 48

Matrices = Float[np.ndarray, "_replica noisy noisy"]
Gram = Float[np.ndarray, "_replica features features"]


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
    features, times = dictionary.features, averages.bins.times
    equations = averages.equations("drift", order)
    begun = min(equations.weights[:, 0].sum(), paths.count)
    assert isinstance(features, Features)
    linear, quadratic = polynomials(features, 1), polynomials(features, 2)
    if len(quadratic) == len(linear) or begun < max(5 * len(linear), paths.count / 4):
        return None
    drift = learn_drift(averages, dictionary, diffusions[min(diffusions)][0])
    clock, others = drift.clock, [p for p in diffusions if p != order]

    # The batch: replicas for the fields, replicas for the rate, and then the other orders.
    count = len(equations.weights) + 1
    replica = np.r_[np.arange(count), np.arange(count), np.zeros(len(others), int)]
    tables = [drift.tables(averages, order, generous=generous) for generous in (False, True)]
    tables += [
        drift.tables(averages, p, generous=True, replicas=False) for p in others
    ]
    own = np.broadcast_to(diffusions[order], (count, paths.dim, paths.dim))
    diffusion = np.concatenate([own, own, *(diffusions[p][:1] for p in others)])
    table, damping = np.concatenate(tables), None
    if given := selection.plan.known.get("damping"):
        damping = np.broadcast_to(given[1], diffusion.shape)
    elif inertial:
        damping = friction(features.take(drift.indices), table.mean(axis=1), paths.sample.states)
    motions = Motions(clock, features, drift.indices, table, diffusion, damping, count)

    shares = averages.folds.members * equations.weights[:, 0]
    gram = np.tensordot(shares / shares.sum(axis=1, keepdims=True), equations.gram[:, 0, 0], 1)
    try:
        carry = _carrier(paths, dictionary, equations, gram, begun, drift.linear)
        flow = carry(motions, replica)
    except np.linalg.LinAlgError:
        # The start's covariance, once corrected for noise, is not positive.
        return None
    if not np.isfinite(flow.amplitudes).all():
        return None

    amplitudes, reading = flow.amplitudes[:, :, None], clock.reading(times)
    production, doubts = production_of(amplitudes, reading, averages.folds, order, others)
    fields = {name: (flow.indices, found) for name, found in flow.fields.items()}
    fields["drift"] = drift.indices, tables[0]
    carried = Carried(clock, fields, None if damping is None else damping[0])
    means, pooled = gram[0, 0, quadratic], _pooled(equations)[np.ix_(quadratic, quadratic)]
    changed = has_changed(drift.change, means, pooled, begun)
    return Forecast(order, production, doubts, changed, carried, drift.describe())


def _pooled(equations: Equations) -> Float[np.ndarray, "features features"]:
    return np.tensordot(equations.weights / equations.weights.sum(), equations.gram[:, :, 0], 2)


def _carrier(
    paths: ContinuousPaths,
    dictionary: Dictionary,
    equations: Equations,
    gram: Gram,
    count: float,
    linear_drift: bool,
) -> Callable[[Motions, Indices], Flow]:
    """The cheapest way that is right for this drift and this start; it takes each model's replica."""
    features, dim = dictionary.features, paths.sample.states.shape[1]
    assert isinstance(features, Features)
    linear, periodic = polynomials(features, 1), bool(features.straight.periodic)
    first = gram[:, linear[:, None], linear]

    def gaussian(motions: Motions, replica: Indices) -> Flow:
        return gaussian_flow(motions, first[replica], paths.sample.states)

    small = [c.indices for c in dictionary.candidates if len(c.indices) <= MOST_FEATURES]
    free = polynomials(features, 1 if periodic and dim == 1 else 2)[1:]
    if len(free) >= _MOST_TWIN_FEATURES:
        if linear_drift and not periodic:
            return gaussian
        raise np.linalg.LinAlgError
    nodes = _cells(paths, features, equations) if dim == 1 else _particles(features, gram[0])
    found = starts(nodes, gram[0, 0], count, free, small)
    if linear_drift and not periodic and max(found, key=lambda start: start.evidence) is found[0]:
        return gaussian
    weights = np.array([_weights(found, nodes, means, count) for means in gram[:, 0]])
    fitting = [indices for indices in small if dim == 1 or len(indices) <= _MOST_TWIN_FEATURES]
    flow = partial(grid_flow if dim == 1 else twin_flow, indices=fitting[-1])
    return lambda motions, replica: flow(motions, weights[replica], nodes.points)


def _weights(
    found: Sequence[Start], nodes: Nodes, means: Float[np.ndarray, " features"], count: float
) -> Float[np.ndarray, " nodes"]:
    """Each node's probability at the start, with the log densities averaged by their evidence."""
    shares = special.softmax([start.evidence for start in found])
    shares *= shares > 0.2 * shares.max()
    return special.softmax(
        sum(
            share * start.refitted(nodes, means, count).logs(nodes)
            for start, share in zip(found, shares / shares.sum(), strict=True)
            if share
        )
    )


def _cells(paths: ContinuousPaths, features: Features, equations: Equations) -> Nodes:
    """Over one period; or a little beyond the data, and fine enough for the narrowest cloud."""
    chart, low, high, count = paths.stream.chart, 0.0, 2 * np.pi, _CELLS[0]
    if not features.straight.periodic:
        ends = np.array([paths.survey.lowest, paths.survey.highest])[:, chart.columns[0]]
        low, high = (ends + np.ptp(ends) * np.array([-0.1, 0.1]) - chart.centre) / chart.scale
        seen = equations.weights.sum(axis=0) >= equations.weights[:, 0].sum() / 4
        moments = np.average(equations.gram[:, seen, 0, 1, :2], 0, equations.weights[:, seen, None] * [1, 1])
        narrowest = np.sqrt(max(np.min(moments[:, 1] - moments[:, 0] ** 2), 1e-6))
        count = int(np.clip(8 * (high - low) / narrowest, *_CELLS))
    points = low + (high - low) * (np.arange(count)[:, None] + 0.5) / count
    return Nodes(points, np.zeros(count), values(features, points))


def _particles(features: Features, gram: Float[np.ndarray, "features features"]) -> Nodes:
    """Quasi-random: even along angles, and otherwise a little wider than the start."""
    from scipy.stats import qmc

    embedding = features.straight
    plain = [axis for axis in range(len(embedding.centre)) if axis not in embedding.periodic]
    even = qmc.Sobol(len(embedding.centre), seed=0).random(_PARTICLES)
    normal, moments = special.ndtri(even[:, plain]), gram[: len(plain) + 1, : len(plain) + 1]
    widening = 1 + 0.5 / max(len(plain), 1)
    whitened = np.c_[np.ones(len(even)), widening * normal] @ np.linalg.cholesky(moments).T
    points = 2 * np.pi * even / np.asarray(embedding.frequencies)
    points[:, plain] = (whitened @ np.linalg.inv(affine(features)[:, [0, *np.add(plain, 1)]]).T)[:, 1:]
    return Nodes(points, (normal**2).sum(axis=1) / 2, values(features, points))
