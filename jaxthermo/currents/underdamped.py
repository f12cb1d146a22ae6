"""Currents of dx = v dt, dv = a dt + √(2D_v) dW, on states (x, v) joined into one vector.

From positions alone, v̂ = Δx/h is a mean over a step. Its increments have two thirds of the true
variance and are correlated with v̂ itself, which is where the factors ¼ and ¾ come from.
Each current takes that `share` of ΔvΔvᵀ: ½, or ¾ from positions.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo._shapes import MatrixLike
from jaxthermo.currents.base import Current, CurrentFunction, Duration, State
from jaxthermo.currents.overdamped import score_current
from jaxthermo.currents.states import FrameStates, StepStates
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
    damping: MatrixLike, diffusion: MatrixLike, *, positions_only: bool = False
) -> UnderdampedCurrents:
    """The currents of every underdamped field; that of u_irr is ½Δw·Δv − h w·Γv.

    Args:
        damping: Γ = γ/m as a number, a diagonal or a matrix; only u_irr uses it.
        diffusion: D_v in the same forms; only ∇_v log f uses it.
        positions_only: Whether the states come from a `from_positions` stencil.

    >>> start, end = np.array([0.0, 1.0]), np.array([0.1, 3.0])
    >>> print(*underdamped_currents(5.0, 1.0).velocity(start, end, 0.1).weights)
    [-1.5] [1.]
    """
    share = (StepStates if positions_only else FrameStates).diffusion_share

    def velocity_score(start: State, end: State, duration: Duration) -> Current:
        inverse = np.linalg.inv(square_matrix(diffusion, len(start) // 2, "diffusion"))
        dv = jnp.matmul(inverse, share * _velocity(end - start))
        return Current((start, end), (dv, -dv))

    return UnderdampedCurrents(
        partial(acceleration_current, share),
        partial(irreversible_current, share, damping),
        partial(velocity_diffusion_current, share),
        transport_current,
        velocity_score,
        score_current,
    )


def acceleration_current(share: float, start: State, end: State, duration: Duration) -> Current:
    """w·Δv, less ¼Δw·Δv̂ from positions."""
    dv, excess = _velocity(end - start), share - FrameStates.diffusion_share
    if not excess:
        return Current((start,), (dv,))
    return Current((start, end), ((1 + excess) * dv, -excess * dv))


def irreversible_current(
    share: float, damping: MatrixLike, start: State, end: State, duration: Duration
) -> Current:
    """½Δw·Δv − h w·Γv, or the same with ¾Δw·Δv̂."""
    dv = share * _velocity(end - start)
    drag = square_matrix(damping, len(dv), "damping") @ _velocity(start) * duration
    return Current((start, end), (-dv - drag, dv))


def undamped_current(share: float, start: State, end: State, duration: Duration) -> Current:
    """The two terms of u_irr's current side by side, so that −Γ can multiply the second later."""
    dv, coasted = share * _velocity(end - start), _velocity(start) * duration
    return Current((start, end), (jnp.r_[-dv, coasted], jnp.r_[dv, 0 * coasted]))


def velocity_diffusion_current(
    share: float, start: State, end: State, duration: Duration
) -> Current:
    """w : ½ΔvΔvᵀ, or w : ¾Δv̂Δv̂ᵀ."""
    dv = _velocity(end - start)
    return Current((start,), (share * jnp.outer(dv, dv).ravel(),))


def transport_current(start: State, end: State, duration: Duration) -> Current:
    """w(x, v) − w(x + v h, v), which learns v·∇ₓ log f."""
    one, v = jnp.ones(1, start.dtype), _velocity(start)
    return Current((start, start + jnp.concatenate([v * duration, 0 * v])), (one, -one))


def _velocity(state: State) -> Float[Array, " dim//2"]:
    return state[len(state) // 2 :]
