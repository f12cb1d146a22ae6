"""See through the instrument: from a record to clean, fine paths that the currents can read."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.sources import Source
from jaxthermo.data.sparse import ROWS
from jaxthermo.data.stretches import joined, places, standardised
from jaxthermo.dynamics.langevin import hidden
from jaxthermo.dynamics.langevin.drift import learn_drift
from jaxthermo.dynamics.langevin.interference import find_interference
from jaxthermo.dynamics.langevin.paths import ContinuousPaths, refined, reread
from jaxthermo.dynamics.langevin.restoration import as_source, restoration
from jaxthermo.likelihood.hidden import search
from jaxthermo.likelihood.hidden.model import LONGEST_RESPONSE, Parts
from jaxthermo.likelihood.hidden.record import Record
from jaxthermo.likelihood.hidden.restorer import Restorer, deviations
from jaxthermo.likelihood.hidden.search import Found, Known
from jaxthermo.models.features import Features
from jaxthermo.pipeline.options import Options, is_model
from jaxthermo.pipeline.values import Measurement

_MOST_COLUMNS, _MOST_VALUES, _GLIMPSE = 8, 2**26, 2**19
# The pace, per frame, beyond which the currents lose accuracy: in a steady state, and else.
_COARSE, _COARSE_IN_TIME = 0.2, 0.6
_ROUNDS = 2

Given = Mapping[str, Mapping[int, np.ndarray]]
Measure = Callable[[ContinuousPaths], Measurement]


def cleaned(paths: ContinuousPaths, options: Options) -> ContinuousPaths:
    """Without the instrument's lines and drift."""
    known = options.known_instrument
    if known is None or _is_spoilt(paths):
        return paths
    known._require_only(("exposure", "noise", "response", "lines", "drift"), "continuous paths")
    removed = find_interference(paths, known, options.stationary is False)
    interference, chart = removed.interference, paths.seen_chart
    if interference.lines or interference.knots:
        source = interference.removed(paths.stream.source, chart)
        if paths.points * source.dim < _MOST_VALUES:
            source = replace(source, blocks=list(source.blocks()).__iter__)
        timed = paths.timed and interference.per_row(ROWS).removed(paths.timed, chart)
        clean = reread(paths, replace(paths.stream, source=source))
        paths = replace(clean, timed=timed, as_read=paths.stream.source)
    return replace(paths, removed=removed)


@progress("Finding the instrument")
def restored(
    paths: ContinuousPaths, options: Options, given: Given, measure: Measure
) -> ContinuousPaths:
    """The same paths, if they are clean and fine or cannot be restored.

    `given` has the constants that the user knows, and `measure` takes restored paths' moments.
    """
    known, asked = options.known_instrument, _is_asked(options)
    if known is None or not (asked or _is_needed(paths, options)):
        return paths
    if obstacle := _obstacle(paths):
        if known.response or (np.any(known.noise) and paths.inertial):
            raise InputError(f"The instrument cannot be undone here, since {obstacle}.")
        return paths
    record, held = record_of(paths), _held(paths, known, given)
    in_time = not paths.steady and (paths.adjoin or hidden.changes_in_time(record))
    course, gaussian, settled = None, False, not in_time
    if not in_time:
        found = hidden.steady_model(record, held, options.seed)
    else:
        apart, course = (record, None) if paths.adjoin else hidden.about_the_mean(record)
        found, (gaussian, settled) = search.linear(apart, held, False), hidden.shape_of(apart)
    if found is None or not (asked or found.identified(record)):
        return paths
    fine, restorer = _drawn(paths, record, found, course, in_time, options.seed)
    for _ in range(0 if settled else _ROUNDS):
        moments = measure(replace(fine, restoration=restoration(found, restorer, fine)))
        if not (again := _in_time(record, found, held, moments, fine)):
            break
        found = again
        fine, restorer = _drawn(paths, record, found, None, in_time, options.seed)
    model = found.model
    flawed = model.noise.any() or any(Parts.of(model)) or record.finer
    if not (flawed or _is_coarse(paths, search.pace(model, found.forces, record), in_time)):
        return replace(paths, exact=True)
    about = restoration(found, restorer, fine, record, in_time, gaussian)
    # A force with more detail than the model has would pass for noise.
    if about.whiteness.fails and paths.residuals.rugged and not asked:
        return paths
    return replace(fine, restoration=about, steady=not (in_time or options.stationary is False))


