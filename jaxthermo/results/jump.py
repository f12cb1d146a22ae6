"""The fit of a jump process."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxthermo._errors import InputError, warn
from jaxthermo._progress import progress
from jaxthermo._shapes import ArrayLike, MatrixLike
from jaxthermo._tracing import is_traced, require_untraced
from jaxthermo.data import dwells
from jaxthermo.data._inputs import StatesLike, real_array, sequences, whole
from jaxthermo.data.counts import Counts
from jaxthermo.data.events import Events
from jaxthermo.data.limits import require_dense
from jaxthermo.data.sparse import nearest, regridded, spacing_of
from jaxthermo.data.specimen import some_dwells
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger import jumps
from jaxthermo.ledger.motion import TOO_OLD
from jaxthermo.ledger.parts import Parts
from jaxthermo.records.jumps import JumpData, JumpPaths, as_jump_data
from jaxthermo.results import traced_jumps
from jaxthermo.results.base import Fit
from jaxthermo.results.fitted import as_block
from jaxthermo.results.hidden_states import relabelled
from jaxthermo.results.tables import Ledger, Running
from jaxthermo.results.traced_jumps import in_time
from jaxthermo.solvers import jump_fields as fields
from jaxthermo.statespace.hmm.levels import Levels
from jaxthermo.statespace.hmm.posterior import ChainSmoother

if TYPE_CHECKING:
    from pandas import DataFrame

_SHOWN_SAMPLES = 4000

JumpsLike = StatesLike | JumpData
When = Float[ArrayLike, " times"] | None
# From the fields of the entropy to those whose totals are a part of the ledger.
_Part = Callable[[fields.JumpFields], fields.JumpFields]


class JumpSpecimen(NamedTuple):
    """Some dwells in the user's time, and the opening of the raw trace if there was one."""

    events: Events
    trace: Float[np.ndarray, "2 samples"] | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JumpFit(Fit):
    """A stationary fit's methods need no time.

    Attributes:
        states: Names of the states, in the order that arrays over states have.
        edges: Names of the pairs of states between which jumps were seen.
        edge_rates: Each edge's part of `rate`.

    >>> events = jt.systems.JumpSystem([[0, 1], [3, 0]]).sample_events(1, 20_000)
    >>> fit = jt.jump.fit(events)
    >>> print(fit.probabilities().round(2).sum(), fit.jump_rates().toarray().round().ravel())
    1.0 [0. 1. 3. 0.]
    >>> print(abs(fit.forces()).round(2), fit.temporal_score(), fit.path_entropy(events).shape)
    [0.] [0. 0.] (1, 101)
    >>> print(np.diff(fit.potential().value).round(1), fit.local_rate().value.shape)
    [1.1] (1,)
    >>> total = fit.path_heat(events) + fit.path_system_entropy(events)
    >>> table = fit.path_ledger(events)
    >>> print(np.allclose(total, table.entropy), fit.path_dissipated_work(events).any())
    True False
    >>> len(fit.simulate(paths=5, steps=100).ids), fit.dissipation() == fit.rate
    (5, True)
    """

    dynamics: ClassVar[str] = "jump"

    states: tuple[str, ...]
    edges: Shaped[np.ndarray, "edges 2"]
    edge_rates: Estimate[np.ndarray]
    _learned: fields.JumpFields
    _clock: tuple[float, float]
    _smoother: ChainSmoother | None = None
    _levels: Levels | None = None
    _replicas: jumps.JumpReplicas | None = None
    _specimen: JumpSpecimen | None = None

    @property
    def _could_circulate(self) -> bool:
        incidence = self._learned.graph.incidence()
        groups = connected_components(incidence.T @ incidence, directed=False)[0]
        return self._may_change or len(self.edges) > len(self.states) - groups

    @in_time
    def forces(self, t: float | None = None) -> Float[np.ndarray, " edges"]:
        """log(flux / reverse flux) along each of `edges`, from its first state to its second."""
        return self._row(self._learned.forces, t)

    @in_time
    def temporal_score(self, t: float | None = None) -> Float[np.ndarray, " states"]:
        """∂ₜ log p of each state."""
        if self.stationary:
            return np.zeros(len(self.states))
        slopes = np.gradient(self._learned.levels, self._learned.times, axis=1)
        return self._row(slopes, t) / self._clock[1]

    @in_time
    def probabilities(self, t: float | None = None) -> Float[np.ndarray, " states"]:
        """The probability of each state."""
        p = self._known(t)[: len(self.states)]
        return p / p.sum()

    def jump_rates(self, t: float | None = None) -> sparse.csr_array:
        """A sparse matrix whose entry `[i, j]` is the rate of the jump i → j."""
        graph, rates = self._learned.graph, self._known(t)[len(self.states) :] / self._clock[1]
        return sparse.csr_array((rates, (graph.origins, graph.targets)), (graph.states,) * 2)

    @in_time
    def potential(self, t: float | None = None) -> Estimate[np.ndarray]:
        """−log π of each state, where π is the steady state of the rates of that moment."""
        return jumps.potential(self._learned, self._kept, self._now(t))

    @in_time
    def local_rate(self, t: float | None = None) -> Estimate[np.ndarray]:
        """The rate on each of `edges` at one time; `edge_rates` has the means over time."""
        if self.stationary:
            return self.edge_rates
        found = jumps.edge_rates(self._learned, self._kept, self._now(t))
        value, stderr = found.value / self._clock[1], found.stderr / self._clock[1]
        return Estimate(value, stderr, abs(value * self.rate.systematic / (self.rate.value or 1)))

    def dissipation(self, stiffness: MatrixLike | None = None) -> Estimate[float]:
        """With hidden states, the least rate of any network that explains the dwells.

        The first call searches for it, which takes up to a minute.
        """
        rate = super().dissipation(stiffness)
        return max(rate, self.memory._least[0], key=float) if self.memory else rate

    def path_entropy(self, states: JumpsLike, times: When = None) -> Running:
        """Σ forces − ∫ ∂ₜ log p dt since the first frame; it holds still across a gap.

        `states` are sampled sequences on the fit's frames, or `Events`. The totals of events are
        given at `times`, which by default are the fit's. With `memory` it is
        log P[x] − log P[x reversed] of the record so far.
        """
        return self._total(states, times, _same)

    def path_heat(self, states: JumpsLike, times: When = None) -> Running:
        """The running heat to the baths, Σ log(rate / reverse rate), in k_BT."""
        return self._total(states, times, jumps.heat_fields)

    def path_system_entropy(self, states: JumpsLike, times: When = None) -> Running:
        """−Δ log p, which without memory is `path_entropy` less `path_heat`."""
        if is_traced(states):
            return self.path_entropy(states, times) - self.path_heat(states, times)
        return self._running(states, times, _same, jumps.heat_fields).columns["system_entropy"]

    def path_dissipated_work(self, states: JumpsLike, times: When = None) -> Running:
        """−∫ ∂ₜ log π dt. Under detailed balance this is W − ΔF in k_BT."""
        return self._total(states, times, jumps.work_fields)

    def path_ledger(self, states: JumpsLike, times: When = None) -> "DataFrame":
        """A table of all those running totals that are defined, by track and time."""
        return self._ledger(states, times).table()

    def simulate(self, paths: int, steps: int, seed: int = 0) -> Shaped[np.ndarray, "_ _"] | Events:
        """Fresh paths of the fitted process, free of its instrument, on `steps + 1` frames.

        A fit to exact times gives `Events`. A step is then a mean dwell, or in a transient the
        spacing of `times`.
        """
        first = None if self.stationary else self.times[0]
        step = self.dt or np.diff(self.times)[0]
        start, rates = self.probabilities(first), self.jump_rates(first)
        if self.stationary and self.dt is None:
            step = 1 / (start @ rates.sum(axis=1))
        duration = whole(steps, "steps") * step
        self._check_times(self.times[0], self.times[0] + duration)
        events = self._twin(paths, duration, seed)
        if self.dt is None:
            return events
        plain = all(name.isdecimal() and name == str(int(name)) for name in self.states)
        labels = np.array(self.states).astype(int if plain else object)
        return labels[
            events.states[events._rows_at(events.starts[0] + step * np.arange(steps + 1))]
        ]

    def _twin(self, paths: int, duration: float, seed: int, recalls: bool = True) -> Events:
        from jaxthermo.systems.markov import JumpSystem

        first, last = (0.0, 0.0) if self.stationary else self.times[[0, -1]]

        def rates(t: float) -> sparse.csr_array:
            return self.jump_rates(min(first + t, last))

        if self.memory and recalls:
            events = self.memory._sample_events(paths, duration, seed)
        else:
            system = JumpSystem(
                rates(0) if self.stationary else rates, start=self.probabilities(first)
            )
            events = system.sample_events(paths, duration, seed=seed)
        timed = {"starts": events.starts + first, "ends": events.ends + first}
        return replace(events, labels=self.states, time_unit=self.time_unit, **timed)

    def _split(self) -> Parts:
        return jumps.split(self._learned, self._kept, self.entropy)

    @property
    def _kept(self) -> jumps.JumpReplicas:
        if self._replicas is None:
            raise InputError(TOO_OLD)
        return self._replicas

    def _ledger(self, states: JumpsLike, times: When) -> Ledger:
        if not self.stationary:
            with suppress(InputError):
                return self._running(states, times, _same, jumps.heat_fields, jumps.work_fields)
        return self._running(states, times, _same, jumps.heat_fields)

    def _total(self, states: JumpsLike, times: When, part: _Part) -> Any:
        if is_traced(states):
            return traced_jumps.running(self, part(self._learned), states, times)
        return self._running(states, times, part).entropy

    @jax.core.eval_context()
    @progress("Following the paths")
    def _running(self, states: JumpsLike, times: When, *parts: _Part) -> Ledger:
        """The totals of these parts, in the ledger's order."""
        require_untraced(states, "the states")
        data, (origin, unit) = as_jump_data(states), self._clock
        if isinstance(data, Counts):
            raise InputError("Counts hold no paths; give sampled states or Events.")
        if isinstance(data, Trajectories):
            if self.dt is None and data.dt is None:
                raise InputError(
                    "This fit has no frames; give Trajectories.from_states(states, dt)."
                )
            stride = self._frames_in_one(data.dt, spacing_of(data).stride > 1)
            step = self.dt or data.dt or 0.0
            frames = np.shape(states)[-1] if hasattr(states, "shape") else data.frames.max() + 1
            require_dense(len(data.ids), int(frames), int(len(data.frames) * stride))
            wanted = step * nearest(np.arange(frames), stride)
            events = Events._from_samples(self._sampled(data, stride))
            events = replace(events, starts=events.starts * step, ends=events.ends * step)
        else:
            wanted, events = self.times, data
        wanted = wanted if times is None else real_array(times, "times").astype(float)
        if wanted.ndim != 1 or not (np.diff(wanted) >= 0).all():
            raise InputError("times must be one rising sequence.")
        self._check_times(wanted[0], min(wanted[-1], events.ends.max()))
        events = replace(
            events, starts=events.starts / unit - origin, ends=events.ends / unit - origin
        )
        events = relabelled(events, self.states)
        recorded = events
        if self._smoother:
            frames = dwells.sampled(dwells.snapped(events) if isinstance(data, Events) else events)
            events = Events._from_samples(self._smoother.draw(frames, self.settings["seed"]))
        self._check_edges(events)
        now, ids = wanted / unit - origin, np.array(events.ids)
        rows, slack = events._rows_at(now), 1e-6 * (1 + abs(now))
        seen = (events.starts[rows] <= now + slack) & (now - slack <= events.ends[rows])
        learned, folds = self._for(recorded, events)
        replicas = np.r_[self._kept.folds.blind, 0][folds] if self._fitted else 0 * folds
        totals = (part(learned).running_totals(events, now, replicas) for part in parts)
        found = dict(zip(("seen", "entropy", "heat", "work"), (seen, *totals), strict=False))
        if self.memory and parts[0] is _same:
            found |= {"system": found["entropy"] - found["heat"]} if "heat" in found else {}
            found["entropy"] = self.memory._process.running_totals(events, folds + 1, now)
        if not isinstance(states, Trajectories | Events):
            # Paths with no sample at all keep their place.
            places, ids = ids.astype(int), np.arange(len(sequences(states, "states")))
            for name, own in found.items():
                found[name] = np.zeros((len(ids), len(wanted)), own.dtype)
                found[name][places] = own
        return Ledger(wanted, ids, **found)

    def _for(self, recorded: Events, events: Events) -> tuple[fields.JumpFields, fields.Index]:
        """The fields, and for each of the restored `events` its fold, or −1."""
        if not self._fitted:
            return self._learned, np.full(len(events.states), -1)
        found = self._fitted.marks.find([as_block(recorded)], 2, len(events.ids), recorded.starts)
        folds = self._fitted.layout.of_others(*found).folds(events._track_of_rows(), events.starts)
        return self._fitted.fields, folds

    def _sampled(self, data: Trajectories, stride: float) -> Trajectories:
        """States on the fit's frames."""
        data = data if stride == 1 else regridded(data, stride)
        if data.labels is not None:
            return data
        if self._levels is None:
            raise InputError("This fit was made from states, not from a raw trace; give states.")
        return self._levels.states(data, self.settings["seed"])

    def _check_edges(self, events: Events) -> None:
        rows, states = events._jumps(), events.states
        unseen = np.count_nonzero(self._learned.graph.find(states[rows], states[rows + 1]) < 0)
        if unseen and self._learned.gains is None:
            text = f"{unseen:,} jumps follow edges that the fit never saw, and add no entropy."
            warn(text, stacklevel=3)

    def _now(self, t: float | None) -> float:
        require_untraced(t, "t")
        self._check_times(t, t)
        return float(t or 0) / self._clock[1] - self._clock[0]

    def _row(self, table: fields.Table, t: float | None) -> Float[np.ndarray, " item"]:
        return self._learned.read(table, 0, np.asarray(self._now(t)), np.arange(table.shape[2]))

    def _known(self, t: float | None) -> Float[np.ndarray, " states_and_edges"]:
        return np.exp(self._row(jumps.known_logs(self._learned), t))


def _same(learned: fields.JumpFields) -> fields.JumpFields:
    return learned


def specimen_of(paths: JumpPaths, steady: bool) -> JumpSpecimen | None:
    """None for counts."""
    if paths.events is None:
        return None
    some, trace = some_dwells(paths.events, steady), None
    starts, ends = ((times + paths.origin) * paths.unit for times in (some.starts, some.ends))
    if paths.trace:
        rows = slice(min(paths.trace.offsets[1], _SHOWN_SAMPLES))
        trace = np.stack([paths.trace.frames[rows] * paths.unit, paths.trace.values[rows, 0]])
    return JumpSpecimen(replace(some, starts=starts, ends=ends), trace)
