"""A Langevin system behind an instrument. Time is in frames.

    dz = (A z + c + Θᵀφ(z, t)) dt + √(2D) dW       the system, with any unseen coordinates
    dq = (H z − q) dt / response                    the detector
    y  = mean of q over the exposure + white noise  a frame

Θᵀφ and D act on the last coordinates of z, which are called noisy. Any hidden ones come first in z,
and then all count as noisy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxthermo.models.embedding import Leaf
from jaxthermo.models.features import Features

# A detector slower than so many frames cannot be told from inertia.
LONGEST_RESPONSE = 8.0


class StateSpaceModel(NamedTuple):
    """A, c, Θ, D and H, and the instrument's times and variances of `noise`."""

    drift_matrix: Float[np.ndarray, "*batch z z"]
    drift_offset: Float[np.ndarray, "*batch z"]
    force_weights: Float[np.ndarray, "*batch features noisy"]
    diffusion: Float[np.ndarray, "*batch noisy noisy"]
    observation: Float[np.ndarray, "*batch seen z"]
    noise: Float[np.ndarray, "*batch seen"]
    exposure: Float[np.ndarray, "*batch"]
    response: Float[np.ndarray, "*batch"]

    @property
    def is_flawed(self) -> bool:
        return bool(self.noise.any() or self.exposure or self.response)

    @property
    def hidden(self) -> int:
        return int(self.observation.reshape(-1, self.observation.shape[-1])[0].argmax())

    @property
    def own_diffusion(self) -> Float[np.ndarray, "*batch dim dim"]:
        """Without the hidden coordinates, and without positions that follow their velocities."""
        first = self.diffusion.reshape(-1, *self.diffusion.shape[-2:])[0]
        dim = np.count_nonzero(first.diagonal()[self.hidden :])
        return self.diffusion[..., -dim:, -dim:]

    def take(self, members: int | np.ndarray) -> "StateSpaceModel":
        """Part of a batch."""
        return StateSpaceModel(*(part[members] for part in self))

    def apart_from(self, other: "StateSpaceModel") -> float:
        """The greatest share by which their D differ."""
        ratios = np.linalg.eigvals(np.linalg.solve(other.own_diffusion, self.own_diffusion))
        return float(np.abs(ratios - 1).max())

    def without_drift(self) -> "StateSpaceModel":
        """With A zero for the noisy coordinates; positions still follow their velocities."""
        rows = np.eye(len(self.drift_offset))[:, -len(self.diffusion) :]
        quiet = (rows @ self.diffusion.diagonal() == 0)[:, None]
        return self._replace(
            drift_matrix=self.drift_matrix * quiet, drift_offset=0 * self.drift_offset
        )

    def per_row(self, rows: int) -> "StateSpaceModel":
        """With time in these parts of a frame, and z as it was. An exposure fills at most one."""
        if rows == 1:
            return self
        names = "drift_matrix", "drift_offset", "force_weights", "diffusion"
        rates = {name: getattr(self, name) / rows for name in names}
        exposure = (self.exposure * rows).clip(max=1)
        return self._replace(**rates, exposure=exposure, response=self.response * rows)


class Force(NamedTuple):
    """The features φ, of z × `gain` but for its hidden part.

    Outside the `box` they keep their values at its edge. A `schedule`, whose steps fill so long a
    `span` of frames, adds to Θ.
    """

    features: Features
    box: Float[np.ndarray, "2 z"]
    gain: Float[np.ndarray, " z"]
    schedule: Float[np.ndarray, "step features noisy"] | None = None
    span: float = 1.0

    def per_row(self, rows: int) -> "Force":
        if self.schedule is None:
            return self
        return self._replace(schedule=self.schedule / rows, span=self.span * rows)

    def values(self, z: Float[Array, "_z points"]) -> Float[Array, "features points"]:
        held = z[-len(self.gain) :].clip(*self.box[..., None])
        return self.features(held * self.gain[:, None]).astype(z.dtype)

    def scheduled(self, times: Float[Leaf, " points"]) -> Float[Leaf, "features noisy #points"]:
        """What the schedule adds to Θ."""
        if self.schedule is None:
            return 0 * times[None, None, :1]
        steps = (times * len(self.schedule) / self.span).astype(int)
        return self.schedule.take(steps, 0, mode="clip").transpose(1, 2, 0).astype(times.dtype)
