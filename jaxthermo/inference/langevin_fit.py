"""What overdamped and underdamped fits share: fields and path entropy in the user's units."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxthermo._errors import InputError, ReliabilityWarning
from jaxthermo.data._inputs import real_array
from jaxthermo.data.chart import Chart
from jaxthermo.data.layout import Layout
from jaxthermo.data.limits import require_dense
from jaxthermo.data.sources import as_source
from jaxthermo.data.survey import survey
from jaxthermo.inference.dynamics import Laws, StepEntropy
from jaxthermo.inference.options import time_step
from jaxthermo.inference.paths import running_totals
from jaxthermo.inference.results import Fit
from jaxthermo.solvers.fields import evaluate
from jaxthermo.solvers.stream import Stream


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
    mean_diffusion: np.ndarray
    noise: np.ndarray
    _laws: Laws
    _chart: Chart
    _edges: np.ndarray
    _by_frame: bool
    _bounds: np.ndarray
    _preview: np.ndarray

    @property
    def _step(self) -> float:
        assert self.dt is not None
        return self.dt

    @property
    def _moving(self) -> np.ndarray:
        return self._chart.columns[self._chart.columns < len(self.coordinates)]

    @property
    def _lift(self) -> np.ndarray:
        """`(noisy, dim)` from standard units of the noisy coordinates to all of the user's."""
        rows = np.eye(len(self.coordinates))[self._moving]
        return rows * self._chart.scale[-len(rows) :, None]

    def _vector(self, field: Any, state: Any, t: Any) -> Array:
        return jnp.matmul(
            self._values(field, state, t), self._lift / self._step, precision="highest"
        )

    def _scalar(self, field: Any, state: Any, t: Any) -> Array:
        values = self._values(field or self._laws.velocity, state, t)[..., 0]
        return values / self._step if field else jnp.zeros_like(values)

    def _matrix(self, state: Any, t: Any) -> Array:
        lift = self._lift / np.sqrt(self._step)
        varies = self.model["diffusion"] not in ("constant", "given")
        values = self._values(self._laws.diffusion, state, t, timeless=not varies)
        square = values.reshape(*values.shape[:-1], len(lift), len(lift))
        return jnp.einsum("...ab,ai,bj->...ij", square, lift, lift, precision="highest")

    def _points(self, x: Any, name: str = "x") -> Any:
        """`x` as `(..., dim)`; in float64 unless it is being traced."""
        points = x if isinstance(x, jax.core.Tracer) else real_array(x, name).astype(float)
        dim = len(self.coordinates)
        if dim == 1 and points.shape[-1:] != (1,):
            return points[..., None]
        if points.shape[-1:] != (dim,):
            raise InputError(f"{name} has shape {points.shape}; its last axis must be {dim} long.")
        return points

    def _values(self, field: Any, state: Any, t: Any, timeless: bool = False) -> Array:
        """`(..., outputs)` in standard units."""
        chart, timeless = self._chart, timeless or self.stationary
        if t is None and not timeless:
            self._check_times(None, None)
        t = 0.0 if t is None else t if isinstance(t, jax.core.Tracer) else real_array(t, "t")
        if isinstance(state, np.ndarray):
            self._check_range(
                state[..., : len(self.coordinates)].reshape(-1, len(self.coordinates)), 0
            )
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

    def _check_range(self, points: np.ndarray, allowed: float) -> None:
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

    def _running(self, x: Any, velocity: Any, step: StepEntropy) -> np.ndarray:
        source, dim = as_source(x, velocity), len(self.coordinates)
        if source.dim != dim:
            raise InputError(
                f"These paths have {source.dim} coordinates, but the fit has {dim}; "
                "x is read as (paths, frames, dim) or (frames, dim)."
            )
        time_step(self.dt, source.about.dt if source.about else None)
        found = survey(source)
        frames = source.frames or int(found.lasts.max()) + 1
        tracks = source.paths or len(found.counts)
        require_dense(tracks, frames, int(found.counts.sum()))
        chart, inertial = self._chart, self._laws.damping is not None
        positions_only = inertial and not source.has_velocities
        if positions_only:
            chart = Chart(*(part[: len(self._moving)] for part in vars(chart).values()))
        first = found.firsts[found.counts > 0].min()
        self._check_times(first * self._step, found.lasts.max() * self._step)
        opening = next(source.blocks()).values
        self._check_range(opening[:: len(opening) // 20_000 + 1, :dim].astype(float), 0.01)
        nothing = np.empty(0)
        layout = Layout(self._edges, self._by_frame, np.zeros(tracks, np.int8), nothing, nothing)
        stream = Stream(source, chart, layout, int(found.counts.sum()), positions_only)
        return running_totals(stream, self._laws, step, tracks, frames, opening.dtype)
