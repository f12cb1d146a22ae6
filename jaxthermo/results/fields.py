"""The fields of a fit to continuous paths, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxthermo._errors import InputError, warn
from jaxthermo._shapes import ArrayLike
from jaxthermo._tracing import is_traced, namespace
from jaxthermo.data._inputs import real_array
from jaxthermo.data.chart import Chart
from jaxthermo.reduction.modes import Reduction
from jaxthermo.results.base import Fit
from jaxthermo.solvers.fields import Fields, evaluate
from jaxthermo.statespace.posterior import Smoother

Where = Float[ArrayLike, "*batch _dim"]
When = Float[ArrayLike, "*#batch"] | None
States = Float[Array | np.ndarray, "*batch _state"]
Scalars = Float[Array, "*batch"]
Vectors = Float[Array, "*batch dim"]
Matrices = Float[Array, "*batch dim dim"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldsFit(Fit):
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
    _bounds: Float[np.ndarray, "2 dim"]
    _smoother: Smoother | None = None
    _anchors: Float[np.ndarray, "anchors dim"] | None = None
    _reduction: Reduction | None = None

    @property
    def _variables(self) -> tuple[str, ...]:
        """What was fitted: the coordinates, or their modes."""
        return self._reduction.names if self._reduction else self.coordinates

    @property
    def _in_modes(self) -> Self:
        """The same fit, with what was fitted for its coordinates."""
        if not (modes := self._reduction):
            return self
        return replace(
            self,
            coordinates=modes.names,
            mean_diffusion=modes.filters @ self.mean_diffusion @ modes.filters.T,
            noise=np.linalg.norm(modes.filters * modes.noise, axis=1),
            _reduction=None,
        )

    @property
    def _could_circulate(self) -> bool:
        return self._may_change or bool(
            len(self._moving) > 1 or self._chart.period.any() or self._controls
        )

    @property
    def _step(self) -> float:
        """The fields' unit of time."""
        assert self.dt is not None
        return self.dt / (self._smoother.substeps if self._smoother else 1)

    @property
    def _controls(self) -> tuple[str, ...]:
        return self.settings.get("controls", ())

    @property
    def _moving(self) -> Int[np.ndarray, " moving"]:
        return self._chart.columns[self._chart.columns < len(self._variables)]

    @property
    def _lift(self) -> Float[np.ndarray, "moving dim"]:
        """From standard units of the noisy coordinates to all of the user's."""
        rows = self._reduction.patterns if self._reduction else np.eye(len(self.coordinates))
        return rows[self._moving] * self._chart.scale[-len(self._moving) :, None]

    @property
    def _lift_gradient(self) -> Float[np.ndarray, "moving dim"]:
        """The same for a force, or anything else that is per unit length."""
        rows = self._reduction.filters if self._reduction else np.eye(len(self.coordinates))
        return rows[self._moving] / self._chart.scale[-len(self._moving) :, None]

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
        points = jnp.asarray(x) if is_traced(x) else real_array(x, name).astype(float)
        dim = len(self.coordinates) + len(self._controls)
        if dim == 1 and points.shape[-1:] != (1,):
            return points[..., None]
        if points.shape[-1:] != (dim,):
            more = ", with the controls after the coordinates" * bool(self._controls)
            raise InputError(
                f"{name} has shape {points.shape}; its last axis must be {dim} long{more}."
            )
        return points

    def _values(self, field: Callable, state: States, t: When, timeless: bool = False) -> Vectors:
        """A field's outputs in standard units."""
        z, frames, shape = self._placed(state, t, timeless)
        values = evaluate(field, z, frames)
        return values.reshape(*shape, values.shape[-1])

    def _placed(
        self, state: States, t: When, timeless: bool = False
    ) -> tuple[Float[Array, "points state"], Float[Array, "*points"], tuple[int, ...]]:
        """Rows of states and their times in standard units, and the shape that they had."""
        chart, timeless = self._chart, timeless or self.stationary
        if t is None and not timeless:
            self._check_times(None, None)
        t = 0.0 if t is None else jnp.asarray(t) if is_traced(t) else real_array(t, "t")
        if self._reduction:
            state = self._reduction.amplitudes(state, self._learned.damping is not None)
        state = self._about_a_centre(state)
        if isinstance(state, np.ndarray):
            self._check_range(state.reshape(-1, state.shape[-1])[:, : len(self._variables)], 0)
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
        return z, jnp.broadcast_to(frames, shape).ravel() if frames.ndim else frames, shape

    def _about_a_centre(self, state: States) -> States:
        """Less the nearest of the tracks' own centres, if they have any."""
        if self._anchors is None:
            return state
        anchors, (low, high) = self._anchors, self._bounds
        gain = anchors.any(axis=0) / np.where(high > low, high - low, 1)
        scaled = (anchors - anchors[0]) * gain
        x = (state.reshape(-1, state.shape[-1])[:, : len(gain)] - anchors[:1]) * gain[None]
        nearest = jax.lax.map(
            lambda own: jnp.sum((scaled - own[None]) ** 2, axis=1).argmin(),
            jnp.asarray(x),
            batch_size=256,
        )
        xp = namespace(state, nearest)
        anchors = np.pad(anchors, ((0, 0), (0, state.shape[-1] - len(gain))))
        return state - xp.asarray(anchors)[xp.asarray(nearest)].reshape(state.shape)

    def _check_range(self, points: Float[np.ndarray, "points dim"], allowed: float) -> None:
        low, high = self._bounds
        plain = np.intersect1d(self._moving, self._chart.columns[self._chart.period == 0])
        outside = np.abs(points - (low + high) / 2) > 0.6 * (high - low)
        share = outside[:, plain].any(axis=1).mean() if len(points) else 0.0
        if share > allowed:
            warn(
                f"{share:.1%} of these points lie outside the range of the fitted data, where the "
                "fields are an extrapolation; fit data that cover them.",
                stacklevel=4,
            )
