"""Markov jump processes: a Gillespie simulator and the master-equation oracle."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import integrate, sparse

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo._shapes import ArrayLike
from jaxthermo.data._inputs import positive, whole
from jaxthermo.data.events import Events
from jaxthermo.systems.master import Evolution, generator, production_rate, steady_probabilities

_TIME_NODES = 1025
_DRAWS_PER_BLOCK = 2**18

_Rates: TypeAlias = Float[ArrayLike, "states states"] | sparse.sparray | sparse.spmatrix
_Scalar = Float[Array, ""]
_Now = tuple[Int[Array, ""], _Scalar]  # One path's state and time.


@dataclass(frozen=True, eq=False)
class JumpSystem:
    """Jumps between the states 0, 1, ..., so that dpⱼ/dt = Σᵢ (pᵢ rates[i, j] − pⱼ rates[j, i]).

    Attributes:
        rates: `rates[i, j]` of the jump i → j, dense or SciPy sparse, or a function of time that
            returns it. The diagonal is ignored.
        start: Probabilities at time 0; by default steady under the rates of time 0.

    >>> ring = jt.systems.JumpSystem([[0, 2, 1], [1, 0, 2], [2, 1, 0]])
    >>> ring.probabilities().round(3), np.allclose(ring.temporal_score(), 0)
    (array([0.333, 0.333, 0.333]), True)
    >>> round(ring.rate(), 3), round(ring.entropy(10.0), 2)  # The rate is (2 − 1) log(2 / 1).
    (0.693, 6.93)
    >>> ring.sample(paths=500, steps=10, dt=1.0).shape
    (500, 11)
    >>> print(ring.path_entropy(ring.sample_events(500, duration=10.0), [10.0]).mean().round())
    7.0
    """

    rates: _Rates | Callable[[float], _Rates]
    _: KW_ONLY
    start: Float[ArrayLike, " states"] | None = None

    @progress("Simulating")
    def sample_events(self, paths: int, duration: float, *, seed: int = 0) -> Events:
        """Dwells with exact times. Rates that vary are linear between 1025 even times."""
        duration, rng = positive(duration, "duration"), np.random.default_rng(seed)
        targets, table = self._exits(duration)
        # Thinning: propose at each state's highest exit rate, and reject the excess.
        ceiling = np.maximum(table[..., -1].max(axis=0), 1e-30)
        state = rng.choice(len(targets), whole(paths, "paths"), p=self.probabilities(0.0))
        clock, active = np.zeros(paths), np.arange(paths)
        tracks, states, times = [active], [state.copy()], [clock.copy()]
        length = int(np.clip(2 * ceiling.max() * duration, 8, max(8, _DRAWS_PER_BLOCK // paths)))
        tables = tuple(map(jnp.asarray, (targets, table, ceiling)))
        while (clock < duration).any():
            draws = rng.standard_exponential((length, paths)), rng.random((length, paths))
            visited = np.asarray(_gillespie(*tables, duration, state, clock, draws), int)
            before = np.r_[state[None], visited[:-1]]
            moments = clock + np.cumsum(draws[0] / ceiling[before], axis=0)
            jumped = (visited != before) & (moments < duration)
            tracks.append(np.nonzero(jumped)[1])
            states.append(visited[jumped])
            times.append(moments[jumped])
            state, clock = visited[-1], moments[-1]
        order = np.argsort(np.concatenate(tracks), kind="stable")
        track, codes, starts = (np.concatenate(part)[order] for part in (tracks, states, times))
        ends = np.where(np.r_[np.diff(track) == 0, False], np.roll(starts, -1), duration)
        labels = tuple(map(str, range(len(targets))))
        return Events._from_rows(codes, starts, ends, track, range(paths), labels)

    def sample(
        self, paths: int, steps: int, dt: float, *, seed: int = 0
    ) -> Int[np.ndarray, "paths frames"]:
        """The states of `sample_events` with this seed, on `steps + 1` frames."""
        events = self.sample_events(paths, whole(steps, "steps") * positive(dt, "dt"), seed=seed)
        return events.states[events._rows_at(dt * np.arange(steps + 1))]

    def probabilities(self, t: float = 0.0) -> Float[np.ndarray, " states"]:
        """The master equation's solution."""
        steady = self.start is None and not callable(self.rates)
        return self._evolution(0.0 if steady else t)

    def temporal_score(self, t: float = 0.0) -> Float[np.ndarray, " states"]:
        """∂ₜ log p of every state."""
        p = self.probabilities(t)
        return generator(self._rates(t)) @ p / p

    def rate(self, t: float = 0.0) -> float:
        """Mean entropy production rate at time `t`."""
        return production_rate(self._rates(t), self.probabilities(t))

    def entropy(self, duration: float) -> float:
        """Mean entropy produced from time 0."""
        return integrate.quad(self.rate, 0, duration, epsrel=1e-6)[0]

    def path_entropy(
        self, events: Events, times: Float[ArrayLike, " times"]
    ) -> Float[np.ndarray, "paths times"]:
        """Running entropy of paths from `sample_events`."""
        times = np.asarray(times, float)
        origin, target = np.roll(events.states, 1), events.states
        nodes = self._nodes(float(events.ends.max()))
        place = np.interp(events.starts, nodes, np.arange(len(nodes)))
        heat = np.zeros(len(target))
        is_jump = np.ones(len(target), bool)
        is_jump[events.offsets[:-1]] = False
        for index, t in enumerate(nodes):
            near = np.flatnonzero(is_jump & (np.abs(place - index) < 1))
            if len(near):
                rates, i, j = self._rates(t), origin[near], target[near]
                heat[near] += (1 - np.abs(place[near] - index)) * np.log(rates[i, j] / rates[j, i])
        dwell, first, total = events._rows_at(times), events.offsets[:-1], np.cumsum(heat)
        now = np.stack([self.probabilities(t) for t in times])[np.arange(len(times)), target[dwell]]
        opening = np.log(self.probabilities(0.0)[target[first]]) - total[first]
        return total[dwell] + opening[:, None] - np.log(now)

    def _rates(self, t: float) -> sparse.csr_array:
        rates = sparse.csr_array(self.rates(t) if callable(self.rates) else self.rates, dtype=float)
        if rates.shape[0] != rates.shape[1]:
            raise InputError(f"rates must be a square matrix, not {rates.shape}.")
        if (diagonal := rates.diagonal()).any():
            rates = sparse.csr_array(rates - sparse.diags_array(diagonal))
        if not (np.isfinite(rates.data) & (rates.data >= 0)).all():
            raise InputError("Jump rates must be finite and not negative.")
        return rates

    @cached_property
    def _evolution(self) -> Evolution:
        rates = self._rates(0.0)
        start = steady_probabilities(rates) if self.start is None else np.asarray(self.start, float)
        if start.shape != rates.shape[:1] or (start < 0).any() or not np.isclose(start.sum(), 1):
            raise InputError("start must give each state a probability, and they must sum to 1.")
        return Evolution(self._rates, start / start.sum())

    def _nodes(self, duration: float) -> Float[np.ndarray, " nodes"]:
        return np.linspace(0, duration, _TIME_NODES if callable(self.rates) else 1)

    def _exits(
        self, duration: float
    ) -> tuple[Int[np.ndarray, "states exits"], Float[np.ndarray, "nodes states exits"]]:
        """Each state's neighbours, and the cumulative rates to them at every time node."""
        matrices = [self._rates(t) for t in self._nodes(duration)]
        origin, target = sum(matrices[1:], matrices[0]).nonzero()
        count, slot = matrices[0].shape[0], np.arange(len(origin)) - np.searchsorted(origin, origin)
        targets = np.zeros((count, slot.max(initial=0) + 1), int)
        table = np.zeros((len(matrices), *targets.shape))
        targets[origin, slot] = target
        table[:, origin, slot] = [matrix[origin, target] for matrix in matrices]
        return targets, table.cumsum(axis=-1)


@jax.jit
def _gillespie(
    targets: Int[Array, "states exits"],
    table: Float[Array, "nodes states exits"],
    ceiling: Float[Array, " states"],
    duration: _Scalar,
    state: Int[Array, " paths"],
    clock: Float[Array, " paths"],
    draws: tuple[Float[Array, "proposals paths"], Float[Array, "proposals paths"]],
) -> Int[Array, "proposals paths"]:
    last = len(table) - 1

    def propose(now: _Now, draws: tuple[_Scalar, _Scalar]) -> tuple[_Now, Int[Array, ""]]:
        state, t = now[0], now[1] + draws[0] / ceiling[now[0]]
        place = jnp.minimum(t / duration, 1) * last
        node = place.astype(int)
        earlier, later = table[node, state], table[jnp.minimum(node + 1, last), state]
        cumulative = earlier + (place - node) * (later - earlier)
        slot = jnp.sum(cumulative <= draws[1] * ceiling[state])
        state = jnp.where(slot < len(cumulative), targets[state, slot], state)
        return (state, t), state

    return jax.vmap(partial(jax.lax.scan, propose), (0, 1), (0, 1))((state, clock), draws)[1]
