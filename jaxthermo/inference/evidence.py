"""Moments of one pass, read as equations for any field at any order."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxthermo.currents.stencils import alternatives
from jaxthermo.inference.orders import occupied_folds, supported
from jaxthermo.models.dictionary import Dictionary
from jaxthermo.solvers.equations import Combination, Equations, combine
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.solvers.moments import GRAM_LAGS, Lens, Moments, Probe, measure
from jaxthermo.solvers.stream import Stream

_MEMORY_BYTES = 300e6
_ABRUPT = 0.2


@dataclass(frozen=True, eq=False)
class Evidence:
    """The moments of the folds and bins that hold data.

    Attributes:
        times: Each bin's time, in frames from the record's start.
        shifts: Whether bins are single frames.
        replica_of_fold: Which replica leaves out each fold of the layout.
    """

    moments: Moments
    dictionary: Dictionary
    probe: Probe
    folds: Folds
    replica_of_fold: np.ndarray
    times: np.ndarray
    shifts: bool
    positions_only: bool
    centred: bool
    share: float
    _cache: dict[Any, Any] = field(default_factory=dict)

    def pooled(self) -> "Evidence":
        """All time in one bin."""
        moments = jax.tree.map(lambda sums: sums.sum(axis=1, keepdims=True), self.moments)
        return replace(self, moments=moments, times=np.zeros(1), shifts=False, _cache={})

    @cached_property
    def abrupt(self) -> np.ndarray:
        """The bins that are left out because the cloud spreads several times over by the next.

        That happens where paths start from one point, and the rate has no bound.
        """
        linear = np.flatnonzero(~self.dictionary.shrinkable)
        counts = self.moments.gram_counts[:, :, 0].sum(axis=0)
        if len(counts) < 3:
            return np.zeros(len(counts), bool)
        gram = self.moments.gram[:, :, 0][..., linear[:, None], linear].sum(axis=0)
        gram = gram / np.maximum(counts, 1)[:, None, None] + 1e-6 * np.eye(len(linear))
        ratios = np.linalg.eigvals(np.linalg.solve(gram[1:], gram[:-1])).real.min(axis=1)
        sure = np.minimum(counts[1:], counts[:-1]) >= 10 * len(linear)
        return np.r_[sure & (ratios < _ABRUPT) & (np.diff(self.times) < 2), False]

    def orders(self) -> list[int]:
        """The orders that enough unbroken frames support."""
        tried = range(1, self.probe.lags + 1 - self.probe.immune)
        return supported({order: self.combination(order).weights for order in tried})

    def combination(self, order: int) -> Combination:
        """How the lags are combined at this order."""
        if order not in self._cache:
            stencils = alternatives(
                order,
                immune=self.probe.immune,
                spare=self.probe.smoothed and 1 < order < self.probe.lags - 1,
                positions_only=self.positions_only,
                central=self.centred,
            )
            self._cache[order] = combine(self.moments.counts, stencils, self.shifts)
            self._cache[order].weights[:, self.abrupt] = 0
        return self._cache[order]

    def targets(self, order: int, *names: str) -> np.ndarray:
        """The means of these currents, side by side."""
        means = [self.combination(order)(self._sums(name)) for name in names]
        return np.concatenate(means, axis=-1)[:, :, None]

    def equations(self, order: int, *names: str) -> Equations:
        """The equations of these currents."""
        (gram, plain), weights = self._gram(order), self.combination(order).weights
        return Equations(gram[:, :, None], self.targets(order, *names), weights, self.times, plain)

    def spread(self, order: int) -> np.ndarray:
        """Replicas of the increments' mean product per frame."""
        combination = self.combination(order)
        sums = np.einsum("kt,ktij->kij", combination.weights, combination(self.moments.spread))
        members = leave_one_out(len(sums))
        return (
            np.tensordot(members, sums, 1) / (members @ combination.weights.sum(1))[:, None, None]
        )

    def _sums(self, name: str) -> np.ndarray:
        """A current at every lag, with the single steps added back to an excess over them."""
        sums, counts = self.moments.currents[name], self.moments.counts[..., None, None]
        if not self.probe.gappy:
            return sums
        single, whole = sums[:, :, 0] / np.maximum(counts[:, :, 0], 1), sums.copy()
        for lag in range(2, self.probe.lags + 1):
            steps = sum(np.roll(single, -frame * self.shifts, axis=1) for frame in range(lag))
            whole[:, :, lag - 1] += counts[:, :, lag - 1] * steps
        return whole

    def _gram(self, order: int) -> tuple[np.ndarray, np.ndarray | None]:
        key = order if self.positions_only else 0
        if self._cache.get("gram", (None,))[0] != key:
            sums, counts = self.moments.gram, self.moments.gram_counts
            plain = None
            if self.positions_only:
                gram = self.combination(order)(sums, per_time=False)
            else:
                gram = sums[:, :, 0] / np.maximum(counts[:, :, 0], 1)[..., None, None]
            if self.probe.immune:
                lagged = combine(counts[:, :, 1:], alternatives(len(GRAM_LAGS)), self.shifts)
                fits = lagged.weights > 0
                gram[fits] = lagged(sums[:, :, 1:], per_time=False)[fits]
            if self.positions_only or self.probe.immune:
                plain = sums[:, :, 0].sum(axis=(0, 1)) / counts[:, :, 0].sum()
            self._cache["gram"] = key, gram, plain
        return self._cache["gram"][1:]


def gather(
    stream: Stream,
    probe: Probe,
    dictionary: Dictionary,
    *,
    centred: bool,
    lens: Lens = Lens(),  # noqa: B008
    share: float = 1.0,
) -> Evidence:
    """Make one pass over a `share` of the data."""
    moments, layout = (
        measure(stream, probe, dictionary.features, lens=lens, share=share),
        stream.layout,
    )
    pairs = moments.counts[:, :, 0].sum(axis=1)
    used, replica_of_fold, folds = occupied_folds(pairs, layout.track_folds is None)
    if len(used) < len(replica_of_fold):
        moments = jax.tree.map(lambda sums: sums[used], moments)
    return Evidence(
        moments,
        dictionary,
        probe,
        folds,
        replica_of_fold,
        layout.times,
        layout.resolves_frames,
        stream.positions_only,
        centred,
        share,
    )


def most_bins(probe: Probe, features: int, positions_only: bool) -> int:
    """How many bins of time the moments have memory for."""
    grams = probe.lags if positions_only else 1 + probe.immune * len(GRAM_LAGS)
    currents = probe.lags * probe.noisy * (features * len(probe.currents) + probe.noisy)
    return max(int(_MEMORY_BYTES / (16 * 8 * (grams**0.5 * features**2 + currents))), 4)
