"""See through the instrument: from a record to clean, fine paths that the currents can read."""

from dataclasses import replace
from typing import Literal

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo._threads import meanwhile
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.sources import Source
from jaxthermo.data.sparse import ROWS
from jaxthermo.diagnosis import forces
from jaxthermo.diagnosis.smoothing import (
    FEWEST_GAUSSIAN_TRACKS,
    FLAWS,
    Smoothing,
    as_source,
    keys_of,
    observations_of,
    replicas_and_constants,
)
from jaxthermo.diagnosis.whiteness import whiteness
from jaxthermo.dynamics.base import Langevin
from jaxthermo.misfits.tracks import UNLIKE
from jaxthermo.options import Options, is_model
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import MOST_IN_MEMORY, ContinuousPaths, refined
from jaxthermo.regression.continuous import measure
from jaxthermo.regression.plans import given, plans
from jaxthermo.statespace.memory.search import HiddenSearch
from jaxthermo.statespace.model import LONGEST_RESPONSE
from jaxthermo.statespace.observations import Course
from jaxthermo.statespace.posterior import Smoother
from jaxthermo.statespace.search import Known, ModelFit, Search, fastest_rate, substeps

# The filter's time grows as the cube of the recorded coordinates.
_MOST_COLUMNS = 8
MOST_VALUES = MOST_IN_MEMORY // 2


def need(paths: ContinuousPaths, options: Options) -> Literal["flawed", "coarse"] | None:
    """Why the record may need restoring, if it can be. A given order asks for stencils alone."""
    known, residuals = options.known_instrument, paths.residuals
    varies = is_model(options.diffusion) and not paths.inertial
    # One law for unlike tracks leaves residuals that would pass for a detector's lag.
    varies |= UNLIKE in paths.misfits and not residuals.shows_measurement_error()
    if known is None or ((options.order or paths.is_spoilt or varies) and not _is_asked(options)):
        return None
    shown = paths.timed or residuals.shows_flaws(paths.stream.states.increment_correlation)
    flawed = bool(shown or _is_asked(options))
    if not (flawed or is_coarse(paths, residuals.drift_rate, changes=False)):
        return None
    if limit := obstacle(paths):
        if known.response or (np.any(known.noise) and paths.inertial):
            raise InputError(f"The instrument cannot be undone here, since {limit}.")
        return None
    return "flawed" if flawed else "coarse"


def is_coarse(paths: ContinuousPaths, rate: float, changes: bool) -> bool:
    """Whether stencils lose accuracy at this rate of relaxing per frame.

    A steady rate is known more precisely than a transient's, and velocities from positions need
    finer frames. So many gaps leave a stencil little to read.
    """
    limit = (0.6 if changes else 0.2) / (1 + paths.stream.states.lookahead)
    return rate > limit or paths.watched < paths.points / 2


@progress("Finding the instrument")
def undone(
    paths: ContinuousPaths,
    dynamics: Langevin,
    options: Options,
    changes: bool,
    fit: ModelFit | None,
) -> tuple[ContinuousPaths, Smoothing | None]:
    """Restored paths and their model; or the same paths, if they are exact or no model fits.

    A steady `fit` that was made already is not made again.
    """
    observations, asked = observations_of(paths), _is_asked(options)
    search = Search(observations, held(paths, options), steady=not changes)
    course, gaussian, settled = None, False, not changes
    if not changes:
        if not fit:
            with meanwhile(lambda: search.straight):
                shape = forces.curved_part(observations, paths.sample, options.seed)
            fit = forces.steady_model(search, shape)
    else:
        apart, course = (
            (observations, None) if paths.adjoin else forces.about_the_mean(observations)
        )
        fit = replace(search, observations=apart).linear()
        (gaussian, settled) = forces.shape_of(apart)
    if fit is None or not (asked or fit.is_identified(observations)):
        return paths, None
    fine, mirrored, smoother = _drawn(paths, search, fit, course, options.seed)
    # The drift in time is learned from restored paths, which are then restored under it.
    for _ in range(0 if settled else 2):
        plain, constants = Options(seed=options.seed), replicas_and_constants(fit, fine)[1]
        moments = measure(
            fine, plans(fine, dynamics.with_velocities or dynamics, plain, False, constants)
        )
        if not (again := forces.scheduled_model(search, fit, moments, fine.substeps, fine.watched)):
            break
        fit, (fine, mirrored, smoother) = again, _drawn(paths, search, again, None, options.seed)
    model, apart = fit.model, observations.less(smoother.course)
    rate = fastest_rate(model, fit.force, apart)
    if not (model.is_flawed or observations.finer or is_coarse(paths, rate, changes)):
        doubt = fit.doubt
        return replace(paths, exact=True).showing(Misfit(FLAWS, {}, doubt, diffusion=doubt)), None
    sample = replace(search, observations=apart).on_filter(model, fit.force, fit.substeps, 2e5)
    innovations = sample.innovations(model)[0]
    white = whiteness(innovations, sample.rows)
    # A force with more detail than the model has would pass for noise.
    if white.fails and paths.residuals.rugged and not asked:
        return paths, None
    replicas, constants = replicas_and_constants(fit, fine)
    if changes:
        # Without inertia the currents do as well; on a sharp resonance they were up to 47% high.
        gaussian &= (
            paths.inertial and paths.count >= FEWEST_GAUSSIAN_TRACKS and not observations.finer
        )
    else:
        # The model's own steady state describes a record of fifty relaxation times.
        gaussian = (
            -np.linalg.eigvals(replicas.drift_matrix).real.max() * fine.watched > 50 * fine.substeps
        )
    facts = not changes, bool(gaussian and not fit.force), rate, sample, innovations, white
    return fine, Smoothing(fit, smoother, mirrored, observations, replicas, constants, *facts)


