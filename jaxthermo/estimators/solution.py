"""What an estimator returns, and the numbers that are made of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.jackknife import Folds, Replicas

F = TypeVar("F")
Numbers = TypeVar("Numbers", bound=float | np.ndarray)
BySlice = Float[np.ndarray, " #slice"]


class Production(NamedTuple):
    """Cross-fitted entropy per unit time, in `parts` such as edges; `crossed` is for its error."""

    parts: Float[np.ndarray, "replica slice part"]
    crossed: Float[np.ndarray, "pair slice"]

    @classmethod
    def of(cls, folds: Folds, left: Replicas, right: Replicas) -> "Production":
        """Σ left·right over all the axes after the slices, free of the fit's own noise."""
        left, right = (own.reshape(*own.shape[:2], -1) for own in (left, right))
        return cls(folds.paired(left, right)[..., None], folds.crossed(left, right))

    def raised(self, rate: Float[np.ndarray, " #replica"]) -> "Production":
        return self._replace(parts=self.parts + rate[:, None, None])

    @property
    def total(self) -> Float[np.ndarray, "replica+pair slice"]:
        """The sum of the parts, as `Folds.stderr` takes it."""
        return np.concatenate([self.parts.sum(axis=2), self.crossed])

    @property
    def value(self) -> BySlice:
        return self.parts[0].sum(axis=1)


class GivenThePast(NamedTuple):
    """What a model with memory adds to a solution, with time in its unit.

    Attributes:
        irreversibility: With its `systematic` parts, by cause.
        log_ratios: Each track's total, where those are its entropy.
        bound: On the dissipation, from three frames; `trace` is tr D⁻¹⟨Φ₋Φ₊ᵀ⟩.
        elastic: Whether Cov(Φ₋, Φ₊ | x) is surely negative in some direction.
    """

    irreversibility: Production
    systematic: Mapping[str, BySlice]
    log_ratios: Float[np.ndarray, " tracks"] | None = None
    bound: "Estimate[float] | None" = None
    trace: "Estimate[float] | None" = None
    elastic: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Generic[F]):
    """Fields, and the entropy that they produce.

    Attributes:
        method: The estimator's name.
        models: Each field's model in words.
        selection: The moments and models behind the exact solver's fields, at this `order`.
        by_order: The production at each order; empty if it comes from no stencil.
        systematic: By cause, how far the production would move under another reading.
        relative: By cause, the share by which D, and so the production, may be off.
        propagated: The share in the fields of a density that was carried forward, if one was.
        scatter: The fields whose replicas give the errors, where `fields` have none that do.
        supplied: The causes of the misfits that it has made good.
        by_edge: The production of the recorded jumps, where that is not the whole.
    """

    method: str
    fields: F
    models: Mapping[str, str]
    selection: Selection
    order: int
    production: Production
    by_order: Mapping[int, Production]
    systematic: Mapping[str, BySlice] = field(default_factory=dict)
    relative: Mapping[str, float] = field(default_factory=dict)
    propagated: float | None = None
    scatter: F | None = None
    supplied: tuple[str, ...] = ()
    past: GivenThePast | None = None
    by_edge: Production | None = None


class Estimate(NamedTuple, Generic[Numbers]):
    """A value, its standard error, and its systematic error."""

    value: Numbers
    stderr: Numbers
    systematic: Numbers

    def _times(self, factor: float) -> "Estimate[float]":
        return Estimate(*(float(part) * factor for part in self))

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if np.ndim(self.value):
            arrays = np.broadcast_arrays(*map(np.asarray, self))

            def entry(place: Any) -> str:
                return str(Estimate(*(float(part.flat[place]) for part in arrays)))

            places = np.arange(arrays[0].size).reshape(arrays[0].shape)
            return np.array2string(
                places, 100, separator=", ", formatter={"all": entry}, threshold=60
            )
        value, stderr, systematic = map(float, self)
        size, error = abs(value), max(stderr, systematic / 10)
        if not math.isfinite(size + error):
            return f"{value:.4g} ± {stderr:.2g} (stat) ± {systematic:.2g} (sys)"
        digits = 4 if not (size and error) else math.floor(math.log10(size)) + 2
        digits -= math.floor(math.log10(error)) if size and error else 0
        parts = f"{value:.{min(max(digits, 1), 7)}g}", f"{stderr:.2g}", f"{systematic:.2g}"
        return "{:.7g} ± {:g} (stat) ± {:g} (sys)".format(*map(float, parts))
