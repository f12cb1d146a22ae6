"""Losses of a jump process, on tables of counts."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.jit
def ratio_loss(force: Array, counts: Array, reverse_counts: Array) -> Array:
    """Σ (½w² − 1/w) n over an edge's two directions, with w = exp(−force), for each edge.

    It is least at force = log(counts / reverse_counts), the edge's thermodynamic force.
    """
    along, against = jnp.exp(-force), jnp.exp(force)
    return (along**2 / 2 - against) * counts + (against**2 / 2 - along) * reverse_counts


@jax.jit
def jump_score_loss(score: Array, occupancy: Array, inflow: Array) -> Array:
    """½w²p − w dp/dt for each state, which is least at w = ∂ₜ log p.

    Args:
        score: The trial value w of each state.
        occupancy: Time spent in each state, summed over paths.
        inflow: Jumps into each state less jumps out of it, in that time.
    """
    return score**2 / 2 * occupancy - score * inflow
