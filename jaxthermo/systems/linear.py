"""Linear Langevin systems: an exact sampler and the Lyapunov oracle."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy import integrate, linalg, special

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike, MatrixLike, PointsLike
from jaxthermo.data._inputs import positive, square_matrix, whole
from jaxthermo.systems.simulate import Cloud, Index, Paths, SampledLike, iterate

# Up to here a step is several times faster spelled out than as products of matrices.
_UNROLLED_DIMENSION = 12

Matrix = Float[np.ndarray, "dim dim"]
Vectors = Float[np.ndarray, "*batch dim"]
Scalars = Float[np.ndarray, "*batch"] | np.float64  # NumPy unwraps the value at a lone point.
Entropies = Float[np.ndarray, "paths frames"]
_Map = Float[Array, "dim dim"]
_Means = Float[np.ndarray, "components dim"]
_Matrices = Float[np.ndarray, "components dim dim"]


@dataclass(frozen=True, init=False, eq=False)
class LinearSystem:
    """dx = A x dt + √(2D) dW, started from a Gaussian or a mixture of Gaussians.

    Fields take points and one time, and are exact to float64.

    Args:
        coupling: The matrix A.
        diffusion: D, as a number, a diagonal or a matrix.
        mean: One point, or one for each component of a mixture; zero by default.
        covariance: One for all components, or one for each; by default the steady one.
        weights: Of the components; equal by default.

    >>> trap = jt.systems.LinearSystem(-1.0, 1.0, mean=[2.0])  # Let go away from its centre.
    >>> trap.drift([3.0]), trap.diffusion([3.0]), trap.spatial_score([3.0]), trap.velocity([3.0])
    (array([-3.]), array([[1.]]), array([-1.]), array([-2.]))
    >>> print(trap.log_density([3.0]).round(3), trap.temporal_score([3.0]))
    -1.419 -2.0
    >>> trap.transition(np.log(2)), trap.moments(np.log(2))
    ((array([[0.5]]), array([[0.75]])), (array([1.]), array([[1.]])))
    >>> round(trap.rate(), 2), round(trap.entropy(3.0), 1)
    (4.0, 2.0)
    >>> print(trap.path_entropy(trap.sample(40_000, steps=1, dt=3.0), 3.0)[:, -1].mean().round(1))
    2.0
    """

    coupling: Matrix
    _diffusion: Matrix
    _means: _Means
    _covariances: _Matrices
    _weights: Float[np.ndarray, " components"]

    def __init__(
        self,
        coupling: MatrixLike,
        diffusion: MatrixLike,
        *,
        mean: Float[ArrayLike, "*components dim"] | None = None,
        covariance: MatrixLike | Float[ArrayLike, "components dim dim"] | None = None,
        weights: Float[ArrayLike, " components"] | None = None,
    ) -> None:
        dim = len(np.atleast_1d(coupling))
        matrix = square_matrix(coupling, dim, "coupling")
        spread = square_matrix(diffusion, dim, "diffusion")
        means = np.atleast_2d(np.zeros(dim) if mean is None else np.asarray(mean, float))
        shares = np.ones(len(means)) if weights is None else np.asarray(weights, float)
        if means.shape != (shares.size, dim) or not (shares > 0).all():
            raise InputError(f"mean must be (components, {dim}), each with a positive weight.")
        if covariance is None:
            if np.linalg.eigvals(matrix).real.max() >= 0:
                raise InputError("This system has no steady state; give the start's covariance.")
            covariance = linalg.solve_continuous_lyapunov(matrix, -2 * spread)
        if np.ndim(covariance) < 3:
            covariance = square_matrix(covariance, dim, "covariance")
        covariances = np.broadcast_to(np.asarray(covariance, float), (len(means), dim, dim))
        if np.linalg.eigvalsh(covariances).min() <= 0 or np.linalg.eigvalsh(spread).min() < 0:
            raise InputError("covariance must be positive definite, and diffusion not negative.")
        parts = (matrix, spread, means, covariances, shares / shares.sum())
        for name, part in zip(LinearSystem.__annotations__, parts, strict=True):
            object.__setattr__(self, name, part)

    def sample(self, paths: int, steps: int, dt: float, *, seed: int = 0) -> Paths:
        """`steps + 1` frames of the continuous process, with no step error."""
        shape, rng = (whole(paths, "paths"), len(self.coupling)), np.random.default_rng(seed)
        start = rng.standard_normal(shape)
        chosen = rng.choice(len(self._weights), len(start), p=self._weights)
        for index, (mean, covariance) in enumerate(zip(*self._components(0.0), strict=True)):
            rows = chosen == index
            start[rows] = mean + start[rows] @ np.linalg.cholesky(covariance).T
        propagator, added = self.transition(positive(dt, "dt"))
        levels, axes = np.linalg.eigh(added)
        step = Partial(_linear_step, propagator.T, (axes * np.sqrt(levels.clip(0))).T)
        return iterate(step, start, whole(steps, "steps"), 1, seed)

    def transition(self, lag: float) -> tuple[Matrix, Matrix]:
        """exp(A·lag), and the covariance that the noise adds in that time."""
        a, dim = self.coupling, len(self.coupling)
        # Van Loan's block exponential overflows at long lags, so a short one is doubled instead.
        halvings = int(np.ceil(np.log2(max(np.abs(a).sum(axis=1).max() * lag, 1))))
        block = np.block([[a, 2 * self._diffusion], [np.zeros_like(a), -a.T]])
        exponential = linalg.expm(block * lag / 2**halvings)
        propagator = exponential[:dim, :dim]
        added = exponential[:dim, dim:] @ propagator.T
        for _ in range(halvings):
            propagator, added = propagator @ propagator, added + propagator @ added @ propagator.T
        return propagator, (added + added.T) / 2

    def moments(self, t: float = 0.0) -> tuple[Float[np.ndarray, " dim"], Matrix]:
        """Mean and covariance at time `t`."""
        means, covariances = self._components(t)
        mean = self._weights @ means
        between = (means - mean).T * self._weights @ (means - mean)
        return mean, np.tensordot(self._weights, covariances, 1) + between

    def drift(self, x: PointsLike, t: float = 0.0) -> Vectors:
        """A x."""
        return np.asarray(x, float) @ self.coupling.T

    def diffusion(self, x: PointsLike, t: float = 0.0) -> Float[np.ndarray, "*batch dim dim"]:
        """D at every point."""
        return np.broadcast_to(self._diffusion, (*np.shape(x), len(self.coupling)))

    def log_density(self, x: PointsLike, t: float = 0.0) -> Scalars:
        """log f."""
        return special.logsumexp(self._local(x, t)[0], axis=0)

    def spatial_score(self, x: PointsLike, t: float = 0.0) -> Vectors:
        """∇ log f."""
        logs, slopes, _ = self._local(x, t)
        return np.einsum("c...,c...i->...i", special.softmax(logs, axis=0), slopes)

    def velocity(self, x: PointsLike, t: float = 0.0) -> Vectors:
        """The probability velocity A x − D ∇ log f."""
        return self.drift(x) - self.spatial_score(x, t) @ self._diffusion

    def temporal_score(self, x: PointsLike, t: float = 0.0) -> Scalars:
        """∂ₜ log f, from the Fokker-Planck equation of each component."""
        logs, slopes, precisions = self._local(x, t)
        divergence = np.trace(self.coupling) + np.einsum("ij,cji->c", self._diffusion, precisions)
        carried = ((self.drift(x) - slopes @ self._diffusion) * slopes).sum(axis=-1)
        return -(special.softmax(logs, axis=0) * (carried.T + divergence).T).sum(axis=0)

    def rate(self, t: float = 0.0) -> float:
        """⟨uᵀD⁻¹u⟩ at time `t`."""
        inverse = np.linalg.inv(self._diffusion)

        def local(x: Vectors) -> Scalars:
            u = self.velocity(x, t)
            return (u @ inverse * u).sum(axis=-1)

        return self._average(local, t)

    def entropy(self, duration: float) -> float:
        """Mean entropy produced from time 0."""
        return integrate.quad(self.rate, 0, duration, epsrel=1e-7)[0]

    def path_entropy(self, x: SampledLike, dt: float) -> Entropies:
        """Running heat plus change of surprisal."""
        force = np.linalg.solve(self._diffusion, self.coupling).T

        def heat(start: Vectors, end: Vectors, t: float) -> Scalars:
            return ((start + end) / 2 @ force * (end - start)).sum(axis=-1)

        return heat_and_surprisal(np.asarray(x), dt, heat, self.log_density)

    def _components(self, t: float) -> tuple[_Means, _Matrices]:
        propagator, added = self.transition(float(t))
        return self._means @ propagator.T, propagator @ self._covariances @ propagator.T + added

    def _local(
        self, x: PointsLike, t: float
    ) -> tuple[
        Float[np.ndarray, "components ..."], Float[np.ndarray, "components ... dim"], _Matrices
    ]:
        """Each component's weighted log density, its gradient, and its precision matrix."""
        means, covariances = self._components(t)
        precisions = np.linalg.inv(covariances)
        offsets = [np.asarray(x, float) - mean for mean in means]
        slopes = np.stack([-offset @ p for offset, p in zip(offsets, precisions, strict=True)])
        heights = np.log(self._weights) - np.linalg.slogdet(2 * np.pi * covariances)[1] / 2
        return ((slopes * np.stack(offsets)).sum(axis=-1).T / 2 + heights).T, slopes, precisions

    def _average(self, local: Callable[[Vectors], Scalars], t: float) -> float:
        """Mean of `local`: exact for a quadratic under one Gaussian, else by Sobol points."""
        dim = len(self.coupling)
        if len(self._weights) == 1:
            nodes = np.sqrt(dim) * np.r_[np.eye(dim), -np.eye(dim)]
        else:
            from scipy.stats import qmc

            nodes = special.ndtri(qmc.Sobol(dim, seed=0).random_base2(15))
        means = [
            local(mean + nodes @ np.linalg.cholesky(covariance).T).mean()
            for mean, covariance in zip(*self._components(t), strict=True)
        ]
        return float(self._weights @ means)


def heat_and_surprisal(
    paths: Paths,
    dt: float,
    heat: Callable[[Vectors, Vectors, float], Scalars],
    log_density: Callable[[Vectors, float], Scalars],
) -> Entropies:
    """Running sum of `heat(start, end, midtime)` plus the change of surprisal."""
    if paths.ndim != 3:
        raise InputError(f"Paths must have shape (paths, frames, dim), not {paths.shape}.")
    total = np.zeros(paths.shape[:2])
    start = paths[:, 0].astype(float)
    running = log_density(start, 0.0)
    for frame in range(1, paths.shape[1]):
        end = paths[:, frame].astype(float)
        running = running + heat(start, end, (frame - 0.5) * dt)
        total[:, frame] = running - log_density(end, frame * dt)
        start = end
    return total


def _linear_step(propagator: _Map, root: _Map, x: Cloud, index: Index, noise: Cloud) -> Cloud:
    if (dim := len(root)) > _UNROLLED_DIMENSION:
        return x @ propagator + noise @ root
    return reduce(
        add,
        (
            x[:, i, None] * propagator[i : i + 1] + noise[:, i, None] * root[i : i + 1]
            for i in range(dim)
        ),
    )
