"""Count jumps and occupancy by fold and bin of time. Memory follows the edges that were seen."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import cg

from jaxthermo.data.counts import Counts
from jaxthermo.data.events import Events
from jaxthermo.data.layout import FOLDS, graded
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.solvers.averages import Bins, Moments
from jaxthermo.solvers.jackknife import FEWEST_FOLDS
from jaxthermo.solvers.jump_fields import Graph

EVENT_BINS = 100
_MOST_BINS = 256
_MOST_CELLS = 1.5e7

ByRow = Int[np.ndarray, " _rows"]
ByEdge = Float[np.ndarray, "fold edges"]


def fold_count(graph: Graph) -> int:
    return FEWEST_FOLDS if graph.is_huge else FOLDS


def count_samples(
    data: Trajectories, folds: ByRow, steady: bool, graph: Graph, lags: int
) -> tuple[Moments, Bins]:
    """Pairs at each lag. A missing sample takes away only the pairs that end on it."""
    states, frames = data.values[:, 0].astype(np.int64), data.frames - data.frames.min()
    tracks, most = data._track_of_rows(), 1 if steady else _bins(graph, lags, _MOST_BINS)
    edges = graded(int(frames.max()) + 1, most)
    bins = len(edges) - 1
    shape = fold_count(graph), bins
    cells = folds * bins + np.searchsorted(edges[1:-1], frames, side="right")
    jumps, pairs = [], []
    for lag in range(1, lags + 1):
        found = [
            np.flatnonzero((frames[n:] - frames[:-n] == lag) & (tracks[n:] == tracks[:-n]))
            for n in range(1, lag + 1)
        ]
        first = np.concatenate(found)
        last = np.concatenate([rows + n for n, rows in enumerate(found, 1)])
        pairs.append(np.bincount(cells[first], minlength=shape[0] * bins).reshape(shape))
        moved = states[first] != states[last]
        edge = graph.find(states[first[moved]], states[last[moved]])
        where = cells[first[moved]][edge >= 0]
        jumps.append(_table(where, edge[edge >= 0], shape, len(graph.origins)))
    occupancy, times = _table(cells, states, shape, graph.states), (edges[:-1] + edges[1:] - 1) / 2
    moments = _moments(occupancy, np.stack(jumps, axis=2), np.stack(pairs, axis=2).astype(float))
    return moments, Bins(times, bins == edges[-1], np.zeros(bins, bool))


def count_events(
    events: Events, folds: ByRow, steady: bool, graph: Graph, lags: int
) -> tuple[Moments, Bins]:
    """Jumps and dwell times, for events that lie between the times 0 and `EVENT_BINS`."""
    rows, states = events._jumps(), events.states.astype(np.int64)
    bins = 1 if steady else _bins(graph, 1, EVENT_BINS)
    width, shape = EVENT_BINS / bins, (fold_count(graph), bins)
    occupancy = np.zeros((*shape, graph.states))
    for times, sign in ((events.starts, 1), (events.ends, -1)):
        place = (times // width).astype(np.int64).clip(0, bins - 1)
        cells = folds * bins + place
        begun = _table(cells, states, shape, graph.states)
        rest = _table(cells, states, shape, graph.states, (place + 1) * width - times)
        occupancy += sign * (rest + width * (begun.cumsum(axis=1) - begun))
    edge = graph.find(states[rows], states[rows + 1])
    jumps = _table(cells[rows], edge, shape, len(graph.origins))
    return _at_exact_times(np.where(occupancy > 1e-9, occupancy, 0), jumps)


def deal_counts(
    counts: Counts, seed: int, steady: bool, graph: Graph, lags: int
) -> tuple[Moments, Bins]:
    """Counts dealt at random into folds, which treats the jumps as independent."""
    slices, folds = len(counts.counts), fold_count(graph)
    table = np.zeros((slices, len(graph.origins)), np.int64)
    table[:, graph.find(counts.origins, counts.targets)] = counts.counts
    dealt = np.random.default_rng(seed).multinomial(table, np.full(folds, 1 / folds))
    jumps = np.moveaxis(dealt, -1, 0).astype(float)
    if slices == 1:
        jumps[:, 0] = _conserving(graph, jumps[:, 0])
    watched = np.full((folds, slices, graph.states), counts.paths * EVENT_BINS / slices / folds)
    sums = [watched * (1 / graph.states if counts.occupancy is None else counts.occupancy), jumps]
    return _at_exact_times(*(part.sum(axis=1, keepdims=True) if steady else part for part in sums))


def expected(
    occupancy: Float[np.ndarray, "fold states"],
    jumps: ByEdge,
    steady: bool,
    graph: Graph,
    lags: int,
) -> tuple[Moments, Bins]:
    """Steady counts with no jump missed, which need no stencil."""
    moments = _moments(occupancy[:, None], jumps[:, None, None], occupancy.sum(1)[:, None, None])
    return moments, Bins(np.array([EVENT_BINS / 2]), False, np.zeros(1, bool))


def rescaled(
    count: Callable[[bool, Graph, int], tuple[Moments, Bins]],
    cuts: Float[np.ndarray, " cuts"],
    ratios: Float[np.ndarray, "cuts+1 edges"],
    *arguments: Any,
) -> tuple[Moments, Bins]:
    """What `count` finds, with the jumps between any two `cuts` in time multiplied by `ratios`."""
    moments, bins = count(*arguments)
    jumps = moments.currents["force"] * ratios[np.searchsorted(cuts, bins.times), None]
    return moments._replace(currents={"force": jumps}), bins


def _moments(
    occupancy: Float[np.ndarray, "fold bin states"],
    jumps: Float[np.ndarray, "fold bin lag edges"],
    pairs: Float[np.ndarray, "fold bin lag"],
) -> Moments:
    """The features are the states' indicators, so their Gram matrix is the occupancy."""
    return Moments(occupancy[:, :, None], occupancy.sum(2, keepdims=True), {"force": jumps}, pairs)


