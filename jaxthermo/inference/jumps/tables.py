"""Minimise the ratio and score losses exactly, with each edge and state smoothed in time.

A flux is smoothed as a jump rate times an occupancy. Each is a one-feature problem for the exact
solver, and rates that hold still while the occupancy relaxes are then pooled over all time.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxthermo.currents.stencils import alternatives
from jaxthermo.inference.jumps.tally import Tally
from jaxthermo.inference.options import Options
from jaxthermo.inference.orders import filled
from jaxthermo.models.dictionary import Candidate
from jaxthermo.solvers.equations import Combination, Equations, combine
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.solvers.selection import Choice, Menu, choose, refit

# A jump or state that was never seen is given this count, which keeps every logarithm finite.
_UNSEEN = 0.5
# A stencil may shrink a flux to this share of the plain count.
_LEAST_SHARE = 0.02
# An edge that a stencil shrinks below this share in both directions is two jumps within a frame.
_SPURIOUS_SHARE = 0.3


class Tables(NamedTuple):
    """Arrays with the leading axes (replica, slice).

    Attributes:
        forces: Of each undirected edge, from its lower state to its higher.
        levels: Each state's temporal score integrated over time: log p, up to a constant.
        production: Each edge's cross-fitted entropy per unit time.
        crossed: What the error of their sum needs beside the replicas.
        jump_rates: Of each directed edge.
        probabilities: Of each state.
    """

    forces: np.ndarray
    levels: np.ndarray
    production: np.ndarray
    crossed: np.ndarray
    jump_rates: np.ndarray
    probabilities: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        """Replicas of the entropy per unit time, over all edges."""
        return np.concatenate([self.production.sum(axis=2), self.crossed])


@dataclass(frozen=True, eq=False)
class TableSolver:
    """A tally with its time resolutions, which are chosen at the first order asked for."""

    tally: Tally
    folds: Folds
    options: Options
    choices: dict[str, Choice] = field(default_factory=dict)

    def combination(self, order: int, immune: bool | None = None) -> Combination:
        """How lags are combined at this order."""
        immune = bool(self.options.measurement_error) if immune is None else immune
        stencils = alternatives(order, immune=immune, central=self.options.centred)
        return combine(self.tally.pairs, stencils, self.tally.shifts)

    def solve(self, order: int) -> Tables:
        """Every table at one order."""
        tally, origins = self.tally, self.tally.graph.origins
        seen = tally.occupancy.sum(axis=2)
        shares = tally.occupancy / np.maximum(seen, 1e-300)[..., None]
        p = self._smoothed("temporal_score", np.ones_like(shares), shares, seen)
        # A smooth curve can dip below zero where a state is rare.
        usual = np.tensordot(seen.sum(axis=0) / seen.sum(), p, (0, 1))[:, None]
        usual = np.maximum(usual, 0.1 * usual[:1] + 1e-30)
        paths = seen.sum(axis=0).max() / np.diff(tally.times).mean() if len(tally.times) > 1 else 1
        p = np.maximum(p, np.minimum(_UNSEEN / paths, 0.1 * usual))

        def rates(combination: Combination) -> np.ndarray:
            fluxes = combination(tally.jumps)
            return self._smoothed("force", shares[..., origins], fluxes, combination.weights)

        watched = leave_one_out(len(seen)) @ tally.pairs[:, :, 0].sum(axis=1)
        k = rates(self.combination(order))
        net = np.subtract(*np.split(k * p[..., origins], 2, axis=-1))
        if tally.pairs.shape[2] > 1:
            k = _kept_positive(k, rates(self.combination(1, immune=False)).clip(0))
        k = np.maximum(k, _UNSEEN / (watched[:, None, None] * usual[..., origins]))
        forward, backward = np.split(np.log(k * p[..., origins]), 2, axis=-1)
        forces = forward - backward
        # The logarithm of few counts is far from linear; this keeps the pairing cross-fitted.
        blind = np.concatenate([np.tensordot(self.folds.shares, forces[1:], 1)[None], forces[1:]])
        production = self.folds.paired(net[..., None], blind[..., None])
        return Tables(forces, np.log(p), production, self.folds.crossed(net, blind), k, p)

    def describe(self) -> dict[str, str]:
        """Each table's model in words."""
        sizes = {name: choice.basis.size for name, choice in self.choices.items()}
        return {
            name: "Table()" + f", {size} functions of time" * (size > 1)
            for name, size in sizes.items()
        } | ({"temporal_score": "zero"} if sizes["temporal_score"] == 1 else {})

    def _smoothed(
        self, name: str, gram: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """`(replica, slice, item)` ratios of `targets` to `gram`."""
        times = self.tally.times
        equations = Equations(gram[..., None, None], targets[..., None, None], weights, times)
        table = Candidate("Table()", "Table", np.zeros(1, int))
        menu = Menu([table], np.zeros(1, bool), self.options.time_sizes(len(times)))
        if name not in self.choices:
            # Counting noise grows as the root of the level, which would let busy items rule.
            pooled = np.tensordot(weights, np.abs(targets), 2), np.tensordot(weights, gram, 2)
            noise = np.sqrt(np.maximum(pooled[0], _UNSEEN) / np.maximum(pooled[1], 1e-300))
            fair = Equations(equations.gram, (targets / noise)[..., None, None], weights, times)
            self.choices[name] = choose(fair, menu)
        solution, sums = refit(equations, menu, self.choices[name])
        return filled(solution.coefficients[..., 0, 0], sums.weights[0] > 0, times)


def _kept_positive(rates: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Extrapolated rates, except where what is left of them is only noise around zero."""
    both = [sum(np.split(k.mean(axis=1, keepdims=True), 2, axis=-1)) for k in (rates, plain)]
    share = np.tile(both[0] / np.maximum(both[1], 1e-300), 2)
    return np.maximum(np.where(share < _SPURIOUS_SHARE, share * plain, rates), _LEAST_SHARE * plain)
