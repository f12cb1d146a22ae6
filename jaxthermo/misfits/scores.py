"""What the tests share: their chance of a false alarm, and the plainest functions of the state."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxthermo.data.sources import Block
from jaxthermo.data.stretches import joined, standardised
from jaxthermo.records.continuous import ContinuousPaths

# Of a false alarm, for each family of functions.
CHANCE = 1e-3
# Enough data show some flaw in any model, so one counts only if it misses this share of the rate.
MATTERS = 0.05
# Frames at the start of a record, for the tests that need long stretches of it.
_OPENING = 2**16

Columns = Float[np.ndarray, "_columns *points"]


def sure(tries: float) -> float:
    """The standard errors that chance passes so rarely in the largest of so many tries."""
    return float(-special.ndtri(CHANCE / 2 / tries))


def sure_by_jackknife(tries: float) -> float:
    """A fifth more, since an error from 16 folds is itself uncertain: about Student's t."""
    return 1.2 * sure(tries)


def linear(paths: ContinuousPaths, states: Columns) -> Columns:
    """1, each plain coordinate in its standard deviations, and each angle's first harmonic."""
    sample, found = paths.sample, [np.ones_like(states[0])]
    for own, typical, frequency in zip(
        states, sample.states.T, sample.frequencies.tolist(), strict=True
    ):
        if frequency:
            found += [np.cos(frequency * own), np.sin(frequency * own)]
        else:
            found.append((own - typical.mean()) / (typical.std() + 1e-30))
    return np.stack(found)


def opening(paths: ContinuousPaths, frames: int = _OPENING) -> Block:
    """The record's first frames, as they were seen and in standard units."""
    source, chart = paths.stream.source, paths.seen_chart
    columns = source.dim * (1 + source.has_velocities)
    return standardised(joined(source.blocks(), frames * min(columns, 4)), chart)
