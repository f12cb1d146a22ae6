"""The totals of a fit to continuous paths, along those or others."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError, warn
from jaxthermo._progress import progress
from jaxthermo.cleaning import centres
from jaxthermo.cleaning.interference import Interference
from jaxthermo.cleaning.mending import Rules, mend_alike
from jaxthermo.data.chart import Chart
from jaxthermo.data.controls import Control, with_control
from jaxthermo.data.layout import ByTrack, Layout
from jaxthermo.data.limits import require_dense
from jaxthermo.data.sources import Source
from jaxthermo.data.sparse import Points, is_sparse, nearest, spacing_of
from jaxthermo.data.specimen import Specimen
from jaxthermo.data.stretches import joined, places, standardised
from jaxthermo.data.survey import survey
from jaxthermo.diagnosis.smoothing import Fitted, mirrored_draws, recorded_chart
from jaxthermo.dynamics.base import Langevin
from jaxthermo.dynamics.integrals import StepTotal, running_totals
from jaxthermo.estimators.drag import friction
from jaxthermo.ledger import frozen
from jaxthermo.ledger.motion import Motion, Replicas, States
from jaxthermo.records.continuous import periods
from jaxthermo.reduction.paths import held
from jaxthermo.results import traced
from jaxthermo.results.fields import FieldsFit
from jaxthermo.results.tables import Ledger, Running
from jaxthermo.solvers.fields import Fields, LearnedField
from jaxthermo.solvers.stream import Stream
from jaxthermo.statespace.memory.process import HiddenProcess
from jaxthermo.statespace.observations import Observations

# The error of a free energy, in k_BT, that is worth a warning.
_VAGUE = 0.15


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RunningFit(FieldsFit):
    """Fits that an earlier release saved have None for the attributes with a default."""

    _by_frame: bool
    _preview: Float[np.ndarray, "points state_and_frame"]
    _interference: Interference | None = None
    _replicas: Replicas | None = None
    _starts: States | None = None
    _specimen: Specimen | None = None

    @property
    def _motion(self) -> Motion:
        typical = self._preview[:, :-1], self._preview[:, -1], self._chart.frequencies
        sizes = len(self._moving), len(self._controls)
        return Motion(self._learned, self._replicas, *typical, *sizes, self.stationary)

    def _ledger(self, source: Source, dynamics: Langevin, control: Control | None = None) -> Ledger:
        """With the work, if it is defined and can be other than 0."""
        totals: list[Running] = []
        names = "entropy", "heat", "system"
        with suppress(InputError):
            totals = [] if self.stationary else self._running(source, dynamics, (*names, "work"))
        totals = totals or self._running(source, dynamics, names, control)
        seen, about = np.zeros(totals[0].shape, bool), source.about
        frames = totals[0].shape[-1]
        for block in source.blocks():
            run, frame = places(block)
            seen[block.tracks[run], frame] |= ~np.isnan(block.values[: len(run)].sum(axis=1))
        stride = self.settings.get("stride", 1) if seen[:, 1:][seen[:, :-1]].mean() < 0.5 else 1
        step = about.dt if about and about.dt else cast(float, self.dt) / stride
        ids = np.array(about.ids) if about else np.arange(len(seen))
        entropy, heat, system, *work = totals
        return Ledger(
            step * np.arange(frames), ids, seen, entropy, heat, next(iter(work), None), system
        )

    def _frozen(self) -> LearnedField:
        field, error = frozen.surprisal(self._motion)
        if error > _VAGUE and not self.stationary:
            warn(
                f"All paths' dissipated works may be off by {error:.1g} k_BT together, since the "
                "free energy of a weak trap is poorly known. Record for longer before and after "
                "the protocol, or more repeats.",
                stacklevel=5,
            )
        return field

    def _traced(self, x: Any, beside: Any, dynamics: Langevin, name: str) -> Any:
        """One of the totals of `_running`."""
        if name == "system":
            entropy, heat = (self._traced(x, beside, dynamics, n) for n in ("entropy", "heat"))
            return entropy - heat
        fields = self._learned
        if name == "work":
            with jax.core.eval_context():
                fields = replace(fields, named={**fields.named, "frozen": self._frozen()})
        return traced.running(self, dynamics, fields, _steps(dynamics)[name], x, beside)

    @jax.core.eval_context()
    @progress("Following the paths")
    def _running(
        self,
        source: Source,
        dynamics: Langevin,
        names: Sequence[str],
        control: Control | None = None,
    ) -> list[Running]:
        """The totals of "entropy", "heat", "system" or "work"."""
        dim = len(self.coordinates)
        if source.dim != dim:
            raise InputError(
                f"These paths have {source.dim} coordinates, but the fit has {dim}; "
                "x is read as (paths, frames, dim) or (frames, dim)."
            )
        if self._reduction:
            modes = held(self._reduction.projected(source))
            return self._in_modes._running(modes, dynamics, names, control)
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
            timed = spacing_of(own.data).uneven and not (self.settings.get("mended") or self.memory)
            rows = rows if timed else 1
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
        nodes = nearest(np.arange(frames), stride / rows) * (count // rows)
        process = (
            self.memory._process
            if self.memory and "entropy" in names and not dynamics.inertial
            else None
        )
        if process:
            ratios = self._log_ratios(
                process, sources[0], layout, known, int(nodes[-1]) // count + 1
            )
        if self._smoother:
            models = self._fitted.models if self._fitted and known.max() >= 0 else None
            fitted = models and Fitted(known, layout, models, self.settings["seed"])
            sources = mirrored_draws(self._smoother, sources[0], chart, dt, rows, fitted)
        needed = {
            *names,
            *("entropy", "heat") * bool("system" in names or (process and process.force)),
        }
        parts = {name: step for name, step in _steps(dynamics).items() if name in needed}
        size = tracks, int(nodes[-1]) + count, next(on_frames.blocks()).values.dtype
        streams = (Stream(own, chart, layout, points * count, dynamics.states) for own in sources)
        wanted = slice(None, None, count) if stride == 1 else nodes
        draws = [
            running_totals(own, fields, (*parts.values(),), *size)[..., wanted] for own in streams
        ]
        totals = dict(
            zip(parts, (draws[0] + draws[1]) / 2 if self._smoother else draws[0], strict=True)
        )
        if {"entropy", "heat"} <= totals.keys():
            totals["system"] = totals["entropy"] - totals["heat"]
        if process:
            totals["entropy"][:] = ratios[:, nodes // count] + (
                totals["system"] if process.force else 0
            )
        if (moved := self._interference) and (moved.drives or moved.dragged):
            ends = nodes // (count // rows)
            work = self._drag_work(source, moved.per_row(rows), seen, tracks, int(ends[-1]) + 1)
            for name in totals.keys() & {"entropy", "heat"}:
                totals[name] += rows * work[:, ends]
        return [totals[name] for name in names]

    def _log_ratios(
        self, process: HiddenProcess, source: Source, layout: Layout, known: ByTrack, frames: int
    ) -> Running:
        block = standardised(joined(source.blocks()), self._chart)
        (run, frame), substeps = places(block), self._smoother.substeps if self._smoother else 1
        folds = layout.folds(block.tracks[run], frame * substeps)
        observations = Observations(block, folds, self._chart.frequencies > 0, False, 0)
        steps = np.zeros((len(known), frames))
        steps[block.tracks[run], frame.clip(max=frames - 1)] = process.log_ratios(observations)
        return steps.cumsum(axis=1)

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


def _steps(dynamics: Langevin) -> dict[str, StepTotal]:
    entropy = dynamics.entropy
    return {"entropy": entropy.step, "heat": entropy.heat, "work": frozen.step_work}
