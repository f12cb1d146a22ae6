"""The likelihood of a network from a record's dwells, by the forward algorithm over many lanes.

A dwell is a symbol: its label, its length and what follows it. A symbol's matrix leads from the
states of one label to those of the next, so the cost does not grow with the frames in a dwell.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy import sparse

from jaxthermo._compiling import QUICKLY, compiled, on_host
from jaxthermo.data.events import Events
from jaxthermo.data.layout import FOLDS
from jaxthermo.models.embedding import Leaf
from jaxthermo.statespace.hmm.network import Clock, Network, moves, nearest_quanta, powers, product
from jaxthermo.statespace.maximum import LogLikelihood, Parameters, with_slopes

# Lanes in a fold, whose scores give the information; and the dwells that a lane spends on settling.
_LANES, _SETTLING = 16, 16


class Links(NamedTuple):
    """Networks with these `labels`, whose parameters are the logs of the rates that are `present`.

    Attributes:
        cells: Each parameter's place in the flattened matrix. Few counts of them are compiled.
        members: The states of each label, padded with the number of states.
    """

    labels: Int[np.ndarray, " state"]
    cells: Int[np.ndarray, " parameters"]
    present: Bool[np.ndarray, " parameters"]
    members: Int[np.ndarray, "label member"]

    @classmethod
    def of(cls, network: Network) -> tuple[Self, Parameters]:
        """With that network's own parameters."""
        labels, cells = network.labels, np.flatnonzero(network.rates)
        present = np.arange(len(cells) + -len(cells) % 8) < len(cells)
        cells = np.r_[cells, np.zeros(len(present) - len(cells), int)]
        members = np.full((labels.max() + 1, max(np.bincount(labels).max(), 2)), len(labels))
        for label, row in enumerate(members):
            row[: np.sum(labels == label)] = np.flatnonzero(labels == label)
        return cls(labels, cells, present, members), np.log(
            np.where(present, network.rates.flat[cells], 1)
        )

    def network(self, parameters: Float[Leaf, " parameters"]) -> Network:
        """In NumPy or in JAX, as the parameters are."""
        xp, size = parameters.__array_namespace__(), len(self.labels)
        rates = (xp.exp(parameters) * self.present) @ (
            self.cells[:, None] == np.arange(size**2)[None]
        )
        return Network(rates.reshape(size, size), self.labels)


@dataclass(frozen=True, eq=False)
class DwellLikelihood:
    """Dwells in lanes, fold after fold.

    Attributes:
        alphabet: Of each symbol: the label, its index into `QUANTA`, the next label, and whether a
            jump leads there. If not, the next state is drawn afresh. The symbol −1 does nothing.
        quanta: The time in each fold.
    """

    alphabet: Int[np.ndarray, "4 symbol"]
    symbols: Int[np.ndarray, "dwell lane"]
    scored: Bool[np.ndarray, "dwell lane"]
    quanta: Float[np.ndarray, " fold"]
    clock: Clock

    @classmethod
    def of(cls, events: Events, folds: np.ndarray, clock: Clock, quantum: float, most: int) -> Self:
        """Of the first dwells of each fold, up to `most` in all."""
        order = np.argsort(folds, kind="stable")
        heads = np.searchsorted(folds[order], np.arange(FOLDS + 1))
        kept = np.arange(len(order)) - heads[folds[order]] < most // FOLDS
        order, (stays, jumped) = order[kept], stays_and_jumps(events, clock, quantum)
        heads, labels = (
            np.searchsorted(folds[order], np.arange(FOLDS + 1)),
            events.states[order].astype(int),
        )
        jumps = jumped[order] & (np.diff(order, append=-1) == 1)
        sizes = labels.max() + 1, 256, labels.max() + 1, 2
        keys = np.ravel_multi_index(
            (labels, nearest_quanta(stays[order]), np.roll(labels, -1), jumps), sizes
        )
        keys, symbols = np.unique(keys, return_inverse=True)
        keys = np.resize(keys, 2 ** int(np.ceil(np.log2(max(len(keys), 256)))))
        body = _few_lengths(np.diff(heads).max() / _LANES)
        rows = (
            np.arange(-_SETTLING, body)[:, None, None] + heads[:-1, None] + body * np.arange(_LANES)
        )
        inside = ((rows >= heads[:-1, None]) & (rows < heads[1:, None])).reshape(len(rows), -1)
        lanes = np.where(inside, symbols.take(rows.reshape(inside.shape), mode="clip"), -1).astype(
            np.int32
        )
        scored = inside & (np.arange(len(rows)) >= _SETTLING)[:, None]
        quanta = np.bincount(folds[order], stays[order] + jumps * (clock != "events"), FOLDS)
        return cls(np.array(np.unravel_index(keys, sizes)), lanes, scored, quanta, clock)

    @property
    def counts(self) -> Float[np.ndarray, " fold"]:
        return self.scored.sum(axis=0).reshape(FOLDS, -1).sum(axis=1).astype(float)

    def by_fold(self, network: Network, backwards: bool = False) -> Float[np.ndarray, " fold"]:
        """The log likelihood; `backwards`, that of the reversed dwells."""
        table, steady, scales = _on_host(
            network, Links.of(network)[0].members, self.alphabet, backwards, self.clock
        )
        values = np.asarray(_values(*self._inputs(table, steady)), float)
        return (values + self._summed(scales)).reshape(FOLDS, -1).sum(axis=1)

    def at(self, links: Links, parameters: Parameters) -> LogLikelihood:
        """The information is the scatter of the lanes' scores."""
        (table, steady, scales), slopes = _with_slopes(links, parameters, self.alphabet, self.clock)
        values, gradients = map(np.asarray, _scores(*self._inputs(table, steady)))
        lanes, rows = self.symbols.shape[1], np.arange(self.symbols.size + 1)
        cells = (self.symbols.clip(0) + np.arange(lanes) * len(table)).ravel()
        summed = sparse.csc_array(
            (np.float32(self.symbols.ravel() >= 0), cells, rows), (lanes * len(table), len(cells))
        )
        by_symbol = (summed @ gradients.reshape(len(cells), -1)).reshape(lanes, -1)
        scores = (by_symbol @ slopes.reshape(len(slopes), -1).T.astype("f4")).astype(float)
        sizes = self.scored.sum(axis=0)
        centred = scores - np.outer(sizes / sizes.sum(), scores.sum(axis=0))
        value = values.sum(dtype=float) + self._summed(scales).sum()
        return LogLikelihood(
            value, scores.reshape(FOLDS, _LANES, -1).sum(axis=1), centred.T @ centred
        )

    def _inputs(self, table: np.ndarray, steady: np.ndarray) -> tuple[np.ndarray, ...]:
        firsts = self.symbols[(self.symbols >= 0).argmax(axis=0), np.arange(self.symbols.shape[1])]
        return (
            table.astype("f4"),
            steady[self.alphabet[0, firsts]].astype("f4"),
            self.symbols,
            self.scored,
        )

    def _summed(self, by_symbol: np.ndarray) -> Float[np.ndarray, " lane"]:
        return (by_symbol[self.symbols] * self.scored).sum(axis=0)


