"""A fit to continuous paths: how it is made, and its totals along other paths."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError, ReliabilityWarning
from jaxthermo._progress import progress
from jaxthermo.checks.account import instrument_of
from jaxthermo.checks.base import Findings
from jaxthermo.cleaning import centres
from jaxthermo.cleaning.interference import Interference
from jaxthermo.cleaning.mending import Rules, mend_alike
from jaxthermo.data.chart import Chart
from jaxthermo.data.controls import Control, with_control
from jaxthermo.data.layout import ByTrack, Layout
from jaxthermo.data.limits import require_dense
from jaxthermo.data.sources import Source
from jaxthermo.data.sparse import Points, is_sparse, nearest, spacing_of
from jaxthermo.data.specimen import Specimen, specimen_of
from jaxthermo.data.stretches import places, standardised
from jaxthermo.data.survey import survey
from jaxthermo.diagnosis.smoothing import Fitted, mirrored_draws, recorded_chart
from jaxthermo.dynamics.base import Langevin
from jaxthermo.dynamics.integrals import running_totals
from jaxthermo.estimators.drag import friction
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.ledger import frozen
from jaxthermo.ledger.motion import Motion, Replicas, States
from jaxthermo.records.continuous import periods
from jaxthermo.regression.continuous import diffusions, orders
from jaxthermo.regression.orders import neighbour
from jaxthermo.regression.passes import stream_of
from jaxthermo.results.fields import FieldsFit
from jaxthermo.results.fitted import FittedTracks
from jaxthermo.results.tables import Ledger, Running
from jaxthermo.solvers.fields import Fields, LearnedField
from jaxthermo.solvers.stream import Stream

# How many numbers a fit keeps of its typical states.
_PREVIEW = 2**17
# The error of a free energy, in k_BT, that is worth a warning.
_VAGUE = 0.15


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RunningFit(FieldsFit):
    """Fits that an earlier release saved lack the last three attributes."""

    _by_frame: bool
    _preview: Float[np.ndarray, "points state_and_frame"]
    _interference: Interference | None = None
    _replicas: Replicas | None = None
    _starts: States | None = None
    _specimen: Specimen | None = None

    @classmethod
    def _of_paths(
        cls, result: LangevinResult, findings: Findings, settings: Mapping[str, object]
    ) -> Self:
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
        return cls._of(
            result,
            findings,
            {"period": tuple(period) if isinstance(period, list) else period, **settings},
            _columns(result, diffusion, noise),
            coordinates=paths.coordinates,
            length_unit=paths.length_unit,
            mean_diffusion=diffusion,
            noise=noise,
            instrument=instrument,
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

    @property
    def _motion(self) -> Motion:
        typical = self._preview[:, :-1], self._preview[:, -1], self._chart.frequencies
        sizes = len(self._moving), len(self._controls)
        return Motion(self._learned, self._replicas, *typical, *sizes, self.stationary)

    def _ledger(self, source: Source, dynamics: Langevin, control: Control | None = None) -> Ledger:
        """With the work, if it is defined and can be other than 0."""
        totals: list[Running] = []
        with suppress(InputError):
            totals = [] if self.stationary else self._running(source, dynamics, Ledger.NAMES)
        totals = totals or self._running(source, dynamics, Ledger.NAMES[:2], control)
        seen, about = np.zeros(totals[0].shape, bool), source.about
        frames = totals[0].shape[-1]
        for block in source.blocks():
            run, frame = places(block)
            seen[block.tracks[run], frame] |= ~np.isnan(block.values[: len(run)].sum(axis=1))
        stride = self.settings.get("stride", 1) if seen[:, 1:][seen[:, :-1]].mean() < 0.5 else 1
        step = about.dt if about and about.dt else cast(float, self.dt) / stride
        ids = np.array(about.ids) if about else np.arange(len(seen))
        return Ledger(step * np.arange(frames), ids, seen, *totals)

    def _frozen(self) -> LearnedField:
        field, error = frozen.surprisal(self._motion)
        if error > _VAGUE and not self.stationary:
            warnings.warn(
                f"All paths' dissipated works may be off by {error:.1g} k_BT together, since the "
                "free energy of a weak trap is poorly known. Record for longer before and after "
                "the protocol, or more repeats.",
                ReliabilityWarning,
                stacklevel=5,
            )
        return field

    @progress("Following the paths")
    def _running(
        self,
        source: Source,
        dynamics: Langevin,
        names: Sequence[str],
        control: Control | None = None,
    ) -> list[Running]:
        """The totals of "entropy", "heat" or "work"."""
        dim = len(self.coordinates)
        if source.dim != dim:
            raise InputError(
                f"These paths have {source.dim} coordinates, but the fit has {dim}; "
                "x is read as (paths, frames, dim) or (frames, dim)."
            )
        found, dt = survey(source), self.dt
        assert dt is not None
        frames = source.frames or int(found.lasts.max()) + 1
        tracks, points = source.paths or len(found.counts), int(found.counts.sum())
        sparse = is_sparse(found.steps, points - int(np.count_nonzero(found.counts)))
        stride = self._frames_in_one(source.about.dt if source.about else None, sparse)
        rows = self._smoother.substeps if self._smoother else 1
        require_dense(tracks, frames, int(points * stride))
        on_frames = source
        if sparse and stride != 1:
            own = Points.of(source)
            rows = rows if spacing_of(own.data).uneven and not self.settings.get("mended") else 1
            source, on_frames = own.every(stride / rows), own.every(stride)
        else:
            rows = 1
        fields, layout, known = self._for(on_frames, tracks)
        if "work" in names:
            fields = replace(fields, named={**fields.named, "frozen": self._frozen()})
        if rules := self.settings.get("mended"):
            period = periods(self.settings["period"], dim)
            source = mend_alike(source, period, Rules.of(rules), dynamics.inertial)
        source = self._centred(source, known)
        first = found.firsts[found.counts > 0].min()
        self._check_times(first * dt / stride, found.lasts.max() * dt / stride)
        source = source if control is None else with_control(source, control)
        chart, count, sources = self._chart, 1, [source]
        if self._smoother:
            count, dynamics = self._smoother.substeps, dynamics.with_velocities or dynamics
        seen = recorded_chart(chart, source, dt)
        if self._interference and len(self._interference.knots) in (0, len(seen.columns)):
            sources = [self._interference.per_row(rows).removed(source, seen)]
        opening = next(sources[0].blocks()).values
        self._check_range(opening[:: len(opening) // 20_000 + 1, :dim].astype(float), 0.01)
        if self._smoother:
            models = self._fitted.models if self._fitted and known.max() >= 0 else None
            fitted = models and Fitted(known, layout, models, self.settings["seed"])
            sources = mirrored_draws(self._smoother, sources[0], chart, dt, rows, fitted)
        nodes = nearest(np.arange(frames), stride / rows) * (count // rows)
        steps = dynamics.entropy.step, dynamics.entropy.heat, frozen.step_work
        parts = tuple(steps[Ledger.NAMES.index(name)] for name in names)
        size = tracks, int(nodes[-1]) + count, next(on_frames.blocks()).values.dtype
        streams = (Stream(own, chart, layout, points * count, dynamics.states) for own in sources)
        wanted = slice(None, None, count) if stride == 1 else nodes
        totals = [running_totals(own, fields, parts, *size)[..., wanted] for own in streams]
        both = (totals[0] + totals[1]) / 2 if self._smoother else totals[0]
        if (moved := self._interference) and (moved.drives or moved.dragged):
            work = self._drag_work(
                source, moved.per_row(rows), seen, tracks, int(nodes[-1]) // (count // rows) + 1
            )
            both[[name != "work" for name in names]] += rows * work[:, nodes // (count // rows)]
        return list(both)

    def _for(self, source: Source, count: int) -> tuple[Fields, Layout, ByTrack]:
        """The fields and folds for so many tracks, and which fitted track each one is, or −1."""
        known, nothing = np.full(count, -1), np.empty(0)
        if self._fitted:
            substeps = self._smoother.substeps if self._smoother else 1
            known, shifts = self._fitted.marks.find(source.blocks(), source.dim, count)
            layout = self._fitted.layout.of_others(known, shifts * substeps)
            if known.max() >= 0:
                return self._fitted.fields, layout, known
        return self._learned, Layout(self._edges, self._by_frame, known, nothing, nothing), known

    def _centred(self, source: Source, known: ByTrack) -> Source:
        """A track that was not fitted has its mean for a centre."""
        if not self._fitted or (own := self._fitted.centres) is None:
            return source
        means = centres.means_of(source, survey(source)).whole * own.any(axis=0)
        known = known[: len(means)]
        return centres.centred(source, np.where(known[:, None] < 0, means, own[known]))

    def _drag_work(
        self, source: Source, moved: Interference, chart: Chart, tracks: int, frames: int
    ) -> Running:
        substeps = self._smoother.substeps if self._smoother else 1
        matrix = friction(self._motion.replicas.diffusions, self._learned, substeps)[0]
        steps = np.zeros((tracks, frames))
        for block in source.blocks():
            run, frame = places(block)
            steps[block.tracks[run], frame.clip(max=frames - 1)] = moved.work(
                standardised(block, chart), matrix
            )
        return steps.cumsum(axis=1)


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
