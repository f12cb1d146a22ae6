"""A fitted network: the log ratio of a path to its reverse, and its likeliest states."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxthermo._compiling import on_host
from jaxthermo.data import dwells
from jaxthermo.data._inputs import ramps
from jaxthermo.data.events import Events
from jaxthermo.statespace.hmm import forward
from jaxthermo.statespace.hmm.network import QUANTA, Clock, Network, moves, nearest_quanta, powers

Times = Float[np.ndarray, " times"]
ByDwell = Int[np.ndarray, " dwells"]
# The kinds of move in a replica's table. Those that follow stay for each of `QUANTA`.
_AFRESH, _JUMP, _STAY = range(3)


class _Rows(NamedTuple):
    """Moves of the forward algorithm: each one's dwell, its kind, and the time at which it ends."""

    dwells: Int[np.ndarray, " rows"]
    kinds: Int[np.ndarray, " rows"]
    times: Float[np.ndarray, " rows"]


class LumpedProcess(NamedTuple):
    """The whole fit's `networks`, then those without each fold. Events count in the paths' unit."""

    networks: Network
    clock: Clock
    quantum: float

    def totals(self, events: Events, replicas: ByDwell) -> Float[np.ndarray, " tracks"]:
        """Of log P[x] − log P[x reversed], with each dwell read by its own replica."""
        rows = self._rows(events, np.empty(0))
        tracks = events._track_of_rows()[rows.dwells]
        return np.bincount(tracks, self._log_ratios(events, rows, replicas), len(events.ids))

    def running_totals(
        self, events: Events, replicas: ByDwell, times: Times
    ) -> Float[np.ndarray, "tracks times"]:
        rows = self._rows(events, times)
        columns = np.searchsorted(times, rows.times - 1e-9 * (1 + abs(rows.times)))
        cells = events._track_of_rows()[rows.dwells] * (len(times) + 1) + columns
        steps = np.bincount(
            cells, self._log_ratios(events, rows, replicas), len(events.ids) * (len(times) + 1)
        )
        return steps.reshape(len(events.ids), -1)[:, :-1].cumsum(axis=1)

    def likeliest(self, events: Events) -> Int[np.ndarray, " _"]:
        """Viterbi's state at each frame, or where each dwell begins if times are exact."""
        rows = self._rows(events, np.empty(0))
        states = forward.likeliest(self._evidence(events, rows), self._table(0, False), rows.kinds)
        return states[rows.kinds < _STAY] if self.clock == "events" else states

    def steps(self, paths: int, frames: int, seed: int) -> Int[np.ndarray, "paths frames"]:
        """Fresh labels, on frames."""
        table, kinds = self._table(0, False), np.tile(np.arange(frames).clip(max=1), paths)
        both = np.stack([table[_AFRESH], table[_JUMP] + table[_STAY + 1]])
        steady = np.tile(table[_AFRESH, 0].astype("f4"), (len(kinds), 1))
        return self.networks.labels[forward.drawn(steady, both, kinds, seed)].reshape(paths, frames)

    def _log_ratios(
        self, events: Events, rows: _Rows, replicas: ByDwell
    ) -> Float[np.ndarray, " rows"]:
        kinds = replicas[rows.dwells] * (_STAY + len(QUANTA)) + rows.kinds
        forwards, backwards = (
            forward.log_chances(
                self._evidence(events, rows),
                np.concatenate([self._table(n, own) for n in range(len(self.networks.rates))]),
                kinds,
            )
            for own in (False, True)
        )
        return forwards - backwards

    def _evidence(self, events: Events, rows: _Rows) -> np.ndarray:
        return events.states[rows.dwells, None] == self.networks.labels

    def _table(self, replica: int, backwards: bool) -> Float[np.ndarray, "kind state state"]:
        return _moves(
            self.networks._replace(rates=self.networks.rates[replica]), backwards, self.clock
        )

    def _rows(self, events: Events, times: Times) -> _Rows:
        """One for each frame. An exact dwell is cut at the `times`, and a part takes two rows."""
        entered = np.full(len(events.states), _AFRESH)
        entered[events._jumps() + 1] = _JUMP
        if self.clock != "events":
            firsts, counts = dwells.frames_of(events)
            own, ages = np.repeat(np.arange(len(counts)), counts), ramps(counts)
            return _Rows(own, np.where(ages > 0, _STAY + 1, entered[own]), 1.0 * firsts[own] + ages)
        firsts = np.searchsorted(times, events.starts, side="right")
        counts = (np.searchsorted(times, events.ends) - firsts).clip(0) + 1
        own, ages = np.repeat(np.arange(len(counts)), counts), ramps(counts)
        ends = np.minimum(np.r_[times, np.inf][firsts[own] + ages], events.ends[own])
        begins = np.where(ages > 0, np.roll(ends, 1), events.starts[own])
        quanta = (ends - begins) / self.quantum
        most = np.searchsorted(QUANTA, quanta, side="right") - 1
        kinds = np.c_[entered[own], _STAY + most, _STAY + nearest_quanta(quanta - QUANTA[most])]
        used = np.c_[ages == 0, np.ones((len(own), 2), bool)]
        return _Rows(own.repeat(3)[used.ravel()], kinds[used], np.c_[begins, ends, ends][used])


@on_host("clock")
def _moves(network: Network, backwards: Array, clock: Clock) -> PyTree:
    steady, stay, leave = moves(network, clock, backwards)
    return jnp.concatenate([(0 * leave + steady[None])[None], leave[None], powers(stay)])
