"""Evaluate features. Points are columns: `(dim, points)` in, `(features, points)` out."""

from collections.abc import Callable
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jaxthermo.models.embedding import Embedding, mix

# Up to so many products are spelled out, which runs faster; more would compile slowly.
_UNROLLED_TERMS = 36

# ("straight" or "bent", whitened axis, degree) for a Hermite polynomial; ("cos" or "sin", axis, n).
Factor = tuple[str, int, int]


@struct.dataclass
class Features:
    """Products of factors, followed by Gaussian bumps in the bent coordinates."""

    straight: Embedding
    bent: Embedding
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
        return Features(self.straight, self.bent, self.centres[bumps], self.widths[bumps], terms)

    def __call__(self, z: Array) -> Array:
        if not len(self.widths):
            return self._products(z)
        point = self.bent(z)
        lengths = (self.centres**2).sum(axis=1)[:, None] + (point**2).sum(axis=0)[None, :]
        squared = lengths - 2 * mix(self.centres, point)
        # Capped, because denormal numbers are very slow to multiply.
        bumps = jnp.exp(-jnp.minimum(squared / (2 * self.widths[:, None] ** 2), 30))
        return jnp.concatenate([self._products(z), bumps])

    def _products(self, z: Array) -> Array:
        one = jnp.ones((1, z.shape[1]), z.dtype)
        linear = tuple((("straight", axis, 1),) for axis in range(len(self.straight.whitener)))
        if self.terms == ((), *linear):
            return jnp.concatenate([one, self.straight.plain(z)])
        factors = sorted({factor for term in self.terms for factor in term})
        top = max((n for _, _, n in factors), default=0)
        hermite = {
            kind: _hermite(getattr(self, kind).plain(z), top)
            for kind in {"straight", "bent"} & {kind for kind, _, _ in factors}
        }
        rows = [one[0]] + [
            hermite[kind][n][axis]
            if kind in hermite
            else 2**0.5 * getattr(jnp, kind)(n * self.straight.angle(z, axis))
            for kind, axis, n in factors
        ]
        if len(self.terms) <= _UNROLLED_TERMS:
            named = dict(zip(factors, rows[1:], strict=True))
            return jnp.stack([prod((named[f] for f in term), start=one[0]) for term in self.terms])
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


def _hermite(y: Array, degree: int) -> list[Array]:
    """The polynomials that are orthonormal under a Gaussian."""
    values = [jnp.ones_like(y), y]
    for n in range(1, degree):
        values.append((y * values[n] - n**0.5 * values[n - 1]) / (n + 1) ** 0.5)
    return values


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
