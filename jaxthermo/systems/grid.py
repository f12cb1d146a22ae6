"""Any drift in one dimension, with the Fokker-Planck equation solved on a grid as oracle."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import integrate, sparse

from jaxthermo._shapes import ArrayLike, PointsLike
from jaxthermo.data._inputs import positive, whole
from jaxthermo.systems.linear import Entropies, Scalars, Vectors, heat_and_surprisal
from jaxthermo.systems.master import Evolution, generator, production_rate, steady_probabilities
from jaxthermo.systems.simulate import Paths, SampledLike, euler_maruyama


@dataclass(frozen=True, eq=False)
class GridSystem:
    """dx = force(x, t) dt + √(2D) dW. Fields take points with `dim` = 1, and one time.

    Attributes:
        force: An elementwise JAX function of position and time.
        diffusivity: The constant D.
        bounds: The grid's ends: beyond the paths' reach, or one period.
        periodic: Whether the ends are joined. Sampled paths are not wrapped.
        start: Unnormalised density at time 0; by default steady under `force(x, 0)`.
        cells: Number of grid cells; errors fall as its inverse square.

    >>> ring = jt.systems.GridSystem(lambda x, t: 2.0, 0.5, (0, 1), periodic=True, cells=200)
    >>> ring.drift([0.3]), ring.diffusion([0.3]), ring.velocity([0.3]).round(3)
    (array([2.]), array([[0.5]]), array([2.]))
    >>> np.allclose([ring.log_density([0.3]), ring.temporal_score([0.3])], 0, atol=1e-6)
    True
    >>> round(ring.rate(), 2), round(ring.entropy(0.1), 2)  # The rate is force² / D.
    (8.0, 0.8)
    >>> x = ring.sample(paths=4000, steps=1, dt=0.1, substeps=1)
    >>> print(ring.path_entropy(x, dt=0.1)[:, -1].mean().round(1))
    0.8
    """

    force: Callable[[Float[Array, "*shape"], Float[Array, ""]], Float[Array, "*shape"]]
    diffusivity: float
    bounds: tuple[float, float]
    _: KW_ONLY
    periodic: bool = False
    start: Callable[[Float[np.ndarray, " cells"]], Float[np.ndarray, " cells"]] | None = None
    cells: int = 800

    def sample(
        self, paths: int, steps: int, dt: float, *, substeps: int = 20, seed: int = 0
    ) -> Paths:
        """Paths of `steps + 1` frames, by Euler-Maruyama."""
        cumulative = np.r_[0, np.cumsum(self._evolution.start)]
        draws = np.random.default_rng(seed).random((whole(paths, "paths"), 1))
        first = np.interp(draws, cumulative, np.linspace(*self.bounds, self.cells + 1))
        return euler_maruyama(
            self.force, self.diffusivity, first, dt, steps, substeps=substeps, seed=seed
        )

    def drift(self, x: Float[ArrayLike, "*shape"], t: float = 0.0) -> Float[np.ndarray, "*shape"]:
        """The force at every point."""
        return np.broadcast_to(np.asarray(self._force(np.asarray(x), t), float), np.shape(x))

    def diffusion(self, x: PointsLike, t: float = 0.0) -> Float[np.ndarray, "*batch dim dim"]:
        """D at every point."""
        return np.full((*np.shape(x), 1), float(self.diffusivity))

    def log_density(self, x: PointsLike, t: float = 0.0) -> Scalars:
        """log f."""
        return self._read(np.log(self._evolution(t) / self._width), x)

    def velocity(self, x: PointsLike, t: float = 0.0) -> Vectors:
        """The probability velocity, force − D ∂ₓ log f."""
        x, step = np.asarray(x, float), self._width
        slope = (self.log_density(x + step / 2, t) - self.log_density(x - step / 2, t)) / step
        return self.drift(x, t) - self.diffusivity * np.expand_dims(slope, -1)

    def temporal_score(self, x: PointsLike, t: float = 0.0) -> Scalars:
        """∂ₜ log f."""
        p = self._evolution(t)
        return self._read(generator(self._rates(t)) @ p / p, x)

    def rate(self, t: float = 0.0) -> float:
        """⟨u²⟩/D at time `t`."""
        return production_rate(self._rates(t), self._evolution(t))

    def entropy(self, duration: float) -> float:
        """Mean entropy produced from time 0."""
        return integrate.quad(self.rate, 0, duration, epsrel=1e-5)[0]

    def path_entropy(self, x: SampledLike, dt: float) -> Entropies:
        """Running heat plus change of surprisal, along unwrapped paths."""

        def heat(start: Vectors, end: Vectors, t: float) -> Scalars:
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
    def _centres(self) -> Float[np.ndarray, " cells"]:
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

    def _work(self, t: float) -> Float[np.ndarray, " walls"]:
        """Entropy given to the bath on moving to the next cell."""
        walls = self._centres[: self.cells if self.periodic else -1] + self._width / 2
        return self.drift(walls, t) * self._width / positive(self.diffusivity, "diffusivity")

    def _rates(self, t: float) -> sparse.csr_array:
        work = self._work(t)
        left = np.arange(len(work))
        right = (left + 1) % self.cells
        hops = self.diffusivity / self._width**2 * np.exp(np.r_[work, -work] / 2)
        return sparse.csr_array((hops, (np.r_[left, right], np.r_[right, left])))

    def _read(self, values: Float[np.ndarray, " cells"], x: PointsLike) -> Scalars:
        period = self.cells * self._width if self.periodic else None
        return np.interp(np.asarray(x, float)[..., 0], self._centres, values, period=period)
