"""What follows each context in a record. The likelihood's cost then does not grow with the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxthermo.data.layout import FOLDS
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.likelihood.chain.model import Chain, apparent_rates, next_frame
from jaxthermo.likelihood.scoring import Slope, Vector, differences

ByRow = Int[np.ndarray, " rows"]


class Tally(NamedTuple):
    """Poisson `counts`, whose mean is the `exposure` of their context times what a chain predicts.

    Attributes:
        plain: The rates that take the record as exact, for a start.
    """

    counts: Float[np.ndarray, "fold context state"]
    exposure: Float[np.ndarray, "fold context"]
    predict: Callable[[Chain], Float[np.ndarray, "batch context state"]]
    plain: Float[np.ndarray, "bin state state"]

    @property
    def shares(self) -> Float[np.ndarray, " fold"]:
        return self.exposure.sum(axis=1) / self.exposure.sum()

    def slope(self, nudged: Chain, distances: Vector) -> Slope:
        predicted = self.predict(nudged).clip(0) + 1e-12
        rates, changes = predicted[0], differences(predicted, distances).reshape(len(distances), -1)
        expected = self.exposure[..., None] * rates
        value = (self.counts * np.log(rates) - expected).sum()
        scores = ((self.counts - expected) / rates).reshape(FOLDS, -1) @ changes.T
        # Where less than a count is expected, the curvature says nothing of a finite step.
        exposure = self.exposure.sum(axis=0)[:, None]
        weights = exposure**2 / np.maximum(exposure * rates, 0.5)
        return Slope(value, scores, changes * weights.ravel() @ changes.T)

    def misfit(self, chain: Chain) -> float:
        """By how many of its standard deviations the deviance exceeds a right model's."""
        rates = self.predict(Chain(*(part[None] for part in chain)))[0].clip(1e-12)
        seen, expected = self.counts.sum(axis=0), self.exposure.sum(axis=0)[:, None] * rates
        used = np.maximum(seen, expected) >= 5
        deviance = 2 * special.kl_div(seen, expected)[used].sum()
        return float((deviance - used.sum()) / np.sqrt(2 * used.sum() + 1))


def of_frames(data: Trajectories, folds: ByRow, bins: ByRow, stride: int = 1) -> Tally:
    """Each reading with a few before it, `stride` frames apart: all that a misread needs."""
    size, states = len(data.labels or ()), data.values[:, 0].astype(np.int64)
    depth, count = 4 if size <= 4 else 3, int(bins.max()) + 1
    steps = np.diff(data.frames, prepend=0).clip(max=depth * stride + 1)
    steps[data.offsets[:-1]] = depth * stride + 1
    places = np.cumsum(steps)
    laid, keys, shape = np.full(places[-1] + 1, size, np.int8), bins, (count, *[size + 1] * depth)
    laid[places] = states
    for lag in range(depth, 0, -1):
        keys = keys * (size + 1) + laid[places - lag * stride]
    contexts = np.flatnonzero(np.bincount(keys))
    number = np.zeros(contexts[-1] + 1, np.int64)
    number[contexts] = np.arange(len(contexts))
    cells = (folds * len(contexts) + number[keys]) * size + states
    counts = np.bincount(cells, minlength=FOLDS * len(contexts) * size).reshape(FOLDS, -1, size)
    when, *earlier = np.unravel_index(contexts, shape)
    pairs = np.zeros((count, size + 1, size))
    np.add.at(pairs, (when, earlier[-1]), counts.sum(axis=0))
    usual = pairs.sum(axis=1) + 0.5
    told = (np.array(earlier) < size).any(axis=0)
    counts, pairs = counts[:, told].astype(float), pairs[:, :size]
    plain = _plain(pairs, stride * pairs.sum(axis=2))

    def predict(chain: Chain) -> np.ndarray:
        return next_frame(chain, when[told], np.array(earlier)[:, told], usual, stride)

    return Tally(counts, counts.sum(axis=2), predict, plain)


def of_dwells(
    jumps: Float[np.ndarray, "fold bin state state"],
    watched: Float[np.ndarray, "fold bin state"],
    dead_time: float,
) -> Tally:
    """The jumps from each state, against the time in it."""
    size = jumps.shape[-1]

    def predict(chain: Chain) -> np.ndarray:
        return apparent_rates(chain.rates, dead_time).reshape(len(chain.rates), -1, size)

    plain = _plain(jumps.sum(axis=0), watched.sum(axis=0))
    return Tally(jumps.reshape(FOLDS, -1, size), watched.reshape(FOLDS, -1), predict, plain)


def _plain(jumps: np.ndarray, watched: np.ndarray) -> np.ndarray:
    linked = (jumps + jumps.mT).any(axis=0) & ~np.eye(jumps.shape[-1], dtype=bool)
    return linked * (jumps + 0.5) / (watched + 0.02 * watched.mean(axis=0) + 1e-9)[..., None]
