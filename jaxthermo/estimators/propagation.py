"""What the estimators that carry a density forward share, for continuous paths and for jumps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxthermo.estimators.solution import F, Production, Solution
from jaxthermo.estimators.stacking import Stacking
from jaxthermo.solvers.jackknife import Folds

Tables = TypeVar("Tables")


class Propagation(NamedTuple, Generic[Tables]):
    """What the fitted dynamics at one order make of the start. `model` has them in words."""

    by_order: Mapping[int, Production]
    fields: Tables
    model: str


def batch(folds: Folds, others: Sequence[int]) -> Int[np.ndarray, " model"]:
    """The replica behind each of the models that are carried forward together.

    First come the replicas under the tuned prior, which suits the fields. Then those under the wide
    one, which suits the rate; and then the wide fit at each of the `others` orders.
    """
    return np.r_[np.tile(np.arange(len(folds.shares) + 1), 2), np.zeros(len(others), int)]


def production_of(
    amplitudes: Float[np.ndarray, "model step part amplitudes"],
    reading: Float[np.ndarray, "slice step"],
    folds: Folds,
    order: int,
    others: Sequence[int],
) -> dict[int, Production]:
    """From the amplitudes of a `batch`, whose squares sum to the rate."""
    count = len(folds.shares) + 1
    wide, rest = np.split(reading @ (amplitudes[count:] ** 2).sum(axis=3), [count])
    joined = amplitudes[count : 2 * count].reshape(count, reading.shape[1], -1)
    best = Production(folds.debiased(wide), folds.crossed(joined, joined) @ reading.T)
    shifted = (best._replace(parts=best.parts + own - wide[0]) for own in rest)
    return dict(sorted({order: best, **dict(zip(others, shifted, strict=True))}.items()))


def combined(
    method: str, direct: Solution[F], found: Propagation, stacked: Stacking, fields: F
) -> Solution[F]:
    """With the stacked `fields`. The rate stays the currents' if they show that the model fails."""
    share = stacked.share
    models = {
        name: f"propagated from {found.model}" + f"; {share:.0%} of {text}" * (share >= 0.005)
        for name, text in direct.models.items()
        if name != "diffusion"
    }
    solution = replace(
        direct, fields=fields, models={**direct.models, **models}, propagated=1 - share
    )
    if stacked.rejects_base and not direct.selection.plan.options.propagate:
        return solution
    rate = found.by_order[direct.order]
    return replace(solution, method=method, production=rate, by_order=found.by_order, systematic={})
