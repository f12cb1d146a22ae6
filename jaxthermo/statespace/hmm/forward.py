"""The hidden states of a chain given its record: the forward and backward algorithms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Beliefs = Float[np.ndarray, "rows state"]
Transitions = Float[np.ndarray, "kind state state"]
ByRow = Int[np.ndarray, " rows"]


def filtered(evidence: Beliefs, transitions: Transitions, kinds: ByRow) -> tuple[Beliefs, float]:
    """Each row's state given the rows so far, and the log likelihood.

    `evidence` is the likelihood of each row's reading, and `transitions[kinds]` leads to each row.
    """
    beliefs, chances = _over_rows(_forwards, evidence, transitions, kinds)
    return beliefs, float(np.log(chances).sum(dtype=float))


def log_chances(
    evidence: Beliefs, transitions: Transitions, kinds: ByRow
) -> Float[np.ndarray, " rows"]:
    """Of each row, given those before it."""
    return np.log(_over_rows(_forwards, evidence, transitions, kinds)[1], dtype=float)


def likeliest(evidence: Beliefs, transitions: Transitions, kinds: ByRow) -> ByRow:
    """Viterbi's sequence of states."""
    beliefs, earlier = _over_rows(_best_so_far, evidence, transitions, kinds)
    states = _traced_back(beliefs[-1].argmax().astype(np.int32), _padded(earlier[::-1], 0))
    return np.asarray(states, np.int64)[: len(kinds)][::-1]


def smoothed(beliefs: Beliefs, transitions: Transitions, kinds: ByRow) -> Beliefs:
    """Each row's state given all rows."""
    found = _backwards(transitions.astype("f4"), *_reversed(beliefs, kinds))
    return np.asarray(found)[: len(kinds)][::-1]


def drawn(beliefs: Beliefs, transitions: Transitions, kinds: ByRow, seed: int) -> ByRow:
    """One sequence of states from the posterior."""
    uniforms = _padded(np.random.default_rng(seed).random(len(kinds), np.float32), 0)
    states = _draw(transitions.astype("f4"), *_reversed(beliefs, kinds), uniforms)
    return np.asarray(states, np.int64)[: len(kinds)][::-1]


def _over_rows(
    kernel: Callable, evidence: Beliefs, transitions: Transitions, kinds: ByRow
) -> list[np.ndarray]:
    found = kernel(transitions.astype("f4"), _padded(evidence.astype("f4"), 1), _padded(kinds, 0))
    return [np.asarray(part)[: len(kinds)] for part in found]


def _padded(rows: np.ndarray, value: int) -> np.ndarray:
    """To a few lengths, since each is compiled."""
    more = 2 ** int(np.ceil(np.log2(max(len(rows), 4096)))) - len(rows)
    return np.concatenate([rows, np.full((more, *rows.shape[1:]), value, rows.dtype)])


def _reversed(beliefs: Beliefs, kinds: ByRow) -> tuple[Beliefs, ByRow]:
    """With the kind of move that leaves each row; −1 for the last."""
    return _padded(beliefs[::-1], 1), _padded(np.r_[-1, kinds[:0:-1]], 0)


@jax.jit
def _forwards(transitions: Array, evidence: Array, kinds: Array) -> tuple[Array, Array]:
    def step(belief: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        joint = (belief[:, None] * transitions[row[1]]).sum(axis=0) * row[0] + 1e-30
        return joint / joint.sum(), (joint / joint.sum(), joint.sum())

    uniform = jnp.ones_like(evidence[0]) / len(transitions[0])
    return jax.lax.scan(step, uniform, (evidence, kinds))[1]


@jax.jit
def _best_so_far(transitions: Array, evidence: Array, kinds: Array) -> tuple[Array, Array]:
    def step(belief: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        joint = belief[:, None] * (transitions[row[1]] + 1e-20)
        best = joint.max(axis=0) * row[0]
        return best / best.max(), (best, joint.argmax(axis=0).astype(jnp.int32))

    return jax.lax.scan(step, jnp.ones_like(evidence[0]), (evidence, kinds))[1]


@jax.jit
def _traced_back(last: Array, earlier: Array) -> Array:
    return jax.lax.scan(lambda state, row: (row[state], state), last, earlier)[1]


def _earlier(transitions: Array, belief: Array, kind: Array) -> Array:
    """The chance of each state, in rows, given each state that follows it."""
    joint = belief[:, None] * jnp.where(kind < 0, 1, transitions[kind]) + 1e-35
    return joint / joint.sum(axis=0, keepdims=True)


@jax.jit
def _backwards(transitions: Array, beliefs: Array, kinds: Array) -> Array:
    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        now = (_earlier(transitions, *row) * later[None]).sum(axis=1)
        return now / now.sum(), now / now.sum()

    return jax.lax.scan(step, beliefs[0], (beliefs, kinds))[1]


@jax.jit
def _draw(transitions: Array, beliefs: Array, kinds: Array, uniforms: Array) -> Array:
    def step(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        belief, kind, uniform = row
        below = jnp.cumsum(belief * jnp.where(kind < 0, 1, arrivals[kind, later]) + 1e-35)
        now = (below[:-1] < uniform * below[-1]).sum(dtype=later.dtype)
        return now, now

    arrivals = transitions.mT
    return jax.lax.scan(step, jnp.int32(0), (beliefs, kinds, uniforms))[1]
