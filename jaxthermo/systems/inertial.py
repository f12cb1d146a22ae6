"""Linear underdamped systems: the Lyapunov oracle in phase space."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate

from jaxthermo.data._inputs import square_matrix
from jaxthermo.systems.linear import LinearSystem, heat_and_surprisal
from jaxthermo.systems.simulate import per_coordinate


@dataclass(frozen=True, init=False, eq=False)
class UnderdampedSystem:
    """m dv = (K x − γ v) dt + √(2γT) dW. Fields take `x` and `v` of shape `(..., dim)`.

    Args:
        force: The matrix K.
        mass, friction, temperature: Numbers, or one per coordinate.
        mean, covariance: Of the start, over (x, v), as for `LinearSystem`; steady by default.

    Attributes:
        phase_space: The same process as a `LinearSystem` over (x, v).
        damping: The matrix Γ = γ/m.
    """

    phase_space: LinearSystem
    damping: np.ndarray

    def __init__(
        self,
        force: ArrayLike,
        *,
        mass: ArrayLike = 1.0,
        friction: ArrayLike = 1.0,
        temperature: ArrayLike = 1.0,
        mean: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        dim = len(np.atleast_1d(force))
        m, gamma, heat = per_coordinate(dim, mass=mass, friction=friction, temperature=temperature)
        damping, pull = np.diag(gamma / m), square_matrix(force, dim, "force") / m[:, None]
        coupling = np.block([[np.zeros((dim, dim)), np.eye(dim)], [pull, -damping]])
        spread = np.r_[np.zeros(dim), gamma * heat / m**2]
        system = LinearSystem(coupling, spread, mean=mean, covariance=covariance)
        object.__setattr__(self, "phase_space", system)
        object.__setattr__(self, "damping", damping)

    def sample(
        self, paths: int, steps: int, dt: float, *, seed: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Exact positions and velocities, each `(paths, steps + 1, dim)`."""
        x, v = np.split(self.phase_space.sample(paths, steps, dt, seed=seed), 2, axis=-1)
        return x, v

    def acceleration(self, x: ArrayLike, v: ArrayLike, t: float = 0.0) -> np.ndarray:
        """(K x − γ v) / m."""
        return self.phase_space.drift(_joined(x, v))[..., len(self.damping) :]

    def diffusion(self, x: ArrayLike, v: ArrayLike, t: float = 0.0) -> np.ndarray:
        """D_v = γT/m² at every point."""
        return np.broadcast_to(self._spread, (*np.shape(x), len(self.damping)))

    def velocity_score(self, x: ArrayLike, v: ArrayLike, t: float = 0.0) -> np.ndarray:
        """∇_v log f."""
        return self.phase_space.spatial_score(_joined(x, v), t)[..., len(self.damping) :]

    def transport_score(self, x: ArrayLike, v: ArrayLike, t: float = 0.0) -> np.ndarray:
        """v·∇_x log f."""
        slope = self.phase_space.spatial_score(_joined(x, v), t)[..., : len(self.damping)]
        return (slope * np.asarray(v)).sum(axis=-1)

    def temporal_score(self, x: ArrayLike, v: ArrayLike, t: float = 0.0) -> np.ndarray:
        """∂ₜ log f."""
        return self.phase_space.temporal_score(_joined(x, v), t)

    def velocity(self, x: ArrayLike, v: ArrayLike, t: float = 0.0) -> np.ndarray:
        """The irreversible probability velocity −Γv − D_v ∇_v log f."""
        return -np.asarray(v, float) @ self.damping - self.velocity_score(x, v, t) @ self._spread

    def rate(self, t: float = 0.0) -> float:
        """⟨u_irrᵀ D_v⁻¹ u_irr⟩ at time `t`."""

        def local(z: np.ndarray) -> np.ndarray:
            x, v = np.split(z, 2, axis=-1)
            return (self.velocity(x, v, t) ** 2 / np.diag(self._spread)).sum(axis=-1)

        return self.phase_space._average(local, t)

    def entropy(self, duration: float) -> float:
        """Mean entropy produced from time 0."""
        return integrate.quad(self.rate, 0, duration, epsrel=1e-7)[0]

    def path_entropy(self, x: ArrayLike, v: ArrayLike, dt: float) -> np.ndarray:
        """`(paths, frames)` running heat over temperature, plus change of surprisal."""
        dim = len(self.damping)
        pull, coldness = (
            self.phase_space.coupling[dim:, :dim],
            np.diag(self.damping) / np.diag(self._spread),
        )

        def heat(start: np.ndarray, end: np.ndarray, t: float) -> np.ndarray:
            middle, step = (start + end) / 2, end - start
            work = middle[:, :dim] @ pull.T * step[:, :dim]
            return (work - middle[:, dim:] * step[:, dim:]) @ coldness

        return heat_and_surprisal(_joined(x, v), dt, heat, self.phase_space.log_density)

    @property
    def _spread(self) -> np.ndarray:
        dim = len(self.damping)
        return self.phase_space._diffusion[dim:, dim:]


def _joined(x: ArrayLike, v: ArrayLike) -> np.ndarray:
    return np.concatenate([np.asarray(x), np.asarray(v)], axis=-1)
