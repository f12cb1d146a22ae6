"""What a current is."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax import Array


class Current(NamedTuple):
    """The observable Σᵢ w(points[i]) · weights[i], whose mean is ⟨w·F⟩ × duration.

    A current function maps `(start, end, duration)`, two states of one path and the time between
    them, to a `Current`. Where a point is `start` or `end` itself, pass that very object: w is
    then evaluated there once for all currents and lags.
    """

    points: Sequence[Array]
    weights: Sequence[Array]


CurrentFunction = Callable[[Array, Array, Array | float], Current]
