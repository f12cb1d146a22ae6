"""Currents of dx = Φ dt + √(2D) dW."""

import jax.numpy as jnp

from jaxthermo.currents.base import Current, Duration, State


def drift_current(start: State, end: State, duration: Duration) -> Current:
    """Itô current w·Δx, which learns the drift Φ.

    >>> print(*drift_current(np.array([1.0]), np.array([4.0]), 0.1).weights)
    [3.]
    """
    return Current((start,), (end - start,))


def velocity_current(start: State, end: State, duration: Duration) -> Current:
    """Stratonovich current w∘Δx, which learns the probability velocity u.

    >>> print(*velocity_current(np.array([1.0]), np.array([4.0]), 0.1).weights)
    [1.5] [1.5]
    """
    half_step = (end - start) / 2
    return Current((start, end), (half_step, half_step))


def score_current(start: State, end: State, duration: Duration) -> Current:
    """Δw for a w with one output, which learns the temporal score ∂ₜ log f.

    >>> print(*score_current(np.float32([1]), np.float32([4]), 0.1).weights)
    [-1.] [1.]
    """
    one = jnp.ones(1, start.dtype)
    return Current((start, end), (-one, one))


def diffusion_current(start: State, end: State, duration: Duration) -> Current:
    """w : ½ΔxΔxᵀ for a w with dim² outputs, which learns D(x) row by row.

    >>> print(*diffusion_current(np.zeros(2), np.array([2.0, 4.0]), 0.1).weights)
    [2. 4. 4. 8.]
    """
    return Current((start,), (jnp.outer(end - start, end - start).ravel() / 2,))


def three_frame_current(before: State, now: State, after: State, duration: Duration) -> Current:
    """w : Δ₋xΔ₊xᵀ / duration, which learns ⟨Φ₋Φ₊ᵀ | x⟩ row by row, with an error of first order.

    Φ₋ and Φ₊ are the mean velocities just before and after a frame. Each step lasts `duration`.

    >>> print(*three_frame_current(np.array([0.0]), np.array([1.0]), np.array([4.0]), 0.5).weights)
    [6.]
    """
    return Current((now,), (jnp.outer(now - before, after - now).ravel() / duration,))
