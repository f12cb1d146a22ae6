"""Minimise the ratio and score losses exactly, with each edge and state smoothed in time.

A flux is smoothed as a jump rate times an occupancy. Each is a one-feature problem for the exact
solver, and rates that hold still while the occupancy relaxes are then pooled over all time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.currents.base import Field
from jaxthermo.currents.schemes import Scheme
from jaxthermo.dynamics.base import Jumps
from jaxthermo.models.dictionary import Candidate, Dictionary
from jaxthermo.models.features import CustomFeatures
from jaxthermo.options import Options
from jaxthermo.records.jumps import JumpPaths
from jaxthermo.regression.orders import usual
from jaxthermo.regression.selection import Measurement, Plan, Selection, choose_models
from jaxthermo.solvers.averages import Averages
from jaxthermo.solvers.equations import Combination, Equations, combine
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.jackknife import filled
from jaxthermo.solvers.jump_fields import Graph, Table
from jaxthermo.solvers.selection import refit

# A jump or state that was never seen is given this count, which keeps every logarithm finite.
_UNSEEN = 0.5
# A stencil may shrink a flux to this share of the plain count.
_LEAST_SHARE = 0.02
# An edge that a stencil shrinks below this share in both directions is two jumps within a frame.
_SPURIOUS_SHARE = 0.3
# Each state and edge is a problem of its own, with a constant as its one feature.
_TABLE = Dictionary(
    CustomFeatures(np.zeros(1), np.ones(1), np.eye(1), jnp.ones_like),
    (Candidate("Table()", "Table", np.zeros(1, int)),),
    np.zeros(1, bool),
)


class Tables(NamedTuple):
    """The states' probabilities, the directed edges' rates, and each edge's force and net flux."""

    probabilities: Table
    jump_rates: Table
    forces: Table
    net: Table


def measure(
    paths: JumpPaths, dynamics: Jumps, options: Options, scheme: Scheme, steady: bool
) -> Measurement:
    plan = Plan(dynamics.fields, scheme, _TABLE, options, steady)
    measurement = Measurement.of(
        plan, *paths.moments(steady, paths.graph, scheme.lags), paths.adjoin
    )
    if not measurement.averages.supported():
        raise InputError("There are too few consecutive frames to correct for measurement error.")
    return measurement


def select(paths: JumpPaths, measurement: Measurement) -> Selection:
    averages = measurement.averages
    combination = averages.combinations[usual(averages.supported(), measurement.plan.options)]

    def regression(_: Selection, field: Field) -> tuple[Equations, None]:
        if field.name == "temporal_score":
            return _evened(_occupancy_equations(averages)), None
        return _evened(_rate_equations(averages, paths.graph, combination)), None

    return choose_models(measurement, regression)


def _occupancy_equations(averages: Averages) -> Equations:
    """Their solution is each state's probability."""
    shares: Float[np.ndarray, "fold bin state 1 1"] = averages.grams[1][..., None, None]
    seen = averages.moments.gram_counts[:, :, 0]
    return Equations(np.ones_like(shares), shares, seen, averages.bins.times)


def _rate_equations(averages: Averages, graph: Graph, combination: Combination) -> Equations:
    """Their solution is each directed edge's jump rate."""
    shares = averages.grams[1][..., graph.origins, None, None]
    fluxes = combination(averages.moments.currents["force"])[..., None, None]
    return Equations(shares, fluxes, combination.weights, averages.bins.times)


def _evened(equations: Equations) -> Equations:
    """Counting noise grows as the root of the level, which would let busy items rule a choice."""
    counts = np.tensordot(equations.weights, np.abs(equations.targets), 2)
    exposure = np.tensordot(equations.weights, equations.gram, 2)
    noise = np.sqrt(np.maximum(counts, _UNSEEN) / np.maximum(exposure, 1e-300))
    return replace(equations, targets=equations.targets / noise)


def tables(graph: Graph, selection: Selection, orders: Sequence[int]) -> Iterator[Tables]:
    """Every table at each order in turn."""
    averages, origins = selection.averages, graph.origins
    pairs, (times, shifts, _) = averages.moments.counts, averages.bins

    def smoothed(name: str, equations: Equations) -> Table:
        best, sums = refit(equations, selection.plan.dictionary, selection.choices[name])
        return filled(best.coefficients[..., 0, 0], sums.weights[0] > 0, times)

    def rates(combination: Combination) -> Table:
        return smoothed("force", _rate_equations(averages, graph, combination))

    p = smoothed("temporal_score", _occupancy_equations(averages))
    seen = averages.moments.gram_counts
    # A smooth curve can dip below zero where a state is rare.
    mean = np.tensordot(seen.sum(axis=(0, 2)) / seen.sum(), p, (0, 1))[:, None]
    mean = np.maximum(mean, 0.1 * mean[:1] + 1e-30)
    paths = seen.sum(axis=0).max() / np.diff(times).mean() if len(times) > 1 else 1
    p = np.maximum(p, np.minimum(_UNSEEN / paths, 0.1 * mean))
    watched = leave_one_out(len(seen)) @ pairs[:, :, 0].sum(axis=1)
    single = combine(pairs, Scheme(1, averages.scheme.centred).stencils(1), shifts)
    plain = rates(single).clip(0) if averages.scheme.lags > 1 else None
    for order in orders:
        k = rates(averages.combinations[order])
        net = np.subtract(*np.split(k * p[..., origins], 2, axis=-1))
        k = k if plain is None else _kept_positive(k, plain)
        k = np.maximum(k, _UNSEEN / (watched[:, None, None] * mean[..., origins]))
        yield Tables(p, k, np.subtract(*np.split(np.log(k * p[..., origins]), 2, axis=-1)), net)


def _kept_positive(rates: Table, plain: Table) -> Table:
    """Extrapolated rates, except where what is left of them is only noise around zero."""
    both = [sum(np.split(k.mean(axis=1, keepdims=True), 2, axis=-1)) for k in (rates, plain)]
    share = np.tile(both[0] / np.maximum(both[1], 1e-300), 2)
    return np.maximum(np.where(share < _SPURIOUS_SHARE, share * plain, rates), _LEAST_SHARE * plain)
