"""Evaluate features. Points are columns: `(dim, points)` in, `(features, points)` out."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

_UNROLLED_DIMENSION = 6


def mix(matrix: Array | np.ndarray, columns: Array) -> Array:
    """`matrix @ columns`. A small product is spelled out, so that it fuses with its neighbours."""
    if not 0 < len(columns) <= _UNROLLED_DIMENSION:
        return jnp.matmul(matrix, columns, precision="highest")
    parts = [matrix[:, i, None] * columns[i][None, :] for i in range(len(columns))]
    return sum(parts[1:], parts[0])


@struct.dataclass
class Embedding:
    """Whitens the plain coordinates, and turns each periodic one into a point on a circle."""

    centre: np.ndarray
    whitener: np.ndarray
    frequencies: np.ndarray
    periodic: tuple[int, ...] = struct.field(pytree_node=False)

    def plain(self, z: Array) -> Array:
        """The coordinates that have no period, with zero mean and unit covariance."""
        return mix(self.whitener, z - self.centre[:, None])

    def angle(self, z: Array, axis: int) -> Array:
        """The phase along one axis."""
        return self.frequencies[axis] * (z[axis] - self.centre[axis])

    def __call__(self, z: Array) -> Array:
        waves = [f(self.angle(z, axis))[None] for axis in self.periodic for f in (jnp.cos, jnp.sin)]
        return jnp.concatenate([self.plain(z), *waves])


# ("hermite", whitened axis, degree), or ("cos" or "sin", axis, harmonic).
Factor = tuple[str, int, int]


@struct.dataclass
class Features:
    """Products of factors, followed by Gaussian bumps."""

    embedding: Embedding
    centres: np.ndarray
    widths: np.ndarray
    terms: tuple[tuple[Factor, ...], ...] = struct.field(pytree_node=False)

    @property
    def size(self) -> int:
        """Number of features."""
        return len(self.terms) + len(self.widths)

    def take(self, indices: np.ndarray) -> "Features":
        """The features at these rising indices."""
        bumps = indices[indices >= len(self.terms)] - len(self.terms)
        terms = tuple(self.terms[i] for i in indices[indices < len(self.terms)])
        return Features(self.embedding, self.centres[bumps], self.widths[bumps], terms)

    def __call__(self, z: Array) -> Array:
        if not len(self.widths):
            return self._products(z)
        point = self.embedding(z)
        lengths = (self.centres**2).sum(axis=1)[:, None] + (point**2).sum(axis=0)[None, :]
        squared = lengths - 2 * mix(self.centres, point)
        # Capped, because denormal numbers are very slow to multiply.
        bumps = jnp.exp(-jnp.minimum(squared / (2 * self.widths[:, None] ** 2), 30))
        return jnp.concatenate([self._products(z), bumps])

    def _products(self, z: Array) -> Array:
        y, one = self.embedding.plain(z), jnp.ones((1, z.shape[1]), z.dtype)
        if self.terms == ((), *((("hermite", axis, 1),) for axis in range(len(y)))):
            return jnp.concatenate([one, y])
        factors = sorted({factor for term in self.terms for factor in term})
        hermite = [jnp.ones_like(y), y]
        for n in range(1, max((n for kind, _, n in factors if kind == "hermite"), default=0)):
            hermite.append((y * hermite[n] - n**0.5 * hermite[n - 1]) / (n + 1) ** 0.5)
        rows = [one[0]] + [
            hermite[n][axis]
            if kind == "hermite"
            else 2**0.5 * getattr(jnp, kind)(n * self.embedding.angle(z, axis))
            for kind, axis, n in factors
        ]
        depth = max(1, *map(len, self.terms))
        places = np.array(
            [
                [1 + factors.index(f) for f in term] + [0] * (depth - len(term))
                for term in self.terms
            ]
        )
        table = jnp.stack(rows)
        product = table[places[:, 0]]
        for column in places.T[1:]:
            product = product * table[column]
        return product


@struct.dataclass
class CustomFeatures:
    """A user's function of a point in their units, mixed so that its outputs are orthonormal."""

    centre: np.ndarray
    scale: np.ndarray
    mixer: np.ndarray
    function: Callable[[Array], Array] = struct.field(pytree_node=False)

    @property
    def size(self) -> int:
        """Number of features."""
        return len(self.mixer)

    def take(self, indices: np.ndarray) -> "CustomFeatures":
        """The features at these indices."""
        return CustomFeatures(self.centre, self.scale, self.mixer[indices], self.function)

    def raw(self, z: Array) -> Array:
        """The function's own outputs."""
        x = self.centre[:, None] + self.scale[:, None] * z
        return jax.vmap(lambda point: jnp.ravel(jnp.asarray(self.function(point))), 1, 1)(x)

    def __call__(self, z: Array) -> Array:
        return mix(self.mixer, self.raw(z))


AnyFeatures = Features | CustomFeatures
