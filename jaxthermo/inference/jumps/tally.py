"""Count jumps and occupancy by fold and bin of time. Memory follows the edges that were seen."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from jaxthermo._errors import InputError
from jaxthermo.data.counts import Counts
from jaxthermo.data.events import Events
from jaxthermo.data.layout import FOLDS, graded, has_ensemble
from jaxthermo.data.trajectories import Trajectories

_MOST_BINS = 256
EVENT_BINS = 100
_MOST_CELLS = 1.5e7


class Graph(NamedTuple):
    """Undirected edges `low < high`. Directed ones list all low → high, then all high → low."""

    low: np.ndarray
    high: np.ndarray
    states: int

    @property
    def origins(self) -> np.ndarray:
        """The state that each directed edge leaves."""
        return np.r_[self.low, self.high]

    def find(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Index of each directed edge; −1 where there is none."""
        keys = self.low * self.states + self.high
        wanted = np.minimum(origin, target) * self.states + np.maximum(origin, target)
        place = np.searchsorted(keys, wanted).clip(0, len(keys) - 1)
        return np.where(keys[place] == wanted, place + len(keys) * (origin > target), -1)

    def incidence(self) -> sparse.csr_array:
        """`(edges, states)`: −1 where an edge starts and +1 where it ends."""
        edge, ones = np.arange(len(self.low)), np.ones(len(self.low))
        places = np.r_[edge, edge], self.origins
        return sparse.csr_array((np.r_[-ones, ones], places), (len(edge), self.states))


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums with the leading axes (fold, bin). Time is in frames, or in bins for exact times.

    Attributes:
        jumps: `(lag, directed edges)` pairs of samples that differ; lag 1 only for exact times.
        pairs: `(lag,)` all pairs, or the time watched.
        occupancy: `(states,)` samples, or time, in each state.
        shifts: Whether bins are single frames.
        adjoin: Whether folds are stretches of the same paths.
    """

    graph: Graph
    jumps: np.ndarray
    pairs: np.ndarray
    occupancy: np.ndarray
    times: np.ndarray
    shifts: bool
    adjoin: bool

    def pooled(self) -> "Tally":
        """All time in one bin."""
        parts = {n: getattr(self, n).sum(axis=1, keepdims=True) for n in _SUMS}
        return replace(self, times=np.zeros(1), shifts=False, **parts)

    def of_folds(self, used: np.ndarray) -> "Tally":
        """Only these folds."""
        parts: dict[str, Any] = {name: getattr(self, name)[used] for name in _SUMS}
        return replace(self, **parts)


_SUMS = ("jumps", "pairs", "occupancy")


def graph_of(origin: np.ndarray, target: np.ndarray, states: int) -> Graph:
    """The edges along which these jumps went."""
    if not len(origin):
        raise InputError("No jump was seen between consecutive samples; record for longer.")
    keys = np.unique(np.minimum(origin, target) * states + np.maximum(origin, target))
    return Graph(keys // states, keys % states, states)


def tally_samples(data: Trajectories, folds: np.ndarray, lags: int, *, in_time: bool) -> Tally:
    """Pairs at each lag. A missing sample takes away only the pairs that end on it."""
    states, frames = data.values[:, 0].astype(np.int64), data.frames - data.frames.min()
    tracks, counts = data._track_of_rows(), np.diff(data.offsets)

    def partners(lag: int) -> tuple[np.ndarray, np.ndarray]:
        found = [
            np.flatnonzero((frames[n:] - frames[:-n] == lag) & (tracks[n:] == tracks[:-n]))
            for n in range(1, lag + 1)
        ]
        return np.concatenate(found), np.concatenate([rows + n for n, rows in enumerate(found, 1)])

    origin, target = (states[rows] for rows in partners(1))
    graph = graph_of(origin[origin != target], target[origin != target], len(data.labels or ()))
    edges = graded(int(frames.max()) + 1, _bins(graph, lags, _MOST_BINS) if in_time else 1)
    bins = len(edges) - 1
    cells = folds * bins + np.searchsorted(edges[1:-1], frames, side="right")
    jumps, pairs = [], []
    for lag in range(1, lags + 1):
        first, last = partners(lag)
        pairs.append(np.bincount(cells[first], minlength=FOLDS * bins).reshape(FOLDS, bins))
        moved = states[first] != states[last]
        edge = graph.find(states[first[moved]], states[last[moved]])
        jumps.append(
            _table(cells[first[moved]][edge >= 0], edge[edge >= 0], bins, len(graph.origins))
        )
    return Tally(
        graph,
        np.stack(jumps, axis=2),
        np.stack(pairs, axis=2).astype(float),
        _table(cells, states, bins, graph.states),
        (edges[:-1] + edges[1:] - 1) / 2,
        bins == edges[-1],
        not has_ensemble(counts),
    )


def tally_events(events: Events, folds: np.ndarray, *, in_time: bool, adjoin: bool) -> Tally:
    """Jumps and dwell times, for events that lie between the times 0 and `EVENT_BINS`."""
    rows, states = events._jumps(), events.states.astype(np.int64)
    graph = graph_of(states[rows], states[rows + 1], len(events.labels))
    bins = _bins(graph, 1, EVENT_BINS) if in_time else 1
    width = EVENT_BINS / bins
    occupancy = np.zeros((FOLDS, bins, graph.states))
    for times, sign in ((events.starts, 1), (events.ends, -1)):
        place = (times // width).astype(np.int64).clip(0, bins - 1)
        cells = folds * bins + place
        begun = _table(cells, states, bins, graph.states)
        rest = _table(cells, states, bins, graph.states, (place + 1) * width - times)
        occupancy += sign * (rest + width * (begun.cumsum(axis=1) - begun))
    occupancy = np.where(occupancy > 1e-9, occupancy, 0)
    edge = graph.find(states[rows], states[rows + 1])
    jumps = _table(cells[rows], edge, bins, len(graph.origins))[:, :, None]
    middles = (np.arange(bins) + 0.5) * width
    return Tally(graph, jumps, occupancy.sum(2, keepdims=True), occupancy, middles, False, adjoin)


def tally_counts(counts: Counts, seed: int) -> Tally:
    """Counts dealt at random into folds, which treats the jumps as independent."""
    graph = graph_of(counts.origins, counts.targets, len(counts.labels))
    slices = len(counts.counts)
    table = np.zeros((slices, len(graph.origins)), np.int64)
    table[:, graph.find(counts.origins, counts.targets)] = counts.counts
    dealt = np.random.default_rng(seed).multinomial(table, np.full(FOLDS, 1 / FOLDS))
    jumps = np.moveaxis(dealt, -1, 0).astype(float)
    if slices == 1:
        jumps[:, 0] = _conserving(graph, jumps[:, 0])
    watched = np.full((FOLDS, slices, 1), counts.paths * EVENT_BINS / slices / FOLDS)
    known = counts.occupancy is not None
    shares = counts.occupancy if known else np.full((slices, graph.states), 1 / graph.states)
    middles = (np.arange(slices) + 0.5) * EVENT_BINS / slices
    return Tally(graph, jumps[:, :, None], watched, watched * shares, middles, False, False)


def _conserving(graph: Graph, jumps: np.ndarray) -> np.ndarray:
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
    cells: np.ndarray, items: np.ndarray, bins: int, size: int, weights: np.ndarray | None = None
) -> np.ndarray:
    totals = np.bincount(cells * size + items, weights, FOLDS * bins * size)
    return totals.reshape(FOLDS, bins, size).astype(float)
