"""Learned fields as pytrees: `field(z, t, replica)` maps `(dim, points)` to `(outputs, points)`.

All is in standard units, with time in frames from the record's start. Replica 0 is the fit to all
the data, and replica k + 1 never saw fold k.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jaxthermo.models.embedding import mix
from jaxthermo.models.features import AnyFeatures

# No stage of a local diffusion may shrink a variance below this share of the stage before.
_LEAST_PIVOT = 0.3
_MOST_LOG_SCALE = 12.0


def bracket(times: Array | np.ndarray, t: Array) -> tuple[Array, Array, Array]:
    """The slices on each side of `t`, and the later one's share; outside, the nearest holds."""
    grid = jnp.asarray(times)
    earlier = jnp.clip(jnp.sum(grid <= t) - 1, 0, max(len(grid) - 2, 0))
    later = jnp.minimum(earlier + 1, len(grid) - 1)
    share = (t - grid[earlier]) / jnp.maximum(grid[later] - grid[earlier], 1e-9)
    return earlier, later, jnp.clip(share, 0, 1)


@struct.dataclass
class LinearField:
    """Features times `coefficients` `(replica, slice, feature, output)`, linear in time."""

    features: AnyFeatures
    times: np.ndarray
    coefficients: np.ndarray

    def __call__(self, z: Array, t: Array, replica: Array | int) -> Array:
        table = jnp.asarray(self.coefficients)
        if len(self.times) == 1:
            return mix(table[replica, 0].T, self.features(z))
        earlier, later, share = bracket(self.times, t)
        theta = (1 - share) * table[replica, earlier] + share * table[replica, later]
        return mix(theta.T, self.features(z))

    def whole(self) -> "LinearField":
        """Only the fit to all the data."""
        return LinearField(self.features, self.times, self.coefficients[:1].copy())


@struct.dataclass
class ConstantDiffusion:
    """One positive-definite matrix, and its inverse."""

    matrix: np.ndarray
    inverse: np.ndarray

    def __call__(self, z: Array, t: Array, replica: Array | int) -> Array:
        return jnp.broadcast_to(self.matrix.reshape(-1, 1), (self.matrix.size, z.shape[1]))

    def solve(self, z: Array, t: Array, vectors: Array) -> Array:
        """D⁻¹ times a vector at each point."""
        return mix(self.inverse, vectors)


@struct.dataclass
class LocalDiffusion:
    """D = L Lᵀ, with L = diag(exp(`log_scale` / 2)) × `root` × each stage's Cholesky factor.

    A stage is fitted to increments whitened by all before it, so it is near the identity. The
    floor on its pivots, which makes D positive definite, is thus relative to the local level.
    """

    root: np.ndarray
    log_scale: Any
    stages: tuple[Any, ...]

    def factor(self, z: Array, t: Array) -> Array:
        """L, as `(dim, dim, points)`."""
        dim = len(self.root)
        factor = jnp.broadcast_to(self.root[..., None], (dim, dim, z.shape[1]))
        level = jnp.clip(self.log_scale(z, t, 0), -_MOST_LOG_SCALE, _MOST_LOG_SCALE)
        factor = factor * jnp.exp(level / 2)[:, None]
        for stage in self.stages:
            factor = _product(factor, _floored_cholesky(stage(z, t, 0).reshape(dim, dim, -1)))
        return factor

    def whitener(self, z: Array, t: Array, replica: Array | int = 0) -> Array:
        """L⁻¹, by forward substitution."""
        factor = self.factor(z, t)
        rows: list[Array] = []
        for i in range(len(factor)):
            known = sum(factor[i, j][None] * row for j, row in enumerate(rows))
            rows.append((jnp.eye(len(factor))[i][:, None] - known) / factor[i, i][None])
        return jnp.stack(rows)

    def __call__(self, z: Array, t: Array, replica: Array | int) -> Array:
        factor = self.factor(z, t)
        return _product(factor, factor.swapaxes(0, 1)).reshape(-1, z.shape[1])

    def solve(self, z: Array, t: Array, vectors: Array) -> Array:
        """D⁻¹ times a vector at each point."""
        whitener = self.whitener(z, t)
        return apply(whitener.swapaxes(0, 1), apply(whitener, vectors))


@struct.dataclass
class ColouredField:
    """L times a field that was learned from whitened increments."""

    white: LinearField
    diffusion: LocalDiffusion

    def __call__(self, z: Array, t: Array, replica: Array | int) -> Array:
        return apply(self.diffusion.factor(z, t), self.white(z, t, replica))

    def whole(self) -> "ColouredField":
        """Only the fit to all the data."""
        return ColouredField(self.white.whole(), self.diffusion)


@jax.jit
def evaluate(field: Any, points: Array, times: Array) -> Array:
    """`(points, outputs)` values at `(points, dim)`, at one time or at a time for each."""
    with jax.default_matmul_precision("highest"):
        if times.ndim == 0:
            return field(points.T, times, 0).T
        return jax.lax.map(
            lambda one: field(one[0][:, None], one[1], 0)[:, 0], (points, times), batch_size=256
        )


def apply(matrices: Array, vectors: Array) -> Array:
    """`(i, j, points)` times `(j, points)`."""
    return (matrices * vectors[None]).sum(axis=1)


def _product(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[None]).sum(axis=1)


def _floored_cholesky(matrices: Array) -> Array:
    rest, columns = (matrices + matrices.swapaxes(0, 1)) / 2, []
    for i in range(len(matrices)):
        pivot = jnp.sqrt(jnp.maximum(rest[i, i], _LEAST_PIVOT))
        place = np.arange(len(matrices))[:, None]
        column = jnp.where(
            place > i, jnp.clip(rest[:, i] / pivot[None], -2, 2), (place == i) * pivot[None]
        )
        rest = rest - column[:, None] * column[None]
        columns.append(column)
    return jnp.stack(columns, axis=1)
