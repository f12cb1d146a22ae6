"""The likelihood of what follows each context in a record, at a cost fixed by the contexts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy import special

from jaxthermo._compiling import QUICKLY, on_host
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.models.embedding import Leaf
from jaxthermo.statespace.hmm.model import Chain, apparent_rates, next_symbol
from jaxthermo.statespace.maximum import LogLikelihood, Parameters, with_slopes

# The chance to misread for which a parameter of 1 stands.
MISREAD_UNIT = 0.02

ByRow = Int[np.ndarray, " rows"]


class Parametrisation(NamedTuple):
    """Each rate over its `plain` one, then a misreading along all edges, and one along each.

    Attributes:
        edges: Marks the place of each directed edge in a matrix.
    """

    plain: Float[np.ndarray, "bin state state"]
    edges: Bool[np.ndarray, "edge state state"]

    @classmethod
    def around(cls, plain: Float[np.ndarray, "bin state state"]) -> "Parametrisation":
        places = np.arange(plain[0].size).reshape(plain[0].shape)
        return cls(plain, places == np.flatnonzero(plain[0])[:, None, None])

    def vector(self, rates: object, even: object = 0, uneven: object = 0) -> np.ndarray:
        """From a value for each part, or a table over pairs of states."""
        linked = self.plain[0] > 0
        rates = np.broadcast_to(np.asarray(rates), self.plain.shape)[:, linked].ravel()
        return np.r_[rates, even, np.broadcast_to(np.asarray(uneven), linked.shape)[linked]]

    def chain(self, parameters: Float[Leaf, " parameters"]) -> Chain:
        """In NumPy or in JAX, as the parameters are."""
        xp, count, edges = parameters.__array_namespace__(), len(self.edges), 1.0 * self.edges
        own, even, uneven = xp.split(parameters, [len(self.plain) * count, len(parameters) - count])
        slips = xp.tensordot(even + uneven, edges, 1) * MISREAD_UNIT
        slips /= edges.sum(axis=(0, 2)).clip(1)[:, None]
        rates = xp.tensordot(own.reshape(-1, count), edges, 1) * self.plain
        return Chain(rates, slips + xp.diag(1 - slips.sum(axis=1)))


class ContextLikelihood(NamedTuple):
    """Poisson `counts`, whose mean is the `exposure` of their context times what a chain predicts.

    Attributes:
        plain: The rates that take the record as exact, for a start.
    """

    counts: Float[np.ndarray, "fold context symbol"]
    exposure: Float[np.ndarray, "fold context"]
    bins: Int[np.ndarray, " context"]
    predict: Partial
    plain: Float[np.ndarray, "bin state state"]

    @property
    def shares(self) -> Float[np.ndarray, " fold"]:
        return self.exposure.sum(axis=1) / self.exposure.sum()

    def at(self, family: Parametrisation, parameters: Parameters) -> LogLikelihood:
        rates, slopes = self._predicted(family, parameters)
        expected = self.exposure[..., None] * rates
        value = (self.counts * np.log(rates) - expected).sum()
        scores = ((self.counts - expected) / rates).reshape(FOLDS, -1) @ slopes.T
        # Where less than a count is expected, the curvature says nothing of a finite step.
        exposure = self.exposure.sum(axis=0)[:, None]
        weights = exposure**2 / np.maximum(exposure * rates, 0.5)
        return LogLikelihood(value, scores, slopes * weights.ravel() @ slopes.T)

    def excess_deviance(self, family: Parametrisation, parameters: Parameters) -> float:
        """By how many of its standard deviations the deviance exceeds a right model's."""
        seen = self.counts.sum(axis=0)
        expected = self.exposure.sum(axis=0)[:, None] * self._predicted(family, parameters)[0]
        used = np.maximum(seen, expected) >= 5
        deviance = 2 * special.kl_div(seen, expected)[used].sum()
        return float((deviance - used.sum()) / np.sqrt(2 * used.sum() + 1))

    def _predicted(self, family: Parametrisation, parameters: Parameters) -> PyTree:
        rates, slopes = _with_slopes(self.predict, family, parameters)
        real, in_bin = len(self.bins), np.eye(len(self.plain))[:, None, self.bins, None]
        by_edge, shared = np.split(slopes[:, :real], [len(family.edges)])
        slopes = np.concatenate([*in_bin * by_edge, shared])
        return rates[:real].clip(0) + 1e-12, slopes.reshape(len(slopes), -1)


