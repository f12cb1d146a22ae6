"""Models that are linear in their coefficients, and so solved exactly."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import whole


@dataclass(frozen=True)
class Polynomial:
    """All products of the coordinates up to `degree`. A periodic one enters by its harmonics."""

    degree: int

    def __post_init__(self) -> None:
        whole(self.degree, "degree", 0)


@dataclass(frozen=True)
class Fourier:
    """All products of sines and cosines whose harmonics sum to at most `harmonics`.

    A coordinate with no period is given one of twice the data's range.
    """

    harmonics: int

    def __post_init__(self) -> None:
        whole(self.harmonics, "harmonics")


@dataclass(frozen=True)
class Radial:
    """Gaussian bumps on clusters of the data, plus a polynomial of `degree` for the tails.

    Both work in coordinates whose heavy tails, if any, have been drawn in. Left at None, the
    number of `centres` is chosen from the data.
    """

    centres: int | None = None
    degree: int = 2

    def __post_init__(self) -> None:
        whole(self.degree, "degree", 0)
        if self.centres not in (None, 0):
            whole(self.centres, "centres, unless it is 0,", 2)


@dataclass(frozen=True)
class Custom:
    """Your own features: a JAX function from one point, in your units, to a vector."""

    function: Callable[[Array], Array]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("Custom needs a function from one point to a vector of features.")

    def __repr__(self) -> str:
        return f"Custom({getattr(self.function, '__name__', 'function')})"


@dataclass(frozen=True)
class Table:
    """One free value for each edge or state of a jump process."""


LinearModel = Polynomial | Fourier | Radial | Custom