def stays_and_jumps(events: Events, clock: Clock, quantum: float) -> tuple[np.ndarray, np.ndarray]:
    """The quanta that each dwell stays, and whether it ends in a jump."""
    jumped, lengths = np.zeros(len(events.states), bool), (events.ends - events.starts) / quantum
    jumped[events._jumps()] = True
    halves = (1.0 * jumped + np.roll(jumped, 1)) / 2
    return lengths if clock == "events" else np.round(lengths - halves).clip(0), jumped


def _few_lengths(length: float) -> int:
    """Each is compiled."""
    step = 2 ** max(int(np.log2(max(length, 1))) - 2, 2)
    return int(np.ceil(length / step) * step)


def _table(
    network: Network, members: Leaf, alphabet: Array, backwards: Array, clock: Clock
) -> PyTree:
    """Each symbol's matrix over its sum, each label's steady states, and the sums' logs."""
    steady, stay, leave = (jnp.pad(own, (0, 1)) for own in moves(network, clock, backwards))
    (label, length, following, jumps), steady = alphabet, steady[members]
    steady /= steady.sum(axis=1, keepdims=True)
    blocks = powers(stay[members[:, :, None], members[:, None]])[length, label]
    onward = leave[members[label][:, :, None], members[following][:, None]]
    table = product(blocks, jnp.where(jumps[:, None, None], onward, steady[following][:, None]))
    # So that one jump which the network forbids costs much, but not all.
    table += 1e-30 * steady[following][:, None]
    sums = jax.lax.stop_gradient(table.sum(axis=(1, 2)))
    return table / sums[:, None, None], steady, jnp.log(sums)


_on_host = on_host("clock")(_table)


@on_host("clock", options=QUICKLY)
def _with_slopes(links: Links, parameters: Array, alphabet: Array, clock: Clock) -> PyTree:
    found, slopes = with_slopes(
        lambda own: _table(links.network(own), links.members, alphabet, jnp.array(False), clock),
        parameters,
    )
    return found, slopes[0]


def _forwards(
    matrices: Array, start: Array, symbols: Array, scored: Array
) -> Float[Array, " lane"]:
    def step(belief: Array, dwell: PyTree) -> tuple[Array, Array]:
        matrix, real = dwell
        # The gradient divides by the chance's square, which float32 must hold.
        joint = jnp.where(real[None], (belief[:, None] * matrix).sum(axis=0) + 1e-15, belief)
        chance = joint.sum(axis=0)
        return joint / chance[None], jnp.log(chance)

    logs = jax.lax.scan(step, start.T, (matrices.transpose(0, 2, 3, 1), symbols >= 0))[1]
    return jnp.where(scored, logs, 0).sum(axis=0)


@compiled(QUICKLY)
def _values(table: Array, start: Array, symbols: Array, scored: Array) -> Array:
    return _forwards(table[symbols], start, symbols, scored)


@compiled(QUICKLY)
def _scores(table: Array, start: Array, symbols: Array, scored: Array) -> tuple[Array, Array]:
    """Each lane's log likelihood, and its gradient by each dwell's matrix."""
    values, back = jax.vjp(lambda own: _forwards(own, start, symbols, scored), table[symbols])
    return values, back(jnp.ones_like(values))[0]
