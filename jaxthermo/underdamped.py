"""Learn dx = v dt, dv = a dt + √(2D_v) dW, and the entropy that it produces."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxthermo._errors import InputError
from jaxthermo.currents import underdamped as currents
from jaxthermo.currents.overdamped import score_current
from jaxthermo.data._inputs import square_matrix
from jaxthermo.inference.dynamics import Dynamics, Laws
from jaxthermo.inference.langevin import learn
from jaxthermo.inference.langevin_fit import LangevinFit
from jaxthermo.inference.options import Model, Options, TimeFunctions
from jaxthermo.inference.results import announced
from jaxthermo.inference.study import Study, prepare
from jaxthermo.models.embedding import mix

__all__ = ["UnderdampedFit", "fit"]

Maybe = ArrayLike | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UnderdampedFit(LangevinFit):
    """Fields take `(x, v, t)`, or `(state, t)` with x and v joined along the last axis.

    All are per unit mass; `jit` and `grad` work, and a stationary fit needs no time.
    """

    dynamics: ClassVar[str] = "underdamped"

    @property
    def damping(self) -> np.ndarray:
        """The matrix Γ = γ/m, as given or learned."""
        return (
            self._lift.T
            @ np.asarray(self._laws.damping)
            @ np.linalg.pinv(self._lift.T)
            / self._step
        )

    def acceleration(self, x: ArrayLike, v: Maybe = None, t: Maybe = None) -> Array:
        """The mean acceleration a, friction included."""
        return self._vector(self._laws.drift, *self._state(x, v, t))

    def drift(self, x: ArrayLike, v: Maybe = None, t: Maybe = None) -> Array:
        """The drift of the velocity, which is `acceleration`."""
        return self.acceleration(x, v, t)

    def velocity(self, x: ArrayLike, v: Maybe = None, t: Maybe = None) -> Array:
        """The irreversible probability velocity u_irr = −Γv − D_v ∇_v log f."""
        return self._vector(self._laws.velocity, *self._state(x, v, t))

    def velocity_score(self, x: ArrayLike, v: Maybe = None, t: Maybe = None) -> Array:
        """∇_v log f."""
        state, t = self._state(x, v, t)
        slope = self._values(Partial(_velocity_score, self._laws), state, t)
        return jnp.matmul(slope, np.linalg.pinv(self._lift.T), precision="highest")

    def transport_score(self, x: ArrayLike, v: Maybe = None, t: Maybe = None) -> Array:
        """v·∇ₓ log f, of shape `(...)`."""
        return self._scalar(self._laws.transport_score, *self._state(x, v, t))

    def temporal_score(self, x: ArrayLike, v: Maybe = None, t: Maybe = None) -> Array:
        """∂ₜ log f, of shape `(...)`."""
        return self._scalar(self._laws.temporal_score, *self._state(x, v, t))

    def diffusion(self, x: ArrayLike, v: Maybe = None, t: Maybe = None) -> Array:
        """D_v, of shape `(..., dim, dim)`. Where it is constant, `v` may be left out."""
        constant = self.model["diffusion"] in ("constant", "given")
        if constant and np.shape(x)[-1:] != (2 * len(self.coordinates),):
            return self._matrix(*self._state(x, jnp.zeros(np.shape(x)), None))
        return self._matrix(*self._state(x, v, t))

    def path_entropy(self, x: Any, velocity: Any = None) -> np.ndarray:
        """`(paths, frames)` running entropy, from 0 at the first frame; still across a gap.

        From positions alone, the first and last half step of a path cannot be seen.
        """
        return self._running(x, velocity, _step_entropy)

    def _state(self, x: Any, v: Any, t: Any) -> tuple[Any, Any]:
        dim = len(self.coordinates)
        if np.shape(x)[-1:] == (2 * dim,) and (v is None or t is None):
            x = x if hasattr(x, "shape") else np.asarray(x)
            x, v, t = x[..., :dim], x[..., dim:], v if t is None else t
        if v is None or (dim > 1 and np.ndim(v) == 0):
            raise InputError("An underdamped field depends on velocity too; call it as (x, v, t).")
        x, v = self._points(x), self._points(v, "v")
        xp = np if isinstance(x, np.ndarray) and isinstance(v, np.ndarray) else jnp
        return xp.concatenate(xp.broadcast_arrays(x, v), axis=-1), t


def fit(
    x: Any,
    dt: float | None = None,
    velocity: Any = None,
    damping: Any = None,
    *,
    model: Model | None = None,
    order: int | None = None,
    stationary: bool | None = None,
    measurement_error: bool | None = None,
    diffusion: Any = None,
    period: Any = None,
    time_functions: TimeFunctions = None,
    centred: bool = True,
    seed: int = 0,
) -> UnderdampedFit:
    """Learn the fields and the entropy production of paths with inertia.

    Args:
        x: Positions, in any form that `jaxthermo.overdamped.fit` takes.
        dt: Time between frames, unless `x` carries it.
        velocity: Measured velocities, shaped like `x`. Differences of positions do not count as
            measured: leave them out, and they are formed with the corrections that they need.
        damping: Γ = γ/m as a number, a diagonal or a matrix; by default −⟨∂a/∂v⟩.
        diffusion: The known D_v = γT/m², or a model to learn it as a field.

    The other settings are those of `jaxthermo.overdamped.fit`.
    """
    options = Options(
        model=model,
        order=order,
        stationary=stationary,
        measurement_error=measurement_error,
        diffusion=diffusion,
        period=period,
        time_functions=time_functions,
        centred=centred,
        seed=seed,
    )
    study = prepare(x, dt, velocity, options, inertial=True)
    parts = learn(study, _dynamics(study, damping), options)
    parts["settings"]["damping"] = "learned" if damping is None else "given"
    if damping is None:
        parts["notes"] += (
            "The damping was learned as −⟨∂a/∂v⟩, which assumes that all dependence of the force "
            "on velocity is linear friction with the bath: no propulsion, feedback or magnetism.",
        )
    parts["warnings"] += (*_doubts(study, parts["_laws"].damping),)
    return announced(UnderdampedFit(**parts))


def _dynamics(study: Study, damping: Any) -> Dynamics:
    positions_only, chart, known = study.stream.positions_only, study.stream.chart, None
    if damping is not None:
        moving, scale = chart.columns[: study.dim], chart.scale[: study.dim]
        known = square_matrix(damping, study.stream.source.dim, "damping")[np.ix_(moving, moving)]
        known = known * study.dt * scale / scale[:, None]
        if np.linalg.eigvals(known).real.min() <= 0:
            raise InputError("damping must be positive: it is the friction over the mass.")
    return Dynamics(
        {
            "drift": currents.acceleration_current(positions_only),
            "velocity": currents.osmotic_current(positions_only),
            "coasting": currents.coasting_current,
            "transport_score": currents.transport_current,
            "temporal_score": score_current,
        },
        currents.velocity_diffusion_current(positions_only),
        currents.diffusion_share(positions_only),
        _step_entropy,
        lambda gamma: (
            currents.underdamped_currents(gamma, 1, positions_only=positions_only).velocity
        ),
        known,
    )


def _doubts(study: Study, damping: np.ndarray) -> list[str]:
    texts = []
    if np.linalg.eigvals(damping).real.min() <= 0:
        texts.append(
            "The learned damping is not positive, so the motion is self-propelled or the record "
            "too short, and the entropy has no meaning as heat; give the damping."
        )
    if not study.stream.positions_only:
        x, v = np.split(study.rows.astype(float), 2, axis=2)
        steps, seen = np.diff(x, axis=1), ~np.isnan(np.diff(x, n=2, axis=1))
        before, after = steps[:, :-1][seen], steps[:, 1:][seen]
        now, later = v[:, 1:-1][seen], v[:, 2:][seen]
        mean = (now + later) / 2
        ratio = after @ mean / (mean @ mean) if len(mean) else 1.0
        differences = (before, after, (before + after) / 2)
        if not 0.7 < ratio < 1.4:
            texts.append(
                f"The positions move {ratio:.3g} times as fast as the velocities say. Check their "
                "units and dt, or leave the velocities out."
            )
        elif len(mean) and min(np.std(d - now) for d in differences) < 0.05 * np.std(later - now):
            texts.append(
                "The velocities are just differences of the positions, which biases the damping "
                "and D_v if they are taken as measured. Leave them out."
            )
    return texts


def _velocity_score(laws: Laws, z: Array, t: Array, replica: Array | int) -> Array:
    assert laws.damping is not None
    friction = mix(laws.damping, z[len(z) // 2 :])
    return -laws.diffusion.solve(z, t, laws.velocity(z, t, replica) + friction)


def _step_entropy(laws: Laws, start: Array, end: Array, t: Array, replica: Array) -> Array:
    dim = len(start) // 2

    def half(z: Array) -> Array:
        assert laws.damping is not None
        friction = mix(laws.damping, z[dim:])
        kicked = laws.diffusion.solve(z, t, laws.velocity(z, t, replica)) * (end - start)[dim:]
        worked = (laws.drift(z, t, replica) + friction) * laws.diffusion.solve(z, t, friction)
        scores = (laws.transport_score, laws.temporal_score)
        return (kicked + worked).sum(axis=0) - sum(s(z, t, replica)[0] for s in scores if s)

    return (half(start) + half(end)) / 2
