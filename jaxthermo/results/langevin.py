"""What overdamped and underdamped fits share: fields and path entropy in the user's units."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxthermo._errors import InputError, ReliabilityWarning
from jaxthermo._shapes import ArrayLike
from jaxthermo.data._inputs import real_array
from jaxthermo.data.chart import Chart
from jaxthermo.data.layout import Layout
from jaxthermo.data.limits import require_dense
from jaxthermo.data.sources import Source
from jaxthermo.data.sparse import Points, is_sparse, nearest, spacing_of
from jaxthermo.data.survey import survey
from jaxthermo.dynamics.langevin.account import instrument_of
from jaxthermo.dynamics.langevin.entropy import running_totals
from jaxthermo.dynamics.langevin.exact import ExactLangevin, diffusions
from jaxthermo.dynamics.langevin.interference import Interference
from jaxthermo.dynamics.langevin.mending import Rules, mend_alike
from jaxthermo.dynamics.langevin.passes import stream_of
from jaxthermo.dynamics.langevin.paths import LangevinResult, periods
from jaxthermo.dynamics.langevin.restoration import mirrored_draws, recorded_chart
from jaxthermo.likelihood.hidden.restorer import Restorer
from jaxthermo.pipeline.check import Findings
from jaxthermo.results.base import Fit
from jaxthermo.solvers.fields import Fields, evaluate
from jaxthermo.solvers.stream import Stream

_PREVIEW_POINTS = 2000

Where = Float[ArrayLike, "*batch _dim"]
When = Float[ArrayLike, "*#batch"] | None
States = Float[Array | np.ndarray, "*batch _state"]
Scalars = Float[Array, "*batch"]
Vectors = Float[Array, "*batch dim"]
Matrices = Float[Array, "*batch dim dim"]
Running = Float[np.ndarray, "paths frames"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LangevinFit(Fit):
    """A fit to continuous paths.

    Attributes:
        coordinates: Their names.
        length_unit: Their unit, if known.
        mean_diffusion: D, or D_v, averaged over the data.
        noise: Standard deviation of each coordinate's measurement noise, net of blur; 0 if none
            was corrected for.
    """

    coordinates: tuple[str, ...]
    length_unit: str
    mean_diffusion: Float[np.ndarray, "dim dim"]
    noise: Float[np.ndarray, " dim"]
    _learned: Fields
    _chart: Chart
    _edges: Int[np.ndarray, " edges"]
    _by_frame: bool
    _bounds: Float[np.ndarray, "2 dim"]
    _preview: Float[np.ndarray, "points state_and_frame"]
    _restorer: Restorer | None = None
    _interference: Interference | None = None

    @classmethod
    def _of_paths(
        cls, result: LangevinResult, findings: Findings, settings: Mapping[str, object]
    ) -> Self:
        paths, first = result.paths, result.solution.selection
        dim, layout = len(paths.coordinates), stream_of(paths, first).layout
        diffusion, noise = np.zeros((dim, dim)), np.zeros(dim)
        mean = diffusions(paths, first, result.solution.order)[0]
        diffusion[np.ix_(paths.moving, paths.moving)] = mean * paths.diffusion_unit
        instrument, removed = instrument_of(result), result.record.removed
        noise += instrument.noise if instrument else 0
        flawed = instrument and bool(noise.any() or instrument.exposure or instrument.response)
        asked = paths.exact and first.plan.options.measurement_error
        period = np.asarray(first.plan.options.period, object).tolist()
        settings = {
            "measurement_error": bool(flawed or asked or first.plan.scheme.corrects_noise),
            "mend": first.plan.options.mend,
            "mended": paths.flaws.rules.plain(),
            **settings,
        }
        return cls._of(
            result,
            findings,
            {"period": tuple(period) if isinstance(period, list) else period, **settings},
            coordinates=paths.coordinates,
            length_unit=paths.length_unit,
            mean_diffusion=diffusion,
            noise=noise,
            instrument=instrument,
            _restorer=paths.restoration.restorer if paths.restoration else None,
            _interference=removed.interference if removed else None,
            _learned=result.solution.fields.whole(),
            _chart=paths.stream.chart,
            _edges=layout.edges,
            _by_frame=layout.by_frame,
            _bounds=np.stack([result.record.survey.lowest, result.record.survey.highest])[:, :dim],
            _preview=np.column_stack(paths.windows.typical(_PREVIEW_POINTS)),
        )

    @property
    def _step(self) -> float:
        """The fields' unit of time."""
        assert self.dt is not None
        return self.dt / (self._restorer.substeps if self._restorer else 1)

    @property
    def _moving(self) -> Int[np.ndarray, " moving"]:
        return self._chart.columns[self._chart.columns < len(self.coordinates)]

    @property
    def _lift(self) -> Float[np.ndarray, "moving dim"]:
        """From standard units of the noisy coordinates to all of the user's."""
        rows = np.eye(len(self.coordinates))[self._moving]
        return rows * self._chart.scale[-len(rows) :, None]

    def _vector(self, name: str, state: States, t: When) -> Vectors:
        values = self._values(self._learned.named[name], state, t)
        return jnp.matmul(values, self._lift / self._step, precision="highest")

    def _scalar(self, name: str, state: States, t: When) -> Scalars:
        named = self._learned.named
        values = self._values(named.get(name, named["velocity"]), state, t)[..., 0]
        return values / self._step if name in named else jnp.zeros_like(values)

    def _matrix(self, state: States, t: When) -> Matrices:
        lift = self._lift / np.sqrt(self._step)
        varies = self.model["diffusion"] not in ("constant", "given")
        values = self._values(self._learned.diffusion, state, t, timeless=not varies)
        square = values.reshape(*values.shape[:-1], len(lift), len(lift))
        return jnp.einsum("...ab,ai,bj->...ij", square, lift, lift, precision="highest")

    def _points(self, x: Where, name: str = "x") -> States:
        """`x` as `(..., dim)`; in float64 unless it is being traced."""
        points = x if isinstance(x, jax.core.Tracer) else real_array(x, name).astype(float)
        dim = len(self.coordinates)
        if dim == 1 and points.shape[-1:] != (1,):
            return points[..., None]
        if points.shape[-1:] != (dim,):
            raise InputError(f"{name} has shape {points.shape}; its last axis must be {dim} long.")
        return points

    def _values(self, field: Callable, state: States, t: When, timeless: bool = False) -> Vectors:
        """A field's outputs in standard units."""
        chart, timeless = self._chart, timeless or self.stationary
        if t is None and not timeless:
            self._check_times(None, None)
        t = 0.0 if t is None else t if isinstance(t, jax.core.Tracer) else real_array(t, "t")
        if isinstance(state, np.ndarray):
            self._check_range(state.reshape(-1, state.shape[-1])[:, : len(self.coordinates)], 0)
        if isinstance(t, np.ndarray) and not timeless:
            self._check_times(float(t.min()), float(t.max()))
        axes = (1,) * (state.ndim - 1) + (-1,)
        z = state[..., chart.columns] - chart.centre.reshape(axes)
        if isinstance(z, np.ndarray) and chart.period.any():
            z[..., chart.period > 0] %= chart.period[chart.period > 0]
        z = jnp.asarray(z / chart.scale.reshape(axes))
        frames = jnp.asarray(t / self._step - float(self._edges[0]), z.dtype)
        try:
            shape = np.broadcast_shapes(z.shape[:-1], frames.shape)
        except ValueError:
            raise InputError(f"t of shape {frames.shape} does not match x of {z.shape}.") from None
        z = jnp.broadcast_to(z, (*shape, z.shape[-1])).reshape(-1, z.shape[-1])
        frames = jnp.broadcast_to(frames, shape).ravel() if frames.ndim else frames
        values = evaluate(field, z, frames)
        return values.reshape(*shape, values.shape[-1])

    def _check_range(self, points: Float[np.ndarray, "points dim"], allowed: float) -> None:
        low, high = self._bounds
        plain = self._moving[self._chart.period[: len(self._moving)] == 0]
        outside = np.abs(points - (low + high) / 2) > 0.6 * (high - low)
        share = outside[:, plain].any(axis=1).mean() if len(points) else 0.0
        if share > allowed:
            warnings.warn(
                f"{share:.1%} of these points lie outside the range of the fitted data, where the "
                "fields are an extrapolation; fit data that cover them.",
                ReliabilityWarning,
                stacklevel=4,
            )

    def _running(self, source: Source, dynamics: ExactLangevin) -> Running:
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
        rows = self._restorer.substeps if self._restorer else 1
        require_dense(tracks, frames, int(points * stride))
        if sparse and stride != 1:
            own = Points.of(source)
            rows = rows if spacing_of(own.data).uneven and not self.settings.get("mended") else 1
            source = own.every(stride / rows)
        else:
            rows = 1
        if rules := self.settings.get("mended"):
            period = periods(self.settings["period"], dim)
            source = mend_alike(source, period, Rules.of(rules), dynamics.inertial)
        first = found.firsts[found.counts > 0].min()
        self._check_times(first * dt / stride, found.lasts.max() * dt / stride)
        opening = next(source.blocks()).values
        self._check_range(opening[:: len(opening) // 20_000 + 1, :dim].astype(float), 0.01)
        chart, count, sources = self._chart, 1, [source]
        if self._restorer:
            count, dynamics = self._restorer.substeps, dynamics.of_states()
        seen = recorded_chart(chart, source, dt)
        if self._interference and len(self._interference.knots) in (0, len(seen.columns)):
            sources = [self._interference.per_row(rows).removed(source, seen)]
        if self._restorer:
            sources = mirrored_draws(self._restorer, sources[0], chart, dt, rows)
        nothing = np.empty(0)
        layout = Layout(self._edges, self._by_frame, np.zeros(tracks, np.int8), nothing, nothing)
        nodes = nearest(np.arange(frames), stride / rows) * (count // rows)
        size, step = (tracks, int(nodes[-1]) + count, opening.dtype), dynamics.step_entropy
        streams = (Stream(own, chart, layout, points * count, dynamics.states) for own in sources)
        wanted = slice(None, None, count) if stride == 1 else nodes
        totals = [running_totals(own, self._learned, step, *size)[:, wanted] for own in streams]
        return (totals[0] + totals[1]) / 2 if self._restorer else totals[0]
