"""Learn a Markov jump process, and the entropy that it produces."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Shaped
from scipy import sparse

from jaxthermo import checks, pipeline
from jaxthermo._errors import InputError, ReliabilityWarning
from jaxthermo._shapes import ArrayLike
from jaxthermo.checks.jumps import instrument_of, listed
from jaxthermo.data import dwells
from jaxthermo.data._inputs import StatesLike, is_trace, real_array, sequences
from jaxthermo.data.counts import Counts
from jaxthermo.data.events import Events
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.limits import require_dense
from jaxthermo.data.sparse import nearest, regridded, spacing_of
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.dynamics.discrete import fields
from jaxthermo.dynamics.discrete.paths import JumpData
from jaxthermo.dynamics.jump import Jumps
from jaxthermo.likelihood.chain.corrector import Corrector
from jaxthermo.likelihood.chain.levels import Levels
from jaxthermo.models.linear import Table
from jaxthermo.models.network import MLP
from jaxthermo.pipeline.options import Options, TimeFunctions
from jaxthermo.pipeline.values import Estimate
from jaxthermo.results.base import Fit

__all__ = ["JumpFit", "fit"]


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
    """

    dynamics: ClassVar[str] = "jump"

    states: tuple[str, ...]
    edges: Shaped[np.ndarray, "edges 2"]
    edge_rates: Estimate[np.ndarray]
    _learned: fields.JumpFields
    _clock: tuple[float, float]
    _corrector: Corrector | None = None
    _levels: Levels | None = None

    def forces(self, t: float | None = None) -> Float[np.ndarray, " edges"]:
        """log(flux / reverse flux) along each of `edges`, from its first state to its second."""
        return self._row(self._learned.forces, t)

    def temporal_score(self, t: float | None = None) -> Float[np.ndarray, " states"]:
        """∂ₜ log p of each state."""
        if self.stationary:
            return np.zeros(len(self.states))
        slopes = np.gradient(self._learned.levels, self._learned.times, axis=1)
        return self._row(slopes, t) / self._clock[1]

    def probabilities(self, t: float | None = None) -> Float[np.ndarray, " states"]:
        """The probability of each state."""
        p = self._known(t)[: len(self.states)]
        return p / p.sum()

    def jump_rates(self, t: float | None = None) -> sparse.csr_array:
        """A sparse matrix whose entry `[i, j]` is the rate of the jump i → j."""
        graph, rates = self._learned.graph, self._known(t)[len(self.states) :] / self._clock[1]
        return sparse.csr_array((rates, (graph.origins, graph.targets)), (graph.states,) * 2)

    def path_entropy(
        self, states: StatesLike | JumpData, times: Float[ArrayLike, " times"] | None = None
    ) -> Float[np.ndarray, "paths times"]:
        """Σ forces − ∫ ∂ₜ log p dt since the first frame; it holds still across a gap.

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
        events = self._relabelled(events)
        if self._corrector:
            frames = dwells.sampled(dwells.snapped(events) if isinstance(data, Events) else events)
            events = Events._from_samples(self._corrector.corrected(frames, self.settings["seed"]))
        self._check_edges(events)
        totals = self._learned.running_totals(events, wanted / unit - origin)
        if isinstance(states, Trajectories | Events):
            return totals
        # Paths with no sample at all keep their place.
        placed = np.zeros((len(sequences(states, "states")), len(wanted)))
        placed[np.array(events.ids, int)] = totals
        return placed

    def _sampled(self, data: Trajectories, stride: float) -> Trajectories:
        """States on the fit's frames."""
        data = data if stride == 1 else regridded(data, stride)
        if data.labels is not None:
            return data
        if self._levels is None:
            raise InputError("This fit was made from states, not from a raw trace; give states.")
        return self._levels.states(data, self.settings["seed"])

    def _relabelled(self, events: Events) -> Events:
        """The events in the fit's own numbering of states."""
        index = {label: i for i, label in enumerate(self.states)}
        states = np.array([index.get(label, -1) for label in events.labels])[events.states]
        if (states < 0).any():
            unknown = [events.labels[state] for state in np.unique(events.states[states < 0])]
            raise InputError(f"The fit never saw the state {listed(unknown)}; mark it as missing.")
        return replace(events, states=states, labels=self.states)

    def _check_edges(self, events: Events) -> None:
        rows, states = events._jumps(), events.states
        unseen = np.count_nonzero(self._learned.graph.find(states[rows], states[rows + 1]) < 0)
        if unseen and self._learned.gains is None:
            text = f"{unseen:,} jumps follow edges that the fit never saw, and add no entropy."
            warnings.warn(text, ReliabilityWarning, stacklevel=3)

    def _row(self, table: fields.Table, t: float | None) -> Float[np.ndarray, " item"]:
        self._check_times(t, t)
        now = np.asarray(float(t or 0) / self._clock[1] - self._clock[0])
        return self._learned.read(table, 0, now, np.arange(table.shape[2]))

    def _known(self, t: float | None) -> Float[np.ndarray, " states_and_edges"]:
        if self._learned.logs is None:
            raise InputError("The counts came without occupancy, so only the forces are known.")
        return np.exp(self._row(self._learned.logs, t))


