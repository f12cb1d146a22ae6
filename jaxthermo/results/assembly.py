"""From all that was found of continuous paths to the fit that the user gets."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxthermo.checks.account import instrument_of
from jaxthermo.checks.base import Findings
from jaxthermo.cleaning import centres
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.specimen import specimen_of
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.ledger.motion import Replicas
from jaxthermo.reduction.paths import Reduced
from jaxthermo.regression.continuous import diffusions, orders
from jaxthermo.regression.orders import neighbour
from jaxthermo.regression.passes import stream_of
from jaxthermo.results.fitted import FittedTracks
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.memory import Memory

# How many numbers a fit keeps of its typical states.
_PREVIEW = 2**17

Kind = TypeVar("Kind", bound=LangevinFit)


def assembled(
    kind: type[Kind],
    result: LangevinResult,
    findings: Findings,
    settings: Mapping[str, object],
    reduced: Reduced | None = None,
) -> Kind:
    fit = _as_fitted(kind, result, findings, settings)
    if not reduced:
        return fit
    modes, known = reduced.reduction, fit.instrument or Instrument(exposure=0, response=0, lines=())
    drift = np.array(known.drift or np.zeros(len(modes.patterns)))
    first = len(result.record.notes)
    return replace(
        fit,
        coordinates=reduced.names,
        mean_diffusion=modes.patterns.T @ fit.mean_diffusion @ modes.patterns,
        noise=modes.noise,
        instrument=replace(known, noise=modes.noise, drift=np.sqrt(drift**2 @ modes.patterns**2)),
        settings={**fit.settings, "modes": len(modes.patterns)},
        notes=(*fit.notes[:first], reduced.note, *fit.notes[first:]),
        _reduction=modes,
    )


def _as_fitted(
    kind: type[Kind], result: LangevinResult, findings: Findings, settings: Mapping[str, object]
) -> Kind:
    paths, first = result.paths, result.solution.selection
    dim, layout = len(paths.coordinates), stream_of(paths, first.plan).layout
    record, size = result.record, len(paths.sample.centre)
    frames, steady = int(record.lasts.max()) + 1, layout.bins == 1
    ids = record.ids[np.minimum(np.cumsum(record.survey.counts > 0), len(record.ids)) - 1]
    diffusion, noise = np.zeros((dim, dim)), np.zeros(dim)
    mean = diffusions(paths, first, result.solution.order)[0]
    diffusion[np.ix_(paths.moving, paths.moving)] = mean * paths.diffusion_unit
    instrument, removed = instrument_of(result), result.record.removed
    noise += instrument.noise if instrument else 0
    flawed = instrument and bool(noise.any() or instrument.exposure or instrument.response)
    asked = paths.exact and result.options.measurement_error
    period = np.asarray(result.options.period, object).tolist()
    settings = {
        "measurement_error": bool(flawed or asked or first.plan.scheme.corrects_noise),
        "mend": result.options.mend,
        "mended": paths.flaws.rules.plain(),
        **settings,
    }
    return kind._of(
        result,
        findings,
        {"period": tuple(period) if isinstance(period, list) else period, **settings},
        _columns(result, diffusion, noise),
        coordinates=paths.coordinates,
        length_unit=paths.length_unit,
        mean_diffusion=diffusion,
        noise=noise,
        instrument=instrument,
        memory=Memory._of(result),
        _smoother=result.correction.smoother if result.correction else None,
        _interference=removed.interference if removed else None,
        _learned=result.solution.fields.whole(),
        _chart=paths.stream.chart,
        _edges=layout.edges,
        _by_frame=layout.by_frame,
        _bounds=np.stack([record.survey.lowest, record.survey.highest])[:, :dim],
        _preview=np.column_stack(paths.windows.typical(max(_PREVIEW // (size + 2), 8 * size))),
        _replicas=_replicas_of(result),
        _fitted=FittedTracks(
            record.marks,
            layout,
            result.solution.fields,
            result.correction.fit.by_fold() if result.correction else None,
            record.centres,
        ),
        _anchors=None
        if record.centres is None
        else centres.anchors(
            record.centres[record.survey.counts > 0],
            np.ptp([record.survey.lowest, record.survey.highest], axis=0)[:dim] / 8 + 1e-300,
        ),
        _starts=None if steady else paths.windows.opening(_PREVIEW // 8 // size),
        _specimen=specimen_of(
            record.as_read or record.stream.source, ids, int(record.origin), frames, steady
        ),
    )


def _columns(
    result: LangevinResult, diffusion: np.ndarray, noise: np.ndarray
) -> dict[str, np.ndarray]:
    """Each track's D and centre. Whatever else makes up a step is taken to be alike in all."""
    record, (_, steps, squares) = result.record, result.by_track
    assert squares is not None
    moving, states = np.ix_(record.moving, record.moving), record.stream.states
    per_frame = diffusion[moving] * record.unit ** (1 + 2 * record.inertial)
    noisy = (6 if states.lookahead else 2 * (not record.inertial)) * noise[record.moving] ** 2
    mean, exact = squares.sum() / steps.sum(), record.dim / states.diffusion_share
    thermal = np.clip(mean - noisy @ np.linalg.inv(per_frame).diagonal(), exact / 10, exact)
    ratios = 1 + (squares / np.where(steps > 0, steps, np.nan) - mean) / thermal
    found = {"diffusion": ratios.clip(0) * diffusion[moving].diagonal().mean()}
    if record.centres is not None:
        own = record.centres[record.survey.counts > 0].T
        found |= {
            f"centre of {name}": x
            for name, x in zip(record.coordinates, own, strict=True)
            if x.any()
        }
    return found


def _replicas_of(result: LangevinResult) -> Replicas:
    paths, solution = result.paths, result.solution
    first, order, fields = solution.selection, solution.order, solution.scatter or solution.fields
    own, folds = diffusions(paths, first, order), first.averages.folds
    shift = abs(diffusions(paths, first, neighbour(orders(paths, first), order))[0] - own[0])
    shift = shift + math.hypot(*solution.relative.values()) * abs(own[0])
    sizes = np.sqrt(np.outer(own[0].diagonal(), own[0].diagonal()))
    shift = shift + sizes * sum(misfit.diffusion for misfit in result.record.misfits.values())
    fields = replace(fields, named={name: fields.named[name] for name in ("drift", "velocity")})
    own = np.broadcast_to(own, (len(folds.shares) + 1, *shift.shape))
    return Replicas(folds, fields, own, shift, float(paths.watched), solution.method == "network")
