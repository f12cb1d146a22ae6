"""Losses of a jump process, on tables of counts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

ByEdge = Float[Array, "*edges"]
ByState = Float[Array, "*states"]


@jax.jit
def ratio_loss(force: ByEdge, counts: ByEdge, reverse_counts: ByEdge) -> ByEdge:
    """Σ (½w² − 1/w) n over an edge's two directions, with w = exp(−force), for each edge.

    It is least at force = log(counts / reverse_counts), the edge's thermodynamic force.

    >>> int(ratio_loss(np.log([1, 2, 3, 4]), 30.0, 10.0).argmin())
    2
    """
    along, against = jnp.exp(-force), jnp.exp(force)
    return (along**2 / 2 - against) * counts + (against**2 / 2 - along) * reverse_counts


@jax.jit
def jump_score_loss(score: ByState, occupancy: ByState, inflow: ByState) -> ByState:
    """½w²p − w dp/dt for each state, which is least at w = ∂ₜ log p.

    Args:
        score: The trial value w of each state.
        occupancy: Time spent in each state, summed over paths.
        inflow: Jumps into each state less jumps out of it, in that time.

    >>> print(jump_score_loss(np.array([0.0, 0.5, 1.0]), 8.0, 4.0))
    [ 0. -1.  0.]
    """
    return score**2 / 2 * occupancy - score * inflow