def fit(
    states: StatesLike | JumpData,
    dt: float | None = None,
    *,
    model: Table | MLP | None = None,
    order: int | None = None,
    stationary: bool | None = None,
    measurement_error: bool | None = None,
    time_functions: TimeFunctions = None,
    centred: bool = True,
    propagate: bool | None = None,
    instrument: Instrument | bool | None = None,
    seed: int = 0,
) -> JumpFit:
    """Learn the forces and the entropy production Σ flux · log(flux / reverse flux) of jumps.

    Args:
        states: Sampled states as `(paths, frames)`, `(frames,)`, a list of sequences or
            `Trajectories`; they are integers or labels, and a negative one, None or NaN is
            missing. Or `Events` with exact times, or `Counts`. Numbers with fractions are a raw
            trace, whose levels are found and become the states.
        dt: Time between samples, unless `states` carry their times.
        model: `Table()`, the default, or an `MLP` on embeddings of the states.
        measurement_error: Whether to allow for misread samples. False takes the record as exact.
        instrument: What is known of the chance to `misread` and of the `dead_time`.

    The other settings are those of `jaxthermo.overdamped.fit`.

    >>> counts = jt.Counts.from_matrix([[0, 2000, 1000], [1000, 0, 2000], [2000, 1000, 0]], 3000.0)
    >>> round(fit(counts).rate.value, 1)
    0.7
    """
    if not isinstance(model, Table | MLP | None):
        raise InputError(f"A jump process needs model=Table() or MLP(), not {model!r}.")
    options = Options.among(locals())
    result, findings = pipeline.fit(_as_data(states), Jumps(), options, checks.JUMP)
    paths, graph = result.paths, result.paths.graph
    found, levels = paths.restoration, result.record.levels
    settings: dict[str, object] = {"levels": tuple(levels.means.tolist())} if levels else {}
    if found and (found.misread or options.measurement_error):
        settings["measurement_error"] = True
    return JumpFit._of(
        result,
        findings,
        settings,
        _levels=levels,
        instrument=instrument_of(result),
        _corrector=found.corrector if found else None,
        states=paths.labels,
        edges=np.array(paths.labels)[np.c_[graph.low, graph.high]],
        edge_rates=result.estimates.parts,
        _learned=result.solution.fields.whole(),
        _clock=(paths.origin, paths.unit),
    )._announced()


def _as_data(states: Any) -> JumpData:
    if isinstance(states, Trajectories) and states.labels is None and states.values.shape[1] > 1:
        raise InputError('These are continuous paths; read the file with dynamics="jump".')
    if isinstance(states, JumpData):
        return states
    shape: tuple[int, ...] = getattr(states, "shape", ())
    if not sparse.issparse(states):
        rows = sequences(states[..., 0] if shape[2:] == (1,) else states, "states")
        if any(map(is_trace, rows[:8])) and not (len(shape) == 2 and shape[0] == shape[1] < 50):
            return Trajectories.from_array(rows)
    # Sequences in a square array would jump between nearly all their values.
    if sparse.issparse(states) or (
        len(shape) == 2 and shape[0] == shape[1] < len(np.unique(states))
    ):
        raise InputError(
            "This looks like a matrix of counts; give Counts.from_matrix(it, duration)."
        )
    return Trajectories.from_states(states[..., 0] if shape[2:] == (1,) else states)
