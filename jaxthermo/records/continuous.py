"""Look at continuous paths once: check them, choose units, and keep a sample in memory."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jaxthermo._errors import InputError
from jaxthermo.cleaning.borders import passes_through
from jaxthermo.cleaning.interference import Removed
from jaxthermo.cleaning.mending import Flaws, mend
from jaxthermo.currents.states import FrameStates
from jaxthermo.data._inputs import real_array
from jaxthermo.data.chart import Chart, Rows
from jaxthermo.data.excerpt import Excerpt, excerpt_of
from jaxthermo.data.layout import WINDOW, has_ensemble, lay_out
from jaxthermo.data.marks import Marks
from jaxthermo.data.sharing import among_hosts
from jaxthermo.data.sources import Source
from jaxthermo.data.sparse import ROWS, Points, Spacing, is_sparse, spacing_of
from jaxthermo.data.survey import Survey
from jaxthermo.dynamics.base import Langevin
from jaxthermo.models.embedding import Sample
from jaxthermo.options import Options, Period, time_step
from jaxthermo.records.base import Paths, steady_by_design
from jaxthermo.records.residuals import Residuals, Windows, residuals
from jaxthermo.solvers.stream import Stream

# Half a gigabyte of values, in float64.
MOST_IN_MEMORY = 2**26
_TYPICAL_STATES = 20_000
SMOOTHING, LATE_CHANNEL = "smoothing", "late channel"


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousPaths(Paths):
    """Paths that can be streamed, and a sample of them.

    Attributes:
        stream: The data, as yet with all time in one bin.
        recorded: The sampled windows in the user's units; `windows` has their states.
        flaws: What was wrong with the frames, and what of it was mended.
        passing: Whether tracks cross a field of view, though they seem to share a clock.
        sample: What a model needs to know of the states.
        dim: Number of coordinates that move.
        timed: If times are uneven, the same points on a grid of several rows to the frame.
        removed: The instrument's lines and drift, which these paths no longer hold.
        exact: Whether the frames are known to be free of measurement error.
        as_read: The paths with their centres, lines and drift, if those were removed.
        centres: Of each track, in the user's units, if it has its own.
        covariates: How many columns of controls, or of features, open each state.
        disagreement: The mean of δΦᵀD⁻¹δΦ per frame, if each track's drift has a δΦ of its own.
        uncontrolled: The same paths without their controls, if they have any.
        marks: By which their tracks are known again, as they were given and as they were mended.
    """

    stream: Stream
    survey: Survey
    recorded: Rows
    windows: Windows
    sample: Sample
    residuals: Residuals
    flaws: Flaws
    passing: bool
    dim: int
    coordinates: tuple[str, ...]
    length_unit: str
    marks: Marks
    timed: Source | None = None
    removed: Removed | None = None
    exact: bool = False
    as_read: Source | None = None
    centres: Float[np.ndarray, "tracks coordinates"] | None = None
    covariates: int = 0
    disagreement: float = 0.0
    uncontrolled: "ContinuousPaths | None" = None

    @property
    def inertial(self) -> bool:
        return len(self.stream.chart.columns) > self.covariates + self.dim

    @property
    def is_spoilt(self) -> bool:
        """By something that no model of an instrument undoes, and that a warning names."""
        periods, plateaus, resampled = self.flaws[:3]
        filtered = plateaus or resampled or LATE_CHANNEL in self.misfits
        return bool(any(periods) or filtered or len(self.residuals.noiseless))

    @property
    def is_unlike(self) -> bool:
        """Whether its tracks differ by a fifth of the drift's mean square."""
        return self.disagreement > 0 and self.disagreement > 0.2 * self.residuals.pushes

    @property
    def is_testable(self) -> bool:
        """Whether its residuals can say anything more."""
        return not (self.is_spoilt or SMOOTHING in self.misfits)

    @property
    def seen_chart(self) -> Chart:
        """Of the columns that were recorded."""
        return self.stream.chart.positions() if self.stream.states.lookahead else self.stream.chart

    @property
    def moving(self) -> Int[np.ndarray, " dim"]:
        return self.stream.chart.columns[self.covariates :][: self.dim]

    @property
    def names(self) -> list[str]:
        return [self.coordinates[column] for column in self.moving]

    @property
    def scale(self) -> Float[np.ndarray, " dim"]:
        """The standard unit of each coordinate that noise drives."""
        return self.stream.chart.scale[-self.dim :]

    @property
    def diffusion_unit(self) -> Float[np.ndarray, "dim dim"]:
        return np.outer(self.scale, self.scale) / self.unit


