"""A chain of many states and its misreadings, by Baum and Welch's iteration on short words.

A word is a few symbols in a row. Each distinct one is read once, whatever the record's length.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import linalg

from jaxthermo.data.trajectories import Trajectories
from jaxthermo.statespace.hmm.model import Chain

# Two symbols on each side of a misread one show it. Beyond so many words, the record is thinned.
_LETTERS, _MOST_WORDS = 5, 2**14
# What is left to gain falls slowly, since a word's first and last symbols are in doubt.
_ITERATIONS = 96

Square = Float[Array, "state state"]


def fit_chain(data: Trajectories, misread: float | None) -> Chain:
    """The mean chance to `misread` is held if it is given."""
    size, symbols = len(data.labels or ()), data.values[:, 0].astype(np.int64)
    follows = (np.diff(data.frames) == 1) & (np.diff(data._track_of_rows()) == 0)
    starts = np.flatnonzero(
        np.lib.stride_tricks.sliding_window_view(follows, _LETTERS - 1).all(axis=1)
    )
    keys = np.ravel_multi_index([symbols[starts + n] for n in range(_LETTERS)], (size,) * _LETTERS)
    while len((found := np.unique(keys, return_counts=True))[0]) > _MOST_WORDS:
        keys = keys[: len(keys) * 3 // 4]
    room = 2 ** (len(found[0]) - 1).bit_length() - len(found[0])
    words, counts = (np.pad(own, (0, room)) for own in found)
    pairs = np.bincount((symbols[:-1] * size + symbols[1:])[follows], minlength=size**2).reshape(
        size, -1
    )
    # At first, half of what seems a jump is taken for a misreading.
    transitions = (pairs + 1e-3 + np.diag(pairs.sum(axis=1))) / (
        2 * pairs.sum(axis=1, keepdims=True) + 1e-3 * size
    )
    slips = (transitions + transitions.T) / 4 * (1 - np.eye(size))
    start = (
        pairs.sum(axis=1) / pairs.sum(),
        transitions,
        slips + np.diag(1 - slips.sum(axis=1).clip(max=0.9)),
    )
    letters = np.array(np.unravel_index(words, (size,) * _LETTERS))
    best = _iterated(start, letters, counts / counts.sum(), np.nan if misread is None else misread)
    _, transitions, emissions = (np.asarray(own, float) for own in best)
    rates = linalg.logm(transitions).real.clip(0) * (1 - np.eye(size))
    return Chain(rates[None], emissions)


@jax.jit
def _iterated(
    start: tuple[Array, Square, Square],
    words: Int[Array, "letter words"],
    shares: Array,
    misread: Array,
) -> tuple[Array, Square, Square]:
    """The first state's probabilities, the transition matrix and the emissions."""

    def log_likelihood(parts: tuple[Array, Square, Square]) -> Array:
        first, transitions, emissions = parts
        belief = first[None] * emissions.T[words[0]]
        for symbols in words[1:]:
            belief = belief @ transitions * emissions.T[symbols]
        return shares @ jnp.log(belief.sum(axis=1) + 1e-30)

    def step(
        parts: tuple[Array, Square, Square], _: None
    ) -> tuple[tuple[Array, Square, Square], None]:
        # A probability times the likelihood's slope is the expected count.
        counts = (
            own * slope + 1e-9
            for own, slope in zip(parts, jax.grad(log_likelihood)(parts), strict=True)
        )
        first, transitions, emissions = (own / own.sum(axis=-1, keepdims=True) for own in counts)
        slips = emissions * (1 - jnp.eye(len(first)))
        slips *= jnp.where(jnp.isnan(misread), 1, misread / (first @ slips).sum())
        return (first, transitions, slips + jnp.diag(1 - slips.sum(axis=1))), None

    return jax.lax.scan(step, start, length=_ITERATIONS)[0]
