"""Moments, and their averages under the stencil of each order."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.currents.schemes import Scheme, Stencils
from jaxthermo.solvers.equations import Combination, Equations, combine
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.jackknife import FEWEST_FOLDS, Folds

Gram = Float[np.ndarray, "fold bin *features"]


class Moments(NamedTuple):
    """Sums that add over chunks, folds and hosts. A pair belongs to the bin where it starts.

    Attributes:
        gram: Products of features, as the scheme lists them; of indicators, only the diagonal.
        gram_counts: Number of terms in each of those.
        currents: Each current's value for every feature.
        counts: Number of pairs; for exact times, the time watched.
        spread: Products of the noisy coordinates' increments, where there are any.
    """

    gram: Float[np.ndarray, "fold bin product *features"]
    gram_counts: Float[np.ndarray, "fold bin product"]
    currents: dict[str, Float[np.ndarray, "fold bin lag ..."]]
    counts: Float[np.ndarray, "fold bin lag"]
    spread: Float[np.ndarray, "fold bin lag noisy noisy"] | None = None


class Bins(NamedTuple):
    """How moments are spread over time.

    Attributes:
        times: The middle of each bin.
        shifts: Whether bins are single frames, so that stencils can reach into their neighbours.
        skipped: The bins that no stencil can resolve.
    """

    times: Float[np.ndarray, " bin"]
    shifts: bool
    skipped: Bool[np.ndarray, " bin"]


@dataclass(frozen=True, eq=False)
class Averages:
    """The moments of the folds that hold data, and at each order how their lags are combined."""

    moments: Moments
    scheme: Scheme
    bins: Bins
    folds: Folds
    combinations: dict[int, Combination]
    grams: dict[int, Gram]

    def pooled(self) -> "Averages":
        """All time in one bin."""
        moments = jax.tree.map(lambda sums: sums.sum(axis=1, keepdims=True), self.moments)
        one = Bins(np.zeros(1), False, np.zeros(1, bool))
        return average(moments, self.scheme, one, self.folds)

    def supported(self) -> list[int]:
        """The orders for which enough folds have enough unbroken frames."""
        totals = {order: found.weights.sum(axis=1) for order, found in self.combinations.items()}
        return [
            order
            for order, total in totals.items()
            if np.count_nonzero(total) >= FEWEST_FOLDS and total.sum() >= totals[1].sum() / 10
        ]

    def current(self, name: str, order: int) -> Float[np.ndarray, "fold bin ..."]:
        """A current's mean per unit time."""
        sums, counts = self.moments.currents[name], self.moments.counts[..., None, None]
        if self.scheme.gappy:
            single, sums = sums[:, :, 0] / np.maximum(counts[:, :, 0], 1), sums.copy()
            for lag in range(2, self.scheme.lags + 1):
                steps = sum(np.roll(single, -i * self.bins.shifts, axis=1) for i in range(lag))
                sums[:, :, lag - 1] += counts[:, :, lag - 1] * steps
        return self.combinations[order](sums)

    def equations(self, name: str, order: int) -> Equations:
        """G θ = b for a current of continuous paths."""
        sums, counts, plain = self.moments.gram, self.moments.gram_counts, None
        if self.scheme.gram_stencils(order):
            plain = sums[:, :, 0].sum(axis=(0, 1)) / counts[:, :, 0].sum()
        gram, targets = self.grams[order][:, :, None], self.current(name, order)[:, :, None]
        return Equations(gram, targets, self.combinations[order].weights, self.bins.times, plain)

    def spread(self, order: int) -> Float[np.ndarray, "replica noisy noisy"]:
        """The increments' mean product per frame."""
        assert self.moments.spread is not None
        combination, members = self.combinations[order], leave_one_out(len(self.folds.shares))
        sums = np.einsum("kt,ktij->kij", combination.weights, combination(self.moments.spread))
        totals = members @ combination.weights.sum(axis=1)
        return np.tensordot(members, sums, 1) / totals[:, None, None]


def average(moments: Moments, scheme: Scheme, bins: Bins, folds: Folds) -> Averages:
    """Choose each order's stencil for every fold and bin."""
    combinations = {}
    for order in scheme.orders:
        shares, weights = combine(moments.counts, scheme.stencils(order), bins.shifts)
        combinations[order] = Combination(shares, weights * ~bins.skipped)
    stencils = {order: scheme.gram_stencils(order) for order in scheme.orders}
    grams = {key: _gram(moments, scheme, key, bins.shifts) for key in set(stencils.values())}
    by_order = {order: grams[key] for order, key in stencils.items()}
    return Averages(moments, scheme, bins, folds, combinations, by_order)


def _gram(moments: Moments, scheme: Scheme, stencils: Stencils, shifts: bool) -> Gram:
    """Extrapolated from the lagged products where a stencil fits them, and else the first."""
    sums, counts = moments.gram, moments.gram_counts
    divisors = np.maximum(counts[:, :, 0], 1e-300).reshape(
        counts.shape[:2] + (1,) * (sums.ndim - 3)
    )
    if not stencils or counts.shape[2] == 1:
        return sums[:, :, 0] / divisors
    lagged = slice(sum(lag == 0 for lag, _ in scheme.products), None)
    combination = combine(counts[:, :, lagged], stencils, shifts)
    gram, unfit = combination(sums[:, :, lagged], per_time=False), combination.weights == 0
    gram[unfit] = sums[:, :, 0][unfit] / divisors[unfit]
    return gram
