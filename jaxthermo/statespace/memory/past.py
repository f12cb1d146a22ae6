"""The likelihood of a steady linear system: each frame, given some twenty earlier ones.

They lie ever farther apart, and so reach back two thousand frames (Vecchia, 1988). The data enter
as one Gram matrix, so an evaluation's cost does not grow with them. A frame near the start of its
track, or just after a gap, is given as many as it has.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxthermo._compiling import QUICKLY, on_host
from jaxthermo._threads import in_order
from jaxthermo.data._inputs import ramps
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.stretches import bridged, pieces
from jaxthermo.statespace.discrete import Slots, frame_from_rest
from jaxthermo.statespace.maximum import LogLikelihood, Parameters, with_slopes
from jaxthermo.statespace.model import StateSpaceModel
from jaxthermo.statespace.observations import LONGEST_GAP, Observations
from jaxthermo.statespace.parameters import Parametrisation

# So many of the nearest frames must have been seen. Farther ones weigh little, and may be bridged.
_NEAREST = 4
# The state is steady after 2 to this power frames. A depth with less of the frames is left out.
_SETTLED, _RARE = 20, 0.003
# Dickey and Fuller's statistic for a random walk passes this once in ten thousand.
_CONFINED = 21.0

Covariance = Float[np.ndarray, "values values"]


def doublings(seen: int) -> Int[np.ndarray, " gaps"]:
    """The gaps between the frames, newest first, are 2 to these powers. The cost is their cube."""
    return np.r_[0, 0, 0, 0, np.repeat(range(10), 2)] if seen < 3 else np.r_[0, 0, 0, range(11)]


class PastLikelihood(NamedTuple):
    """The values are the step to a frame, the place before it, and the earlier displacements.

    Attributes:
        products: Of the values, for the frames that have each of the `depths`.
        depths: How many earlier frames there are.
        confined: Which recorded coordinates are. The places of the others tell nothing.
        flows: Each fold's mean step.
    """

    products: Float[np.ndarray, "depth fold values values"]
    sizes: Float[np.ndarray, "depth fold"]
    depths: Int[np.ndarray, " depth"]
    confined: Bool[np.ndarray, " seen"]
    flows: Float[np.ndarray, "fold seen"]
    slots: Slots

    @classmethod
    def of(cls, observations: Observations, slots: Slots) -> Self:
        seen, values = observations.seen, bridged(observations.block.values).T.copy()
        lags = np.r_[0, np.cumsum(2 ** doublings(seen))]
        rows, depths = _rows(observations, lags)
        depths, kinds = np.unique(depths, return_inverse=True)
        cells = (kinds * FOLDS + observations.folds[rows]).astype(np.int16)
        sizes, rows = (
            np.bincount(cells, minlength=len(depths) * FOLDS),
            rows[cells.argsort(kind="stable")],
        )
        centre = values.mean(axis=1, keepdims=True)

        def summed(cell: tuple[int, np.ndarray]) -> Covariance:
            depth, total = cell[0], np.zeros((len(lags) * seen + 1,) * 2)
            used = np.r_[: (depth + 1) * seen, -1]
            for some in np.array_split(cell[1], len(cell[1]) // 2048 + 1):
                y = values.take(some - lags[: depth + 1, None], axis=1).swapaxes(0, 1)
                own = np.vstack(
                    [y[0] - y[1], y[1] - centre, *(y[1:-1] - y[2:]), np.ones(len(some))]
                )
                total[np.ix_(used, used)] += own @ own.T
            return total

        groups = zip(depths.repeat(FOLDS), np.split(rows, sizes.cumsum()[:-1]), strict=True)
        sums = np.stack([*in_order(summed, groups)])
        sums, sizes = sums.reshape(len(depths), FOLDS, *sums.shape[1:]), sizes.reshape(-1, FOLDS)
        confined = _confined(sums.sum(axis=1), depths, seen) & ~observations.angles[:seen]
        confined[observations.noisy :] = True
        flows = sums[..., :seen, -1].sum(axis=0) * ~confined / sizes.sum(axis=0).clip(1)[:, None]
        gaps = np.r_[1, 0, np.diff(lags)[1:]]
        means = np.outer(gaps, np.average(flows, 0, sizes.sum(axis=0))).ravel()
        centred = np.c_[np.eye(len(means)), -means] * _kept(confined, len(means))[:, None]
        return cls(centred @ sums @ centred.T, sizes.astype(float), depths, confined, flows, slots)

    @property
    def counts(self) -> Float[np.ndarray, " fold"]:
        return self.sizes.sum(axis=0)

    @property
    def reach(self) -> int:
        """The frames that a tenth of the record can look back."""
        deep = self.sizes.sum(axis=1)[::-1].cumsum() > self.sizes.sum() / 10
        return int(np.sum(2 ** doublings(len(self.confined))[: self.depths[::-1][deep][0]]))

    def value(self, model: StateSpaceModel) -> float:
        """−∞ where the model has no likelihood."""
        covariance = _on_host(model, self.slots)
        try:
            value = self._evaluated(covariance, covariance[None][:0]).value
        except np.linalg.LinAlgError:
            return -np.inf
        return float(np.nan_to_num(value, nan=-np.inf))

    def at(self, family: Parametrisation, parameters: Parameters) -> LogLikelihood:
        return self._evaluated(*_with_slopes(family, parameters, self.slots))

    def _evaluated(self, covariance: Covariance, slopes: np.ndarray) -> LogLikelihood:
        """The innovation is U × the values, whitened. Its weights change by −U C′ C⁻¹ on the past,
        and its covariance by U C′ Uᵀ.
        """
        seen, kept = len(self.confined), _kept(self.confined, len(covariance))
        covariance, slopes = covariance * np.outer(kept, kept) + np.diag(~kept), slopes * kept
        inverse = np.linalg.inv(np.linalg.cholesky(covariance[seen:, seen:]))
        value, scores = 0.0, np.zeros((FOLDS, len(slopes)))
        information = np.zeros((len(slopes),) * 2)
        for depth, products, sizes in zip(self.depths, self.products, self.sizes, strict=True):
            size = (depth + 1) * seen
            own, past = inverse[: size - seen, : size - seen], slice(seen, size)
            reader = np.c_[np.eye(seen), -covariance[:seen, past] @ own.T @ own]
            root = np.linalg.cholesky(reader @ covariance[:size, :size] @ reader.T)
            reader = np.linalg.solve(root, reader)
            turned = reader @ slopes[:, :size, :size]
            weights, spreads = turned[..., past] @ own.T @ own, turned @ reader.T
            crossed = reader @ products[:, :size, :size]
            excess = crossed @ reader.T - sizes[:, None, None] * np.eye(seen)
            cost = np.log(2 * np.pi * np.diag(root) ** 2).sum() + seen
            value -= (sizes.sum() * cost + np.trace(excess.sum(axis=0))) / 2
            inner = partial(np.tensordot, axes=((1, 2), (1, 2)))
            scores += inner(crossed[..., past], weights) + inner(excess, spreads) / 2
            information += sizes.sum() * (
                inner(weights, turned[..., past]) + inner(spreads, spreads) / 2
            )
        return LogLikelihood(value, scores, (information + information.T) / 2)


def _kept(confined: Bool[np.ndarray, " seen"], values: int) -> Bool[np.ndarray, " values"]:
    return np.r_[confined | True, confined, np.ones(values - 2 * len(confined), bool)]


def _rows(observations: Observations, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frames that are predicted, and the depth of each."""
    missing = np.isnan(observations.block.values[:, 0])
    firsts, lasts = pieces(observations.block, LONGEST_GAP)
    ages = ramps(lasts - firsts + 1)
    rows = np.repeat(firsts, lasts - firsts + 1) + ages
    depths = np.searchsorted(lags, ages.clip(max=lags[-1]), side="right") - 1
    for lag in reversed(range(_NEAREST + 1) if missing.any() else ()):
        depths = np.where(
            missing[rows - np.minimum(lag, ages)], depths.clip(max=max(lag - 1, 0)), depths
        )
    counts = np.bincount(depths)
    usual = np.flatnonzero(counts > _RARE * counts[1:].sum())
    depths = np.r_[0, usual][np.searchsorted(usual, np.arange(len(counts)), side="right")][depths]
    return rows[depths > 0], depths[depths > 0]


