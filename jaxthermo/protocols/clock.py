"""The steps of time over which a fitted model is held fixed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MOST_STEPS = 400

BySlice = Float[np.ndarray, " slice"]
Shares = Float[np.ndarray, "slice step"]


class Clock(NamedTuple):
    """`steps` equal steps from `start` to `stop`."""

    start: float
    stop: float
    steps: int

    @classmethod
    def over(cls, start: float, stop: float) -> "Clock":
        """With a step for each unit of time, or for every few."""
        return cls(start, stop, int(np.clip(round(stop - start), 1, _MOST_STEPS)))

    @property
    def width(self) -> float:
        return (self.stop - self.start) / self.steps

    @property
    def middles(self) -> Float[np.ndarray, " step"]:
        return self.start + self.width * (np.arange(self.steps) + 0.5)

    @property
    def nodes(self) -> Float[np.ndarray, " step+2"]:
        """Where fields are kept: the start, the middles and the stop."""
        return np.r_[self.start, self.middles, self.stop]

    def averaging(self, times: BySlice) -> Shares:
        """From values on the steps to their means over the stretch nearest each of `times`."""
        cuts = np.r_[-np.inf, (times[1:] + times[:-1]) / 2, np.inf]
        lows, highs = self.middles - self.width / 2, self.middles + self.width / 2
        overlap = (np.minimum(cuts[1:, None], highs) - np.maximum(cuts[:-1, None], lows)).clip(0)
        outside = np.flatnonzero(overlap.sum(axis=1) == 0)
        overlap[outside, np.where(times[outside] < self.start, 0, -1)] = 1
        return overlap / overlap.sum(axis=1, keepdims=True)

    def reading(self, times: BySlice) -> Shares:
        """The same, but where `times` are the steps' ends, the outermost are extrapolated."""
        shares = self.averaging(times)
        if len(times) == self.steps + 1 > 2:
            shares[0, :2], shares[-1, -2:] = (1.5, -0.5), (-0.5, 1.5)
        return shares
