"""The learned fields of a jump process, and σ = Σ forces over the jumps − ∫ ∂ₜ log p dt."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxthermo._errors import InputError
from jaxthermo._tracing import namespace
from jaxthermo.data.events import Events

Index = Int[np.ndarray, "*#shape"]
Times = Float[np.ndarray, "*#shape"]
Table = Float[np.ndarray, "_replica slice _item"]
_ENDS = slice(-1), slice(1, None)


class Graph(NamedTuple):
    """Undirected edges `low < high`. Directed ones list all low → high, then all high → low."""

    low: Int[np.ndarray, " edges"]
    high: Int[np.ndarray, " edges"]
    states: int

    @classmethod
    def of(cls, origin: Index, target: Index, states: int) -> "Graph":
        """The edges along which these jumps went."""
        if not len(origin):
            raise InputError("No jump was seen between consecutive samples; record for longer.")
        keys = np.unique(np.minimum(origin, target) * states + np.maximum(origin, target))
        return cls(keys // states, keys % states, states)

    @property
    def is_huge(self) -> bool:
        """Whether tables for every fold and lag would take over a gigabyte."""
        return len(self.low) + self.states > 300_000

    @property
    def origins(self) -> Int[np.ndarray, " directed"]:
        """The state that each directed edge leaves."""
        return np.r_[self.low, self.high]

    @property
    def targets(self) -> Int[np.ndarray, " directed"]:
        return np.r_[self.high, self.low]

    def find(self, origin: Index, target: Index) -> Index:
        """Index of each directed edge; −1 where there is none."""
        xp = namespace(origin, target)
        keys = xp.asarray(self.low * self.states + self.high)
        wanted = xp.minimum(origin, target) * self.states + xp.maximum(origin, target)
        place = xp.searchsorted(keys, wanted).clip(0, len(keys) - 1)
        return xp.where(keys[place] == wanted, place + len(keys) * (origin > target), -1)

    def incidence(self) -> sparse.csr_array:
        """`(edges, states)`: −1 where an edge starts and +1 where it ends."""
        edge, ones = np.arange(len(self.low)), np.ones(len(self.low))
        places = np.r_[edge, edge], self.origins
        return sparse.csr_array((np.r_[-ones, ones], places), (len(edge), self.states))


class JumpFields(NamedTuple):
    """Tables over `times`.

    Attributes:
        forces: Of each undirected edge, from its lower state to its higher.
        levels: Each state's temporal score integrated over time: log p, up to a constant.
        logs: Of the probabilities, then of the directed edges' rates; None if they are unknown.
        gains: Where a steady record misses jumps, the mean entropy of each that it shows; on the
            diagonal, that of a unit of time in each state.
    """

    graph: Graph
    times: Float[np.ndarray, " slice"]
    forces: Table
    levels: Table
    logs: Table | None
    gains: Float[np.ndarray, "_replica state state"] | None = None

    def whole(self) -> "JumpFields":
        """Without the fits that leave out a fold."""
        tables = {name: getattr(self, name) for name in ("forces", "levels", "logs", "gains")}
        return self._replace(
            **{name: own[:1].copy() for name, own in tables.items() if own is not None}
        )

    def read(self, table: Table, replica: Index | int, t: Times, item: Index) -> Times:
        """Linear between slices, and for half a slice beyond the outermost."""
        table = namespace(item).asarray(table)
        if len(self.times) == 1:
            return table[replica, 0, item] + 0 * t
        later = np.searchsorted(self.times, t).clip(1, len(self.times) - 1)
        share = (t - self.times[later - 1]) / (self.times[later] - self.times[later - 1])
        share = share.clip(-0.5, 1.5)
        return (1 - share) * table[replica, later - 1, item] + share * table[replica, later, item]

    def at(self, table: Table, times: Float[np.ndarray, " times"]) -> Table:
        """A whole table at other times."""
        replicas, items = np.arange(len(table))[:, None, None], np.arange(table.shape[2])
        return self.read(table, replicas, times[:, None], items)

    def _level(self, replica: Index | int, t: Times, state: Index) -> Times:
        """What falls by the entropy that a dwell gains."""
        if self.gains is None:
            return self.read(self.levels, replica, t, state)
        return -namespace(state).asarray(self.gains)[replica, state, state] * t

    def dwell_totals(self, events: Events, replicas: Index) -> Float[np.ndarray, " dwells"]:
        """The entropy of each dwell, with that of the jump which ends it."""
        rows, states = events._jumps(), events.states.astype(np.int64)
        totals = self._level(replicas, events.starts, states)
        totals -= self._level(replicas, events.ends, states)
        totals[rows] += self._jump(
            replicas[rows], events.ends[rows], states[rows], states[rows + 1]
        )
        return totals

    def _jump(self, replica: Index | int, t: Times, origin: Index, target: Index) -> Times:
        xp = namespace(origin)
        if self.gains is not None:
            return xp.asarray(self.gains)[replica, origin, target]
        edge, size = self.graph.find(origin, target), len(self.graph.low)
        return xp.where(edge >= size, -1.0, edge >= 0) * self.read(
            self.forces, replica, t, edge % size
        )

    def step_totals(self, states: Any, times: Times) -> Times:
        """Between samples, with each jump half-way. The `times` have the shape of the `states`."""
        (origin, start), (target, end) = ((states[:, own], times[:, own]) for own in _ENDS)
        middle = (start + end) / 2
        before = self._level(0, start, origin) - self._level(0, middle, origin)
        after = self._level(0, middle, target) - self._level(0, end, target)
        return before + after + (origin != target) * self._jump(0, middle, origin, target)

    def running_totals(
        self, events: Events, times: Times, replicas: Index
    ) -> Float[np.ndarray, "tracks times"]:
        """The entropy since each track's start; it holds still across a gap."""
        replicas = replicas * (len(self.levels) > 1)
        totals = self.dwell_totals(events, replicas)
        before, rows = np.cumsum(totals) - totals, events._rows_at(times)
        before += self._level(replicas, events.starts, events.states)
        opening = (np.cumsum(totals) - totals)[events.offsets[:-1], None]
        now = np.clip(times, events.starts[rows], events.ends[rows])
        return before[rows] - self._level(replicas[rows], now, events.states[rows]) - opening
