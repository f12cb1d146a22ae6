"""The loss of a model on folds that its fit did not see."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import LinAlgError

from jaxthermo.models.dictionary import Dictionary
from jaxthermo.models.splines import TimeBasis
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.exact import Basis, Splines, Sums, at_bins, splines, summed

_GROUPS = 4

ByField = Float[np.ndarray, "*fold field"]


class Choice(NamedTuple):
    """A candidate's place in the list, its functions of time, and its ridge."""

    candidate: int
    basis: TimeBasis
    ridge: float


class _Trial(NamedTuple):
    """A fit to all but each group of folds, its loss, and the part of that which is `noise`."""

    splines: Splines | None
    loss: ByField
    noise: ByField


class HeldOut:
    """Scores choices for several fields at once, whose equations differ only in their targets.

    The equations hold a `share` of the data, and the losses are those to expect from all of it.
    With `overlap_only` a loss is instead θ·b, an unbiased estimate of the field's mean square.
    """

    def __init__(
        self,
        equations: Sequence[Equations],
        dictionary: Dictionary,
        share: float = 1.0,
        overlap_only: bool = False,
    ) -> None:
        targets = [own.targets for own in equations]
        self.equations = replace(equations[0], targets=np.concatenate(targets, axis=-1))
        self.dictionary, self.share, self._overlap_only = dictionary, share, overlap_only
        self._firsts = np.cumsum([0, *(own.shape[-1] for own in targets[:-1])])
        weights = self.equations.weights.sum(axis=1)
        self._shares = weights / weights.sum()
        self._groups = np.arange(len(weights)) * _GROUPS // len(weights)
        self._trials: dict[Choice, _Trial] = {}
        self._by_fold: dict[Choice, ByField] = {}
        self._bases: dict[TimeBasis, Basis] = {}
        self._of_groups: dict[int, tuple[Equations, Sums]] = {}
        self._of_folds: dict[int, Equations] = {}

    def total(self, choice: Choice) -> ByField:
        """Infinite if the loss has no minimum."""
        if choice not in self._trials:
            self._trials[choice] = self._tried(choice)
        return self._trials[choice].loss

    def by_fold(self, choice: Choice) -> ByField:
        """The parts of a finite total. They cost more, and few choices need them."""
        if choice not in self._by_fold:
            self.total(choice)
            found, _, noise = self._trials[choice]
            assert found is not None
            theta = at_bins(self._bases[choice.basis], found)[self._groups]
            losses = self._losses(self._taken(choice.candidate), theta)
            self._by_fold[choice] = losses - np.outer(self._shares, noise)
        return self._by_fold[choice]

    def stderr(self, parts: Float[np.ndarray, " fold"]) -> float:
        """Of the sum of one part for each fold."""
        scatter = np.sum((parts - self._shares * parts.sum()) ** 2)
        return np.sqrt(scatter * len(parts) / (len(parts) - 1))

    def _taken(self, candidate: int) -> Equations:
        own, indices = self.equations, self.dictionary.candidates[candidate].indices
        if self._overlap_only:
            return replace(own, targets=own.targets[..., indices, :])
        if candidate not in self._of_folds:
            self._of_folds[candidate] = own.take(indices)
        return self._of_folds[candidate]

    @cached_property
    def _grouped(self) -> Equations:
        weights = self.equations.weights
        members = self._groups == np.arange(_GROUPS)[:, None]
        totals = members @ weights
        shares = weights / np.maximum(totals, 1e-300)[self._groups]
        gram, targets, _ = summed(replace(self.equations, weights=shares), members)
        return replace(self.equations, gram=gram, targets=targets, weights=totals)

    def _tried(self, choice: Choice) -> _Trial:
        indices = self.dictionary.candidates[choice.candidate].indices
        if choice.candidate not in self._of_groups:
            own = self._grouped.take(indices)
            self._of_groups[choice.candidate] = own, summed(own, 1 - np.eye(_GROUPS))
        if choice.basis not in self._bases:
            self._bases[choice.basis] = choice.basis(self.equations.times)
        (own, sums), basis = self._of_groups[choice.candidate], self._bases[choice.basis]
        noise = np.zeros(len(self._firsts))
        try:
            (found,) = splines(sums, basis, choice.ridge * self.dictionary.shrinkable[indices])
        except LinAlgError:
            return _Trial(None, noise + np.inf, noise)
        theta = at_bins(basis, found)
        if self.share < 1 and not self._overlap_only:
            # The scatter among the groups' fits measures the noise that more data will remove.
            moved = theta - theta.mean(axis=0)
            scatter = self._paired(moved, sums.gram @ moved).sum(axis=(0, 1))
            noise = (1 - self.share) * scatter * _GROUPS / (_GROUPS - 1) / 2
        return _Trial(found, self._losses(own, theta).sum(axis=0) - noise, noise)

    def _losses(self, own: Equations, theta: Float[np.ndarray, "fold bin ..."]) -> ByField:
        slope = own.targets if self._overlap_only else own.gram @ theta / 2 - own.targets
        return (own.weights[:, None] @ self._paired(theta, slope))[:, 0]

    def _paired(self, left: np.ndarray, right: np.ndarray) -> Float[np.ndarray, "fold bin field"]:
        return np.add.reduceat(np.einsum("ktbfo,ktbfo->kto", left, right), self._firsts, axis=2)
