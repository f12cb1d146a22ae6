"""The pipeline of overdamped and underdamped fits: measure, choose, solve, integrate."""

from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import square_matrix
from jaxthermo.inference import orders
from jaxthermo.inference.clock import Timeline, timeline
from jaxthermo.inference.dynamics import Dynamics, Laws
from jaxthermo.inference.options import Options, is_model, linear_models
from jaxthermo.inference.paths import track_totals
from jaxthermo.inference.rates import Reading
from jaxthermo.inference.refinement import Learned, refined
from jaxthermo.inference.residuals import Residuals, residuals
from jaxthermo.inference.review import doubted, review
from jaxthermo.inference.search import NoDiffusionError, search, steadied
from jaxthermo.inference.study import Study, state_chart
from jaxthermo.models.dictionary import build, default_models
from jaxthermo.models.network import MLP
from jaxthermo.solvers.fields import ConstantDiffusion
from jaxthermo.solvers.moments import Probe
from jaxthermo.solvers.stream import Stream

_PREVIEW_POINTS = 2000


def learn(study: Study, dynamics: Dynamics, options: Options) -> dict[str, Any]:
    """Everything that a `LangevinFit` holds."""
    # The solves are small, and idle BLAS threads would spin on the cores that XLA needs.
    with threadpool_limits(1, "blas"):
        checks = residuals(study)
        reading, stream = steadied(*_first_reading(study, dynamics, options, checks))
        seen = study.found.counts > 0
        spans = study.found.firsts[seen] - study.origin, study.found.lasts[seen] - study.origin
        learned = _solved(reading, timeline(reading.evidence.times, *spans))
        learned = refined(learned, study, stream, dynamics)
        totals = track_totals(stream, learned.laws, dynamics.step_entropy, len(seen))[seen]
        times, folds = timeline(learned.rated.evidence.times, *spans), learned.rated.evidence.folds
        rates = learned.rates, learned.order, times, folds
        numbers = orders.estimates(*rates, dt=study.dt, origin=study.origin)
        if disagree := orders.disagrees(*rates):
            numbers = doubted(numbers, learned, times, study.dt)
        findings = review(study, checks, learned, numbers, totals, disagree)
    about, chart = study.stream.source.about, state_chart(stream, study.dt)
    states, frames = study.typical(_PREVIEW_POINTS)
    corrected = reading.evidence.probe.immune
    noise = np.zeros(stream.source.dim)
    noise[chart.columns[: study.dim]] = (
        np.sqrt(checks.offset[0].clip(0)) * chart.scale[-study.dim :]
    )
    return numbers | {
        "entropies": totals,
        "ids": np.array(about.ids) if about else np.flatnonzero(seen),
        "settings": _settings(learned, options, stream),
        "warnings": tuple(findings.warnings),
        "notes": tuple(findings.notes),
        "dt": study.dt,
        "paths": len(totals),
        "points": stream.points,
        "time_unit": about.time_unit if about else "",
        "length_unit": about.length_unit if about else "",
        "coordinates": study.coordinates,
        "mean_diffusion": _in_user_units(learned.base.diffusions(learned.order)[0], study),
        "noise": noise * corrected,
        "_laws": learned.laws.whole(),
        "_chart": chart,
        "_edges": stream.layout.edges,
        "_by_frame": stream.layout.by_frame,
        "_bounds": np.stack([study.found.lowest, study.found.highest])[:, : stream.source.dim],
        "_preview": np.c_[states, frames].astype(np.float32),
    }


