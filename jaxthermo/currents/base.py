"""What a current is, and the one place where it is applied."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from jaxtyping import Array, Float

State = Float[Array, " dim"]
Weight = Float[Array, " outputs"]
Duration = Float[Array, ""] | float
Value = TypeVar("Value")


class Current(NamedTuple):
    """The observable Σᵢ w(points[i]) · weights[i], whose mean is ⟨w·F⟩ × duration.

    A current function maps `(start, end, duration)`, two states of one path and the time between
    them, to a `Current`. Where a point is `start` or `end` itself, pass that very object: w is
    then evaluated there once for all currents and lags.
    """

    points: Sequence[State]
    weights: Sequence[Weight]


CurrentFunction = Callable[[State, State, Duration], Current]


class Field(NamedTuple):
    """A field to learn.

    Attributes:
        name: Its name in a fit.
        current: The current whose mean it is; None where jumps are counted instead.
        rank: 0 for a score, which may turn out to be zero; 1 for a vector; 2 for a matrix.
        transient: Whether it is zero in a steady state.
        terms: How many terms the current holds side by side, for the dynamics to mix.
        needs: The fields from which that mixture follows.
        opens_as: A field and a factor, if this current's term at the start is that multiple of
            the other's. A pass then takes it once.
    """

    name: str
    current: CurrentFunction | None
    rank: int = 1
    transient: bool = False
    terms: int = 1
    needs: tuple[str, ...] = ()
    opens_as: tuple[str, float] | None = None


class AppliedCurrent(NamedTuple):
    """A current's weights, sorted by where w is read. Unlike identity, this survives `vmap`."""

    at_start: list[Weight]
    at_end: list[Weight]
    elsewhere: list[tuple[State, Weight]]

    def terms(
        self, start: Value, end: Value, w: Callable[[Array], Value]
    ) -> list[tuple[Value, Array]]:
        """Each weight with the value of w that it multiplies, given those at the pair's ends."""
        return [
            *((start, weight) for weight in self.at_start),
            *((end, weight) for weight in self.at_end),
            *((w(point), weight) for point, weight in self.elsewhere),
        ]


def apply_current(
    current: CurrentFunction, start: State, end: State, duration: Duration
) -> AppliedCurrent:
    """The current of one pair of states, for the losses and for the moments alike."""
    terms = list(zip(*current(start, end, duration), strict=True))
    return AppliedCurrent(
        [weight for point, weight in terms if point is start],
        [weight for point, weight in terms if point is end],
        [(point, weight) for point, weight in terms if point is not start and point is not end],
    )
