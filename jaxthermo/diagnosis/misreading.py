"""See through the instrument of a jump process: its frames, misread states and dead time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo._errors import InputError
from jaxthermo.data import dwells
from jaxthermo.data.dwells import Dwells
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.layout import FOLDS, row_folds
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.options import Options
from jaxthermo.records import counts
from jaxthermo.records.jumps import JumpPaths, prepare
from jaxthermo.solvers.jump_fields import Graph
from jaxthermo.statespace.hmm import baum_welch, contexts, model
from jaxthermo.statespace.hmm.model import is_connected
from jaxthermo.statespace.hmm.posterior import ChainSmoother
from jaxthermo.statespace.hmm.search import ChainFit, fit_chain

# The contexts grow as the cube of the states. With more, only misreadings are undone, in a time
# that grows as their square. Frames are held in memory.
MOST_STATES, _MOST_MISREAD_STATES, _MOST_FRAMES = 12, 200, 2**25
# The chance to leave a state in a frame beyond which stencils lose accuracy: steady, and else.
_COARSE, _COARSE_ENSEMBLE = 0.04, 0.1


class ChainCorrection(NamedTuple):
    """What was found of the instrument, in the paths' unit of time.

    Attributes:
        gains: See `JumpFields`. With them, the counts are those that the fitted chain expects.
        faint: The directed edges whose rate cannot be told from zero.
        rival: If the model misses the record, the rate on every second frame, or, if those
            are too far apart, the recorded sequence's own.
        bounded: Whether dwells are too short to tell the rates; the record is then left as it is.
        limit: Whether a dead time was seen rather than misreadings, and why neither was undone.
    """

    misread: float = 0.0
    dead_time: float = 0.0
    smoother: ChainSmoother | None = None
    gains: Float[np.ndarray, "replica state state"] | None = None
    faint: Bool[np.ndarray, " directed"] | None = None
    rival: float | None = None
    bounded: bool = False
    limit: tuple[bool, str] | None = None


class Need(NamedTuple):
    """The `paths`, as frames if their dwells are whole ones, and what they show."""

    paths: JumpPaths
    dead_time: float
    misread: bool
    coarse: bool
    limit: str


Corrected = tuple[JumpPaths, ChainCorrection]


def need(paths: JumpPaths, options: Options) -> Need | None:
    """None if the record is clean and fine, or cannot be corrected."""
    if (known := options.known_instrument) is None:
        return None
    known._require_only(("misread", "dead_time"), "jumps")
    given = bool(known.misread or known.dead_time)
    if paths.events is None:
        if given:
            raise InputError("Undoing the instrument takes paths, not counts.")
        return None
    if options.order and not given:
        return None
    framed = _framed(paths, options)
    if known.misread and not framed.sampled:
        raise InputError("Only frames can be misread, and these dwells have exact times.")
    whole = Dwells.of(framed.events or paths.events)
    dead = whole.dead_time(framed.sampled) * (not known.misread)
    dead = dead if known.dead_time is None else known.dead_time / framed.unit
    misread = coarse = False
    if framed.sampled:
        misread = _is_asked(options) or (known.misread is None and whole.flicker())
        visits, lengths = (np.bincount(whole.states, whole.lengths**n) for n in (0, 1))
        exits = (visits / lengths.clip(1))[visits >= 0.05 * visits.sum()].max(initial=0)
        coarse = exits > (_COARSE if framed.steady else _COARSE_ENSEMBLE) and visits.sum() >= 200
    limit, coarse = _limit(framed, bool(dead)), coarse and not _limit(framed, True)
    if limit and given:
        raise InputError(f"The instrument cannot be undone here, since {limit}.")
    # Short dwells that are whole frames need the stencils, if nothing more.
    stencils = framed is not paths and whole.lengths.mean() < 1 / _COARSE
    return (
        Need(framed, dead, misread, coarse, limit)
        if dead or misread or coarse or stencils
        else None
    )


def _limit(paths: JumpPaths, of_rates: bool) -> str:
    """What rules out a model of the instrument; that of missed jumps needs the rates themselves."""
    edges, most = paths.graph.incidence(), MOST_STATES if of_rates else _MOST_MISREAD_STATES
    if paths.graph.states > most:
        return f"that takes at most {most} states"
    if paths.sampled and paths.points >= _MOST_FRAMES:
        return f"that takes under {_MOST_FRAMES:,} samples"
    return "" if is_connected(edges.T @ edges) else "that takes states which jumps connect"


def undone(
    paths: JumpPaths, need: Need, options: Options, changes: bool
) -> tuple[JumpPaths, ChainCorrection | None]:
    if need.limit and (need.dead_time or need.misread):
        return need.paths, ChainCorrection(limit=(bool(need.dead_time), need.limit))
    if need.misread and not need.dead_time and need.paths.graph.states > MOST_STATES:
        return _read_again(need.paths, options)
    cuts, found = _cuts(need.paths) if changes else np.zeros(0), None
    if need.dead_time:
        found = _through_dead_time(need.paths, need.dead_time, cuts)
    elif need.misread or (need.coarse and not changes):
        found = _through_frames(need.paths, cuts, options)
    return found or ((paths, None) if need.paths is paths else (need.paths, ChainCorrection()))


def _is_asked(options: Options) -> bool:
    return bool((options.known_instrument or Instrument()).misread or options.measurement_error)


def _framed(paths: JumpPaths, options: Options) -> JumpPaths:
    """As frames, if the dwells are whole multiples of one."""
    assert paths.events is not None
    frame = 0.0 if paths.sampled else Dwells.of(paths.events).frame()
    if not frame or paths.spanned / frame > _MOST_FRAMES:
        return paths
    starts, ends = (times / frame - 0.5 for times in (paths.events.starts, paths.events.ends))
    data = dwells.sampled(dwells.snapped(replace(paths.events, starts=starts, ends=ends)))
    framed = prepare(
        data, Options(dt=frame * paths.unit, stationary=paths.steady, seed=options.seed)
    )
    return replace(framed, origin=paths.origin / frame + 0.5, notes=paths.notes)


def _misreadings(data: Trajectories, smoother: ChainSmoother) -> ChainCorrection:
    kept = smoother.chain.emissions.diagonal()
    misread = float(
        np.bincount(data.values[:, 0], minlength=len(kept)) @ (1 - kept) / len(data.frames)
    )
    return ChainCorrection(misread, smoother=smoother if misread else None)


def _drawn(
    paths: JumpPaths, data: Trajectories, about: ChainCorrection, steady: bool, seed: int
) -> JumpPaths:
    if not about.smoother:
        return paths
    clean = prepare(
        about.smoother.draw(data, seed), Options(dt=paths.unit, stationary=steady, seed=seed)
    )
    return replace(clean, origin=paths.origin, notes=paths.notes)


def _read_again(paths: JumpPaths, options: Options) -> Corrected:
    """Many states are restored under rates that hold still, and then counted as any others are."""
    assert paths.events is not None
    data, known = dwells.sampled(paths.events), (options.known_instrument or Instrument()).misread
    about = _misreadings(data, ChainSmoother(baum_welch.fit_chain(data, known), np.zeros(0)))
    return _drawn(paths, data, about, paths.steady, options.seed), about


def _through_frames(paths: JumpPaths, cuts: np.ndarray, options: Options) -> Corrected | None:
    assert paths.events is not None
    data, known = dwells.sampled(paths.events), (options.known_instrument or Instrument()).misread
    folds = row_folds(np.diff(data.offsets), in_time=bool(len(cuts)), seed=options.seed)
    bins = np.searchsorted(cuts, data.frames, side="right")
    if not (fit := fit_chain(contexts.of_frames(data, folds, bins), known, _is_asked(options))):
        return None
    about = _misreadings(data, ChainSmoother(fit.chain, cuts))
    if not (len(cuts) or _is_identified(fit)):
        return paths, ChainCorrection(bounded=True)
    paths = _drawn(paths, data, about, not len(cuts), options.seed)
    if len(cuts):
        return (paths, about) if about.misread else None
    if fit.misses_the_record:
        halved = fit.on(contexts.of_frames(data, folds, bins, 2), known is None)
        _, flux, forces = _flows(
            (halved.replicas() if _is_identified(halved) else fit.family.plain)[0]
        )
        about = about._replace(rival=float((flux * forces).sum()))
    return _as_expected(paths, fit, about, model.frame_gains)


def _through_dead_time(paths: JumpPaths, dead: float, cuts: np.ndarray) -> Corrected | None:
    graph, about = paths.graph, ChainCorrection(dead_time=dead)
    moments, slices = paths.moments(not len(cuts), graph, 1)
    pooled = np.eye(len(cuts) + 1)[np.searchsorted(cuts, slices.times, side="right")].T
    jumps = np.zeros((FOLDS, len(pooled), graph.states, graph.states))
    jumps[..., graph.origins, graph.targets] = pooled @ moments.currents["force"][:, :, 0]
    if not (fit := fit_chain(contexts.of_dwells(jumps, pooled @ moments.gram[:, :, 0], dead), 0.0)):
        return None
    rates = fit.chain.rates
    if len(cuts):
        ratios = rates / model.apparent_rates(rates, dead).clip(1e-30)
        mended = partial(
            counts.rescaled, paths.moments, cuts, ratios[:, graph.origins, graph.targets]
        )
        return replace(paths, moments=mended), about
    if rates.sum(axis=-1).max() * dead > 1.5:
        return paths, about._replace(bounded=True)
    return _as_expected(paths, fit, about, partial(model.dead_time_gains, dead_time=dead))


def _cuts(paths: JumpPaths) -> Float[np.ndarray, " _"]:
    """The times that part up to 12 bins, with 15 jumps for each rate and 130 rates in all."""
    assert paths.events is not None
    times, rates = paths.events.ends[paths.events._jumps()], len(paths.graph.origins)
    count = min(len(times) // (15 * rates), 130 // rates, 12)
    return np.unique(np.quantile(times, np.linspace(0, 1, max(count, 2) + 1)[1:-1]))


def _is_identified(fit: ChainFit) -> bool:
    """Whether the fastest decay within a frame is slow, or else known to 12%."""
    decays = np.abs(np.linalg.eigvals(model.generator(fit.replicas()))).max(axis=1)
    known = decays[1:].std() * np.sqrt(FOLDS) < 0.12 * decays[0]
    return bool(decays[0] < 0.7 or (known and decays[0] < 4 and not fit.faint.any()))


def _flows(rates: model.Square) -> tuple[model.ByState, model.Square, model.Square]:
    """The steady probabilities, fluxes and forces."""
    p = model.steady_state(rates)
    logs = np.log((flux := p[..., None] * rates) + 1e-300)
    return p, flux, logs - logs.mT


def _as_expected(
    paths: JumpPaths, fit: ChainFit, about: ChainCorrection, gains: Callable
) -> Corrected:
    """With the counts that a faultless instrument would have given, as each fold sees them."""
    rates, shares = fit.replicas(), fit.likelihood.shares
    (p, flux, forces), (origins, targets) = _flows(rates), np.nonzero(rates[0])
    graph, used = Graph.of(origins, targets, paths.graph.states), np.r_[True, shares > 0]
    about = about._replace(
        gains=gains(rates[used], forces[used]), faint=fit.faint[graph.origins, graph.targets]
    )
    sums = (
        paths.watched * _by_fold(own, shares) for own in (p, flux[:, graph.origins, graph.targets])
    )
    return replace(paths, graph=graph, moments=partial(counts.expected, *sums)), about


def _by_fold(replicas: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Parts whose sum is the first replica, and which give the others when one is left out."""
    moved = (1 - shares[:, None]) * (replicas[0] - replicas[1:]) * (shares[:, None] > 0)
    return moved + shares[:, None] * (replicas[0] - moved.sum(axis=0))
