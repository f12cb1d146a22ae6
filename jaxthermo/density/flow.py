"""A batch of Langevin models, and what carrying their densities forward yields."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.models.evaluation import Indices
from jaxthermo.models.features import Features
from jaxthermo.protocols.clock import Clock

# The features that a ridge may shrink.
Curved = Bool[np.ndarray, " features"]
Table = Float[np.ndarray, "_model step _features _outputs"]


class Models(NamedTuple):
    """Models that share a clock. With a `damping`, a state is (x, v) and the drift is v's.

    Attributes:
        drift: Coefficients of the `features` at these `indices`.
        mapped: How many of the models, from the first, need their fields.
    """

    clock: Clock
    features: Features
    indices: Indices
    drift: Table
    diffusion: Float[np.ndarray, "model noisy noisy"]
    damping: Float[np.ndarray, "model noisy noisy"] | None
    mapped: int


class Flow(NamedTuple):
    """In the middle of each step.

    Attributes:
        amplitudes: Their squares sum to the rate, and they change smoothly with the model.
        fields: By name, coefficients of the features at `indices`.
    """

    amplitudes: Float[np.ndarray, "model step _amplitudes"]
    indices: Indices
    fields: dict[str, Table]
