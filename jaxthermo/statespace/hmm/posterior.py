"""Draw the true states of a record that has misread ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from jaxthermo.data.trajectories import Trajectories
from jaxthermo.statespace.hmm import forward
from jaxthermo.statespace.hmm.model import Chain, generator

# After a longer gap, in frames, the state is taken to be unknown.
_LONGEST_GAP = 8


class ChainSmoother(NamedTuple):
    """A chain in frames, whose later bins of time begin at the frames in `cuts`."""

    chain: Chain
    cuts: Float[np.ndarray, " _"]

    def bins(self, frames: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        return np.searchsorted(self.cuts, frames, side="right")

    def draw(self, data: Trajectories, seed: int) -> Trajectories:
        rates, emissions = self.chain
        lags = np.arange(1, _LONGEST_GAP + 1)[:, None, None, None]
        fresh = np.full((1, *rates.shape), 1 / len(emissions))
        transitions = np.r_[fresh, linalg.expm(lags * generator(rates))].reshape(
            -1, *rates.shape[1:]
        )
        steps = np.diff(data.frames, prepend=0)
        steps[data.offsets[:-1]] = 0
        kinds = steps * (steps <= _LONGEST_GAP) * len(rates) + self.bins(data.frames)
        beliefs = forward.filtered(emissions.T[data.values[:, 0]], transitions, kinds)[0]
        return replace(data, values=forward.drawn(beliefs, transitions, kinds, seed)[:, None])
