"""See through the instrument of a jump process: its frames, misread states and dead time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.data import dwells
from jaxthermo.data.dwells import Dwells
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.layout import FOLDS, row_folds
from jaxthermo.dynamics.discrete import counts
from jaxthermo.dynamics.discrete.fields import Graph
from jaxthermo.dynamics.discrete.paths import JumpPaths, Restoration, prepare
from jaxthermo.likelihood.chain import model, search, tally
from jaxthermo.likelihood.chain.corrector import Corrector
from jaxthermo.likelihood.chain.search import Found
from jaxthermo.pipeline.options import Options

_MOST_STATES, _MOST_RATES, _MOST_BINS, _MOST_FRAMES = 12, 130, 12, 2**25
_FEWEST_JUMPS, _JUMPS_PER_RATE = 200, 15
# The chance to leave a state in a frame beyond which stencils lose accuracy: steady, and else.
_COARSE, _COARSE_ENSEMBLE = 0.04, 0.1
# The fastest decay within a frame is identified if it is this slow, or known to this share.
_SLOW_DECAY, _DECAY_ERROR, _FASTEST_DECAY = 0.7, 0.12, 4.0
_MISFIT = 5.0


def restored(paths: JumpPaths, options: Options) -> JumpPaths:
    """The same paths, if they are clean and fine or cannot be restored."""
    known = options.known_instrument
    if known is None:
        return paths
    known._require_only(("misread", "dead_time"), "jumps")
    given = bool(known.misread or known.dead_time)
    if paths.events is None or not _restorable(paths):
        if given:
            raise InputError(
                f"Undoing the instrument takes paths, not counts, of at most {_MOST_STATES} states "
                "that jumps connect."
            )
        return paths
    if options.order and not given:
        return paths
    framed = _framed(paths, options)
    if known.misread and not framed.sampled:
        raise InputError("Only frames can be misread, and these dwells have exact times.")
    whole = Dwells.of(framed.events or paths.events)
    dead = whole.dead_time(framed.sampled) * (not known.misread)
    dead = dead if known.dead_time is None else known.dead_time / framed.unit
    found = None
    if dead:
        found = _through_dead_time(framed, dead, options)
    elif framed.sampled and framed.points < _MOST_FRAMES:
        found = _through_frames(framed, whole, known, options)
    if found is None and framed is not paths and whole.lengths.mean() < 1 / _COARSE:
        found = replace(framed, restoration=Restoration())
    return replace(found, record=paths) if found else paths


def _restorable(paths: JumpPaths) -> bool:
    from scipy.sparse.csgraph import connected_components

    incidence = paths.graph.incidence()
    parts = connected_components(incidence.T @ incidence, directed=False)[0]
    return paths.graph.states <= _MOST_STATES and parts == 1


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


def _through_frames(
    paths: JumpPaths, whole: Dwells, known: Instrument, options: Options
) -> JumpPaths | None:
    assert paths.events is not None
    asked = bool(known.misread or options.measurement_error)
    flawed = asked or (known.misread is None and whole.flicker())
    visits, lengths = (np.bincount(whole.states, whole.lengths**n) for n in (0, 1))
    pace = (visits / lengths.clip(1))[visits >= 0.05 * visits.sum()].max(initial=0)
    coarse = pace > (_COARSE if paths.steady else _COARSE_ENSEMBLE)
    if not (flawed or (coarse and visits.sum() >= _FEWEST_JUMPS)):
        return None
    cuts = _cuts(paths, options)
    if len(cuts) and not flawed:
        return None
    data = dwells.sampled(paths.events)
    folds = row_folds(np.diff(data.offsets), in_time=bool(len(cuts)), seed=options.seed)
    bins = np.searchsorted(cuts, data.frames, side="right")
    found = search.fit(tally.of_frames(data, folds, bins), known.misread, asked)
    if found is None:
        return None
    chain, occupancy = found.chain, np.bincount(data.values[:, 0], minlength=paths.graph.states)
    misread = float(occupancy @ (1 - chain.confusion.diagonal()) / occupancy.sum())
    about = Restoration(misread=misread, corrector=Corrector(chain, cuts) if misread else None)
    if not (len(cuts) or _identified(found)):
        return replace(paths, restoration=Restoration(bounded=True))
    if about.corrector:
        alike = Options(dt=paths.unit, stationary=not len(cuts), seed=options.seed)
        clean = prepare(about.corrector.corrected(data, options.seed), alike)
        paths = replace(clean, origin=paths.origin, notes=paths.notes)
    if len(cuts):
        return replace(paths, restoration=about) if misread else None
    if found.tally.misfit(chain) > _MISFIT:
        halved = found.on(tally.of_frames(data, folds, bins, 2), known.misread is None)
        rates = halved.replicas().rates if _identified(halved) else found.tally.plain[None]
        _, flux, forces = _flows(rates[0, 0])
        about = about._replace(rival=float((flux * forces).sum()))
    return _settled(paths, found, about, model.frame_gains)


def _through_dead_time(paths: JumpPaths, dead: float, options: Options) -> JumpPaths | None:
    cuts, graph = _cuts(paths, options), paths.graph
    moments, slices = paths.moments(not len(cuts), graph, 1)
    bins = np.searchsorted(cuts, slices.times, side="right")
    pooled = np.eye(len(cuts) + 1)[bins].T
    jumps = np.zeros((FOLDS, len(pooled), graph.states, graph.states))
    jumps[..., graph.origins, graph.targets] = pooled @ moments.currents["force"][:, :, 0]
    found = search.fit(tally.of_dwells(jumps, pooled @ moments.gram[:, :, 0], dead), 0.0)
    if found is None:
        return None
    about = Restoration(dead_time=dead)
    if not len(cuts):
        if found.chain.rates.sum(axis=-1).max() * dead > 1.5:
            return replace(paths, restoration=about._replace(bounded=True))
        return _settled(paths, found, about, partial(model.dead_time_gains, dead_time=dead))
    rates = found.chain.rates
    ratios = (rates / model.apparent_rates(rates, dead).clip(1e-30))[
        :, graph.origins, graph.targets
    ]
    mended = partial(counts.rescaled, paths.moments, cuts, ratios)
    return replace(paths, moments=mended, restoration=about)


def _cuts(paths: JumpPaths, options: Options) -> Float[np.ndarray, " _"]:
    """The times that part bins with like numbers of jumps; none if the paths are steady."""
    assert paths.events is not None
    timed = options.stationary is False or options.propagate
    if paths.steady or not (timed or _changes_in_time(paths)):
        return np.zeros(0)
    times, rates = paths.events.ends[paths.events._jumps()], len(paths.graph.origins)
    count = min(len(times) // (_JUMPS_PER_RATE * rates), _MOST_RATES // rates, _MOST_BINS)
    return np.unique(np.quantile(times, np.linspace(0, 1, max(count, 2) + 1)[1:-1]))


def _changes_in_time(paths: JumpPaths) -> bool:
    """Whether early and late, at any scale, differ by more than the folds do."""
    moments = paths.moments(False, paths.graph, 1)[0]
    sums = np.concatenate([moments.gram[:, :, 0], moments.currents["force"][:, :, 0]], axis=2)
    sums, watched = sums.cumsum(axis=1), moments.gram_counts[:, :, :1].cumsum(axis=1)
    used = watched[:, -1, 0] > 0
    sums, watched = sums[used], watched[used]
    ends = np.unique((sums.shape[1] * np.array([0.02, 0.06, 0.2, 0.4, 0.6, 0.8])).astype(int))
    excess = (sums - watched * sums[:, -1:] / watched[:, -1:])[:, ends]
    scores = excess.mean(axis=0) / (excess.std(axis=0, ddof=1) + 1e-9) * np.sqrt(len(excess))
    return bool(np.abs(scores).max() > 4.3)


def _identified(found: Found) -> bool:
    decays = np.abs(np.linalg.eigvals(model.generator(found.replicas().rates[:, 0]))).max(axis=1)
    error = decays[1:].std() * np.sqrt(FOLDS)
    sure = error < _DECAY_ERROR * decays[0] and decays[0] < _FASTEST_DECAY and not found.faint.any()
    return bool(decays[0] < _SLOW_DECAY or sure)


def _flows(rates: model.Square) -> tuple[model.ByState, model.Square, model.Square]:
    """The steady probabilities, fluxes and forces."""
    p = model.settled(rates)
    logs = np.log((flux := p[..., None] * rates) + 1e-300)
    return p, flux, logs - logs.mT


def _settled(paths: JumpPaths, found: Found, about: Restoration, gains: Callable) -> JumpPaths:
    """With the counts that a faultless instrument would have given, as each fold sees them."""
    rates, shares = found.replicas().rates[:, 0], found.tally.shares
    (p, flux, forces), (origins, targets) = _flows(rates), np.nonzero(rates[0])
    graph = Graph.of(origins, targets, paths.graph.states)
    used = np.r_[True, shares > 0]
    about = about._replace(
        gains=gains(rates[used], forces[used]), faint=found.faint[graph.origins, graph.targets]
    )
    sums = (
        paths.watched * _by_fold(part, shares)
        for part in (p, flux[:, graph.origins, graph.targets])
    )
    moments = partial(counts.expected, *sums)
    return replace(paths, graph=graph, moments=moments, steady=True, restoration=about)


def _by_fold(replicas: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Parts whose sum is the first replica, and which give the others when one is left out."""
    moved = (1 - shares[:, None]) * (replicas[0] - replicas[1:]) * (shares[:, None] > 0)
    return moved + shares[:, None] * (replicas[0] - moved.sum(axis=0))
