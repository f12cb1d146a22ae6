"""Learn a Markov jump process, and the entropy that it produces."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from jaxthermo._errors import InputError, ReliabilityWarning
from jaxthermo.data._inputs import real_array
from jaxthermo.data.counts import Counts
from jaxthermo.data.events import Events
from jaxthermo.data.limits import require_dense
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.inference.jumps.paths import Ledger
from jaxthermo.inference.jumps.pipeline import learn
from jaxthermo.inference.jumps.review import listed
from jaxthermo.inference.options import Options, TimeFunctions, time_step
from jaxthermo.inference.results import Estimate, Fit, announced
from jaxthermo.models.linear import Table
from jaxthermo.models.network import MLP

__all__ = ["JumpFit", "fit"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JumpFit(Fit):
    """A stationary fit's methods need no time.

    Attributes:
        states: Names of the states, in the order that arrays over states have.
        edges: `(edges, 2)` names of the pairs of states between which jumps were seen.
        edge_rates: Each edge's part of `rate`.
    """

    dynamics: ClassVar[str] = "jump"

    states: tuple[str, ...]
    edges: np.ndarray
    edge_rates: Estimate
    _ledger: Ledger
    _logs: np.ndarray | None
    _clock: tuple[float, float]

    def forces(self, t: float | None = None) -> np.ndarray:
        """log(flux / reverse flux) along each of `edges`, from its first state to its second."""
        return self._row(self._ledger.forces, self._time(t))

    def temporal_score(self, t: float | None = None) -> np.ndarray:
        """∂ₜ log p of each state."""
        now, levels, times = self._time(t), self._ledger.levels, self._ledger.times
        if self.stationary:
            return np.zeros(len(self.states))
        return self._row(np.gradient(levels, times, axis=1), now) / self._clock[1]

    def probabilities(self, t: float | None = None) -> np.ndarray:
        """The probability of each state."""
        p = self._known(t)[: len(self.states)]
        return p / p.sum()

    def jump_rates(self, t: float | None = None) -> sparse.csr_array:
        """A sparse matrix whose entry `[i, j]` is the rate of the jump i → j."""
        graph, rates = self._ledger.graph, self._known(t)[len(self.states) :] / self._clock[1]
        places = graph.origins, np.r_[graph.high, graph.low]
        return sparse.csr_array((rates, places), (graph.states, graph.states))

    def path_entropy(self, states: Any, times: Any = None) -> np.ndarray:
        """`(paths, frames)` running entropy, from 0 at the first frame; still across a gap.

        `states` are sampled sequences on the fit's frames, or `Events`. The totals of events are
        given at `times`, which by default are the fit's.
        """
        data, (origin, unit) = _as_data(states), self._clock
        if isinstance(data, Counts):
            raise InputError("Counts hold no paths; give sampled states or Events.")
        if isinstance(data, Trajectories):
            if self.dt is None and data.dt is None:
                raise InputError(
                    "This fit has no frames; give Trajectories.from_states(states, dt)."
                )
            step = data.dt if self.dt is None else time_step(self.dt, data.dt)
            frames = np.shape(states)[-1] if hasattr(states, "shape") else data.frames.max() + 1
            require_dense(len(data.ids), int(frames), len(data.frames))
            wanted, events = step * np.arange(frames), Events._from_samples(data)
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
        totals = self._ledger.running_totals(self._relabelled(events), wanted / unit - origin)
        if isinstance(states, Trajectories | Events):
            return totals
        # Paths with no sample at all keep their place.
        placed = np.zeros((len(states) if np.ndim(states[0]) else 1, len(wanted)))
        placed[np.array(events.ids, int)] = totals
        return placed

    def _relabelled(self, events: Events) -> Events:
        """The events in the fit's own numbering of states."""
        index = {label: i for i, label in enumerate(self.states)}
        states = np.array([index.get(label, -1) for label in events.labels])[events.states]
        if (states < 0).any():
            unknown = [events.labels[state] for state in np.unique(events.states[states < 0])]
            raise InputError(f"The fit never saw the state {listed(unknown)}; mark it as missing.")
        rows = events._jumps()
        unseen = np.count_nonzero(self._ledger.graph.find(states[rows], states[rows + 1]) < 0)
        if unseen:
            text = f"{unseen:,} jumps follow edges that the fit never saw, and add no entropy."
            warnings.warn(text, ReliabilityWarning, stacklevel=3)
        return replace(events, states=states, labels=self.states)

    def _time(self, t: float | None) -> np.ndarray:
        self._check_times(t, t)
        return np.asarray(float(t or 0) / self._clock[1] - self._clock[0])

    def _row(self, table: np.ndarray, now: np.ndarray) -> np.ndarray:
        return self._ledger.read(table, 0, now, np.arange(table.shape[2]))

    def _known(self, t: float | None) -> np.ndarray:
        if self._logs is None:
            raise InputError("The counts came without occupancy, so only the forces are known.")
        return np.exp(self._row(self._logs, self._time(t)))


def fit(
    states: Any,
    dt: float | None = None,
    *,
    model: Table | MLP | None = None,
    order: int | None = None,
    stationary: bool | None = None,
    measurement_error: bool | None = None,
    time_functions: TimeFunctions = None,
    centred: bool = True,
    seed: int = 0,
) -> JumpFit:
    """Learn the forces and the entropy production of jumps between discrete states.

    Args:
        states: Sampled states as `(paths, frames)`, `(frames,)`, a list of sequences or
            `Trajectories`; they are integers or labels, and a negative one, None or NaN is
            missing. Or `Events` with exact times, or `Counts`.
        dt: Time between samples, unless `states` carry their times.
        model: `Table()`, the default, or an `MLP` on embeddings of the states.
        measurement_error: Whether to cancel misread samples that are independent from frame to
            frame. Nothing in the data tells them from short dwells, so it is off unless asked for.

    The other settings are those of `jaxthermo.overdamped.fit`.
    """
    if not isinstance(model, Table | MLP | None):
        raise InputError(f"A jump process needs model=Table() or MLP(), not {model!r}.")
    options = Options(
        model=model,
        order=order,
        stationary=stationary,
        measurement_error=measurement_error,
        time_functions=time_functions,
        centred=centred,
        seed=seed,
    )
    return announced(JumpFit(**learn(_as_data(states), dt, options)))


def _as_data(states: Any) -> Trajectories | Events | Counts:
    if isinstance(states, Trajectories) and states.labels is None:
        raise InputError('These are continuous paths; read the file with dynamics="jump".')
    if isinstance(states, Trajectories | Events | Counts):
        return states
    shape: tuple[int, ...] = getattr(states, "shape", ())
    # Sequences in a square array would jump between nearly all their values.
    if sparse.issparse(states) or (
        len(shape) == 2 and shape[0] == shape[1] < len(np.unique(states))
    ):
        raise InputError(
            "This looks like a matrix of counts; give Counts.from_matrix(it, duration)."
        )
    return Trajectories.from_states(states[..., 0] if shape[2:] == (1,) else states)
