"""σ = Σ forces over the jumps − ∫ ∂ₜ log p dt, along dwells."""

from typing import NamedTuple

import numpy as np

from jaxthermo.data.events import Events
from jaxthermo.inference.jumps.tally import Graph


class Ledger(NamedTuple):
    """Forces and integrated scores as `(replica, slice, item)` tables over `times`."""

    graph: Graph
    times: np.ndarray
    forces: np.ndarray
    levels: np.ndarray

    def read(
        self, table: np.ndarray, replica: np.ndarray | int, t: np.ndarray, item: np.ndarray
    ) -> np.ndarray:
        """Linear between slices, and for half a slice beyond the outermost."""
        if len(self.times) == 1:
            return table[replica, 0, item] + 0 * t
        later = np.searchsorted(self.times, t).clip(1, len(self.times) - 1)
        share = (t - self.times[later - 1]) / (self.times[later] - self.times[later - 1])
        share = share.clip(-0.5, 1.5)
        return (1 - share) * table[replica, later - 1, item] + share * table[replica, later, item]

    def force(self, replica: np.ndarray | int, t: np.ndarray, edge: np.ndarray) -> np.ndarray:
        """Along directed edges; 0 for the edge −1."""
        size = len(self.graph.low)
        sign = np.where(edge >= size, -1.0, edge >= 0)
        return sign * self.read(self.forces, replica, t, edge % size)

    def dwell_totals(self, events: Events, replicas: np.ndarray) -> np.ndarray:
        """The entropy of each dwell, with that of the jump which ends it."""
        rows, states = events._jumps(), events.states.astype(np.int64)
        totals = self.read(self.levels, replicas, events.starts, states)
        totals -= self.read(self.levels, replicas, events.ends, states)
        edges = self.graph.find(states[rows], states[rows + 1])
        totals[rows] += self.force(replicas[rows], events.ends[rows], edges)
        return totals

    def running_totals(self, events: Events, times: np.ndarray) -> np.ndarray:
        """`(tracks, times)` entropy since each track's start; it holds still across a gap."""
        totals = self.dwell_totals(events, np.zeros(len(events.states), int))
        before, rows = np.cumsum(totals) - totals, events._rows_at(times)
        before += self.read(self.levels, 0, events.starts, events.states)
        opening = (np.cumsum(totals) - totals)[events.offsets[:-1], None]
        now = np.clip(times, events.starts[rows], events.ends[rows])
        return before[rows] - self.read(self.levels, 0, now, events.states[rows]) - opening
