"""What each stage hands to the next, in order."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Self, TypeVar, cast

import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxthermo.currents.base import Field
from jaxthermo.currents.schemes import Scheme
from jaxthermo.data.sparse import Spacing
from jaxthermo.models.dictionary import Dictionary
from jaxthermo.pipeline.options import Options
from jaxthermo.solvers.averages import Averages
from jaxthermo.solvers.held_out import Choice

ByTrack = Shaped[np.ndarray, " _tracks"]
Doubts = Float[np.ndarray, "choice #slice"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths:
    """Checked paths of any kind. Their times count `unit`s from `origin`, itself in units.

    Attributes:
        sampled: Whether the unit is a frame, as opposed to times being exact.
        firsts: Where each track that has points begins; it ends at `lasts`.
        watched: Their total time, less the gaps.
        count: Number of tracks.
        adjoin: Whether folds must be stretches of the same few tracks.
        steady: Whether a steady state was asked for, or has to be assumed.
        notes: What was understood of the data; `warnings` are their reader's doubts.
        spacing: How the frames of the data became these.
        record: The paths from which these were restored, with so many `substeps` to each frame.
    """

    unit: float
    origin: float
    sampled: bool
    firsts: ByTrack
    lasts: ByTrack
    watched: float
    count: int
    points: int
    ids: ByTrack
    adjoin: bool
    steady: bool
    time_unit: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    spacing: Spacing = field(default_factory=Spacing)
    record: Self | None = None
    substeps: int = 1

    @property
    def spanned(self) -> float:
        """The tracks' total time, gaps included."""
        return float((self.lasts - self.firsts).sum())


# A dynamics' own kind of paths, and of learned fields.
P = TypeVar("P", bound=Paths)
F = TypeVar("F")
Numbers = TypeVar("Numbers", bound=float | np.ndarray)


class Plan(NamedTuple):
    """What one pass over the paths is to learn.

    Attributes:
        known: Constants that are held fixed: by name and order, a matrix or its replicas.
        pilot: The share of the data on which candidates could first be ruled out.
        whitener: See `Inputs`, also for the `covariates`.
    """

    fields: tuple[Field, ...]
    scheme: Scheme
    dictionary: Dictionary
    options: Options
    known: Mapping[str, Mapping[int, Float[np.ndarray, "*replica noisy noisy"]]] = {}
    pilot: float = 1.0
    whitener: Callable[..., Array] | None = None
    covariates: Callable[..., Array] | None = None


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a pass found."""

    plan: Plan
    averages: Averages


@dataclass(frozen=True, eq=False)
class Selection(Measurement):
    """With the model chosen for each field."""

    choices: Mapping[str, Choice]

    def indices(self, name: str) -> Int[np.ndarray, " features"]:
        return self.plan.dictionary.candidates[self.choices[name].candidate].indices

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


class Production(NamedTuple):
    """Cross-fitted entropy per unit time, in `parts` such as edges; `crossed` is for its error."""

    parts: Float[np.ndarray, "replica slice part"]
    crossed: Float[np.ndarray, "pair slice"]

    @property
    def total(self) -> Float[np.ndarray, "replica+pair slice"]:
        """The sum of the parts, as `Folds.stderr` takes it."""
        return np.concatenate([self.parts.sum(axis=2), self.crossed])


@dataclass(frozen=True, eq=False)
class Forecast(Generic[F]):
    """What a fitted model yields, at one `order`, when its starting density is carried forward.

    Attributes:
        doubts: How far other choices of the model would move the rate; they add in quadrature.
        changed: Whether the ensemble is surely not in a steady state.
        model: Of the dynamics, in words.
    """

    order: int
    production: Mapping[int, Production]
    doubts: Doubts
    changed: bool
    fields: F
    model: str


class Contest(NamedTuple):
    """A share s of a rival in a field lowers the held-out loss by s × gains − ½ s² × distance.

    `luck` and `noise` are the parts of those that the two fits' own noise makes, and `error` is
    that of the gains.
    """

    gains: float
    distance: float
    luck: float
    noise: float
    error: float

    @property
    def share(self) -> float:
        """The best one, less an error: the loss of one field cannot see how all fit together."""
        return float(np.clip((self.gains - self.error) / max(self.distance, 1e-300), 0, 1))


@dataclass(frozen=True, eq=False)
class Solution(Generic[F]):
    """The fields at the order in use, and the production at every order.

    Attributes:
        models: Each field's model in words.
        selection: From the first pass; `rated` is the one from which the production came.
        doubts: See `Forecast`, whose share in the fields is `propagated`.
        exact: The exact solver's fields, if networks have taken their place.
        dense: The production that assumes less, if that of a sparse drift has taken its place.
    """

    order: int
    fields: F
    models: Mapping[str, str]
    production: Mapping[int, Production]
    selection: Selection
    rated: Selection
    doubts: Doubts = field(default_factory=lambda: np.zeros((0, 1)))
    propagated: float = 0.0
    exact: F | None = None
    dense: Production | None = None


class Estimate(NamedTuple, Generic[Numbers]):
    """A value, its standard error, and its distance from the neighbouring order's value."""

    value: Numbers
    stderr: Numbers
    systematic: Numbers

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if np.ndim(self.value):
            return f"Estimate of shape {np.shape(self.value)}"
        value, stderr, systematic = map(float, self)
        size, error = abs(value), max(stderr, systematic / 10)
        digits = 4 if not (size and error) else math.floor(math.log10(size)) + 2
        digits -= math.floor(math.log10(error)) if size and error else 0
        parts = f"{value:.{min(max(digits, 1), 7)}g}", f"{stderr:.2g}", f"{systematic:.2g}"
        return "{:.7g} ± {:g} (stat) ± {:g} (sys)".format(*map(float, parts))


class Estimates(NamedTuple):
    """The numbers of a `Fit`, with the rate's `parts`, and whether orders surely `disagree`.

    `hidden` is how far the `spectral` rate surely exceeds the model's.
    """

    entropy: Estimate[float]
    rate: Estimate[float]
    rate_curve: Estimate[np.ndarray]
    times: Float[np.ndarray, " times"]
    rate_by_order: Mapping[int, Estimate[float]]
    parts: Estimate[np.ndarray]
    entropies: Float[np.ndarray, " tracks"]
    disagree: bool
    spectral: Estimate[float] | None
    hidden: float


class Appraisal(NamedTuple):
    """What a kind of motion adds to the estimates, per unit of the user's time.

    Attributes:
        doubt: A standard error of the rate that the folds do not show.
        misfit: A systematic error, as a share of the rate.
        spectral: The rate that the record shows without a model.
        bounds: Whether the true rate is surely no lower than that.
    """

    doubt: float = 0.0
    misfit: float = 0.0
    spectral: Estimate[float] | None = None
    bounds: bool = False


@dataclass(frozen=True, eq=False)
class Result(Generic[P, F]):
    """All that the checks may read."""

    paths: P
    solution: Solution[F]
    estimates: Estimates

    @property
    def record(self) -> P:
        """The paths as they were recorded, less any lines and drift."""
        return cast(P, self.paths.record or self.paths)
