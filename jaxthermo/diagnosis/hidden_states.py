"""Whether the states of a steady record hide others, and the network that holds them."""

from dataclasses import dataclass, replace

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo.data.dwells import Dwells
from jaxthermo.data.events import Events
from jaxthermo.diagnosis import stationarity
from jaxthermo.diagnosis.misreading import MOST_STATES, ChainCorrection
from jaxthermo.misfits import jumps
from jaxthermo.misfits.dwells import gain_from_the_past
from jaxthermo.options import Options
from jaxthermo.records.jumps import JumpPaths
from jaxthermo.statespace.hmm import scheme
from jaxthermo.statespace.hmm.dwell_lanes import DwellLikelihood
from jaxthermo.statespace.hmm.lumped import LumpedProcess
from jaxthermo.statespace.hmm.model import is_connected
from jaxthermo.statespace.hmm.network import QUANTA, Clock, Network
from jaxthermo.statespace.hmm.splitting import MOST_HIDDEN, NetworkFit, NetworkSearch

# Dwells on which networks are searched, and on which the winner is fitted.
_SEARCHED, _FITTED = 2**17, 2**22
# Jumps for each state, and random starts for a scheme.
_JUMPS, _STARTS = 100, 8
# Gains for each jump that are worth a search. An instrument's model leaves up to the second.
_LEAST_GAIN, _BEHIND_A_FLAW = 2e-4, 0.01
# An ensemble is taken as steady if time explains under this share of what its past does.
_BY_TIME = 0.2
# Where a state is left more often in a frame, no rates of continuous time can be told.
_STEPWISE = 0.5


@dataclass(frozen=True, eq=False)
class HiddenStatesFit:
    """A network, and whether its last state `pays`. A scheme gives its states their `names`.

    Attributes:
        likelihood: Of the record, whose `sample` was searched.
        rivals: Networks of a state more or less, with their probabilities.
    """

    fit: NetworkFit
    likelihood: DwellLikelihood
    sample: DwellLikelihood
    quantum: float
    names: tuple[str, ...] | None
    rivals: tuple[tuple[float, Network], ...]
    pays: bool

    @property
    def process(self) -> LumpedProcess:
        return LumpedProcess(
            self.fit.replicas(self.likelihood.counts), self.likelihood.clock, self.quantum
        )


def sought(
    paths: JumpPaths, options: Options, correction: ChainCorrection | None
) -> HiddenStatesFit | None:
    """`correction` is that of any misread states or dead time."""
    asked, found = options.asks_for_memory, correction or ChainCorrection()
    if options.hidden is not None and options.scheme is not None:
        raise InputError("A scheme fixes the hidden states; give only one of hidden and scheme.")
    if not (asked or options.leaves_memory_open):
        return None
    if not (limit := _obstacle(paths, options)):
        assert paths.events is not None
        gain = gain_from_the_past(paths.events, paths.sampled, found.dead_time)
        least = _BEHIND_A_FLAW if found.misread or found.dead_time else _LEAST_GAIN
        if not asked and (
            gain < least
            or (found.misread and found.rival is None)
            or (not found.dead_time and _has_own_dead_time(paths.events, paths.sampled))
            or _has_other_cause(paths)
        ):
            return None
        changes = not paths.steady and stationarity.counts_change(paths)
        if changes and stationarity.gain_from_time(paths) > _BY_TIME * gain * len(
            paths.events.states
        ):
            limit = "that takes a steady state, and this ensemble changes with time"
    if limit and asked:
        raise InputError(f"Hidden states cannot be fitted here, since {limit}.")
    return None if limit else _searched(paths, options, found.dead_time)


def _has_own_dead_time(events: Events, sampled: bool) -> bool:
    """In some label alone. A network would mimic it by fast states, and make up jumps between."""
    states, lengths = Dwells.of(events)
    labels = (states == label for label in np.unique(states))
    return any(Dwells(states[own], lengths[own]).dead_time(sampled) for own in labels)


