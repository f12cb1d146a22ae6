"""Choose features, ridge and time resolution by the loss on folds that a fit did not see."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import LinAlgError

from jaxthermo.models.dictionary import Dictionary
from jaxthermo.models.splines import TimeBasis
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.exact import Minimiser, Sums, leave_one_out, solve, solve_surely, summed

_GROUPS = 4
_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_STRETCHES = (0.0, 4.0, 30.0, 300.0)
# Standard errors by which a richer model must win: to claim change in time, to leave the smallest
# features, and otherwise.
_TO_VARY, _TO_CURVE, _TO_GROW = 3.0, 2.0, 0.5
# A part of a field is kept only if it is over twice as large as its change with the stencil.
_DISTRUST = 2.0

ByFold = Float[np.ndarray, " fold"]


class Choice(NamedTuple):
    """A candidate's place in the list, its functions of time, and its ridge."""

    candidate: int
    basis: TimeBasis
    ridge: float


def choose(
    equations: Equations,
    dictionary: Dictionary,
    sizes: Sequence[int],
    share: float = 1.0,
    doubt: Equations | None = None,
) -> Choice:
    """The simplest choice whose held-out loss is not clearly worse than the best found.

    `sizes` are the numbers of functions of time to try, rising. The equations hold a `share` of
    the data, and the choice is made for all of it.

    `doubt` has how much the targets change with a neighbouring stencil. Where the density moves
    far within a frame, rich features can fit the stencil's own error, and so must be vetoed.
    """
    candidates = dictionary.candidates
    if (
        len(candidates) == len(sizes) == 1
        and not dictionary.shrinkable[candidates[0].indices].any()
    ):
        return Choice(0, TimeBasis(sizes[0]), 0.0)
    trials = _Trials(equations, dictionary, sizes, share)
    for candidate in range(min(2, len(candidates))):
        ridges = trials.ridges(candidate)
        trials.scan_time(Choice(candidate, TimeBasis(1), ridges[len(ridges) // 2]))
    leader = trials.best()
    # Richer features may reveal a change in time that the simplest ones miss.
    basis = leader.basis if leader.basis.size > 1 else TimeBasis(_nearest(sizes, 4))
    for family in dict.fromkeys(candidate.family for candidate in candidates):
        members = [i for i, candidate in enumerate(candidates) if candidate.family == family]
        trials.walk(members, lambda i: trials.tune_ridge(i, basis))
    if doubt is not None:
        trials.veto(doubt, basis)
    for choice in dict.fromkeys([trials.best(lambda c: c.basis == basis), trials.best()]):
        trials.scan_time(choice)
    if share == 1:
        trials.tune_ridge(*trials.best()[:2])
    return trials.simplest()


def refit(equations: Equations, dictionary: Dictionary, choice: Choice) -> tuple[Minimiser, Sums]:
    """The choice fitted to all folds, then to all but each one; and the sums behind those fits."""
    indices = dictionary.candidates[choice.candidate].indices
    sums = summed(equations.take(indices), leave_one_out(len(equations.weights)))
    ridge = choice.ridge * dictionary.shrinkable[indices]
    return solve_surely(sums, choice.basis(equations.times), ridge), sums


def _nearest(sizes: Sequence[int], size: int) -> int:
    return min(sizes, key=lambda option: abs(option - size))


@dataclass
class _Trials:
    """Held-out losses, fold by fold, of every choice tried so far.

    With `overlap_only` a loss is instead θ·b, an unbiased estimate of the field's mean square.
    """

    equations: Equations
    dictionary: Dictionary
    sizes: Sequence[int]
    share: float
    overlap_only: bool = False
    losses: dict[Choice, ByFold] = field(default_factory=dict)
    _prepared: tuple[int, Equations, Sums] | None = None

    def loss(self, choice: Choice) -> float:
        if choice not in self.losses:
            try:
                self.losses[choice] = self._evaluate(choice)
            except LinAlgError:
                self.losses[choice] = np.full(len(self.equations.weights), np.inf)
        return float(self.losses[choice].sum())

    def best(self, allowed: Callable[[Choice], bool] = lambda choice: True) -> Choice:
        return min(filter(allowed, self.losses), key=self.loss)

    def ridges(self, candidate: int) -> Sequence[float]:
        shrinks = self.dictionary.shrinkable[self.dictionary.candidates[candidate].indices].any()
        return _RIDGES if shrinks else (0.0,)

    @staticmethod
    def walk(options: Iterable, loss: Callable[..., float], patience: int = 2) -> float:
        """Try options in turn, until `patience` in a row bring no gain."""
        least, misses = np.inf, 0
        for option in options:
            value = loss(option)
            least, misses = (value, 0) if value < least else (least, misses + np.isfinite(least))
            if misses >= patience:
                break
        return least

    def tune_ridge(self, candidate: int, basis: TimeBasis) -> float:
        ridges = self.ridges(candidate)
        middle = len(ridges) // 2

        def loss(ridge: float) -> float:
            return self.loss(Choice(candidate, basis, ridge))

        return min(self.walk(ridges[middle::-1], loss, 1), self.walk(ridges[middle:], loss, 1))

    def scan_time(self, choice: Choice) -> None:
        def loss(size: int, stretch: float) -> float:
            smooth = 1 < size < len(self.equations.times)
            return self.loss(choice._replace(basis=TimeBasis(size, stretch * smooth)))

        # A protocol that returns to its start hides from the first few functions of time.
        uniform = self.walk(self.sizes, lambda size: loss(size, 0.0), patience=4)
        if uniform < loss(_nearest(self.sizes, 1), 0.0) or len(self.sizes) == 1:
            varying = [size for size in self.sizes if size > 1]
            self.walk(_STRETCHES, lambda s: self.walk(varying, lambda size: loss(size, s)), 1)

    def veto(self, doubts: Equations, basis: TimeBasis) -> None:
        """Forget each candidate whose gain over a smaller one is less sure than its stencil."""
        tried = sorted({choice.candidate for choice in self.losses if choice.basis == basis})
        leaders = [self.best(lambda c, i=i: c[:2] == (i, basis)) for i in tried]  # type: ignore[misc]
        leaders = [choice for choice in leaders if np.isfinite(self.loss(choice))]
        shifts = _Trials(doubts, self.dictionary, self.sizes, self.share, overlap_only=True)
        # The two smallest, by default all that a Gaussian needs, are too stiff to chase that error.
        kept = leaders[:2]
        for choice in leaders[2:]:
            rival = min(kept, key=self.loss)
            gain = self.loss(rival) - self.loss(choice)
            if gain > 0 and np.isfinite([shifts.loss(rival), shifts.loss(choice)]).all():
                shift = shifts.losses[choice] - shifts.losses[rival]
                if gain < _DISTRUST * (shift.sum() - 2 * self._stderr(shift)):
                    self.losses = {c: v for c, v in self.losses.items() if c[0] != choice[0]}
                    continue
            kept.append(choice)

    def simplest(self) -> Choice:
        pool = [choice for choice in self.losses if np.isfinite(self.loss(choice))]
        if not pool:
            return Choice(0, TimeBasis(_nearest(self.sizes, 1)), 0.0)
        for plain, margin, in_each in (
            (lambda choice: choice.basis.size == 0, _TO_VARY, False),
            # Rich features can mimic time where the density moves, so the simplest must agree.
            (lambda choice: choice.basis.size <= 1, _TO_VARY, True),
            (lambda choice: choice.candidate == 0, _TO_CURVE, False),
        ):
            contests = [pool] + [[c for c in pool if c.candidate == i] for i in range(2) if in_each]
            if any(map(plain, pool)) and all(
                self._matches(min(filter(plain, contest), key=self.loss), contest, margin)
                for contest in contests
                if any(map(plain, contest))
            ):
                pool = list(filter(plain, pool))
        # On a subsample a wrong guess costs time, and little is at stake when it is in doubt.
        margin = _TO_GROW if self.share == 1 else _TO_CURVE
        return min((c for c in pool if self._matches(c, pool, margin)), key=self._freedom)

    def _matches(self, choice: Choice, pool: list[Choice], margin: float) -> bool:
        excess = self.losses[choice] - self.losses[min(pool, key=self.loss)]
        return bool(excess.sum() <= margin * self._stderr(excess))

    def _stderr(self, parts: ByFold) -> float:
        """Of the sum of one part for each fold."""
        shares = self.equations.weights.sum(axis=1) / self.equations.weights.sum()
        return np.sqrt(np.sum((parts - shares * parts.sum()) ** 2) * len(parts) / (len(parts) - 1))

    def _freedom(self, choice: Choice) -> tuple[int, float]:
        features = len(self.dictionary.candidates[choice.candidate].indices)
        return features * choice.basis.size, self.loss(choice)

    def _evaluate(self, choice: Choice) -> ByFold:
        folds = len(self.equations.weights)
        groups = np.arange(folds) * _GROUPS // folds
        indices = self.dictionary.candidates[choice.candidate].indices
        if self._prepared is None or self._prepared[0] != choice.candidate:
            own = self.equations.take(indices)
            members = groups[None, :] != np.arange(_GROUPS)[:, None]
            self._prepared = choice.candidate, own, summed(own, members)
        _, own, sums = self._prepared
        ridge = choice.ridge * self.dictionary.shrinkable[indices]
        theta = solve(sums, choice.basis(own.times), ridge).coefficients
        losses = np.empty(folds)
        for fold, group in enumerate(groups):
            slope = own.targets[fold]
            slope = slope if self.overlap_only else own.gram[fold] @ theta[group] / 2 - slope
            losses[fold] = own.weights[fold] @ (theta[group] * slope).sum(axis=(1, 2, 3))
        if self.share < 1 and not self.overlap_only:
            # The scatter among the groups' fits measures the noise that more data will remove.
            moved = theta - theta.mean(axis=0)
            noise = np.sum(moved * (sums.gram @ moved)) * _GROUPS / (_GROUPS - 1) / 2
            shares = own.weights.sum(axis=1) / own.weights.sum()
            losses -= shares * (1 - self.share) * noise
        return losses
