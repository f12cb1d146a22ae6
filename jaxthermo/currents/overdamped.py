"""Currents of dx = Φ dt + √(2D) dW."""

import jax.numpy as jnp
from jax import Array

from jaxthermo.currents.base import Current


def drift_current(start: Array, end: Array, duration: Array | float) -> Current:
    """Itô current w·Δx, which learns the drift Φ."""
    return Current((start,), (end - start,))


def velocity_current(start: Array, end: Array, duration: Array | float) -> Current:
    """Stratonovich current w∘Δx, which learns the probability velocity u."""
    half_step = (end - start) / 2
    return Current((start, end), (half_step, half_step))


def score_current(start: Array, end: Array, duration: Array | float) -> Current:
    """Δw for a w with one output, which learns the temporal score ∂ₜ log f."""
    one = jnp.ones(1, start.dtype)
    return Current((start, end), (-one, one))


def diffusion_current(start: Array, end: Array, duration: Array | float) -> Current:
    """w : ½ΔxΔxᵀ for a w with dim² outputs, which learns D(x) row by row."""
    return Current((start,), (jnp.outer(end - start, end - start).ravel() / 2,))
