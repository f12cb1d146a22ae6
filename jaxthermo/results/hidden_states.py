"""What was found of the states behind a record's labels, in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Int

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo.checks.jumps import listed
from jaxthermo.data import dwells
from jaxthermo.data._inputs import StatesLike, ramps
from jaxthermo.data.events import Events
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.estimators.result import JumpResult
from jaxthermo.estimators.solution import Estimate
from jaxthermo.records.jumps import as_jump_data
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.statespace.hmm.dwell_lanes import DwellLikelihood
from jaxthermo.statespace.hmm.levels import Levels
from jaxthermo.statespace.hmm.lumped import LumpedProcess
from jaxthermo.statespace.hmm.model import generator
from jaxthermo.statespace.hmm.network import Network
from jaxthermo.statespace.hmm.splitting import NetworkSearch


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HiddenStates:
    """A network behind the recorded states. Unless a scheme was given, others may fit as well.

    Attributes:
        states: The names of its states.
        labels: The recorded state as which each one shows.

    >>> rates = [[0, 1, 0], [2, 0, 9], [0, 5, 0]]
    >>> events = jt.systems.Lumped(jt.systems.JumpSystem(rates), [0, 0, 1]).sample_events(1, 20_000)
    >>> memory = jt.jump.fit(events, scheme="A(0) - B(0) - C(1)").memory
    >>> print(memory.hidden, memory.states, memory.labels, memory.rates.value[1].round())
    1 ('A', 'B', 'C') ('0', '0', '1') [2. 0. 9.]
    >>> print(memory.times.value.shape, len(memory.likeliest_path(events)) == len(events.states))
    (3,) True
    >>> memory.states_tried
    3
    """

    states: tuple[str, ...]
    labels: tuple[str, ...]
    _recorded: tuple[str, ...]
    _process: LumpedProcess
    _folds: Folds
    _sample: DwellLikelihood
    _levels: Levels | None
    _unit: float
    _given: bool
    _seed: int

    @classmethod
    def _of(cls, result: JumpResult) -> Self | None:
        if (found := result.memory) is None:
            return None
        process, recorded = found.process, result.paths.labels
        own = process.networks.labels
        ranks = np.empty(len(own), int)
        ranks[np.argsort(own, kind="stable")] = ramps(np.bincount(own))
        names = (
            recorded[n] + f".{rank + 1}" * bool(np.sum(own == n) > 1)
            for n, rank in zip(own, ranks, strict=True)
        )
        return cls(
            states=found.names or tuple(names),
            labels=tuple(recorded[n] for n in own),
            _recorded=recorded,
            _process=process,
            _folds=result.selection.averages.folds,
            _sample=found.sample,
            _levels=result.record.levels,
            _unit=result.paths.unit,
            _given=found.names is not None,
            _seed=result.options.seed,
        )

    @property
    def hidden(self) -> int:
        """How many more states there are than were recorded."""
        return len(self.states) - len(self._recorded)

    @property
    def rates(self) -> Estimate[np.ndarray]:
        """The entry `[i, j]` is that of the jump i → j; at `order=1`, its chance over dt."""
        return self._estimated(self._rates)

    @property
    def times(self) -> Estimate[np.ndarray]:
        """The time constants of the recorded states' dwells, the longest first."""
        rates = np.linalg.eigvals(generator(self._rates) * np.equal.outer(self.labels, self.labels))
        return self._estimated(-np.sort(1 / rates.real))

    @property
    def states_tried(self) -> int:
        """`dissipation()` is a bound among the networks of up to so many states."""
        return self._least[1]

    def likeliest_path(self, states: StatesLike | Trajectories | Events) -> Int[np.ndarray, "..."]:
        """Indices into `states`, as `(paths, frames)` with −1 where a frame is missing.

        For `Events` it is the state in which each dwell begins.
        """
        data = as_jump_data(states)
        if isinstance(data, Events):
            own = replace(data, starts=data.starts / self._unit, ends=data.ends / self._unit)
            if self._process.clock == "events":
                return self._process.likeliest(relabelled(own, self._recorded))
            counts = dwells.frames_of(own := dwells.snapped(own))[1]
            return self._process.likeliest(relabelled(own, self._recorded))[
                counts.cumsum() - counts
            ]
        if not isinstance(data, Trajectories) or self._process.clock == "events":
            raise InputError("Give paths of the kind that were fitted: sampled states, or Events.")
        data = (
            self._levels.states(data, self._seed) if self._levels and data.labels is None else data
        )
        found = np.full((len(data.ids), data.frames.max() + 1), -1)
        events = relabelled(Events._from_samples(data), self._recorded)
        found[data._track_of_rows(), data.frames] = self._process.likeliest(events)
        return found

    def _sample_events(self, paths: int, duration: float, seed: int) -> Events:
        from jaxthermo.systems import JumpSystem, Lumped

        if self._process.clock != "steps":
            system = Lumped(JumpSystem(self._rates[0]), self._process.networks.labels.tolist())
            return system.sample_events(paths, duration, seed=seed)
        labels = self._process.steps(paths, round(duration / self._unit) + 1, seed)
        tracks, frames = (own.ravel() for own in np.indices(labels.shape))
        edges = (frames - 0.5).clip(0) * self._unit, (frames + 0.5) * self._unit
        return Events._from_rows(labels.ravel(), *edges, tracks, range(paths), self._recorded)

    @cached_property
    @progress("Finding the least dissipation")
    def _least(self) -> tuple[Estimate[float], int]:
        networks, search = self._process.networks, NetworkSearch(self._sample, self._seed)
        *parts, tried = search.least_dissipation(
            Network(networks.rates[0], networks.labels), self._given
        )
        return Estimate(*map(float, parts))._times(1 / self._process.quantum / self._unit), tried

    @property
    def _rates(self) -> np.ndarray:
        rates = self._process.networks.rates[self._folds.replicas]
        if self._process.clock == "steps":
            rates = rates / (1 + rates.sum(axis=2, keepdims=True))
        return rates / self._process.quantum / self._unit

    def _estimated(self, replicas: np.ndarray) -> Estimate[np.ndarray]:
        return Estimate(replicas[0], self._folds.stderr(replicas), 0 * replicas[0])

    def __repr__(self) -> str:
        return f"HiddenStates({', '.join(self.states)})"


def relabelled(events: Events, labels: tuple[str, ...]) -> Events:
    """In a fit's own numbering of states."""
    index = {label: i for i, label in enumerate(labels)}
    states = np.array([index.get(label, -1) for label in events.labels])[events.states]
    if (states < 0).any():
        unknown = [events.labels[state] for state in np.unique(events.states[states < 0])]
        raise InputError(f"The fit never saw the state {listed(unknown)}; mark it as missing.")
    return replace(events, states=states, labels=labels)
