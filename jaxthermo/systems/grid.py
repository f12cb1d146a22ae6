"""Any drift in one dimension, with the Fokker-Planck equation solved on a grid as oracle."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import integrate, sparse

from jaxthermo.data._inputs import positive, whole
from jaxthermo.systems.linear import heat_and_surprisal
from jaxthermo.systems.master import Evolution, generator, production_rate, steady_probabilities
from jaxthermo.systems.simulate import euler_maruyama


@dataclass(frozen=True, eq=False)
class GridSystem:
    """dx = force(x, t) dt + √(2D) dW. Fields take points `(..., 1)` and one time.

    Attributes:
        force: An elementwise JAX function of position and time.
        diffusivity: The constant D.
        bounds: The grid's ends: beyond the paths' reach, or one period.
        periodic: Whether the ends are joined. Sampled paths are not wrapped.
        start: Unnormalised density at time 0; by default steady under `force(x, 0)`.
        cells: Number of grid cells; errors fall as its inverse square.
    """

    force: Callable[[Array, Array], Array]
    diffusivity: float
    bounds: tuple[float, float]
    _: KW_ONLY
    periodic: bool = False
    start: Callable[[np.ndarray], np.ndarray] | None = None
    cells: int = 800

    def sample(
        self, paths: int, steps: int, dt: float, *, substeps: int = 20, seed: int = 0
    ) -> np.ndarray:
        """`(paths, steps + 1, 1)` points, by Euler-Maruyama."""
        cumulative = np.r_[0, np.cumsum(self._evolution.start)]
        draws = np.random.default_rng(seed).random((whole(paths, "paths"), 1))
        first = np.interp(draws, cumulative, np.linspace(*self.bounds, self.cells + 1))
        return euler_maruyama(
            self.force, self.diffusivity, first, dt, steps, substeps=substeps, seed=seed
        )

    def drift(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """The force at every point."""
        return np.broadcast_to(np.asarray(self._force(np.asarray(x), t), float), np.shape(x))

    def diffusion(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """D at every point."""
        return np.full((*np.shape(x), 1), float(self.diffusivity))

    def log_density(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """log f."""
        return self._read(np.log(self._evolution(t) / self._width), x)

    def velocity(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """The probability velocity, force − D ∂ₓ log f."""
        x, step = np.asarray(x, float), self._width
        slope = (self.log_density(x + step / 2, t) - self.log_density(x - step / 2, t)) / step
        return self.drift(x, t) - self.diffusivity * slope[..., None]

    def temporal_score(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """∂ₜ log f."""
        p = self._evolution(t)
        return self._read(generator(self._rates(t)) @ p / p, x)

    def rate(self, t: float = 0.0) -> float:
        """⟨u²⟩/D at time `t`."""
        return production_rate(self._rates(t), self._evolution(t))

    def entropy(self, duration: float) -> float:
        """Mean entropy produced from time 0."""
        return integrate.quad(self.rate, 0, duration, epsrel=1e-5)[0]

    def path_entropy(self, x: ArrayLike, dt: float) -> np.ndarray:
        """`(paths, frames)` running heat plus change of surprisal, along unwrapped paths."""

        def heat(start: np.ndarray, end: np.ndarray, t: float) -> np.ndarray:
            # Simpson's rule along the step: exact for a quartic potential.
            ends, middle = self.drift(start, t) + self.drift(end, t), (start + end) / 2
            force = (ends + 4 * self.drift(middle, t)) / 6
            return (force * (end - start))[:, 0] / self.diffusivity

        return heat_and_surprisal(np.asarray(x), dt, heat, self.log_density)

    @cached_property
    def _force(self) -> Callable[..., Array]:
        return jax.jit(self.force)

    @cached_property
    def _width(self) -> float:
        length = positive(self.bounds[1] - self.bounds[0], "The distance between the bounds")
        return length / whole(self.cells, "cells", 3)

    @cached_property
    def _centres(self) -> np.ndarray:
        return self.bounds[0] + self._width * (np.arange(self.cells) + 0.5)

    @cached_property
    def _evolution(self) -> Evolution:
        if self.start is not None:
            density = np.asarray(self.start(self._centres), float)
        elif self.periodic:
            density = steady_probabilities(self._rates(0.0))
        else:
            level = np.r_[0, np.cumsum(self._work(0.0))]
            density = np.exp(level - level.max())
        return Evolution(self._rates, np.maximum(density / density.sum(), 1e-300))

    def _work(self, t: float) -> np.ndarray:
        """Entropy given to the bath on moving to the next cell."""
        walls = self._centres[: self.cells if self.periodic else -1] + self._width / 2
        return self.drift(walls, t) * self._width / positive(self.diffusivity, "diffusivity")

    def _rates(self, t: float) -> sparse.csr_array:
        work = self._work(t)
        left = np.arange(len(work))
        right = (left + 1) % self.cells
        hops = self.diffusivity / self._width**2 * np.exp(np.r_[work, -work] / 2)
        return sparse.csr_array((hops, (np.r_[left, right], np.r_[right, left])))

    def _read(self, values: np.ndarray, x: ArrayLike) -> np.ndarray:
        period = self.cells * self._width if self.periodic else None
        return np.interp(np.asarray(x, float)[..., 0], self._centres, values, period=period)