def prepare(
    source: Source, dynamics: Langevin, options: Options, sites: int = 1
) -> ContinuousPaths:
    """Check the paths, and gather what later choices need."""
    states, inertial = dynamics.states if dynamics.is_closed else FrameStates(), dynamics.inertial
    about, source = source.about, among_hosts(source)
    dt = time_step(options.dt, about.dt if about else None)
    period = periods(options.period, source.dim)
    excerpt = excerpt_of(source, period, options.seed)
    spacing, timed, counts = Spacing(), None, excerpt.survey.counts
    if is_sparse(excerpt.survey.steps, int(counts.sum() - np.count_nonzero(counts))):
        own = Points.of(source)
        spacing = spacing_of(own.data)
        source, dt = own.every(spacing.stride), dt * spacing.stride
        timed = own.every(spacing.stride / ROWS) if spacing.uneven else None
        excerpt = excerpt_of(source, period, options.seed)
    given = excerpt.survey.marks
    source, excerpt, flaws = mend(source, excerpt, inertial, options.mend is not False)
    found, recorded = excerpt.survey, excerpt.rows
    if found.steps < 8 * source.dim:
        raise InputError(
            f"There are too few frames: {found.steps} steps between consecutive frames in "
            f"{source.dim} dimensions. x is read as (paths, frames, dim) or (frames, dim)."
        )
    moving = np.flatnonzero((found.highest > found.lowest)[: source.dim])
    if not len(moving):
        raise InputError("Every coordinate is constant, so there is no motion to learn from.")
    seen, points = found.counts > 0, int(found.counts.sum())
    origin = int(found.firsts[seen].min())
    firsts, lasts = found.firsts[seen] - origin, found.lasts[seen] - origin
    clock = about.clock if about else "absolute"
    steady, reasons = steady_by_design(found.counts, firsts, lasts, options.stationary, clock)
    passing = not steady and passes_through(excerpt)
    steady |= passing and options.stationary is None
    whole = found.by_path(sites)
    layout = lay_out(whole, in_time=not steady, most_bins=1, seed=options.seed).pooled()
    layout = replace(layout, edges=np.array([origin, origin + lasts.max() + 1]), sites=sites)
    chart = _chart(excerpt, moving, dt if inertial else None)
    windows = Windows(states.of_rows(chart, recorded), excerpt.starts - origin, excerpt.tracks)
    if not ((present := windows.present)[:, 1:] & present[:, :-1]).any():
        raise InputError("There are too few frames: velocities need three consecutive positions.")
    typical = windows.typical(_TYPICAL_STATES)[0]
    sample = Sample(typical, chart.frequencies, chart.centre, chart.scale)
    return ContinuousPaths(
        unit=dt,
        origin=origin,
        sampled=True,
        firsts=firsts,
        lasts=lasts,
        watched=found.steps,
        count=len(firsts),
        points=int(counts.sum()) if timed else points,
        ids=np.array(about.ids) if about else np.flatnonzero(seen),
        adjoin=not has_ensemble(whole.counts),
        steady=steady,
        time_unit=about.time_unit if about else "",
        notes=(*(about.notes if about else ()), *spacing.notes, *reasons),
        warnings=about.warnings if about else (),
        stream=Stream(source, chart, layout, points, states),
        survey=found,
        recorded=recorded,
        windows=windows,
        sample=sample,
        residuals=residuals(windows, sample, len(moving), steady),
        flaws=flaws,
        spacing=spacing,
        timed=None if flaws.rules.plain() else timed,
        passing=passing,
        dim=len(moving),
        coordinates=source.coordinates,
        length_unit=about.length_unit if about else "",
        marks=Marks.joined([given] if given is found.marks else [given, found.marks]),
    )


def reread(paths: ContinuousPaths, stream: Stream) -> ContinuousPaths:
    """The same frames with other columns."""
    return _regressed(_resampled(paths, stream, _excerpt(stream)))


def corrected(paths: ContinuousPaths, source: Source, timed: Source | None) -> ContinuousPaths:
    """The same frames less something that was added to them, in the units that now suit them."""
    if paths.points * source.dim < MOST_IN_MEMORY:
        source = replace(source, blocks=list(source.blocks()).__iter__)
    excerpt = _excerpt(stream := replace(paths.stream, source=source))
    chart = _chart(excerpt, paths.moving, paths.unit if paths.inertial else None)
    if (lattice := paths.sample.lattice) is not None:
        sample = paths.sample._replace(lattice=lattice * chart.scale / stream.chart.scale)
        paths = replace(paths, sample=sample)
    paths = replace(paths, timed=timed, as_read=paths.as_read or paths.stream.source)
    return _regressed(_resampled(paths, replace(stream, chart=chart), excerpt))


