"""The dynamics of repeats that start together, fitted as functions of time, and their start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo._progress import progress
from jaxthermo.models.evaluation import polynomials
from jaxthermo.models.features import Features
from jaxthermo.options import is_model
from jaxthermo.protocols import shapes
from jaxthermo.protocols.clock import Clock
from jaxthermo.records.base import Paths
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.records.jumps import JumpPaths
from jaxthermo.regression.continuous import diffusions, orders
from jaxthermo.regression.drift import Drift, learn_drift
from jaxthermo.regression.log_rates import learn_log_rates
from jaxthermo.regression.orders import usual
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.jump_fields import Table

# With more paths than this the currents alone are as good, and they assume less.
_MOST_PATHS = 50_000
# The evidence of all edges' rates together would take minutes beyond so many.
_MOST_EDGES = 24


class Opening(NamedTuple):
    """The mean of some features, the first a constant, over `count` starts; and their Gram matrix
    over all time.
    """

    start: Float[np.ndarray, " features"]
    pooled: Float[np.ndarray, "features features"]
    paths: float


@dataclass(frozen=True, eq=False)
class Transient:
    """From a `selection` that resolves time, with the `log_odds` that the dynamics change."""

    selection: Selection
    opening: Opening
    log_odds: float


@dataclass(frozen=True, eq=False)
class ContinuousTransient(Transient):
    drift: Drift


@dataclass(frozen=True, eq=False)
class JumpTransient(Transient):
    """`starts` counts the paths that begin in each state, and `jumps` and `watched` are totals."""

    clock: Clock
    log_rates: Table
    starts: Float[np.ndarray, "replica state"]
    jumps: Float[np.ndarray, " directed"]
    watched: Float[np.ndarray, "step directed"]
    model: str


@progress("Fitting the protocol")
def continuous_transient(
    paths: ContinuousPaths, selection: Selection
) -> ContinuousTransient | None:
    """None if the features cannot hold a Gaussian's fields, or the start is too poorly seen."""
    averages, (_, _, dictionary, options, *_) = selection.averages, selection.plan
    if not _is_wanted(paths, selection) or is_model(options.diffusion):
        return None
    assert isinstance(dictionary.features, Features)
    available = orders(paths, selection)
    equations = averages.equations("drift", usual(available, options))
    begun = min(equations.weights[:, 0].sum(), paths.count)
    linear, quadratic = (polynomials(dictionary.features, degree) for degree in (1, 2))
    if len(quadratic) == len(linear) or begun < max(5 * len(linear), paths.count / 4):
        return None
    drift = learn_drift(averages, dictionary, diffusions(paths, selection, min(available))[0])
    start = np.average(equations.gram[:, 0, 0, 0], 0, equations.weights[:, 0])[quadratic]
    pooled = np.tensordot(equations.weights, equations.take(quadratic).gram[:, :, 0], 2)
    return ContinuousTransient(
        selection, Opening(start, pooled / pooled[0, 0], begun), drift.change, drift
    )


@progress("Fitting the protocol")
def jump_transient(paths: JumpPaths, selection: Selection) -> JumpTransient | None:
    """None for a large graph, for bare counts, or if few paths were seen to start."""
    averages, graph, events = selection.averages, paths.graph, paths.events
    if events is None or paths.folds is None or not _is_wanted(paths, selection):
        return None
    members, moments = averages.folds.members, averages.moments
    begun = np.zeros((members.shape[1], graph.states))
    rows = np.flatnonzero(events.starts <= paths.firsts.min())
    np.add.at(begun, (averages.folds.blind[paths.folds[rows]] - 1, events.states[rows]), 1)
    too_few = begun.sum() < max(10, paths.count / 4)
    if too_few or len(graph.low) > _MOST_EDGES or averages.scheme.corrects_noise:
        return None
    clock = Clock.over(paths.firsts.min(), paths.lasts.max())
    slices = clock.averaging(averages.bins.times + paths.sampled / 2)
    jumps = np.tensordot(members, moments.currents["force"][:, :, 0], 1)
    watched = np.tensordot(members, averages.grams[1] * moments.counts[:, :, :1], 1)
    logs, fits = learn_log_rates(jumps, watched[..., graph.origins], slices)
    mean = np.r_[1, watched[0].sum(axis=0) / watched[0].sum()]
    pooled = np.diag(mean)
    pooled[0], pooled[:, 0] = mean, mean
    return JumpTransient(
        selection=selection,
        opening=Opening(np.r_[1, begun.sum(axis=0) / begun.sum()], pooled, begun.sum()),
        log_odds=shapes.change(fits),
        clock=clock,
        log_rates=logs,
        starts=members @ begun,
        jumps=jumps[0].sum(axis=0),
        watched=slices.T @ watched[0][:, graph.origins],
        model=shapes.described("log rates", [shapes.likeliest(fits).shape.breaks]),
    )


def _is_wanted(paths: Paths, selection: Selection) -> bool:
    options, bins = selection.plan.options, selection.averages.bins
    wanted = options.propagate
    if wanted is None:
        free = options.leaves_model_open and options.time_functions is None
        wanted = free and paths.count <= _MOST_PATHS
    return wanted and len(bins.times) > 3 and not (paths.adjoin or bins.skipped.any())