def through_memory(
    paths: ContinuousPaths, search: HiddenSearch, fit: ModelFit, seed: int
) -> tuple[ContinuousPaths, Smoothing | None]:
    """The same under a model with hidden coordinates."""
    model, observations = fit.model, search.observations
    rate = fastest_rate(model, fit.force, observations)
    if not (model.is_flawed or is_coarse(paths, rate, False)):
        return replace(paths, exact=True).showing(Misfit(FLAWS, diffusion=fit.doubt)), None
    fine, mirrored, smoother = _drawn(paths, search, fit, None, seed)
    sample, (replicas, constants) = search.sample(fit), replicas_and_constants(fit, fine)
    innovations = sample.innovations(model)[0]
    facts = True, False, rate, sample, innovations, whiteness(innovations)
    return fine, Smoothing(fit, smoother, mirrored, observations, replicas, constants, *facts)


def _is_asked(options: Options) -> bool:
    known = options.known_instrument
    flawed = known and any(np.any(part) for part in (known.noise, known.exposure, known.response))
    return bool(flawed or (options.measurement_error and options.order is None))


def obstacle(paths: ContinuousPaths) -> str:
    """The limit that keeps these paths from being restored, if one does."""
    if len(paths.seen_chart.columns) > _MOST_COLUMNS:
        return f"that takes at most {_MOST_COLUMNS} recorded coordinates"
    if paths.spanned * (ROWS if paths.timed else 1) * len(paths.sample.centre) > MOST_VALUES:
        return f"that takes at most {MOST_VALUES:,} values; fit the record in parts"
    return ""


def held(paths: ContinuousPaths, options: Options) -> Known:
    """In standard units and frames."""
    known = options.known_instrument or Instrument(exposure=0, noise=0, response=0)
    constants = given(paths, options)
    fixed, dim, chart = {}, paths.dim, paths.seen_chart
    for name, most in (("exposure", 1.0), ("response", LONGEST_RESPONSE)):
        if (time := getattr(known, name)) is not None:
            if time / paths.unit > most * 1.001:
                raise InputError(
                    f"The {name} of {time:g} is {time / paths.unit:.3g} frames, and at most "
                    f"{most:g} can be undone. Give it in the unit of dt, or keep fewer frames "
                    "(--every)."
                )
            fixed[name] = np.array(min(time / paths.unit, most))
    if paths.timed:
        # An exposure would span many rows. A response has much the same effect, and stands in.
        fixed["exposure"] = np.zeros(())
    if known.noise is not None:
        if np.shape(known.noise) not in ((), (1,), (len(paths.coordinates),)):
            raise InputError(f"noise must be one number, or {len(paths.coordinates)} of them.")
        sizes = np.broadcast_to(known.noise, len(paths.coordinates))[paths.moving]
        fixed["noise"] = (
            np.r_[sizes / chart.scale[:dim], np.full(len(chart.scale) - dim, np.nan)] ** 2
        )
    if "diffusion" in constants:
        fixed["diffusion"] = constants["diffusion"][0]
    if "damping" in constants:
        fixed["drift_matrix"] = np.full((2 * dim, 2 * dim), np.nan)
        fixed["drift_matrix"][dim:, dim:] = -constants["damping"][0]
    return fixed


def _drawn(
    paths: ContinuousPaths, search: Search, fit: ModelFit, course: Course | None, seed: int
) -> tuple[ContinuousPaths, Source, Smoother]:
    """Each fold is restored with its own drift, so that the folds stay independent."""
    model, count, record = fit.model, fit.substeps, search.observations
    if not fit.force:
        room = MOST_IN_MEMORY // (len(record.folds) * len(record.angles))
        count = int(np.clip(substeps(model, None, record), 1, room))
    count = -(-count // record.timed.rows) * record.timed.rows
    prior = replace(search, observations=record.less(course)).prior(model)
    smoother = Smoother(
        model, fit.force, count, prior, record.angles_of(prior), record.origin, course
    )
    block = record.timed.block
    means, distances = smoother.draw(record, fit.by_fold(), seed, keys_of(block, block.tracks))
    source, mirrored = (
        as_source(block, means + sign * distances, paths.stream.chart, paths.stream.source)
        for sign in (1, -1)
    )
    return refined(paths, source, count), mirrored, smoother
