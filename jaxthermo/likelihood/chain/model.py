"""What a chain with given rates makes of frames, and of dwells that have a dead time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

Square = Float[np.ndarray, "*batch state state"]
ByState = Float[np.ndarray, "*batch state"]


class Chain(NamedTuple):
    """The `rates` in each bin of time, and the chance that a state shows as each of the states."""

    rates: Float[np.ndarray, "*batch bin state state"]
    confusion: Float[np.ndarray, "*batch state state"]


def generator(rates: Square) -> Square:
    return rates - rates.sum(axis=-1, keepdims=True) * np.eye(rates.shape[-1])


def settled(rates: Square) -> ByState:
    """The steady probabilities."""
    size = rates.shape[-1]
    pace = rates.sum(axis=(-2, -1), keepdims=True)
    balance = generator(rates) / pace + 1 - 1e-12 * np.eye(size)
    return np.linalg.solve(balance.mT, np.ones(size)).clip(1e-30)


def next_frame(
    chain: Chain,
    bins: Int[np.ndarray, " context"],
    earlier: Int[np.ndarray, "frame context"],
    usual: Float[np.ndarray, "bin state"],
    stride: int,
) -> Float[np.ndarray, "batch context state"]:
    """The chance of each reading, given the `earlier` ones; the last number marks a missing one."""
    moves = linalg.expm(stride * generator(chain.rates))
    shows = np.concatenate([chain.confusion.mT, np.ones_like(chain.confusion[:, :1])], axis=1)
    found = np.zeros((len(moves), len(bins), moves.shape[-1]))
    for index in np.unique(bins):
        own, belief = bins == index, usual[index]
        for readings in earlier[:, own]:
            belief = belief * (shows[:, readings] + 1e-12) @ moves[:, index]
        found[:, own] = belief / belief.sum(axis=-1, keepdims=True)
    return found @ chain.confusion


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
    exits = rates.sum(axis=-1) + 1e-30
    visits, _, ends = _hidden_walks(rates, dead_time)
    brief = 1 / exits - dead_time / np.expm1(np.minimum(exits * dead_time, 50))
    stays = np.where(np.eye(rates.shape[-1]), 1 / exits[..., None, :], brief[..., None, :])
    first = visits.diagonal(axis1=-3, axis2=-2).mT
    lengths = dead_time + (first * stays).sum(axis=-1, keepdims=True)
    return np.einsum("...ik,...ikj->...ij", first, ends) / lengths


def dead_time_gains(rates: Square, forces: Square, dead_time: float) -> Square:
    """The mean entropy of an apparent jump, with that of the missed ones before it."""
    visits, goes_on, ends = _hidden_walks(rates, dead_time)
    forces, first = forces[..., None, :, :], visits.diagonal(axis1=-3, axis2=-2).mT
    gained = ends * forces + (goes_on * forces) @ visits @ ends
    total, chance = (np.einsum("...ik,...ikj->...ij", first, part) for part in (gained, ends))
    return total / chance.clip(1e-30)


def _hidden_walks(rates: Square, dead_time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """While each state is shown: visits between states, and jumps that go unseen or are seen."""
    exits, unit = rates.sum(axis=-1) + 1e-30, np.eye(rates.shape[-1])
    steps = (rates / exits[..., None])[..., None, :, :]
    lasts = (np.exp(-exits * dead_time)[..., None, :] * (1 - unit))[..., None, :]
    return np.linalg.inv(unit - steps * (1 - lasts)), steps * (1 - lasts), steps * lasts