def _at_exact_times(
    occupancy: Float[np.ndarray, "fold bin states"], jumps: Float[np.ndarray, "fold bin edges"]
) -> tuple[Moments, Bins]:
    moments = _moments(occupancy, jumps[:, :, None], occupancy.sum(2)[..., None])
    bins = len(jumps[0])
    return moments, Bins((np.arange(bins) + 0.5) * (EVENT_BINS / bins), False, np.zeros(bins, bool))


def _conserving(graph: Graph, jumps: ByEdge) -> ByEdge:
    """On long paths what enters a state leaves it; if the totals show that, so must each fold."""
    forward, backward = np.split(jumps, 2, axis=1)
    incidence, traffic = graph.incidence(), (forward + backward).sum(axis=0)
    laplacian = incidence.T @ sparse.diags_array(traffic) @ incidence
    inflow, visits = (forward - backward) @ incidence, np.maximum(laplacian.diagonal(), 1)
    if np.mean(inflow.sum(axis=0) ** 2 / visits) > 0.05:
        return jumps
    guess = sparse.diags_array(1 / visits)
    levels = np.stack(
        [cg(laplacian, row, M=guess, maxiter=2000)[0] for row in inflow - inflow.mean(0)]
    )
    excess = levels @ incidence.T * traffic / 2
    return np.c_[forward - excess, backward + excess]


def _bins(graph: Graph, lags: int, most: int) -> int:
    return int(np.clip(_MOST_CELLS / (FOLDS * (lags * len(graph.origins) + graph.states)), 2, most))


def _table(
    cells: ByRow,
    items: ByRow,
    shape: tuple[int, int],
    size: int,
    weights: Float[np.ndarray, " _"] | None = None,
) -> Float[np.ndarray, "fold bin item"]:
    totals = np.bincount(cells * size + items, weights, shape[0] * shape[1] * size)
    return totals.reshape(*shape, size).astype(float)
