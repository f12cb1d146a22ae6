"""Linear underdamped systems: the Lyapunov oracle in phase space."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import integrate

from jaxthermo._shapes import ArrayLike, DiagonalLike, MatrixLike, PointsLike
from jaxthermo.data._inputs import square_matrix
from jaxthermo.systems.linear import Entropies, LinearSystem, Scalars, Vectors, heat_and_surprisal
from jaxthermo.systems.simulate import Paths, SampledLike, per_coordinate


@dataclass(frozen=True, init=False, eq=False)
class UnderdampedSystem:
    """m dv = (K x − γ v) dt + √(2γT) dW. Fields take positions, velocities and one time.

    Args:
        force: The matrix K.
        mass, friction, temperature: Numbers, or one per coordinate.
        mean, covariance: Of the start, over (x, v), as for `LinearSystem`; steady by default.

    Attributes:
        phase_space: The same process as a `LinearSystem` over (x, v).
        damping: The matrix Γ = γ/m.

    >>> hot = jt.systems.UnderdampedSystem(-1.0, covariance=2.0)  # Twice as hot as its bath.
    >>> x, v = [1.0], [2.0]
    >>> hot.acceleration(x, v), hot.diffusion(x, v), hot.velocity(x, v), hot.velocity_score(x, v)
    (array([-3.]), array([[1.]]), array([-1.]), array([-1.]))
    >>> print(hot.transport_score(x, v), hot.temporal_score(x, v))
    -1.0 -0.5
    >>> round(hot.rate(), 2), round(hot.entropy(0.5), 1)
    (0.5, 0.1)
    >>> print(hot.path_entropy(*hot.sample(4000, steps=10, dt=0.05), 0.05)[:, -1].mean().round(1))
    0.1
    """

    phase_space: LinearSystem
    damping: Float[np.ndarray, "dim dim"]

    def __init__(
        self,
        force: MatrixLike,
        *,
        mass: DiagonalLike = 1.0,
        friction: DiagonalLike = 1.0,
        temperature: DiagonalLike = 1.0,
        mean: Float[ArrayLike, "*components phase"] | None = None,
        covariance: MatrixLike | Float[ArrayLike, "components phase phase"] | None = None,
    ) -> None:
        dim = len(np.atleast_1d(force))
        m, gamma, heat = per_coordinate(dim, mass=mass, friction=friction, temperature=temperature)
        damping, pull = np.diag(gamma / m), square_matrix(force, dim, "force") / m[:, None]
        coupling = np.block([[np.zeros((dim, dim)), np.eye(dim)], [pull, -damping]])
        spread = np.r_[np.zeros(dim), gamma * heat / m**2]
        system = LinearSystem(coupling, spread, mean=mean, covariance=covariance)
        object.__setattr__(self, "phase_space", system)
        object.__setattr__(self, "damping", damping)

    def sample(self, paths: int, steps: int, dt: float, *, seed: int = 0) -> tuple[Paths, Paths]:
        """Exact positions and velocities, each of `steps + 1` frames."""
        x, v = np.split(self.phase_space.sample(paths, steps, dt, seed=seed), 2, axis=-1)
        return x, v

    def acceleration(self, x: PointsLike, v: PointsLike, t: float = 0.0) -> Vectors:
        """(K x − γ v) / m."""
        return self.phase_space.drift(_joined(x, v))[..., len(self.damping) :]

    def diffusion(
        self, x: PointsLike, v: PointsLike, t: float = 0.0
    ) -> Float[np.ndarray, "*batch dim dim"]:
        """D_v = γT/m² at every point."""
        return np.broadcast_to(self._spread, (*np.shape(x), len(self.damping)))

    def velocity_score(self, x: PointsLike, v: PointsLike, t: float = 0.0) -> Vectors:
        """∇_v log f."""
        return self.phase_space.spatial_score(_joined(x, v), t)[..., len(self.damping) :]

    def transport_score(self, x: PointsLike, v: PointsLike, t: float = 0.0) -> Scalars:
        """v·∇_x log f."""
        slope = self.phase_space.spatial_score(_joined(x, v), t)[..., : len(self.damping)]
        return (slope * np.asarray(v)).sum(axis=-1)

    def temporal_score(self, x: PointsLike, v: PointsLike, t: float = 0.0) -> Scalars:
        """∂ₜ log f."""
        return self.phase_space.temporal_score(_joined(x, v), t)

    def velocity(self, x: PointsLike, v: PointsLike, t: float = 0.0) -> Vectors:
        """The irreversible probability velocity −Γv − D_v ∇_v log f."""
        return -np.asarray(v, float) @ self.damping - self.velocity_score(x, v, t) @ self._spread

    def rate(self, t: float = 0.0) -> float:
        """⟨u_irrᵀ D_v⁻¹ u_irr⟩ at time `t`."""

        def local(z: Vectors) -> Scalars:
            x, v = np.split(z, 2, axis=-1)
            return (self.velocity(x, v, t) ** 2 / np.diag(self._spread)).sum(axis=-1)

        return self.phase_space._average(local, t)

    def entropy(self, duration: float) -> float:
        """Mean entropy produced from time 0."""
        return integrate.quad(self.rate, 0, duration, epsrel=1e-7)[0]

    def path_entropy(self, x: SampledLike, v: SampledLike, dt: float) -> Entropies:
        """Running heat over temperature, plus change of surprisal."""
        dim = len(self.damping)
        pull = self.phase_space.coupling[dim:, :dim]
        coldness = np.diag(self.damping) / np.diag(self._spread)

        def heat(start: Vectors, end: Vectors, t: float) -> Scalars:
            middle, step = (start + end) / 2, end - start
            work = middle[:, :dim] @ pull.T * step[:, :dim]
            return (work - middle[:, dim:] * step[:, dim:]) @ coldness

        return heat_and_surprisal(_joined(x, v), dt, heat, self.phase_space.log_density)

    @property
    def _spread(self) -> Float[np.ndarray, "dim dim"]:
        dim = len(self.damping)
        return self.phase_space._diffusion[dim:, dim:]


def _joined(x: PointsLike, v: PointsLike) -> Float[np.ndarray, "*batch 2*dim"]:
    return np.concatenate([np.asarray(x), np.asarray(v)], axis=-1)