def _has_other_cause(paths: JumpPaths) -> bool:
    return bool(jumps.joins(paths) or jumps.unlike_tracks(paths) or jumps.periodic_protocol(paths))


def _obstacle(paths: JumpPaths, options: Options) -> str:
    if paths.events is None:
        return "that takes paths, not counts"
    if paths.graph.states > MOST_STATES:
        return f"that takes at most {MOST_STATES} recorded states"
    most = min(len(paths.events._jumps()) // _JUMPS - paths.graph.states, MOST_HIDDEN)
    edges = paths.graph.incidence()
    limits = {
        "that takes a steady state": options.stationary is False,
        "that takes recorded states which jumps connect": not is_connected(edges.T @ edges),
        f"so few jumps can show at most {max(most, 0)}, and none can show over {MOST_HIDDEN}": (
            options.hidden or 1
        )
        > most,
    }
    return next((text for text, holds in limits.items() if holds), "")


@progress("Finding the hidden states")
def _searched(paths: JumpPaths, options: Options, dead_time: float) -> HiddenStatesFit | None:
    assert paths.events is not None
    assert paths.folds is not None
    events, size = (
        _less_dead_time(paths.events, dead_time * (not paths.sampled)),
        paths.graph.states,
    )
    lengths, rows = events.ends - events.starts, events._jumps()
    quantum = 1.0 if paths.sampled else lengths.max() / QUANTA[-1]
    counts = np.bincount(
        events.states[rows].astype(int) * size + events.states[rows + 1], minlength=size**2
    )
    rates = (
        counts.reshape(size, size)
        * quantum
        / np.bincount(events.states, lengths, size)[:, None].clip(quantum)
    )
    brief = options.order == 1 or counts.sum() / lengths.sum() > _STEPWISE
    clock: Clock = "events" if not paths.sampled else "steps" if brief else "frames"
    sample = DwellLikelihood.of(events, paths.folds, clock, quantum, _SEARCHED)
    search, plain = NetworkSearch(sample, options.seed), Network(rates, np.arange(size))
    names, rivals, pays = None, [], True
    if options.scheme is not None:
        names, links = scheme.parsed(options.scheme, paths.labels, paths.levels is not None)
        best = search.best_of(_starts(links, plain, options.seed))
    else:
        fits = search.chain(plain, options.hidden)
        best = max(fits, key=search.merit, default=None)
        if options.hidden:
            pays, best = best is fits[-1], fits[-1] if len(fits) > options.hidden else None
        elif best is None or best is fits[0]:
            return None
        else:
            rivals = search.rivals(best, fits[1:])
        best = best and search.pruned(best)
    whole = (
        sample
        if len(lengths) <= _SEARCHED // 2
        else DwellLikelihood.of(events, paths.folds, clock, quantum, _FITTED)
    )
    if not (best := best and replace(search, likelihood=whole).fitted(best.network)):
        raise InputError("No such network has a likelihood here; try fewer hidden states.")
    return HiddenStatesFit(best, whole, sample, quantum, names, tuple(rivals), pays)


def _starts(links: Network, plain: Network, seed: int) -> list[Network]:
    """Random rates about those at which the labels are left."""
    exits = plain.rates.sum(axis=1)[links.labels] / links.rates.sum(axis=1) * 2
    scatter = np.random.default_rng(seed).standard_normal((_STARTS, *links.rates.shape))
    return [links._replace(rates=links.rates * exits[:, None] * np.exp(own)) for own in scatter]


def _less_dead_time(events: Events, dead_time: float) -> Events:
    """To first order, a dead time only lengthens every dwell."""
    if not dead_time:
        return events
    cut = np.minimum(dead_time, events.ends - events.starts).cumsum()
    return replace(events, starts=events.starts - np.r_[0, cut[:-1]], ends=events.ends - cut)
