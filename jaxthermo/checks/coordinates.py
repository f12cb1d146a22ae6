"""Checks of how continuous paths were laid out and labelled."""

import numpy as np

from jaxthermo.checks.symptoms import IN_THE_KICKS, IN_THE_RESULT
from jaxthermo.dynamics.langevin.paths import LangevinResult, periods
from jaxthermo.pipeline.check import Sentences, warning

_OF_THE_LAYOUT = (*IN_THE_KICKS, "moving-average", "field-of-view", "trend", "few-increments")


@warning("constant-coordinate")
def constant(fit: LangevinResult) -> Sentences:
    for column, name in enumerate(fit.paths.coordinates):
        if column not in fit.paths.moving:
            yield f"Coordinate {name} is constant and was left out; every field is zero along it."


@warning("transposed", explains=_OF_THE_LAYOUT)
def transposed(fit: LangevinResult) -> Sentences:
    source = fit.paths.stream.source
    if source.frames and source.paths == 1 and source.dim > max(source.frames / 20, 3):
        yield (
            f"x was read as one path of {source.frames} frames in {source.dim} dimensions; if it "
            "holds paths in one dimension, pass x[..., None]."
        )


@warning("missing-period", explains=_OF_THE_LAYOUT)
def wrapping(fit: LangevinResult) -> Sentences:
    likely, names = np.array(fit.paths.flaws.periods), np.array(fit.paths.coordinates)
    if likely.any():
        wanted = likely + periods(fit.solution.selection.plan.options.period, len(likely))
        listed = [f"{period:.10g}" if period else "none" for period in wanted]
        flag = ",".join(listed) if len(set(listed)) > 1 else listed[0]
        yield (
            f"Steps of {', '.join(names[likely > 0][:6])} leap across the whole range, as an angle "
            "or a periodic box wraps. If so, the result is wrong until you give the period, which "
            f"is likely {flag} (period= or --period)."
        )


@warning("half-period-steps", explains=IN_THE_KICKS)
def half_period_steps(fit: LangevinResult) -> Sentences:
    paths = fit.paths
    for column, period in zip(paths.moving, paths.stream.chart.period, strict=False):
        turns = np.diff(paths.recorded[..., column]) / period if period else np.zeros(1)
        if np.mean(np.abs(turns - np.round(turns)) > 0.4) > 1e-3:
            yield (
                f"Steps of {paths.coordinates[column]} reach half its period, so their direction "
                "is in doubt; check the period and its unit, or sample faster."
            )


@warning("trend", explains=["short-record", *IN_THE_RESULT])
def trend(fit: LangevinResult) -> Sentences:
    """Paths that were pooled as a steady state, but differ between their two halves."""
    paths, (states, starts, _) = fit.paths, fit.paths.windows
    seen, plain = ~np.isnan(states[:, 0].sum(axis=1)), paths.sample.frequencies == 0
    if not (paths.steady and plain.any()) or seen.sum() < 200 or paths.firsts.max() > 16:
        return
    z = states[seen, 0][np.argsort(starts[seen], kind="stable")][:, plain].astype(float)
    z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)
    blocks = np.stack([part.mean(axis=0) for part in np.array_split(np.c_[z, z * z], 16)])
    # Scatter between neighbouring blocks measures the error without the trend itself.
    error = np.sqrt(np.median(np.diff(blocks, axis=0) ** 2, axis=0) / 4)
    shift = np.abs(blocks[8:].mean(axis=0) - blocks[:8].mean(axis=0))
    if (shift > np.maximum(8 * error, 0.5)).any():
        yield (
            "The data were treated as a steady state, but their distribution shifts along the "
            "record, which counts as dissipation. Nothing was detrended; remove drift of the "
            "instrument, give an angle its period, or fit repeats with stationary=False."
        )
