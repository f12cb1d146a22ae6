"""Whether a steady record has a memory, and the model that holds it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo.data.layout import FOLDS
from jaxthermo.diagnosis import forces, instrument, stationarity
from jaxthermo.diagnosis.record import CENTRES
from jaxthermo.diagnosis.smoothing import observations_of
from jaxthermo.diagnosis.whiteness import Whiteness, whiteness
from jaxthermo.dynamics.base import Langevin
from jaxthermo.dynamics.fokker_planck import is_fokker_planck
from jaxthermo.misfits import past
from jaxthermo.misfits.neighbours import INTERACTIONS
from jaxthermo.misfits.steps import CLIPPING
from jaxthermo.misfits.tracks import UNLIKE
from jaxthermo.options import Options, is_model
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.statespace.memory import linear
from jaxthermo.statespace.memory.past import PastLikelihood
from jaxthermo.statespace.memory.process import HiddenProcess
from jaxthermo.statespace.memory.search import LAG_MARGIN, MOST_HIDDEN, HiddenSearch, is_resolved
from jaxthermo.statespace.search import FLAWS, ModelFit, Search

FORCE_OR_LAG = "force or lag"
# Recorded coordinates, under a linear force and under a curved one. The time grows as their cube.
_MOST_RECORDED, _MOST_CURVED = 6, 3
# Steps for each parameter of a hidden coordinate, and frames of a track for each coordinate.
_STEPS, _FRAMES = 100, 2
# Centring that takes this share of a track's variance leaves a memory of its own.
_DRAWN = 0.05
# A force that adds so many times the noise to a step's variance may be inertia, or a filter.
_BALLISTIC = 4.0


@dataclass(frozen=True, eq=False)
class MemoryFit:
    """A model with hidden coordinates, what it leaves, and whether the last of them `pays`."""

    search: HiddenSearch
    fit: ModelFit
    whiteness: Whiteness
    pays: bool

    @property
    def flows(self) -> np.ndarray:
        """The mean step of the whole record, and then without each fold."""
        counts = self.search.past.counts * leave_one_out(FOLDS)
        flows = counts @ self.search.past.flows / counts.sum(axis=1, keepdims=True)
        return flows[:, : self.search.observations.noisy]

    @property
    def process(self) -> HiddenProcess:
        fit, observations, models = self.fit, self.search.observations, self.fit.replicas()
        if not (fit.force or observations.inertial):
            moved = np.pad(self.flows - self.flows[0], ((0, 0), (fit.model.hidden, 0)))
            models = models._replace(drift_offset=models.drift_offset + moved)
        prior = self.search.prior(fit.model)
        return HiddenProcess(models, fit.force, fit.substeps, prior, observations.angles_of(prior))


class Sought(NamedTuple):
    """The memory; or else any model without one that was fitted on the way, and its doubt."""

    memory: MemoryFit | None = None
    plain: ModelFit | None = None
    doubt: Misfit | None = None


def sought(record: ContinuousPaths, dynamics: Langevin, options: Options) -> Sought:
    if not (options.hidden or options.leaves_memory_open):
        return Sought()
    if limit := obstacle(record, dynamics, options):
        return _declined(options.hidden, limit)
    centred = record.misfits.get(CENTRES)
    slack = centred.facts["drawn"] if centred else 0.0
    other = {UNLIKE, CLIPPING, INTERACTIONS} & {*record.misfits}
    misleads = not record.is_testable or other or slack > _DRAWN
    if not options.hidden and (misleads or not past.recalls_its_past(record)):
        return Sought()
    if not record.steady and (
        record.adjoin or stationarity.frames_change(observations_of(record, 2**21), slack)
    ):
        return _declined(options.hidden, "that takes a steady state, and this ensemble changes")
    return _searched(record, options)


def obstacle(record: ContinuousPaths, dynamics: Langevin, options: Options) -> str:
    """The limit that rules out a model with memory, if one does."""
    count, steps = options.hidden or 1, _STEPS * 2 * record.dim
    most = int(min(MOST_HIDDEN, record.watched / steps, record.points / record.count / _FRAMES))
    wide, few = len(record.seen_chart.columns) > _MOST_RECORDED, count > most
    limits = {
        "that takes no control": not is_fokker_planck(dynamics),
        "that takes a steady state": options.stationary is False,
        "that takes a constant D": is_model(options.diffusion),
        "that takes evenly spaced frames": record.timed,
        f"that takes at most {_MOST_RECORDED} recorded coordinates": wide,
        f"these tracks can show at most {most}, and none can show over {MOST_HIDDEN}": few,
    }
    return next((text for text, holds in limits.items() if holds), instrument.obstacle(record))


@progress("Finding the memory")
def _searched(record: ContinuousPaths, options: Options) -> Sought:
    observations, asked = observations_of(record), options.hidden
    memoryless = Search(observations, instrument.held(record, options), steady=True)
    shape = forces.curved_part(observations, record.sample, options.seed)
    if shape and record.dim > _MOST_CURVED:
        return _declined(asked, f"a curved force takes at most {_MOST_CURVED} recorded ones")
    plain = forces.steady_model(memoryless, shape) if shape else None
    if plain and plain.force and not (asked or _leaves_a_memory(memoryless, plain)):
        return Sought(plain=plain)
    known = {name: own for name, own in memoryless.known.items() if name != "drift_matrix"}
    likelihood = PastLikelihood.of(observations, memoryless.slots)
    search = HiddenSearch(observations, known, True, likelihood, asked)
    fits, lagged = _linear_fits(search)
    if lagged and (best := search.chosen(fits)) and _is_ballistic(best, record):
        return Sought(plain=plain, doubt=Misfit(FORCE_OR_LAG))
    if plain and plain.force and len(fits) > 1:
        fits, lagged = search.curved_chain(plain, fits), None
    if not (best := search.chosen(fits)):
        return _declined(asked, "no such model has a likelihood")._replace(plain=plain)
    if lagged and (ahead := search.merit(best) - lagged.maximum.value) < -LAG_MARGIN:
        share = min(best.model.apart_from(lagged.model), 1.0)
        close = ahead > -search.penalty(best) - LAG_MARGIN
        return Sought(doubt=Misfit(FORCE_OR_LAG, {}, share, diffusion=share) if close else None)
    pays = search.merit(best) >= max(map(search.merit, fits)) or not asked
    fit = search.settled(best, fits)
    search = search.with_only([name for name in FLAWS if getattr(fit.model, name).any()])
    innovations = search.sample(fit).innovations(fit.model)[0]
    return Sought(MemoryFit(search, fit, whiteness(innovations), pays and is_resolved(best)))


def _linear_fits(search: HiddenSearch) -> tuple[list[ModelFit], ModelFit | None]:
    """With 0, 1, ... hidden coordinates; and their rival, with none but a detector's lag."""
    fits, dim = search.chain(FLAWS[:2]), search.observations.noisy
    if search.asked or "response" in search.known or len(fits) < 2:
        return fits, None
    lagged, best = search.memoryless(FLAWS), search.chosen(fits)
    lags = lagged and lagged.maximum.value > fits[0].maximum.value + 2 * LAG_MARGIN
    # A lag takes one hidden coordinate for each recorded one, so more may be a memory beside it.
    if lags and len(fits) > dim + 1 and (not best or best.model.hidden > dim):
        rival = search.chosen(others := search.chain(FLAWS))
        if rival and (not best or search.merit(rival) > search.merit(best) + 2 * LAG_MARGIN):
            return others, lagged
    return fits, lagged


def _is_ballistic(fit: ModelFit, record: ContinuousPaths) -> bool:
    if record.inertial:
        return False
    covariance = linear.three_frames(fit.model, np.zeros(record.dim)).covariance
    return bool(np.linalg.eigvalsh(covariance).max() / 2 > _BALLISTIC)


def _leaves_a_memory(search: Search, plain: ModelFit) -> bool:
    """In its innovations, or taken for a lag."""
    sample = search.on_filter(plain.model, plain.force, plain.substeps, 2e5)
    return bool(plain.model.response or past.persists(sample.innovations(plain.model)[0]))


def _declined(asked: int | None, limit: str) -> Sought:
    if asked:
        raise InputError(f"Hidden coordinates cannot be fitted here, since {limit}.")
    return Sought()
