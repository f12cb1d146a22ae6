"""Currents of dx = v dt, dv = a dt + √(2D_v) dW, on states (x, v) joined into one vector.

From positions alone, v̂ = Δx/h is a mean over a step. Its increments have two thirds of the true
variance and are correlated with v̂ itself, which is where the factors ¼ and ¾ come from.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxthermo.currents.base import Current, CurrentFunction
from jaxthermo.currents.overdamped import score_current
from jaxthermo.data._inputs import square_matrix


class UnderdampedCurrents(NamedTuple):
    """One current function for each field: a, u_irr, D_v, v·∇ₓ log f, ∇_v log f and ∂ₜ log f."""

    acceleration: CurrentFunction
    velocity: CurrentFunction
    diffusion: CurrentFunction
    transport_score: CurrentFunction
    velocity_score: CurrentFunction
    temporal_score: CurrentFunction


def underdamped_currents(
    damping: ArrayLike, diffusion: ArrayLike, *, positions_only: bool = False
) -> UnderdampedCurrents:
    """The currents of every underdamped field.

    Args:
        damping: Γ = γ/m as a number, a diagonal or a matrix; only u_irr uses it.
        diffusion: D_v in the same forms; only ∇_v log f uses it.
        positions_only: Whether the states come from a `from_positions` stencil.
    """
    osmotic = osmotic_current(positions_only)

    def velocity(start: Array, end: Array, duration: Array | float) -> Current:
        points, (first, second) = osmotic(start, end, duration)
        drag = square_matrix(damping, len(first), "damping") @ _velocity(start) * duration
        return Current(points, (first - drag, second))

    def velocity_score(start: Array, end: Array, duration: Array | float) -> Current:
        points, weights = osmotic(start, end, duration)
        inverse = np.linalg.inv(square_matrix(diffusion, len(start) // 2, "diffusion"))
        return Current(points, [-jnp.matmul(inverse, weight) for weight in weights])

    return UnderdampedCurrents(
        acceleration_current(positions_only),
        velocity,
        velocity_diffusion_current(positions_only),
        transport_current,
        velocity_score,
        score_current,
    )


@cache
def acceleration_current(positions_only: bool) -> CurrentFunction:
    """w·Δv, less ¼Δw·Δv̂ from positions."""

    def current(start: Array, end: Array, duration: Array | float) -> Current:
        kick = _velocity(end - start)
        if positions_only:
            return Current((start, end), (1.25 * kick, -0.25 * kick))
        return Current((start,), (kick,))

    return current


@cache
def osmotic_current(positions_only: bool) -> CurrentFunction:
    """½Δw·Δv, or ¾Δw·Δv̂, which learns −D_v ∇_v log f."""

    def current(start: Array, end: Array, duration: Array | float) -> Current:
        kick = diffusion_share(positions_only) * _velocity(end - start)
        return Current((start, end), (-kick, kick))

    return current


@cache
def velocity_diffusion_current(positions_only: bool) -> CurrentFunction:
    """w : ½ΔvΔvᵀ, or w : ¾Δv̂Δv̂ᵀ."""

    def current(start: Array, end: Array, duration: Array | float) -> Current:
        kick = _velocity(end - start)
        return Current((start,), (diffusion_share(positions_only) * jnp.outer(kick, kick).ravel(),))

    return current


def coasting_current(start: Array, end: Array, duration: Array | float) -> Current:
    """w·v h: the part of u_irr's current that Γ multiplies."""
    return Current((start,), (_velocity(start) * duration,))


def transport_current(start: Array, end: Array, duration: Array | float) -> Current:
    """w(x, v) − w(x + v h, v), which learns v·∇ₓ log f."""
    one, v = jnp.ones(1, start.dtype), _velocity(start)
    return Current((start, start + jnp.concatenate([v * duration, 0 * v])), (one, -one))


def diffusion_share(positions_only: bool) -> float:
    """The factor that turns ⟨ΔvΔvᵀ⟩/h into D_v."""
    return 0.75 if positions_only else 0.5


def _velocity(state: Array) -> Array:
    return state[len(state) // 2 :]
