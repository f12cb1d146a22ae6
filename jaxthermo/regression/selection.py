"""What a pass is to measure, what it found, and the model that each field then gets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxthermo._progress import progress
from jaxthermo.currents.base import Field
from jaxthermo.currents.schemes import Scheme
from jaxthermo.models.dictionary import Dictionary
from jaxthermo.options import Options
from jaxthermo.solvers.averages import Averages, Bins, Moments, average
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.held_out import Choice
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.solvers.selection import Problem, choose

Matrices = Float[np.ndarray, "_replica _rows _columns"]


class Plan(NamedTuple):
    """What one pass over the paths is to learn.

    Attributes:
        steady: Whether all time is pooled.
        known: The "diffusion" and the "damping", or their replicas, by order, if held fixed.
        whitener: See `Inputs`, also for the `covariates`.
    """

    fields: tuple[Field, ...]
    scheme: Scheme
    dictionary: Dictionary
    options: Options
    steady: bool
    known: Mapping[str, Mapping[int, Matrices]] = {}
    whitener: Callable[..., Array] | None = None
    covariates: Callable[..., Array] | None = None


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a pass found."""

    plan: Plan
    averages: Averages

    @classmethod
    def of(cls, plan: Plan, moments: Moments, bins: Bins, adjoin: bool) -> "Measurement":
        """Without the folds that hold no data."""
        folds = Folds.of(moments.counts[:, :, 0].sum(axis=1), adjoin)
        if not folds.blind.all():
            moments = jax.tree.map(lambda sums: sums[np.flatnonzero(folds.blind)], moments)
        return cls(plan, average(moments, plan.scheme, bins, folds))

    def pooled(self) -> "Measurement":
        return Measurement(self.plan._replace(steady=True), self.averages.pooled())

    @property
    def steady(self) -> bool:
        return len(self.averages.bins.times) == 1


@dataclass(frozen=True, eq=False)
class Selection(Measurement):
    """With the model chosen for each field."""

    choices: Mapping[str, Choice]

    def indices(self, name: str) -> Int[np.ndarray, " features"]:
        return self.plan.dictionary.candidates[self.choices[name].candidate].indices

    def is_curved(self, name: str) -> bool:
        return bool(self.plan.dictionary.shrinkable[self.indices(name)].any())

    @property
    def varies(self) -> bool:
        """Whether some field changes in time, or the density moves."""
        sizes = ((self.choices[field.name].basis.size, field) for field in self.plan.fields)
        return any(size > (0 if field.transient else 1) for size, field in sizes)

    def describe(self, name: str) -> str:
        candidate, (size, _), ridge = self.choices[name]
        parts = [self.plan.dictionary.candidates[candidate].name]
        parts += [f"{size} functions of time"] * (size > 1) + [f"ridge {ridge:g}"] * (ridge > 0)
        return ", ".join(parts) if size else "zero"


# The equations whose loss chooses a field's model, and their change with the stencil.
Regression = Callable[[Selection, Field], tuple[Equations, Equations | None]]


@progress("Choosing models")
def choose_models(
    measurement: Measurement, regression: Regression, share: float = 1.0
) -> Selection:
    """The best model of each field for all the data, from moments of a `share` of them."""
    plan, averages = measurement.plan, measurement.averages
    slices = len(averages.bins.times)
    fields = [field for field in plan.fields if slices > 1 or not field.transient]
    choices: dict[str, Choice] = {}
    for _, together in groupby(sorted(fields, key=_needs), _needs):
        # In a later pass, what a field needs is among the plan's constants instead.
        known = Selection(plan, averages, dict(choices))
        problems = {
            field.name: Problem(
                *regression(known, field),
                plan.options.time_sizes(slices, may_vanish=field.rank == 0),
            )
            for field in together
        }
        choices |= choose(problems, plan.dictionary, share)
    return Selection(plan, averages, {field.name: choices[field.name] for field in fields})


def _needs(field: Field) -> int:
    return len(field.needs)
