"""Linear Langevin systems: an exact sampler and the Lyapunov oracle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from scipy import integrate, linalg, special

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import positive, square_matrix, whole
from jaxthermo.systems.simulate import iterate


@dataclass(frozen=True, init=False, eq=False)
class LinearSystem:
    """dx = A x dt + √(2D) dW, started from a Gaussian or a mixture of Gaussians.

    Fields take points `(..., dim)` and one time, and are exact to float64.

    Args:
        coupling: The matrix A.
        diffusion: D, as a number, a diagonal or a matrix.
        mean: `(dim,)`, or `(components, dim)` for a mixture; zero by default.
        covariance: Of every component, or `(components, dim, dim)`; by default the steady one.
        weights: Of the components; equal by default.
    """

    coupling: np.ndarray
    _diffusion: np.ndarray
    _means: np.ndarray
    _covariances: np.ndarray
    _weights: np.ndarray

    def __init__(
        self,
        coupling: ArrayLike,
        diffusion: ArrayLike,
        *,
        mean: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        weights: ArrayLike | None = None,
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

    def sample(self, paths: int, steps: int, dt: float, *, seed: int = 0) -> np.ndarray:
        """`(paths, steps + 1, dim)` points of the continuous process, with no step error."""
        start = self._draw(whole(paths, "paths"), 0.0, np.random.default_rng(seed))
        propagator, added = self.transition(positive(dt, "dt"))
        levels, axes = np.linalg.eigh(added)
        step = Partial(_linear_step, propagator.T, (axes * np.sqrt(levels.clip(0))).T)
        return iterate(step, start, whole(steps, "steps"), 1, seed)

    def transition(self, lag: float) -> tuple[np.ndarray, np.ndarray]:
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

    def moments(self, t: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Mean and covariance at time `t`."""
        means, covariances = self._components(t)
        mean = self._weights @ means
        between = (means - mean).T * self._weights @ (means - mean)
        return mean, np.tensordot(self._weights, covariances, 1) + between

    def drift(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """A x."""
        return np.asarray(x, float) @ self.coupling.T

    def diffusion(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """D at every point."""
        return np.broadcast_to(self._diffusion, (*np.shape(x), len(self.coupling)))

    def log_density(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """log f."""
        return special.logsumexp(self._local(x, t)[0], axis=0)

    def spatial_score(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """∇ log f."""
        logs, slopes, _ = self._local(x, t)
        return np.einsum("c...,c...i->...i", special.softmax(logs, axis=0), slopes)

    def velocity(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """The probability velocity A x − D ∇ log f."""
        return self.drift(x) - self.spatial_score(x, t) @ self._diffusion

    def temporal_score(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """∂ₜ log f, from the Fokker-Planck equation of each component."""
        logs, slopes, precisions = self._local(x, t)
        divergence = np.trace(self.coupling) + np.einsum("ij,cji->c", self._diffusion, precisions)
        carried = ((self.drift(x) - slopes @ self._diffusion) * slopes).sum(axis=-1)
        return -(special.softmax(logs, axis=0) * (carried.T + divergence).T).sum(axis=0)

    def rate(self, t: float = 0.0) -> float:
        """⟨uᵀD⁻¹u⟩ at time `t`."""
        inverse = np.linalg.inv(self._diffusion)

        def local(x: np.ndarray) -> np.ndarray:
            u = self.velocity(x, t)
            return (u @ inverse * u).sum(axis=-1)

        return self._average(local, t)

    def entropy(self, duration: float) -> float:
        """Mean entropy produced from time 0."""
        return integrate.quad(self.rate, 0, duration, epsrel=1e-7)[0]

    def path_entropy(self, x: ArrayLike, dt: float) -> np.ndarray:
        """`(paths, frames)` running heat plus change of surprisal along `(paths, frames, dim)`."""
        force = np.linalg.solve(self._diffusion, self.coupling).T

        def heat(start: np.ndarray, end: np.ndarray, t: float) -> np.ndarray:
            return ((start + end) / 2 @ force * (end - start)).sum(axis=-1)

        return heat_and_surprisal(np.asarray(x), dt, heat, self.log_density)

    def _components(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        propagator, added = self.transition(float(t))
        return self._means @ propagator.T, propagator @ self._covariances @ propagator.T + added

    def _local(self, x: ArrayLike, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each component's weighted log density, its gradient, and its precision matrix."""
        means, covariances = self._components(t)
        precisions = np.linalg.inv(covariances)
        offsets = [np.asarray(x, float) - mean for mean in means]
        slopes = np.stack([-offset @ p for offset, p in zip(offsets, precisions, strict=True)])
        heights = np.log(self._weights) - np.linalg.slogdet(2 * np.pi * covariances)[1] / 2
        return ((slopes * np.stack(offsets)).sum(axis=-1).T / 2 + heights).T, slopes, precisions

    def _draw(self, count: int, t: float, rng: np.random.Generator) -> np.ndarray:
        points = rng.standard_normal((count, len(self.coupling)))
        chosen = rng.choice(len(self._weights), count, p=self._weights)
        for index, (mean, covariance) in enumerate(zip(*self._components(t), strict=True)):
            rows = chosen == index
            points[rows] = mean + points[rows] @ np.linalg.cholesky(covariance).T
        return points

    def _average(self, local: Callable[[np.ndarray], np.ndarray], t: float) -> float:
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
    paths: np.ndarray,
    dt: float,
    heat: Callable[[np.ndarray, np.ndarray, float], np.ndarray],
    log_density: Callable[[np.ndarray, float], np.ndarray],
) -> np.ndarray:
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


def _linear_step(propagator: Array, root: Array, x: Array, index: Array, noise: Array) -> Array:
    return x @ propagator + noise @ root
