"""Cross-fitted products and their errors, from fits that each leave out one fold."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxthermo._errors import InputError
from jaxthermo._tracing import namespace

FEWEST_FOLDS = 4

# The fit to all the data, then those that leave out each fold.
Replicas = Float[np.ndarray, "replica slice *item"]


class Folds(NamedTuple):
    """The folds that hold data.

    Attributes:
        shares: Each one's share of the data.
        adjoin: Whether neighbours are stretches of the same path.
        blind: For every fold, empty or not, the replica that did not see it.
    """

    shares: Float[np.ndarray, " fold"]
    adjoin: bool
    blind: Int[np.ndarray, " any_fold"]

    @classmethod
    def of(cls, pairs: Float[np.ndarray, " any_fold"], adjoin: bool) -> "Folds":
        """From the number of pairs in every fold."""
        used = pairs > 0
        if used.sum() < FEWEST_FOLDS:
            raise InputError(
                f"There are too few frames for an error bar: {int(pairs.sum())} steps between "
                "consecutive frames. Give at least 64 in one path, or at least 8 paths."
            )
        return cls(pairs[used] / pairs.sum(), adjoin, np.cumsum(used) * used)

    @property
    def replicas(self) -> Int[np.ndarray, " replica"]:
        """Among the whole fit and those without each fold, empty or not, the ones that count."""
        return np.r_[0, 1 + np.flatnonzero(self.blind)]

    @property
    def members(self) -> Float[np.ndarray, "replica fold"]:
        """Each fold's weight in each replica, such that all replicas weigh the same.

        A prior then shrinks them alike, which `debiased` needs.
        """
        return np.r_[
            np.ones((1, len(self.shares))),
            (1 - np.eye(len(self.shares))) / (1 - self.shares[:, None]),
        ]

    @property
    def touching(self) -> Float[np.ndarray, "fold fold"]:
        """1 for each fold with itself and, if there are enough to spare them, its neighbours."""
        same = np.eye(len(self.shares))
        return same + (np.roll(same, 1, 0) + np.roll(same, -1, 0)) * self._parts_neighbours

    @property
    def _parts_neighbours(self) -> bool:
        return self.adjoin and len(self.shares) >= 6

    def stderr(self, replicas: Float[np.ndarray, " rows *shape"]) -> Float[np.ndarray, "*shape"]:
        """Standard error of `replicas[0]`, from the values with each fold left out that follow it.

        Any rows after those come from `crossed`.
        """
        count, xp = len(self.shares), namespace(replicas)
        left_out, crossed = replicas[1 : count + 1], replicas[count + 1 :]
        deviations = left_out - xp.tensordot((1 - self.shares) / (count - 1), left_out, 1)[None]
        variance = xp.tensordot(1 - self.shares, deviations**2, 1)
        if len(crossed):
            # The jackknife doubles the variance of noise times noise, which rules at equilibrium.
            # The products' mean is no part of that, and with many coefficients would swamp it.
            excess = 2 * (count - 1) ** 3 / count * crossed.var(axis=0)
            variance = xp.maximum(variance - excess, variance / 2)
        # The spread of Student's t, so that two errors cover 95% despite the few folds.
        return xp.sqrt(variance * (count - 1) / max(count - 3, 1))

    def stderr_of_square(
        self, replicas: Float[np.ndarray, " rows *shape"]
    ) -> Float[np.ndarray, "*shape"]:
        """`stderr` of a sum of squares, such as a rate, widened near zero.

        A square's error grows with its size, so one that came out low by chance seems too sure.
        The error that a signal as large as the noise would have is therefore added.
        """
        error, count = self.stderr(replicas), len(self.shares)
        if not len(crossed := replicas[count + 1 :]):
            return error
        # The trace of the noise's covariance, and that of its square.
        trace = -((count - 1) ** 2) * crossed.mean(axis=0)
        squares = (count - 1) ** 3 / count * crossed.var(axis=0)
        xp, tiny = namespace(replicas), np.finfo(squares.dtype).tiny
        return xp.hypot(error, 2 * squares / xp.maximum(trace, xp.sqrt(squares) + tiny))

    def stderr_of_sum(self, parts: Float[np.ndarray, " fold"]) -> float:
        """Of the sum of one part for each fold."""
        return float(np.sqrt(len(parts) * np.var(parts - self.shares * parts.sum(), ddof=1)))

    def debiased(self, replicas: Replicas) -> Replicas:
        """Replicas of any smooth function of the fit, less the bias that its curvature makes."""
        return replicas - np.tensordot(1 - self.shares, replicas[1:] - replicas[0], 1)

    def crossed(self, left: Replicas, right: Replicas) -> Float[np.ndarray, "pair slice"]:
        """Products of the noises of every two folds."""
        moved_left, moved_right = left[1:] - left[:1], right[1:] - right[:1]
        products = moved_left.swapaxes(0, 1) @ moved_right.transpose(1, 2, 0)
        first, second = np.triu_indices(len(self.shares), 1)
        return (products[:, first, second] + products[:, second, first]).T / 2

    def paired(self, left: Replicas, right: Replicas) -> Replicas:
        """Replicas of Σ left·right over the last axis, without the product of their own noises.

        That product is what fakes dissipation at equilibrium. Taking it out equals pairing only
        different folds, and, where folds adjoin, only those that share no end point.
        """
        count, xp = len(self.shares), namespace(left, right)
        products = (left * right).sum(axis=-1)
        moved_left, moved_right = left[1:] - left[:1], right[1:] - right[:1]
        noise = (moved_left * moved_right).sum(axis=-1)
        own, scale = noise, 1.0
        if self._parts_neighbours:
            shared = sum(
                (a * (xp.roll(b, 1, axis=0) + xp.roll(b, -1, axis=0))).sum(axis=-1) / 2
                for a, b in ((moved_left, moved_right), (moved_right, moved_left))
            )
            noise, own, scale = noise + shared, own + 2 * shared, (count - 1) / (count - 3)
        value = products[0] - scale * xp.tensordot(1 - self.shares, noise, 1)
        left_out = products[1:] + own * count / (count - 2)
        return xp.concatenate([value[None], left_out - left_out.mean(axis=0)[None] + value[None]])


def filled(
    values: Replicas, supported: Bool[np.ndarray, " slice"], times: Float[np.ndarray, " slice"]
) -> Replicas:
    """With each slice that has no data taken from the nearest that has."""
    if supported.all():
        return values
    known = np.flatnonzero(supported)
    return values[:, known[np.abs(times[:, None] - times[known]).argmin(axis=1)]]
