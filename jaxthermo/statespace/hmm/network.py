"""A network of states, several of which may share a label, and what it makes of dwells.

A dwell is a number of quanta: frames, or a short time if times are exact. Those numbers are rounded
to four binary digits, so a table of 128 powers of one matrix serves every dwell.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxthermo.models.embedding import Leaf
from jaxthermo.statespace.hmm.model import generator

# "steps" are frames of a chain that need not be one of continuous time.
Clock = Literal["events", "frames", "steps"]
QUANTA = np.r_[:16, (np.arange(8, 16) << np.arange(1, 15)[:, None]).ravel()]

Square = Float[Leaf, "state state"]


class Network(NamedTuple):
    """The `rates` per quantum, or for steps the odds of each against staying; and the `labels`."""

    rates: Float[np.ndarray, "*batch state state"]
    labels: Int[np.ndarray, " state"]


def nearest_quanta(counts: Float[np.ndarray, " dwells"]) -> Int[np.ndarray, " dwells"]:
    """Indices into `QUANTA`."""
    return np.searchsorted((QUANTA[1:] + QUANTA[:-1]) / 2, counts)


def fluxes(rates: Square, clock: Clock) -> tuple[Float[Array, " state"], Square]:
    """The steady probabilities, and the jumps in a quantum."""
    rates = rates / (1 + rates.sum(axis=1, keepdims=True)) if clock == "steps" else rates
    balance = generator(rates) / rates.sum() + 1
    steady = jnp.linalg.solve(balance.T, jnp.ones(len(rates)))
    return steady, steady[:, None] * rates


def moves(
    network: Network, clock: Clock, backwards: Array
) -> tuple[Float[Array, " state"], Square, Square]:
    """The steady state, a quantum within a label, and the jump to another label."""
    steady, flux = fluxes(jnp.asarray(network.rates), clock)
    whole = generator(jnp.where(backwards, flux.T, flux) / steady[:, None])
    same = network.labels[:, None] == network.labels[None]
    if clock == "events":
        return steady, _exponential(whole * same), whole * ~same
    step = _exponential(whole) if clock == "frames" else whole + jnp.eye(len(whole))
    return steady, step * same, step * ~same


def powers(matrices: Float[Leaf, "*batch size size"]) -> Float[Array, "quanta *batch size size"]:
    """To each of `QUANTA`."""
    unit = jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape)
    low = jax.lax.scan(lambda own, _: (product(own, matrices), own), unit, length=16)[1]
    high = jax.lax.scan(
        lambda own, _: (product(own, own),) * 2, low[8:], length=len(QUANTA) // 8 - 2
    )[1]
    return jnp.concatenate([low, high.reshape(-1, *matrices.shape)])


def product(left: Array, right: Leaf) -> Array:
    """Of many small matrices, for which this is quicker than `matmul`."""
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def _exponential(matrix: Square) -> Square:
    """By Taylor's series and squaring, which compiles far sooner than Padé's."""
    small, unit = matrix / 2**10, jnp.eye(len(matrix))
    short = jax.lax.scan(
        lambda own, n: (unit + small @ own / n, None), unit, jnp.arange(8.0, 0, -1)
    )[0]
    return jax.lax.scan(lambda own, _: (own @ own, None), short, length=10)[0]
