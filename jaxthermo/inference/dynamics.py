"""What a front door tells the shared Langevin pipeline, and the fields that it gets back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from flax import struct
from jax import Array

from jaxthermo.currents.base import CurrentFunction


@struct.dataclass
class Laws:
    """Learned fields in standard units. A score that is zero is None."""

    drift: Any
    velocity: Any
    diffusion: Any
    temporal_score: Any = None
    transport_score: Any = None
    damping: np.ndarray | None = None

    def whole(self) -> "Laws":
        """Without the fits that leave out a fold."""
        names = ("drift", "velocity", "temporal_score", "transport_score")
        parts = {name: getattr(self, name) for name in names}
        return self.replace(**{n: f.whole() for n, f in parts.items() if f is not None})  # type: ignore[attr-defined]


# Entropy of the step between two states `(dim, points)`: (laws, start, end, time, replica).
StepEntropy = Callable[[Laws, Array, Array, Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A kind of Langevin equation.

    Attributes:
        currents: By field. With inertia the velocity's lacks the friction, which is "coasting"
            times the damping.
        diffusion_current: Learns D(x).
        diffusion_share: Turns the increments' mean product into D.
        step_entropy: How the fields become entropy.
        velocity_current: With inertia, the whole current of the velocity for a given damping.
        damping: That matrix per frame in standard units, if it is known.
    """

    currents: dict[str, CurrentFunction]
    diffusion_current: CurrentFunction
    diffusion_share: float
    step_entropy: StepEntropy
    velocity_current: Callable[[np.ndarray], CurrentFunction] | None = None
    damping: np.ndarray | None = None

    @property
    def inertial(self) -> bool:
        """Whether states hold velocities."""
        return "coasting" in self.currents