def record_of(paths: ContinuousPaths, most: float = np.inf) -> Record:
    def on_grid(source: Source, rows: int, finer: Record | None) -> Record:
        block = standardised(joined(source.blocks(), most), paths.seen_chart)
        run, frames = places(block)
        folds = paths.stream.layout.folds(block.tracks[run], frames // rows)
        angles = paths.sample.frequencies > 0
        return Record(block, folds, angles, paths.dim, int(paths.origin), rows, finer)

    return on_grid(
        paths.stream.source, 1, on_grid(paths.timed, ROWS, None) if paths.timed else None
    )


def _is_spoilt(paths: ContinuousPaths) -> bool:
    """By something that no model of an instrument undoes, and that a warning names."""
    flaws = paths.flaws
    return bool(
        any(flaws.periods) or flaws.plateaus or flaws.resampled or len(paths.residuals.noiseless())
    )


def _is_asked(options: Options) -> bool:
    known = options.known_instrument
    flawed = known and any(np.any(part) for part in (known.noise, known.exposure, known.response))
    return bool(flawed or (options.measurement_error and options.order is None))


def _is_needed(paths: ContinuousPaths, options: Options) -> bool:
    """Whether the frames are flawed or coarse. A given order asks for the stencils alone."""
    if options.order or _is_spoilt(paths) or (is_model(options.diffusion) and not paths.inertial):
        return False
    if paths.timed or paths.residuals.shows_flaws(paths.stream.states.kick_correlation):
        return True
    if not _is_coarse(paths, paths.residuals.pace, False):
        return False
    in_time = not paths.steady and (
        paths.adjoin or hidden.changes_in_time(record_of(paths, _GLIMPSE))
    )
    return _is_coarse(paths, paths.residuals.pace, in_time)


def _is_coarse(paths: ContinuousPaths, pace: float, in_time: bool) -> bool:
    """Velocities from positions need finer frames. So many gaps leave a stencil little to read."""
    limit = (_COARSE_IN_TIME if in_time else _COARSE) / (1 + paths.stream.states.lookahead)
    return pace > limit or paths.watched < paths.points / 2


def _obstacle(paths: ContinuousPaths) -> str:
    if len(paths.seen_chart.columns) > _MOST_COLUMNS:
        return f"that takes at most {_MOST_COLUMNS} recorded coordinates"
    if paths.spanned * (ROWS if paths.timed else 1) * len(paths.sample.centre) > _MOST_VALUES / 2:
        return f"that takes at most {_MOST_VALUES // 2:,} values; fit the record in parts"
    return ""


def _held(paths: ContinuousPaths, known: Instrument, given: Given) -> Known:
    """In standard units and frames."""
    held, dim, chart = {}, paths.dim, paths.seen_chart
    for name, most in (("exposure", 1.0), ("response", LONGEST_RESPONSE)):
        if (time := getattr(known, name)) is not None:
            if time / paths.unit > most * 1.001:
                raise InputError(
                    f"The {name} of {time:g} is {time / paths.unit:.3g} frames, and at most "
                    f"{most:g} can be undone. Give it in the unit of dt, or keep fewer frames "
                    "(--every)."
                )
            held[name] = np.array(min(time / paths.unit, most))
    if paths.timed:
        # An exposure would span many rows. A response has much the same effect, and stands in.
        held["exposure"] = np.zeros(())
    if known.noise is not None:
        if np.shape(known.noise) not in ((), (1,), (len(paths.coordinates),)):
            raise InputError(f"noise must be one number, or {len(paths.coordinates)} of them.")
        sizes = np.broadcast_to(known.noise, len(paths.coordinates))[paths.moving]
        held["noise"] = (
            np.r_[sizes / chart.scale[:dim], np.full(len(chart.scale) - dim, np.nan)] ** 2
        )
    if "diffusion" in given:
        held["diffusion"] = given["diffusion"][1][0]
    if "damping" in given:
        held["coupling"] = np.full((2 * dim, 2 * dim), np.nan)
        held["coupling"][dim:, dim:] = -given["damping"][1][0]
    return held


def _drawn(
    paths: ContinuousPaths,
    record: Record,
    found: Found,
    course: np.ndarray | None,
    in_time: bool,
    seed: int,
) -> tuple[ContinuousPaths, Restorer]:
    """Each fold is restored with its own drift, so that the folds stay independent."""
    model, count = found.model, found.substeps
    if not found.forces:
        room = _MOST_VALUES // (len(record.folds) * len(record.angles))
        count = int(np.clip(search.substeps(model, None, record), 1, room))
    count = -(-count // record.timed.rows) * record.timed.rows
    prior = deviations(record, course).prior(not in_time, model.noise)
    restorer = Restorer(model, found.forces, count, prior, record.angles, record.origin, course)
    means, distances = restorer.draw(record, found.alone(), seed)
    source = as_source(
        record.timed.block, means + distances, paths.stream.chart, paths.stream.source
    )
    return refined(paths, source, count), restorer


def _in_time(
    record: Record, found: Found, held: Known, moments: Measurement, fine: ContinuousPaths
) -> Found | None:
    """Under the drift that restored paths show; None if a constant, linear one has room for it."""
    averages, dictionary = moments.averages, moments.plan.dictionary
    diffusion = moments.plan.known["diffusion"][1][0]
    if len(averages.bins.times) < 4 or not isinstance(dictionary.features, Features):
        return None
    drift = learn_drift(averages, dictionary, diffusion)
    table = drift.tables(
        averages, min(2, *averages.supported()[-1:]), generous=False, replicas=False
    )[0]
    features = dictionary.features.take(drift.indices)
    if drift.linear and not found.forces and not features.straight.periodic:
        slopes = table[:, 1:] - table[:, 1:].mean(axis=0)
        gain = np.einsum("tfi,ij,tfj->", slopes, np.linalg.inv(diffusion), slopes) / len(slopes)
        if gain * fine.watched / 4 < 3 or np.abs(slopes).max() < 0.05 * np.abs(table[:, 1:]).max():
            return None
    return hidden.scheduled_model(record, found, held, drift, table, features, fine.substeps)
