"""Look at continuous paths once: check them, choose units, and keep a sample in memory."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import real_array
from jaxthermo.data.chart import Chart
from jaxthermo.data.layout import WINDOW, lay_out
from jaxthermo.data.sources import Source, as_source
from jaxthermo.data.survey import Survey, survey
from jaxthermo.data.tiles import Thinning, tiles
from jaxthermo.data.trajectories import coordinate_names
from jaxthermo.data.wrapping import wrapping_warnings
from jaxthermo.inference.clock import steady_by_design
from jaxthermo.inference.options import Options, time_step
from jaxthermo.models.embedding import Sample
from jaxthermo.solvers.stream import Stream

SAMPLE_HALO = 4
_SAMPLE_POINTS = 200_000
_SAMPLE_VALUES = 1_500_000
_TYPICAL_STATES = 20_000


@dataclass(frozen=True, eq=False)
class Study:
    """Checked paths.

    Attributes:
        stream: The data, as yet with all time in one bin.
        rows: `(rows, frames, state)` sampled windows in standard units; NaN where missing.
        row_starts: Each row's first frame, from the record's start.
        dim: Number of coordinates that move.
        pooled: Whether a steady state was asked for, or has to be assumed.
    """

    stream: Stream
    found: Survey
    dt: float
    rows: np.ndarray
    row_starts: np.ndarray
    dim: int
    pooled: bool
    coordinates: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def origin(self) -> int:
        """The record's first frame."""
        return int(self.stream.layout.edges[0])

    @property
    def names(self) -> list[str]:
        """Names of the coordinates that move."""
        return [self.coordinates[column] for column in self.stream.chart.columns[: self.dim]]

    def typical(self, count: int = _TYPICAL_STATES) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` states spread over the data, and their frames."""
        row, frame = np.nonzero(~np.isnan(self.rows[:, :WINDOW].sum(axis=2)))
        chosen = np.random.default_rng(0).choice(len(row), min(count, len(row)), replace=False)
        return self.rows[row[chosen], frame[chosen]], self.row_starts[row[chosen]] + frame[chosen]

    def sample(self) -> Sample:
        """What a model needs to know of the data."""
        chart = state_chart(self.stream, self.dt)
        return Sample(self.typical()[0], chart.frequencies, chart.centre, chart.scale)


def state_chart(stream: Stream, dt: float) -> Chart:
    """The chart of whole states, which from positions only have velocities added."""
    chart = stream.chart
    return with_velocities(chart, stream.source.dim, dt) if stream.positions_only else chart


def with_velocities(chart: Chart, dim: int, dt: float) -> Chart:
    """Velocities are measured in the positions' units per frame."""
    none = np.zeros(len(chart.columns))
    return Chart(
        np.r_[chart.columns, chart.columns + dim],
        np.r_[chart.centre, none],
        np.r_[chart.scale, chart.scale / dt],
        np.r_[chart.period, none],
    )


def prepare(x: Any, dt: Any, velocity: Any, options: Options, *, inertial: bool) -> Study:
    """Check the paths, and gather what later choices need."""
    source = as_source(x, velocity)
    about = source.about
    step = time_step(dt, about.dt if about else None)
    period = _periods(options.period, source.dim)
    found = survey(source)
    if found.steps < 8 * source.dim:
        raise InputError(
            f"There are too few frames: {found.steps} steps between consecutive frames in "
            f"{source.dim} dimensions. x is read as (paths, frames, dim) or (frames, dim)."
        )
    names = (about.coordinates if about else ()) or coordinate_names(source.dim)
    moving = np.flatnonzero((found.highest > found.lowest)[: source.dim])
    if not len(moving):
        raise InputError("Every coordinate is constant, so there is no motion to learn from.")
    warnings = [*(about.warnings if about else ())]
    warnings += [
        f"Coordinate {name} is constant and was left out; every field is zero along it."
        for column, name in enumerate(names)
        if column not in moving
    ]
    if source.frames and source.paths == 1 and source.dim > max(source.frames / 20, 3):
        warnings.append(
            f"x was read as one path of {source.frames} frames in {source.dim} dimensions; if it "
            "holds paths in one dimension, pass x[..., None]."
        )
    pooled, reason = steady_by_design(
        found.counts,
        found.firsts,
        found.lasts,
        options.stationary,
        about.clock if about else "absolute",
    )
    layout = lay_out(found, in_time=False, most_bins=1, seed=options.seed)
    raw, starts = _sampled_rows(source, layout, int(found.counts.sum()))
    chart = _chart(raw, moving, period[moving], found)
    warnings += _wrapping(raw, chart, names)
    measured = inertial and source.has_velocities
    chart = with_velocities(chart, source.dim, step) if measured else chart
    stream = Stream(source, chart, layout, int(found.counts.sum()), inertial and not measured)
    rows = stream.standardise(raw)
    if stream.positions_only:
        rows[..., : len(moving)] += rows[..., len(moving) :] / 2
    if np.isnan(np.diff(rows, axis=1).sum(axis=2)).all():
        raise InputError("There are too few frames: velocities need three consecutive positions.")
    notes = (*(about.notes if about else ()), *([reason] if reason else []))
    starts = starts - layout.edges[0]
    return Study(stream, found, step, rows, starts, len(moving), pooled, names, notes, (*warnings,))


def timed(study: Study, options: Options, most_bins: int) -> Stream:
    """The study's stream, with time resolved unless it is pooled."""
    layout = lay_out(study.found, in_time=not study.pooled, most_bins=most_bins, seed=options.seed)
    return replace(study.stream, layout=layout)


def _periods(period: Any, dim: int) -> np.ndarray:
    if period is None:
        return np.zeros(dim)
    listed = [0 if p is None else p for p in period] if np.ndim(period) else period
    values = real_array(listed, "period").astype(float)
    values = np.where(values == np.inf, 0, values)
    if values.shape not in ((), (dim,)) or not (values >= 0).all() or not values.any():
        raise InputError(
            f"period must be one positive number, or {dim} of them with None where there is none."
        )
    return np.broadcast_to(values, dim)


def _sampled_rows(source: Source, layout: Any, points: int) -> tuple[np.ndarray, np.ndarray]:
    wanted = min(_SAMPLE_POINTS, max(_SAMPLE_VALUES // source.dim, 40 * source.dim))
    thinning = Thinning(min(1.0, wanted / points), 1)
    parts = [
        (batch.values[batch.tracks >= 0], batch.starts[batch.tracks >= 0])
        for batch in tiles(source, layout, halo=SAMPLE_HALO, rows=32, count=64, thinning=thinning)
    ]
    rows, starts = map(np.concatenate, zip(*parts, strict=True))
    missing = np.isnan(rows @ np.ones(rows.shape[2], rows.dtype))
    rows[missing] = np.nan
    return rows, starts


def _chart(rows: np.ndarray, moving: np.ndarray, period: np.ndarray, found: Survey) -> Chart:
    points = rows[:: max(len(rows) // 2000, 1), :WINDOW, moving].reshape(-1, len(moving))
    points = points[~np.isnan(points[:, 0])].astype(float)
    if not len(points):
        points = np.stack([found.lowest[moving], found.highest[moving]])
    spread = points.std(axis=0)
    scale = np.where(spread > 0, spread, (found.highest - found.lowest)[moving])
    # A centre that the data's own type holds exactly is subtracted without rounding.
    centre = np.where(period > 0, 0, points.mean(axis=0)).astype(rows.dtype).astype(float)
    return Chart(moving, centre, np.where(period > 0, period / (2 * np.pi), scale), period)


def _wrapping(rows: np.ndarray, chart: Chart, names: tuple[str, ...]) -> list[str]:
    present = ~np.isnan(rows[..., 0])
    follows = np.c_[np.zeros(len(rows), bool), present[:, :-1]][present]
    plain = chart.columns[chart.period == 0]
    warnings = [*wrapping_warnings(rows[present][:, plain], follows, [names[i] for i in plain])]
    for column, period in zip(chart.columns, chart.period, strict=True):
        turns = np.diff(rows[..., column], axis=1) / period if period else np.zeros(1)
        if np.mean(np.abs(turns - np.round(turns)) > 0.4) > 1e-3:
            warnings.append(
                f"Steps of {names[column]} reach half its period, so their direction is in doubt; "
                "check the period and its unit, or sample faster."
            )
    return warnings
