"""Learn dx = Φ dt + √(2D) dW, and the entropy that it produces."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxthermo.currents.overdamped import (
    diffusion_current,
    drift_current,
    score_current,
    velocity_current,
)
from jaxthermo.inference.dynamics import Dynamics, Laws
from jaxthermo.inference.langevin import learn
from jaxthermo.inference.langevin_fit import LangevinFit
from jaxthermo.inference.options import Model, Options, TimeFunctions
from jaxthermo.inference.results import announced
from jaxthermo.inference.study import prepare

__all__ = ["OverdampedFit", "fit"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverdampedFit(LangevinFit):
    """Fields take points `(..., dim)` and a time, or a time for each; `jit` and `grad` work.

    A stationary fit needs no time.
    """

    dynamics: ClassVar[str] = "overdamped"

    def drift(self, x: ArrayLike, t: ArrayLike | None = None) -> Array:
        """The Itô drift Φ, which is the force times the mobility where D is constant."""
        return self._vector(self._laws.drift, self._points(x), t)

    def velocity(self, x: ArrayLike, t: ArrayLike | None = None) -> Array:
        """The probability velocity u = Φ − ∇·D − D∇log f."""
        return self._vector(self._laws.velocity, self._points(x), t)

    def temporal_score(self, x: ArrayLike, t: ArrayLike | None = None) -> Array:
        """∂ₜ log f, of shape `(...)`."""
        return self._scalar(self._laws.temporal_score, self._points(x), t)

    def diffusion(self, x: ArrayLike, t: ArrayLike | None = None) -> Array:
        """D, of shape `(..., dim, dim)`."""
        return self._matrix(self._points(x), t)

    def path_entropy(self, x: Any) -> np.ndarray:
        """`(paths, frames)` running total of ∫ D⁻¹u∘dx − ∂ₜ log f dt, from 0 at the first frame.

        `x` takes any form that `fit` does, on the same clock. The total holds still across a gap,
        and is float32 if `x` is. For the fitted paths, `entropies` has cross-fitted totals.
        """
        return self._running(x, None, _step_entropy)


def fit(
    x: Any,
    dt: float | None = None,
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
) -> OverdampedFit:
    """Learn the fields and the entropy production of overdamped paths.

    A setting left at None is chosen from the data, and recorded in the result's `settings`.

    Args:
        x: `(paths, frames, dim)`, `(frames, dim)` or `(frames,)`, in memory, memory-mapped or in
            HDF5; a list of unequal paths; `Trajectories`; or a function that returns an iterator
            over chunks of paths. NaN marks a missing point.
        dt: Time between frames, unless `x` carries it.
        model: One of `jaxthermo.models`, or a list of exactly solved ones to choose among.
        order: The time step's error falls as dt to this power.
        stationary: Whether the paths are in a steady state.
        measurement_error: Whether to correct for localisation noise and motion blur.
        diffusion: The known D (a number, a diagonal or a matrix), or a model to learn D(x, t).
            By default one constant matrix is learned.
        period: Of every coordinate, or one for each with None where there is none.
        time_functions: How many splines in time the fields use; "frames" fits each slice alone.
        centred: Whether stencils reach to both sides of a frame, or forward as the paper's do.
        seed: Seeds the folds, the radial centres and the networks.

    Raises:
        InputError: If the data or a setting cannot be used. Doubts raise `ReliabilityWarning`.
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
    study = prepare(x, dt, None, options, inertial=False)
    return announced(OverdampedFit(**learn(study, _DYNAMICS, options)))


def _step_entropy(laws: Laws, start: Array, end: Array, t: Array, replica: Array) -> Array:
    def half(z: Array) -> Array:
        force = laws.diffusion.solve(z, t, laws.velocity(z, t, replica))
        work = (force * (end - start)).sum(axis=0)
        return work - laws.temporal_score(z, t, replica)[0] if laws.temporal_score else work

    return (half(start) + half(end)) / 2


_DYNAMICS = Dynamics(
    {"drift": drift_current, "velocity": velocity_current, "temporal_score": score_current},
    diffusion_current,
    0.5,
    _step_entropy,
)
