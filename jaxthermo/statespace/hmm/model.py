"""What a chain with given rates makes of frames, and of dwells that have a dead time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import linalg

Square = Float[np.ndarray, "*batch state state"]
ByState = Float[np.ndarray, "*batch state"]
# In NumPy or in JAX.
Rates = Float[Any, "*batch state state"]


class Chain(NamedTuple):
    """The `rates` in each bin of time, and the chance that each state shows as each symbol."""

    rates: Float[np.ndarray, "*batch bin state state"]
    emissions: Float[np.ndarray, "*batch state symbol"]


def generator(rates: Rates) -> Rates:
    return rates - rates.sum(axis=-1, keepdims=True) * _unit(rates)


def steady_state(rates: Square) -> ByState:
    size = rates.shape[-1]
    total = rates.sum(axis=(-2, -1), keepdims=True)
    balance = generator(rates) / total + 1 - 1e-12 * np.eye(size)
    return np.linalg.solve(balance.mT, np.ones(size)).clip(1e-30)


def is_connected(links: Square) -> bool:
    from scipy.sparse.csgraph import connected_components

    return connected_components(links != 0, directed=False)[0] == 1


def next_symbol(
    bins: Int[Array, " context"],
    earlier: Int[Array, "frame context"],
    usual: Float[Array, "bin symbol"],
    stride: int,
    chain: Chain,
) -> Float[Array, "context symbol"]:
    """The chance of each symbol after the `earlier` ones, by the forward algorithm.

    The number after the last symbol marks a missing one. The first state is guessed from how
    `usual` each symbol is.
    """
    transitions = jax.vmap(jax.scipy.linalg.expm)(stride * generator(chain.rates))
    emissions, size = jnp.asarray(chain.emissions), len(chain.emissions)
    evidence = jnp.r_[emissions.T, jnp.ones((1, size))] + 1e-12
    in_bin = jax.nn.one_hot(bins, len(transitions))

    def step(belief: Array, symbols: Array) -> tuple[Array, None]:
        joint = in_bin[:, :, None] * (belief * evidence[symbols])[:, None]
        return joint.reshape(len(bins), -1) @ transitions.reshape(-1, size), None

    belief = jax.lax.scan(step, (usual @ emissions.T)[bins], earlier)[0]
    return belief / belief.sum(axis=1, keepdims=True) @ emissions


def frame_gains(rates: Square, forces: Square) -> Square:
    """The mean entropy of a jump between two frames; on the diagonal, that of staying for one."""
    size, step = rates.shape[-1], generator(rates)
    both = linalg.expm(np.block([[step, rates * forces], [0 * step, step]]))
    gains = both[..., :size, size:] / both[..., :size, :size].clip(1e-30)
    stays = gains.diagonal(axis1=-2, axis2=-1)
    return gains - (stays[..., None] + stays[..., None, :]) / 2 * (1 - np.eye(size))


def apparent_rates(rates: Square, dead_time: float) -> Square:
    """Where each dwell shorter than the dead time is added to the one before.

    The apparent dwells are those of Hawkes, Jalali and Colquhoun (1990).
    """
    xp, exits = rates.__array_namespace__(), rates.sum(axis=-1) + 1e-30
    visits, _, ends = _hidden_walks(rates, dead_time)
    brief = 1 / exits - dead_time / xp.expm1(xp.minimum(exits * dead_time, 50))
    stays = xp.where(_unit(rates), 1 / exits[..., None, :], brief[..., None, :])
    first = visits.diagonal(axis1=-3, axis2=-2).mT
    lengths = dead_time + (first * stays).sum(axis=-1, keepdims=True)
    return xp.einsum("...ik,...ikj->...ij", first, ends) / lengths


def dead_time_gains(rates: Square, forces: Square, dead_time: float) -> Square:
    """The mean entropy of an apparent jump, with that of the missed ones before it."""
    visits, goes_on, ends = _hidden_walks(rates, dead_time)
    forces, first = forces[..., None, :, :], visits.diagonal(axis1=-3, axis2=-2).mT
    gained = ends * forces + (goes_on * forces) @ visits @ ends
    total, chance = (np.einsum("...ik,...ikj->...ij", first, part) for part in (gained, ends))
    return total / chance.clip(1e-30)


def _hidden_walks(rates: Square, dead_time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """While each state is shown: visits between states, and jumps that go unseen or are seen."""
    xp, exits = rates.__array_namespace__(), rates.sum(axis=-1) + 1e-30
    steps = (rates / exits[..., None])[..., None, :, :]
    lasts = (xp.exp(-exits * dead_time)[..., None, :] * (1 - _unit(rates)))[..., None, :]
    return xp.linalg.inv(_unit(steps) - steps * (1 - lasts)), steps * (1 - lasts), steps * lasts


def _unit(like: Square) -> Square:
    return np.eye(like.shape[-1]).reshape((1,) * (like.ndim - 2) + like.shape[-2:])
