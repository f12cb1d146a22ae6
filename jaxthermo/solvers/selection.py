"""Choose features, ridge and time resolution by the loss on folds that a fit did not see."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxthermo.models.dictionary import Dictionary
from jaxthermo.models.splines import TimeBasis
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.exact import Minimiser, Sums, leave_one_out, solve_surely, summed
from jaxthermo.solvers.held_out import Choice, HeldOut

_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_STRETCHES = (0.0, 4.0, 30.0, 300.0)
# Standard errors by which a richer model must win: to claim change in time, to leave the smallest
# features, and otherwise.
_TO_VARY, _TO_CURVE, _TO_GROW = 3.0, 2.0, 0.5
# A part of a field is kept only if it is over twice as large as its change with the stencil.
_DISTRUST = 2.0


class Problem(NamedTuple):
    """What decides one field's model.

    Attributes:
        sizes: The numbers of functions of time to try, rising.
        change: How much the targets change with a neighbouring stencil. Where the density moves
            far within a frame, rich features can fit the stencil's own error, and so are vetoed.
    """

    equations: Equations
    change: Equations | None
    sizes: Sequence[int]


def choose(
    problems: Mapping[str, Problem], dictionary: Dictionary, share: float = 1.0
) -> dict[str, Choice]:
    """For each, the simplest choice whose held-out loss is not clearly worse than the best found.

    The equations hold a `share` of the data, and the choice is made for all of it.
    """
    found: dict[str, Choice] = {}
    while waiting := [name for name in problems if name not in found]:
        first = problems[waiting[0]].equations
        alike = [
            name for name in waiting if first.differs_only_in_targets(problems[name].equations)
        ]
        scores = HeldOut([problems[name].equations for name in alike], dictionary, share)
        for place, name in enumerate(alike):
            _, change, sizes = problems[name]
            found[name] = _search(_Trials(scores, place, sizes), change)
    return found


def _search(trials: "_Trials", change: Equations | None) -> Choice:
    candidates, sizes = trials.scores.dictionary.candidates, trials.sizes
    if len(candidates) == len(sizes) == len(trials.ridges(0)) == 1:
        return Choice(0, TimeBasis(sizes[0]), 0.0)
    for candidate in range(min(2, len(candidates))):
        ridges = trials.ridges(candidate)
        trials.scan_time(Choice(candidate, TimeBasis(1), ridges[len(ridges) // 2]))
    leader = trials.best()
    # Richer features may reveal a change in time that the simplest ones miss.
    basis = leader.basis if leader.basis.size > 1 else TimeBasis(_nearest(sizes, 4))
    # Every one is tried, since a field with some symmetry gains nothing from many steps in a row.
    for family in dict.fromkeys(candidate.family for candidate in candidates):
        for candidate in (i for i, own in enumerate(candidates) if own.family == family):
            trials.tune_ridge(Choice(candidate, basis, trials.ridge))
    if change is not None:
        trials.veto(change, basis)
    for choice in dict.fromkeys([trials.best(lambda c: c.basis == basis), trials.best()]):
        trials.scan_time(choice)
    if trials.scores.share == 1:
        trials.tune_ridge(trials.best())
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
    """The held-out loss of every choice tried so far, for the field at a `place` in the scores."""

    scores: HeldOut
    place: int
    sizes: Sequence[int]
    losses: dict[Choice, float] = field(default_factory=dict)
    ridge: float = _RIDGES[len(_RIDGES) // 2]

    def loss(self, choice: Choice) -> float:
        if choice not in self.losses:
            self.losses[choice] = float(self.scores.total(choice)[self.place])
        return self.losses[choice]

    def excess(self, choice: Choice, rival: Choice) -> tuple[float, float]:
        """The loss of one less that of the other, and its standard error."""
        parts = (self.scores.by_fold(choice) - self.scores.by_fold(rival))[:, self.place]
        return parts.sum(), self.scores.stderr(parts)

    def best(self, allowed: Callable[[Choice], bool] = lambda choice: True) -> Choice:
        return min(filter(allowed, self.losses), key=self.loss)

    def ridges(self, candidate: int) -> Sequence[float]:
        dictionary = self.scores.dictionary
        shrinks = dictionary.shrinkable[dictionary.candidates[candidate].indices].any()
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

    def tune_ridge(self, choice: Choice) -> None:
        """Go downhill from this ridge, and keep the best as the start for the next candidate."""

        def loss(ridge: float) -> float:
            return self.loss(choice._replace(ridge=ridge))

        if len(ridges := self.ridges(choice.candidate)) == 1:
            loss(ridges[0])
            return
        start = ridges.index(choice.ridge)
        least = min(self.walk(ridges[start::-1], loss, 1), self.walk(ridges[start:], loss, 1))
        if np.isfinite(least):
            self.ridge = self.best(lambda tried: tried[:2] == choice[:2]).ridge

    def scan_time(self, choice: Choice) -> None:
        def loss(size: int, stretch: float) -> float:
            smooth = 1 < size < len(self.scores.equations.times)
            return self.loss(choice._replace(basis=TimeBasis(size, stretch * smooth)))

        # A protocol that returns to its start hides from the first few functions of time.
        uniform = self.walk(self.sizes, lambda size: loss(size, 0.0), patience=4)
        if uniform < loss(_nearest(self.sizes, 1), 0.0) or len(self.sizes) == 1:
            varying = [size for size in self.sizes if size > 1]
            self.walk(_STRETCHES, lambda s: self.walk(varying, lambda size: loss(size, s)), 1)

    def veto(self, changes: Equations, basis: TimeBasis) -> None:
        """Forget each candidate whose gain over a smaller one is less sure than its stencil."""
        tried = sorted({choice.candidate for choice in self.losses if choice.basis == basis})
        leaders = [self.best(lambda c, i=i: c[:2] == (i, basis)) for i in tried]  # type: ignore[misc]
        leaders = [choice for choice in leaders if np.isfinite(self.loss(choice))]
        shifts = _Trials(HeldOut([changes], self.scores.dictionary, overlap_only=True), 0, ())
        # The two smallest, by default all that a Gaussian needs, are too stiff to chase that error.
        kept = leaders[:2]
        for choice in leaders[2:]:
            rival = min(kept, key=self.loss)
            gain = self.loss(rival) - self.loss(choice)
            if gain > 0 and np.isfinite([shifts.loss(rival), shifts.loss(choice)]).all():
                shift, error = shifts.excess(choice, rival)
                if gain < _DISTRUST * (shift - 2 * error):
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
            rivalries = [pool] + [
                [c for c in pool if c.candidate == i] for i in range(2) if in_each
            ]
            if any(map(plain, pool)) and all(
                self._matches(min(filter(plain, rivals), key=self.loss), rivals, margin)
                for rivals in rivalries
                if any(map(plain, rivals))
            ):
                pool = list(filter(plain, pool))
        # On a subsample a wrong guess costs time, and little is at stake when it is in doubt.
        margin = _TO_GROW if self.scores.share == 1 else _TO_CURVE
        return next(c for c in sorted(pool, key=self._freedom) if self._matches(c, pool, margin))

    def _matches(self, choice: Choice, pool: list[Choice], margin: float) -> bool:
        if choice == (best := min(pool, key=self.loss)):
            return True
        excess, error = self.excess(choice, best)
        return bool(excess <= margin * error)

    def _freedom(self, choice: Choice) -> tuple[int, float]:
        features = len(self.scores.dictionary.candidates[choice.candidate].indices)
        return features * choice.basis.size, self.loss(choice)