def on_lattice(
    paths: ContinuousPaths, lattice: Float[np.ndarray, "waves state"] | None
) -> ContinuousPaths:
    if lattice is paths.sample.lattice:
        return paths
    return _regressed(replace(paths, sample=paths.sample._replace(lattice=lattice)))


def refined(paths: ContinuousPaths, source: Source, count: int) -> ContinuousPaths:
    """Exact states at `count` substeps to each frame of the paths, in the same folds."""
    chart, layout, unit = paths.stream.chart, paths.stream.layout, paths.unit / count
    if paths.inertial:
        chart = chart.positions().with_velocities(source.dim, unit)
    layout = replace(layout, cuts=layout.cuts * count, places=layout.places * count)
    fine = replace(paths, unit=unit, substeps=count, timed=None, exact=True)
    stream = Stream(source, chart, layout, 0, FrameStates())
    return _resampled(fine, stream, _excerpt(stream))


def _regressed(paths: ContinuousPaths) -> ContinuousPaths:
    return replace(paths, residuals=residuals(paths.windows, paths.sample, paths.dim, paths.steady))


def _excerpt(stream: Stream) -> Excerpt:
    chart, period = stream.chart, np.zeros(stream.source.dim)
    period[chart.columns[chart.period > 0]] = chart.period[chart.period > 0]
    return excerpt_of(stream.source, period)


def _resampled(paths: ContinuousPaths, stream: Stream, excerpt: Excerpt) -> ContinuousPaths:
    chart = stream.chart
    points, states = int(excerpt.survey.counts.sum()), stream.states.of_rows(chart, excerpt.rows)
    seen = excerpt.survey.counts > 0
    firsts, lasts = excerpt.survey.firsts[seen], excerpt.survey.lasts[seen]
    origin = int(firsts.min())
    layout = replace(stream.layout, edges=np.array([origin, lasts.max() + 1]))
    windows = Windows(states, excerpt.starts - origin, excerpt.tracks)
    return replace(
        paths,
        origin=origin,
        firsts=firsts - origin,
        lasts=lasts - origin,
        watched=excerpt.survey.steps,
        points=points,
        stream=replace(stream, layout=layout, points=points),
        survey=excerpt.survey,
        recorded=excerpt.rows,
        windows=windows,
        sample=Sample(
            windows.typical(_TYPICAL_STATES)[0],
            chart.frequencies,
            chart.centre,
            chart.scale,
            paths.sample.lattice,
        ),
    )


def periods(period: Period, dim: int) -> Float[np.ndarray, " dim"]:
    """Each coordinate's period; 0 where there is none."""
    if period is None:
        return np.zeros(dim)
    listed = [0 if p is None else p for p in np.ravel(period)] if np.ndim(period) else period
    values = real_array(listed, "period").astype(float)
    values = np.where(values == np.inf, 0, values)
    if values.shape not in ((), (dim,)) or not (values >= 0).all() or not values.any():
        raise InputError(
            f"period must be one positive number, or {dim} of them with None where there is none."
        )
    return np.broadcast_to(values, dim)


def _chart(excerpt: Excerpt, moving: Int[np.ndarray, " dim"], dt: float | None) -> Chart:
    """With velocities too, if `dt` is given."""
    rows, period, found = excerpt.rows, excerpt.period[moving], excerpt.survey
    points = rows[:: max(len(rows) // 2000, 1), :WINDOW, moving].reshape(-1, len(moving))
    points = points[~np.isnan(points[:, 0])].astype(float)
    if not len(points):
        points = np.stack([found.lowest[moving], found.highest[moving]])
    spread = points.std(axis=0)
    scale = np.where(spread > 0, spread, (found.highest - found.lowest)[moving])
    # A centre that the data's own type holds exactly is subtracted without rounding.
    centre = np.where(period > 0, 0, points.mean(axis=0)).astype(rows.dtype).astype(float)
    chart = Chart(moving, centre, np.where(period > 0, period / (2 * np.pi), scale), period)
    return chart.with_velocities(len(excerpt.period), dt) if dt else chart
