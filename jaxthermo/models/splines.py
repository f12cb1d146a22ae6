"""Functions of time, over which the slices are pooled."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

_LADDER = (1, 2, 3, 4, 5, 6, 8, 11, 15, 20, 28, 40)


class TimeBasis(NamedTuple):
    """`size` B-splines, cubic where there are enough; 1 is a constant, and 0 is no function.

    With `stretch` above 0 they live on a clock that runs fastest at the start, as relaxation does.
    """

    size: int
    stretch: float = 0.0

    def __call__(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times functions"]:
        """With a function for each time, every slice stands alone."""
        if self.size >= len(times):
            return np.eye(len(times))
        if self.size <= 1:
            return np.ones((len(times), self.size))
        clock = (times - times[0]) / (times[-1] - times[0])
        if self.stretch:
            clock = np.log1p(self.stretch * clock) / np.log1p(self.stretch)
        degree = min(3, self.size - 1)
        knots = np.r_[[0] * degree, np.linspace(0, 1, self.size - degree + 1), [1] * degree]
        return scipy.interpolate.BSpline.design_matrix(clock.clip(0, 1), knots, degree).toarray()


def sizes(slices: int) -> list[int]:
    """The numbers of functions worth trying on so many slices."""
    return sorted({min(size, slices) for size in _LADDER})