@on_host(options=QUICKLY)
def _with_slopes(predict: Partial, family: Parametrisation, parameters: Array) -> PyTree:
    """A context depends only on its own bin's rates, so one derivative serves an edge in all."""

    def moved(change: Array) -> Array:
        rates, rest = jnp.split(change, [len(family.edges)])
        return predict(family.chain(parameters + jnp.r_[jnp.tile(rates, len(family.plain)), rest]))

    return with_slopes(moved, jnp.zeros(2 * len(family.edges) + 1))


def of_frames(data: Trajectories, folds: ByRow, bins: ByRow, stride: int = 1) -> ContextLikelihood:
    """Each symbol with a few before it, `stride` frames apart: all that a misreading needs."""
    size, symbols = len(data.labels or ()), data.values[:, 0].astype(np.int64)
    depth, count = 4 if size <= 4 else 3, int(bins.max()) + 1
    steps = np.diff(data.frames, prepend=0).clip(max=depth * stride + 1)
    steps[data.offsets[:-1]] = depth * stride + 1
    places = np.cumsum(steps)
    laid, keys, shape = np.full(places[-1] + 1, size, np.int8), bins, (count, *[size + 1] * depth)
    laid[places] = symbols
    for lag in range(depth, 0, -1):
        keys = keys * (size + 1) + laid[places - lag * stride]
    contexts = np.flatnonzero(np.bincount(keys))
    number = np.zeros(contexts[-1] + 1, np.int64)
    number[contexts] = np.arange(len(contexts))
    cells = (folds * len(contexts) + number[keys]) * size + symbols
    counts = np.bincount(cells, minlength=FOLDS * len(contexts) * size).reshape(FOLDS, -1, size)
    listed = np.array(np.unravel_index(contexts, shape))
    pairs = np.zeros((count, size + 1, size))
    np.add.at(pairs, (listed[0], listed[-1]), counts.sum(axis=0))
    usual, told = pairs.sum(axis=1) + 0.5, (listed[1:] < size).any(axis=0)
    counts, pairs = counts[:, told].astype(float), pairs[:, :size]
    # Each number of contexts would be compiled anew.
    padded = np.pad(listed[:, told], ((0, 0), (0, -told.sum() % 128)))
    predict = Partial(next_symbol, padded[0], padded[1:], usual, stride)
    plain = _plain_rates(pairs, stride * pairs.sum(axis=2))
    return ContextLikelihood(counts, counts.sum(axis=2), listed[0, told], predict, plain)


def of_dwells(
    jumps: Float[np.ndarray, "fold bin state state"],
    watched: Float[np.ndarray, "fold bin state"],
    dead_time: float,
) -> ContextLikelihood:
    """The jumps from each state, against the time in it."""
    counts = jumps.reshape(FOLDS, -1, jumps.shape[-1])
    plain = _plain_rates(jumps.sum(0), watched.sum(0))
    bins, predict = np.indices(watched.shape[1:])[0].ravel(), Partial(_apparent, dead_time)
    return ContextLikelihood(counts, watched.reshape(FOLDS, -1), bins, predict, plain)


def _apparent(dead_time: float, chain: Chain) -> Float[Array, "bin*state state"]:
    return jnp.concatenate(apparent_rates(chain.rates, dead_time))


def _plain_rates(jumps: np.ndarray, watched: np.ndarray) -> np.ndarray:
    linked = (jumps + jumps.mT).any(axis=0) & ~np.eye(jumps.shape[-1], dtype=bool)
    return linked * (jumps + 0.5) / (watched + 0.02 * watched.mean(axis=0) + 1e-9)[..., None]
