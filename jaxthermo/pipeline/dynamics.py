"""What the stages ask of a kind of motion."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Generic, TypeVar

from jaxtyping import Float
from numpy import ndarray

from jaxthermo.currents.base import Field
from jaxthermo.currents.stencils import MAX_ORDER
from jaxthermo.pipeline.options import Options
from jaxthermo.pipeline.values import (
    Appraisal,
    Contest,
    F,
    Forecast,
    Measurement,
    P,
    Plan,
    Production,
    Selection,
    Solution,
)
from jaxthermo.solvers.averages import Bins, Moments
from jaxthermo.solvers.equations import Equations

Data = TypeVar("Data")


class Dynamics(ABC, Generic[Data, P, F]):
    """A kind of motion, from its `Data` through its paths `P` to its fields `F`.

    Attributes:
        no_order: The error when no stencil suits the paths.
        highest_order: The order is not raised past this, unless that is asked for.
        reselects: Whether the models are chosen again once the order is raised.
        doubts_correction: Whether a correction for noise that fails counts as systematic error.
    """

    no_order: ClassVar[str]
    highest_order: ClassVar[int] = MAX_ORDER
    reselects: ClassVar[bool] = True
    doubts_correction: ClassVar[bool] = True

    @abstractmethod
    def prepare(self, data: Data, options: Options) -> P:
        """Check the data, and put them in standard units."""

    def restore(self, paths: P, options: Options) -> tuple[P, "Dynamics[Data, P, F]"]:
        """The paths behind the instrument, and the description that suits them."""
        return paths, self

    @abstractmethod
    def plans(self, paths: P, options: Options) -> list[Plan]:
        """What to measure; a later plan stands in if no order suits an earlier one."""

    @abstractmethod
    def moments(self, paths: P, plan: Plan, share: float) -> tuple[Moments, Bins]:
        """The sums over a share of the paths."""

    def orders(self, paths: P, measurement: Measurement) -> list[int]:
        return measurement.averages.supported()

    @abstractmethod
    def regression(
        self, paths: P, selection: Selection, field: Field, order: int
    ) -> tuple[Equations, Equations | None]:
        """The equations whose loss chooses a field's model, and their change with the stencil."""

    @abstractmethod
    def production(
        self, paths: P, selection: Selection, orders: Sequence[int]
    ) -> dict[int, Production]:
        """The entropy production at each order."""

    @abstractmethod
    def fields(self, paths: P, selection: Selection, order: int) -> tuple[F, dict[str, str]]:
        """The fields, with replicas that each leave out a fold, and their models in words."""

    @abstractmethod
    def forecast(self, paths: P, selection: Selection, order: int) -> Forecast | None:
        """The second route; None if these data do not allow it."""

    @abstractmethod
    def contest(self, paths: P, solution: Solution[F], forecast: Forecast) -> Contest:
        """How the two routes' fields compare on folds that they did not see."""

    @abstractmethod
    def blended(self, solution: Solution[F], forecast: Forecast, share: float) -> F:
        """The forecast's fields with a `share` of the solution's."""

    def refine(self, paths: P, solution: Solution[F]) -> Solution[F]:
        """Whatever the options ask for beyond the exact solution."""
        return solution

    def appraise(self, paths: P, solution: Solution[F]) -> Appraisal:
        return Appraisal()

    @abstractmethod
    def entropies(self, paths: P, solution: Solution[F]) -> Float[ndarray, " tracks"]:
        """Each track's entropy, from the replica that did not see it."""
