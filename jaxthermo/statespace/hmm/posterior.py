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
# A longer record is drawn in parts, each of which takes some 300 MB.
_MOST_BELIEFS = 2**24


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
        states, room = [], 2 ** int(np.log2(_MOST_BELIEFS / len(emissions)))
        for part, first in enumerate(range(0, len(kinds), room)):
            evidence = emissions.T.astype("f4")[data.values[first : first + room, 0]]
            moves = np.r_[0, kinds[first + 1 : first + room]]
            beliefs = forward.filtered(evidence, transitions, moves)[0]
            states.append(forward.drawn(beliefs, transitions, moves, seed + part))
        return replace(data, values=np.concatenate(states)[:, None])
