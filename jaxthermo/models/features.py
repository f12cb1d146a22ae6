"""Evaluate features. Points are columns."""

from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from jaxthermo.models.embedding import Columns, Embedding, Leaf, mix
from jaxthermo.models.linear import PointFunction
from jaxthermo.models.units import Units

# Up to so many products are spelled out, which runs faster; more would compile slowly.
_UNROLLED_TERMS = 36

# ("straight" or "bent", whitened axis, degree) for a Hermite polynomial; ("cos" or "sin", axis, n).
Factor = tuple[str, int, int]
_Values = Float[Array, "features points"]


@struct.dataclass
class Features:
    """Products of factors, then Gaussian bumps in the bent coordinates, then plane waves.

    A row of `waves` is a wave vector and a phase.
    """

    straight: Embedding
    bent: Embedding
    centres: Float[Leaf, "bumps size"]
    widths: Float[Leaf, " bumps"]
    terms: tuple[tuple[Factor, ...], ...] = struct.field(pytree_node=False)
    waves: Float[Leaf, "waves dim+1"] | None = None

    @property
    def size(self) -> int:
        return len(self.terms) + len(self.widths) + (0 if self.waves is None else len(self.waves))

    def take(self, indices: Int[np.ndarray, " kept"]) -> "Features":
        """The features at these rising indices."""
        ends = np.cumsum([len(self.terms), len(self.widths)])
        own, bumps, waves = np.split(indices, np.searchsorted(indices, ends))
        return Features(
            self.straight,
            self.bent,
            self.centres[bumps - ends[0]],
            self.widths[bumps - ends[0]],
            tuple(self.terms[i] for i in own),
            self.waves[waves - ends[1]] if self.waves is not None and len(waves) else None,
        )

    def __call__(self, z: Columns) -> _Values:
        parts = [self._products(z), *([self._bumps(z)] if len(self.widths) else [])]
        if self.waves is not None:
            parts.append(2**0.5 * jnp.cos(mix(self.waves[:, :-1], z) + self.waves[:, -1:]))
        return jnp.concatenate(parts)

    def _bumps(self, z: Columns) -> _Values:
        point, centres = self.bent(z), self.centres
        powers = jnp.concatenate([point, (point**2).sum(axis=0)[None], jnp.ones_like(point[:1])])
        squares = jnp.c_[-2 * centres, jnp.ones(len(centres)), (centres**2).sum(axis=1)]
        exponents = jnp.matmul(
            squares / (2 * self.widths[:, None] ** 2), powers, precision="highest"
        )
        # Capped, because denormal numbers are very slow to multiply.
        return jnp.exp(-jnp.minimum(exponents, 30))

    def _products(self, z: Columns) -> _Values:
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
        # Row 0 holds the ones, which pad the shorter terms.
        places = [[1 + factors.index(f) for f in t] + [0] * (depth - len(t)) for t in self.terms]
        table, (first, *others) = jnp.stack(rows), np.array(places).T
        return prod((table[column] for column in others), start=table[first])


def _hermite(y: Columns, degree: int) -> list[Columns]:
    """The polynomials that are orthonormal under a Gaussian."""
    values = [jnp.ones_like(y), y]
    for n in range(1, degree):
        values.append((y * values[n] - n**0.5 * values[n - 1]) / (n + 1) ** 0.5)
    return values


@struct.dataclass
class CustomFeatures:
    """A user's function of a point in their units, mixed so that its outputs are orthonormal."""

    centre: Float[Leaf, " dim"]
    scale: Float[Leaf, " dim"]
    mixer: Float[Leaf, "features outputs"]
    function: PointFunction = struct.field(pytree_node=False)

    @property
    def size(self) -> int:
        return len(self.mixer)

    def take(self, indices: Int[np.ndarray, " kept"]) -> "CustomFeatures":
        return CustomFeatures(self.centre, self.scale, self.mixer[indices], self.function)

    def raw(self, z: Columns) -> _Values:
        """The function's own outputs."""
        x = self.centre[:, None] + self.scale[:, None] * z
        return jax.vmap(lambda point: jnp.ravel(jnp.asarray(self.function(point))), 1, 1)(x)

    def __call__(self, z: Columns) -> _Values:
        return mix(self.mixer, self.raw(z))


AnyFeatures = Features | CustomFeatures | Units
