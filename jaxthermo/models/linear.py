"""Models that are linear in their coefficients, and so solved exactly."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxtyping import Array, Float

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import whole

PointFunction = Callable[[Float[Array, " dim"]], Float[Array, " outputs"]]


@dataclass(frozen=True)
class Polynomial:
    """All products of the coordinates up to `degree`. A periodic one enters by its harmonics.

    >>> jt.models.Polynomial(2)  # In the plane: 1, x, y, x², xy and y².
    Polynomial(degree=2)
    """

    degree: int

    def __post_init__(self) -> None:
        whole(self.degree, "degree", 0)


@dataclass(frozen=True)
class Fourier:
    """All products of sines and cosines whose harmonics sum to at most `harmonics`.

    A coordinate with no period is given one of twice the data's range.

    >>> jt.models.Fourier(2)  # For one angle: 1, cos θ, sin θ, cos 2θ and sin 2θ.
    Fourier(harmonics=2)
    """

    harmonics: int

    def __post_init__(self) -> None:
        whole(self.harmonics, "harmonics")


@dataclass(frozen=True)
class Radial:
    """Bumps exp(−|x − c|² / 2w²) on clusters of the data, plus a polynomial for the tails.

    Both work in coordinates whose heavy tails, if any, have been drawn in. Left at None, the
    number of `centres` is chosen from the data.

    >>> jt.models.Radial(30)
    Radial(centres=30, degree=2)
    """

    centres: int | None = None
    degree: int = 2

    def __post_init__(self) -> None:
        whole(self.degree, "degree", 0)
        if self.centres not in (None, 0):
            whole(self.centres, "centres, unless it is 0,", 2)


@dataclass(frozen=True)
class Custom:
    """Your own features: a JAX function from one point, in your units, to a vector.

    >>> import jax.numpy as jnp
    >>> jt.models.Custom(jnp.tanh)  # One feature, tanh xᵢ, for each coordinate.
    Custom(tanh)
    """

    function: PointFunction

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("Custom needs a function from one point to a vector of features.")

    def __repr__(self) -> str:
        return f"Custom({getattr(self.function, '__name__', 'function')})"


@dataclass(frozen=True)
class Table:
    """One free value for each edge or state of a jump process.

    >>> counts = jt.Counts.from_matrix([[0, 2000, 1000], [1000, 0, 2000], [2000, 1000, 0]], 3000.0)
    >>> round(jt.jump.fit(counts, model=jt.models.Table()).rate.value, 2)  # (2 − 1) log(2 / 1)
    0.69
    """


LinearModel = Polynomial | Fourier | Radial | Custom