def _first_reading(
    study: Study, dynamics: Dynamics, options: Options, checks: Residuals
) -> tuple[Reading, Stream]:
    """The exact solver's reading with a constant D, on which any refinement builds."""
    sample, positions_only = study.sample(), study.stream.positions_only
    models = default_models(sample.frequencies)
    if not isinstance(options.model, MLP | None):
        models = linear_models(options.model, "model")
    known = _known_diffusion(options.diffusion, study)
    if known is None:
        checks.require_noise()
    read = partial(
        Reading,
        options=options,
        diffusion_share=dynamics.diffusion_share,
        states=sample.states,
        diffusion=known,
        damping=dynamics.damping,
    )
    currents = tuple(
        item
        for item in dynamics.currents.items()
        if item[0] != "temporal_score" or not study.pooled
    )
    dictionary = build(models, sample, options.seed)

    def attempt(immune: bool) -> tuple[Reading, Stream]:
        # One lag beyond the order in use shows how far the time step still matters.
        lags = max(3 if positions_only else 4, (options.order or 0) + 1 + immune)
        gappy = not positions_only and study.found.steps < 0.98 * study.found.spanned
        smoothed = immune and checks.noise_dominates()
        probe = Probe(currents, lags, study.dim, immune, smoothed=smoothed, gappy=gappy)
        return search(study, options, probe, dictionary, read)

    if positions_only or options.measurement_error is not None:
        return attempt(bool(options.measurement_error) and not positions_only)
    if checks.shows_measurement_error():
        try:
            return attempt(True)
        except NoDiffusionError:
            pass  # Too noisy to correct; the review says that the result is biased.
    return attempt(False)


def _solved(reading: Reading, times: Timeline) -> Learned:
    """Settle the order, and solve for every field at it."""
    available, order = reading.orders(), reading.options.order
    orders.require(order, available)
    rates = {p: reading.rates(p) for p in available}
    order = order or orders.settle(rates, times, reading.evidence.folds)
    if order != reading.usual_order():
        before, reading = reading.choices, reading.chosen(order)
        if reading.choices != before:
            rates = {p: reading.rates(p) for p in available}
    matrix, inertial = reading.diffusions(order)[0], "coasting" in reading.evidence.moments.currents
    laws = Laws(
        diffusion=ConstantDiffusion(matrix, np.linalg.inv(matrix)),
        damping=reading.dampings(order)[0] if inertial else None,
        **{name: reading.field(name, order) for name in reading.names},
    )
    models = {name: reading.describe(name) for name in reading.names}
    models["diffusion"] = "constant" if reading.diffusion is None else "given"
    return Learned(laws, order, rates, reading, reading, models)


def _diffusion_unit(study: Study) -> np.ndarray:
    scale = state_chart(study.stream, study.dt).scale[-study.dim :]
    return np.outer(scale, scale) / study.dt


def _known_diffusion(diffusion: Any, study: Study) -> np.ndarray | None:
    if diffusion is None or is_model(diffusion):
        return None
    moving = study.stream.chart.columns[: study.dim]
    matrix = square_matrix(diffusion, study.stream.source.dim, "diffusion")[np.ix_(moving, moving)]
    matrix = matrix / _diffusion_unit(study)
    lopsided = np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max()
    levels = np.linalg.eigvalsh(matrix)
    if lopsided or levels[0] <= 1e-12 * levels[-1]:
        raise InputError("diffusion must be symmetric and positive definite, not singular.")
    return matrix


def _in_user_units(matrix: np.ndarray, study: Study) -> np.ndarray:
    moving, dim = study.stream.chart.columns[: study.dim], study.stream.source.dim
    full = np.zeros((dim, dim))
    full[np.ix_(moving, moving)] = matrix * _diffusion_unit(study)
    return full


def _settings(learned: Learned, options: Options, stream: Stream) -> dict[str, Any]:
    period = None if options.period is None else np.asarray(options.period, object).tolist()
    return {
        "model": learned.models,
        "order": learned.order,
        "stationary": stream.layout.bins == 1,
        "measurement_error": learned.base.evidence.probe.immune,
        "period": tuple(period) if isinstance(period, list) else period,
        "centred": options.centred,
        "seed": options.seed,
    } | ({} if learned.laws.damping is None else {"positions_only": stream.positions_only})