def _confined(sums: np.ndarray, depths: np.ndarray, seen: int) -> Bool[np.ndarray, " seen"]:
    """Whether the steps surely depend on the place, beside the earlier steps."""
    counts = sums[:, -1, -1]
    first = np.searchsorted(counts.cumsum(), counts.sum() / 4)
    used = np.r_[: (depths[first] + 1) * seen, -1]
    gram = sums[first:].sum(axis=0)[np.ix_(used, used)]
    sizes = np.sqrt(gram.diagonal()) + 1e-150
    precision = np.linalg.inv(gram / np.outer(sizes, sizes) + 1e-12 * np.eye(len(gram)))
    crossed = precision[:seen, seen : 2 * seen]
    squares = (crossed * np.linalg.solve(precision[:seen, :seen], crossed)).sum(axis=0)
    return gram[-1, -1] * squares / precision.diagonal()[seen : 2 * seen] > _CONFINED + 3 * (
        seen - 1
    )


def _covariance(model: StateSpaceModel, slots: Slots) -> Float[Array, "values values"]:
    """Of the values. A free coordinate has spread as far as it does in the time of settling."""
    frame, (seen, _) = frame_from_rest(model, slots)[0], model.observation.shape
    observation, powers = frame.observation, doublings(seen)

    def doubled(step: tuple[Array, Array], _: None) -> tuple[PyTree, PyTree]:
        transition, noise = step
        return (transition @ transition, noise + transition @ noise @ transition.T), step

    one = frame.transition[0], frame.process_noise[0]
    (_, steady), (transitions, noises) = jax.lax.scan(doubled, one, length=_SETTLED)

    def later(now: tuple[Array, Array], step: PyTree) -> tuple[PyTree, Array]:
        (covariance, crossed), (transition, noise, place) = now, step
        covariance = transition @ covariance @ transition.T + noise
        crossed = transition @ crossed + covariance @ observation.T @ place
        return (covariance, crossed), observation @ crossed

    size, gaps = seen * (len(powers) + 1), np.r_[powers, 0]
    steps = transitions[gaps], noises[gaps], np.eye(size).reshape(-1, seen, size)
    start = steady, jnp.zeros((len(steady), size))
    upper = jax.lax.scan(later, start, steps, reverse=True)[1].reshape(size, size)
    frames = jnp.where(np.tri(size, dtype=bool), upper.T, upper)
    frames += jnp.diag(jnp.tile(model.noise, len(gaps)))

    def values(y: Array) -> Array:
        steps = y[:-seen] - y[seen:]
        return jnp.vstack([steps[:seen], y[seen : 2 * seen], steps[seen:]])

    return values(values(frames).T)


_on_host = on_host("slots")(_covariance)


@on_host("slots", options=QUICKLY)
def _with_slopes(family: Parametrisation, parameters: Array, slots: Slots) -> PyTree:
    return with_slopes(lambda own: _covariance(family.model(own), slots), parameters)
