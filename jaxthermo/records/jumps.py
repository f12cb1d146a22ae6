"""Sampled states, events or counts in one common form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import is_trace, sequences
from jaxthermo.data.counts import Counts
from jaxthermo.data.events import Events
from jaxthermo.data.layout import FOLDS, has_ensemble, row_folds
from jaxthermo.data.sparse import Spacing, regridded, spacing_of
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.options import Options, time_step
from jaxthermo.records import counts
from jaxthermo.records.base import Paths, steady_by_design
from jaxthermo.records.counts import EVENT_BINS, ByRow
from jaxthermo.solvers.averages import Bins, Moments
from jaxthermo.solvers.jump_fields import Graph
from jaxthermo.statespace.hmm.levels import Levels, find_levels

JumpData = Trajectories | Events | Counts


@dataclass(frozen=True, eq=False, kw_only=True)
class JumpPaths(Paths):
    """Jumps on a graph. The unit of time is a frame, or else a bin.

    Attributes:
        moments: Counts the jumps, given whether to pool time, the graph, and the lags.
        events: The dwells, each in one of the `folds`; None for counts.
        occupied: Whether the time in each state is known.
        trace: The raw signal, if the states are its `levels`.
    """

    graph: Graph
    labels: tuple[str, ...]
    moments: Callable[[bool, Graph, int], tuple[Moments, Bins]]
    events: Events | None = None
    folds: ByRow | None = None
    occupied: bool = True
    trace: Trajectories | None = None
    levels: Levels | None = None


def prepare(data: JumpData, options: Options) -> JumpPaths:
    """Check the data, and deal them into folds."""
    if not isinstance(data, Trajectories) and (options.order or options.measurement_error):
        raise InputError("Exact times need no stencil; leave order and measurement_error unset.")
    if isinstance(data, Counts):
        return _counted(data, options)
    spacing, trace, levels = Spacing(), None, None
    if isinstance(data, Trajectories):
        spacing = spacing_of(data)
        unit = time_step(options.dt, data.dt) * spacing.stride
        data = regridded(data, spacing.stride) if spacing.stride > 1 else data
        if data.labels is None:
            trace, levels = data, find_levels(data)
            data = levels.states(data, options.seed)
        origin = float(data.frames.min())
        events = Events._from_samples(replace(data, frames=data.frames - data.frames.min()))
    else:
        events, unit, origin = _in_bins(data)
    sizes, rows = np.diff(data.offsets), events._jumps()
    firsts, lasts = events.starts[events.offsets[:-1]], events.ends[events.offsets[1:] - 1]
    steady, reasons = steady_by_design(sizes, firsts, lasts, options.stationary, data.clock)
    states = events.states.astype(np.int64)
    graph = Graph.of(states[rows], states[rows + 1], len(events.labels))
    folds = (
        row_folds(sizes, in_time=not steady, seed=options.seed) * counts.fold_count(graph) // FOLDS
    )
    moments, points = partial(counts.count_events, events, folds), len(folds)
    if isinstance(data, Trajectories):
        opens = np.r_[True, (np.diff(data.values[:, 0]) != 0) | (np.diff(data.frames) != 1)]
        opens[data.offsets[:-1]] = True
        moments, folds = partial(counts.count_samples, data, folds), folds[opens]
    return JumpPaths(
        unit=unit,
        origin=origin,
        sampled=isinstance(data, Trajectories),
        firsts=firsts,
        lasts=lasts,
        watched=(events.ends - events.starts).sum(),
        count=len(sizes),
        points=points,
        ids=np.array(events.ids, str),
        adjoin=not has_ensemble(sizes),
        steady=steady,
        time_unit=data.time_unit,
        notes=(*data.notes, *spacing.notes, *reasons),
        spacing=spacing,
        warnings=data.warnings,
        graph=graph,
        labels=events.labels,
        moments=moments,
        events=events,
        folds=folds,
        trace=trace,
        levels=levels,
    )


def _in_bins(data: Events) -> tuple[Events, float, float]:
    """The events between the times 0 and `EVENT_BINS`, with the unit and origin of that clock."""
    origin = data.starts.min()
    unit = (data.ends.max() - origin) / EVENT_BINS
    if not unit > 0:
        raise InputError("The events take no time at all; give their durations or times.")
    starts, ends = (data.starts - origin) / unit, (data.ends - origin) / unit
    # A gap of one rounding step, which marks a lost dwell, must survive the change of units.
    parted = np.r_[False, (data.starts[1:] > data.ends[:-1]) & (starts[1:] == ends[:-1])]
    starts[parted] = np.nextafter(starts[parted], np.inf)
    return replace(data, starts=starts, ends=ends), unit, origin / unit


def _counted(data: Counts, options: Options) -> JumpPaths:
    return JumpPaths(
        unit=data.duration / EVENT_BINS,
        origin=0,
        sampled=False,
        firsts=np.zeros(1),
        lasts=np.full(1, EVENT_BINS),
        watched=EVENT_BINS,
        count=data.paths,
        points=int(data.counts.sum()),
        ids=np.array((), str),
        adjoin=False,
        steady=bool(options.stationary),
        notes=("Counts hold no order of jumps, so the error bar treats them as independent.",),
        graph=Graph.of(data.origins, data.targets, len(data.labels)),
        labels=data.labels,
        moments=partial(counts.deal_counts, data, options.seed),
        occupied=data.occupancy is not None,
    )


def as_jump_data(states: Any) -> JumpData:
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
