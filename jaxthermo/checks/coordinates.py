"""Checks of how continuous paths were laid out and labelled."""

import numpy as np

from jaxthermo.checks.base import Sentences, warning
from jaxthermo.checks.misfits import unused_periods
from jaxthermo.checks.model import is_free
from jaxthermo.checks.symptoms import IN_THE_RESIDUALS, IN_THE_RESULT
from jaxthermo.data.chart import counts_turns, usual_turn
from jaxthermo.data.layout import WINDOW
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.records.continuous import periods

_OF_THE_LAYOUT = (
    *IN_THE_RESIDUALS,
    "moving-average",
    "field-of-view",
    "trend",
    "few-increments",
    "model-too-smooth",
)


@warning("constant-coordinate")
def constant(fit: LangevinResult) -> Sentences:
    for column, name in enumerate(fit.record.coordinates):
        if column not in fit.record.moving:
            yield f"Coordinate {name} is constant and was left out; every field is zero along it."


@warning("transposed", explains=_OF_THE_LAYOUT)
def transposed(fit: LangevinResult) -> Sentences:
    source = fit.record.stream.source
    if source.frames and source.paths == 1 and source.dim > max(source.frames / 20, 3):
        yield (
            f"x was read as one path of {source.frames} frames in {source.dim} dimensions; if it "
            "holds paths in one dimension, pass x[..., None]."
        )


@warning("missing-period", explains=_OF_THE_LAYOUT)
def wrapping(fit: LangevinResult) -> Sentences:
    paths = fit.record
    likely = np.array(paths.flaws.periods)
    seen = "steps leap across the whole range, as an angle or a periodic box wraps"
    if not likely.any():
        likely, seen = unused_periods(fit), "the drift repeats, as on a ring"
    if likely.any():
        wanted = likely + periods(fit.options.period, len(likely))
        listed = [f"{period:.10g}" if period else "none" for period in wanted]
        flag = ",".join(listed) if len(set(listed)) > 1 else listed[0]
        yield (
            f"Along {', '.join(np.array(paths.coordinates)[likely > 0][:6])} {seen}. If so, the "
            f"result is wrong until you give the period, which is likely {flag} (--period)."
        )


@warning("half-period-steps", explains=IN_THE_RESIDUALS)
def half_period_steps(fit: LangevinResult) -> Sentences:
    paths = fit.record
    for column, period in zip(
        paths.moving, paths.stream.chart.period[paths.covariates :], strict=False
    ):
        if not period or counts_turns(paths.recorded[..., column], period):
            continue
        turns = np.diff(paths.recorded[..., column]) / period
        apart = turns - (usual := usual_turn(turns))
        if np.mean(np.abs(apart - np.round(apart)) > 0.4) > 1e-3 or abs(usual) > 0.4:
            yield (
                f"Steps of {paths.coordinates[column]} reach half its period, so their direction "
                "is in doubt; check the period and its unit, or sample faster."
            )


def _walks(fit: LangevinResult) -> bool:
    """Free motion spreads or flows for ever, and its steps are white."""
    paths = fit.record
    steps = paths.residuals.steps[:, :WINDOW]
    whole = steps[..., paths.residuals.present[:WINDOW].all(axis=0)].astype(float)
    grows = whole.sum(axis=1).var(axis=1) > 0.9 * whole.var(axis=(1, 2)) * WINDOW
    return paths.adjoin and is_free(fit) and bool(grows.all() or paths.inertial or fit.correction)


@warning("trend", explains=["short-record", *IN_THE_RESULT])
def trend(fit: LangevinResult) -> Sentences:
    """Paths that were pooled as a steady state, but differ between their two halves."""
    paths, (states, starts, _) = fit.record, fit.record.windows
    seen, plain = ~np.isnan(states[:, 0].sum(axis=1)), paths.sample.frequencies == 0
    if not (paths.steady and plain.any()) or seen.sum() < 200 or paths.firsts.max() > 16:
        return
    z = states[seen, 0][np.argsort(starts[seen], kind="stable")][:, plain].astype(float)
    z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)
    blocks = np.stack([part.mean(axis=0) for part in np.array_split(np.c_[z, z * z], 16)])
    # Scatter between neighbouring blocks measures the error without the trend itself.
    error = np.sqrt(np.median(np.diff(blocks, axis=0) ** 2, axis=0) / 4)
    shift = np.abs(blocks[8:].mean(axis=0) - blocks[:8].mean(axis=0))
    if (shift > np.maximum(8 * error, 0.5)).any() and not _walks(fit):
        yield (
            "The data were treated as a steady state, but their distribution shifts along the "
            "record, which counts as dissipation. Nothing was detrended; remove drift of the "
            "instrument, give an angle its period, or fit repeats with stationary=False."
        )
