"""Checks of how continuous paths were laid out and labelled."""

import numpy as np

from jaxthermo.dynamics.langevin.paths import LangevinResult
from jaxthermo.pipeline.check import Sentences, warning

_USUAL_PERIODS = (2 * np.pi, np.pi, 360.0, 180.0, 1.0)


@warning("constant-coordinate")
def constant(fit: LangevinResult) -> Sentences:
    for column, name in enumerate(fit.paths.coordinates):
        if column not in fit.paths.moving:
            yield f"Coordinate {name} is constant and was left out; every field is zero along it."


@warning("transposed")
def transposed(fit: LangevinResult) -> Sentences:
    source = fit.paths.stream.source
    if source.frames and source.paths == 1 and source.dim > max(source.frames / 20, 3):
        yield (
            f"x was read as one path of {source.frames} frames in {source.dim} dimensions; if it "
            "holds paths in one dimension, pass x[..., None]."
        )


@warning("missing-period")
def wrapping(fit: LangevinResult) -> Sentences:
    """Steps that are short, but for leaps across the coordinate's whole range."""
    paths = fit.paths
    for column in paths.moving[paths.stream.chart.period[: paths.dim] == 0]:
        values = paths.recorded[..., column].astype(float)
        steps, extent = np.abs(np.diff(values)), np.nanmax(values) - np.nanmin(values)
        leaps = np.count_nonzero(steps > 0.75 * extent)
        # Wide but unwrapped steps would fill the middle of the range before they reached its end.
        middling = np.count_nonzero(steps > 0.5 * extent) - leaps
        if leaps > 2 * middling and 0 < np.nanmedian(steps) < 0.2 * extent:
            period = next((p for p in _USUAL_PERIODS if 0.93 * p < extent < 1.001 * p), extent)
            yield (
                f"Coordinate {paths.coordinates[column]} seems to wrap like an angle: "
                f"{leaps:,} of its steps leap across its whole range. If so, the result is wrong "
                f"until you give the period (--period, about {period:.10g})."
            )


@warning("half-period-steps")
def half_period_steps(fit: LangevinResult) -> Sentences:
    paths = fit.paths
    for column, period in zip(paths.moving, paths.stream.chart.period, strict=False):
        turns = np.diff(paths.recorded[..., column]) / period if period else np.zeros(1)
        if np.mean(np.abs(turns - np.round(turns)) > 0.4) > 1e-3:
            yield (
                f"Steps of {paths.coordinates[column]} reach half its period, so their direction "
                "is in doubt; check the period and its unit, or sample faster."
            )


@warning("trend")
def trend(fit: LangevinResult) -> Sentences:
    """Paths that were pooled as a steady state, but differ between their two halves."""
    paths, (states, starts) = fit.paths, fit.paths.windows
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
            "record. Nothing was detrended; remove drift of the instrument, or fit repeats with "
            "stationary=False."
        )
