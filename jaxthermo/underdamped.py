"""Learn dx = v dt, dv = a dt + √(2D_v) dW, and the entropy that it produces."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxthermo import checks, pipeline
from jaxthermo._errors import InputError
from jaxthermo._shapes import MatrixLike
from jaxthermo._tracing import is_traced
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.sources import PathsLike, as_source
from jaxthermo.data.specimen import Specimen
from jaxthermo.data.trajectories import ArraysLike
from jaxthermo.dynamics.underdamped import (
    FROM_POSITIONS,
    WITH_VELOCITIES,
    underdamped,
    velocity_score,
)
from jaxthermo.estimators.solution import Estimate
from jaxthermo.options import Model, Options, Period, TimeFunctions
from jaxthermo.reduction.paths import reduced
from jaxthermo.results.assembly import assembled
from jaxthermo.results.fields import Matrices, Scalars, States, Vectors, When, Where
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.tables import Ledger, Running
from jaxthermo.results.traced import as_paths

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["UnderdampedFit", "fit"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UnderdampedFit(LangevinFit):
    """Fields take `(x, v, t)`, or `(state, t)` with x and v joined along the last axis.

    All are per unit mass; `jit` and `grad` work, and a stationary fit needs no time.

    >>> x, v = jt.systems.rotating_trap().sample(1, 30_000, 0.1)
    >>> fit, z = jt.underdamped.fit(x, 0.1, v, model=jt.models.Polynomial(1)), [2.0, 0.0, 0.0, 0.0]
    >>> print(fit.acceleration(z).round(), fit.drift(z).round(), fit.temporal_score(z))
    [-2.  1.] [-2.  1.] 0.0
    >>> print(fit.velocity(z).shape, fit.velocity_score(z).shape, fit.transport_score(z).shape)
    (2,) (2,) ()
    >>> print(fit.diffusion(z).diagonal().round(1), fit.path_entropy(x, v).shape)
    [0.5 0.5] (1, 30001)
    >>> print(fit.force(z).round(), fit.drift_estimate(z).stderr.shape, fit.local_rate(z).value > 0)
    [-4.  2.] (2,) True
    >>> total, table = fit.path_heat(x, v) + fit.path_system_entropy(x, v), fit.path_ledger(x, v)
    >>> print(np.allclose(total, table.entropy, atol=1e-3), fit.path_dissipated_work(x, v).any())
    True False
    """

    dynamics: ClassVar[str] = "underdamped"

    @property
    def damping(self) -> Float[np.ndarray, "dim dim"]:
        """The matrix Γ = γ/m, as given or learned."""
        per_frame = self._lift.T @ np.asarray(self._learned.damping) @ self._lift_gradient
        return per_frame / self._step

    def acceleration(self, x: Where, v: Where | None = None, t: When = None) -> Vectors:
        """The mean acceleration a, friction included."""
        return self._vector("drift", *self._state(x, v, t))

    def drift(self, x: Where, v: Where | None = None, t: When = None) -> Vectors:
        """The drift of the velocity, which is `acceleration`."""
        return self.acceleration(x, v, t)

    def velocity(self, x: Where, v: Where | None = None, t: When = None) -> Vectors:
        """The irreversible probability velocity u_irr = −Γv − D_v ∇_v log f."""
        return self._vector("velocity", *self._state(x, v, t))

    def velocity_score(self, x: Where, v: Where | None = None, t: When = None) -> Vectors:
        """∇_v log f."""
        state, t = self._state(x, v, t)
        slope = self._values(Partial(velocity_score, self._learned), state, t)
        return jnp.matmul(slope, self._lift_gradient, precision="highest")

    def transport_score(self, x: Where, v: Where | None = None, t: When = None) -> Scalars:
        """v·∇ₓ log f."""
        return self._scalar("transport_score", *self._state(x, v, t))

    def temporal_score(self, x: Where, v: Where | None = None, t: When = None) -> Scalars:
        """∂ₜ log f."""
        return self._scalar("temporal_score", *self._state(x, v, t))

    def diffusion(self, x: Where, v: Where | None = None, t: When = None) -> Matrices:
        """The matrix D_v. Where it is constant, `v` may be left out."""
        constant = self.model["diffusion"] in ("constant", "given")
        if constant and np.shape(x)[-1:] != (2 * len(self.coordinates),):
            return self._matrix(*self._state(x, jnp.zeros(np.shape(x)), None))
        return self._matrix(*self._state(x, v, t))

    def drift_estimate(
        self, x: Where, v: Where | None = None, t: When = None
    ) -> Estimate[np.ndarray]:
        """`acceleration` with its errors."""
        return self._drift_estimate(*self._state(x, v, t))

    def force(
        self, x: Where, v: Where | None = None, t: When = None, *, unit: Literal["pN"] | None = None
    ) -> np.ndarray:
        """The mass times a + Γv, in k_BT per unit length, or in pN."""
        return self._force(*self._state(x, v, t), unit)

    def local_rate(self, x: Where, v: Where | None = None, t: When = None) -> Estimate[np.ndarray]:
        """u_irrᵀD_v⁻¹u_irr, whose mean over the density is the rate."""
        return self._local_rate(*self._state(x, v, t))

    def path_entropy(self, x: PathsLike, velocity: ArraysLike | None = None) -> Running:
        """The running entropy, from 0 at the first frame; still across a gap.

        From positions alone, the first and last half step of a path cannot be seen.
        """
        return self._totals(x, velocity, "entropy")[0]

    def path_heat(self, x: PathsLike, velocity: ArraysLike | None = None) -> Running:
        """The running heat to the baths, ∫ D_v⁻¹Γv ∘ ((a + Γv) dt − dv), in k_BT."""
        return self._totals(x, velocity, "heat")[0]

    def path_system_entropy(self, x: PathsLike, velocity: ArraysLike | None = None) -> Running:
        """−Δ log f, which is `path_entropy` less `path_heat`."""
        return self._totals(x, velocity, "system")[0]

    def path_dissipated_work(self, x: PathsLike, velocity: ArraysLike | None = None) -> Running:
        """−∫ ∂ₜ log π dt, where π is the steady density of the forces of that moment."""
        return self._totals(x, velocity, "work")[0]

    def path_ledger(self, x: PathsLike, velocity: ArraysLike | None = None) -> "DataFrame":
        """A table of all those running totals that are defined, by track and time."""
        source = as_source(x, velocity)
        return self._ledger(source, underdamped(source)).table()

    def _totals(self, x: PathsLike, velocity: ArraysLike | None, *names: str) -> list[Running]:
        if is_traced(x, velocity):
            paths, dim = as_paths(x, len(self.coordinates)), len(self.coordinates)
            speeds = None if velocity is None else as_paths(velocity, dim, "velocity")
            dynamics = FROM_POSITIONS if speeds is None else WITH_VELOCITIES
            return [self._traced(paths, speeds, dynamics, name) for name in names]
        source = as_source(x, velocity)
        return self._running(source, underdamped(source), names)

    def _own_ledger(self, specimen: Specimen) -> Ledger:
        source = specimen.source(len(self.coordinates))
        return self._ledger(source, underdamped(source))

    def _state(self, x: Where, v: Where | None, t: When) -> tuple[States, When]:
        dim = len(self.coordinates)
        if np.shape(x)[-1:] == (2 * dim,) and (v is None or t is None):
            z = x if isinstance(x, Array) else np.asarray(x)
            x, v, t = z[..., :dim], z[..., dim:], v if t is None else t
        if v is None or (dim > 1 and np.ndim(v) == 0):
            raise InputError("An underdamped field depends on velocity too; call it as (x, v, t).")
        x, v = self._points(x), self._points(v, "v")
        xp = np if isinstance(x, np.ndarray) and isinstance(v, np.ndarray) else jnp
        return xp.concatenate(xp.broadcast_arrays(x, v), axis=-1), t


def fit(
    x: PathsLike,
    dt: float | None = None,
    velocity: ArraysLike | None = None,
    damping: MatrixLike | None = None,
    *,
    model: Model | None = None,
    order: int | None = None,
    stationary: bool | None = None,
    measurement_error: bool | None = None,
    diffusion: MatrixLike | Model | None = None,
    period: Period = None,
    time_functions: TimeFunctions = None,
    centred: bool = True,
    propagate: bool | None = None,
    mend: bool = True,
    instrument: Instrument | bool | None = None,
    hidden: int | None = None,
    temperature: float | None = None,
    seed: int = 0,
) -> UnderdampedFit:
    """Learn the fields and the entropy production ⟨u_irrᵀD_v⁻¹u_irr⟩ of paths with inertia.

    Args:
        x: Positions, in any form that `jaxthermo.overdamped.fit` takes.
        dt: Time between frames, unless `x` carries it.
        velocity: Measured velocities, shaped like `x`. Differences of positions do not count as
            measured: leave them out, and they are formed with the corrections that they need.
        damping: Γ = γ/m as a number, a diagonal or a matrix; by default −⟨∂a/∂v⟩.
        diffusion: The known D_v = γT/m², or a model to learn it as a field.

    The other settings are those of `jaxthermo.overdamped.fit`.

    >>> x, v = jt.systems.rotating_trap().sample(1, 30_000, 0.1)
    >>> print(fit(x, 0.1, v, model=jt.models.Polynomial(1)).damping.diagonal().round())
    [1. 1.]
    """
    options = Options.among(locals())
    source, options, modes = reduced(as_source(x, velocity), options)
    result, findings = pipeline.fit(source, underdamped(source), options, checks.UNDERDAMPED)
    settings = {
        "positions_only": not source.has_velocities,
        "damping": "learned" if damping is None else "given",
    }
    return assembled(UnderdampedFit, result, findings, settings, modes)._announced()
