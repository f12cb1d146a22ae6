"""Learned fields as pytrees: `field(z, t, replica)` maps columns of states to their values.

All is in standard units, with time in frames from the record's start. Replica 0 is the fit to all
the data, and replica k + 1 never saw fold k.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from jaxthermo.models.embedding import mix
from jaxthermo.models.features import AnyFeatures

# No stage of a local diffusion may shrink a variance below this share of the stage before.
_LEAST_PIVOT = 0.3
_MOST_LOG_SCALE = 12.0

Points = Float[Array, "dim points"]
Values = Float[Array, "_outputs points"]
Matrices = Float[Array, "noisy noisy points"]
Square = Float[np.ndarray, "noisy noisy"]
Time = Float[Array, ""]
Replica = Int[Array, ""] | int


class LearnedField(Protocol):
    """A function of state and time. `whole()` drops the fits that leave out a fold."""

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values: ...
    def whole(self) -> "LearnedField": ...


def bracket(times: Float[np.ndarray, " slice"], t: Time) -> tuple[Array, Array, Array]:
    """The slices on each side of `t`, and the later one's share; outside, the nearest holds."""
    grid = jnp.asarray(times)
    earlier = jnp.clip(jnp.sum(grid <= t) - 1, 0, max(len(grid) - 2, 0))
    later = jnp.minimum(earlier + 1, len(grid) - 1)
    share = (t - grid[earlier]) / jnp.maximum(grid[later] - grid[earlier], 1e-9)
    return earlier, later, jnp.clip(share, 0, 1)


@struct.dataclass
class LinearField:
    """Features times coefficients, which are linear in time between the slices."""

    features: AnyFeatures
    times: Float[np.ndarray, " slice"]
    coefficients: Float[np.ndarray, "replica slice features outputs"]

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values:
        table = jnp.asarray(self.coefficients)
        if len(self.times) == 1:
            return mix(table[replica, 0].T, self.features(z))
        earlier, later, share = bracket(self.times, t)
        theta = (1 - share) * table[replica, earlier] + share * table[replica, later]
        return mix(theta.T, self.features(z))

    def whole(self) -> "LinearField":
        return LinearField(self.features, self.times, self.coefficients[:1].copy())

    def padded(self, replicas: int) -> "LinearField":
        """The same field in one of few shapes, so that many fits share their compiled code."""
        more = 2 ** (len(self.times) - 1).bit_length() - len(self.times)
        times = np.r_[self.times, self.times[-1] + 1 + np.arange(more)]
        room = (0, replicas - len(self.coefficients)), (0, more), (0, 0), (0, 0)
        return LinearField(self.features, times, np.pad(self.coefficients, room, "edge"))


@struct.dataclass
class ConstantDiffusion:
    """One positive-definite matrix, and its inverse."""

    matrix: Square
    inverse: Square

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values:
        return jnp.broadcast_to(self.matrix.reshape(-1, 1), (self.matrix.size, z.shape[1]))

    def solve(self, z: Points, t: Time, vectors: Values) -> Values:
        """D⁻¹ times a vector at each point."""
        return mix(self.inverse, vectors)

    def divergence(self, z: Points, t: Time) -> Values:
        return jnp.zeros_like(z[: len(self.matrix)])


@struct.dataclass
class LocalDiffusion:
    """D = L Lᵀ, with L = diag(exp(`log_scale` / 2)) × `root` × each stage's Cholesky factor.

    A stage is fitted to increments whitened by all before it, so it is near the identity. The
    floor on its pivots, which makes D positive definite, is thus relative to the local level.
    """

    root: Square
    log_scale: LearnedField
    stages: tuple[LearnedField, ...]

    def factor(self, z: Points, t: Time) -> Matrices:
        """L."""
        dim = len(self.root)
        factor = jnp.broadcast_to(self.root[..., None], (dim, dim, z.shape[1]))
        level = jnp.clip(self.log_scale(z, t, 0), -_MOST_LOG_SCALE, _MOST_LOG_SCALE)
        factor = factor * jnp.exp(level / 2)[:, None]
        for stage in self.stages:
            factor = _product(factor, _floored_cholesky(stage(z, t, 0).reshape(dim, dim, -1)))
        return factor

    def whitener(self, z: Points, t: Time, replica: Replica = 0) -> Matrices:
        """L⁻¹, by forward substitution."""
        factor = self.factor(z, t)
        rows: list[Array] = []
        for i in range(len(factor)):
            known = sum(factor[i, j][None] * row for j, row in enumerate(rows))
            rows.append((jnp.eye(len(factor))[i][:, None] - known) / factor[i, i][None])
        return jnp.stack(rows)

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values:
        factor = self.factor(z, t)
        return _product(factor, factor.swapaxes(0, 1)).reshape(-1, z.shape[1])

    def solve(self, z: Points, t: Time, vectors: Values) -> Values:
        """D⁻¹ times a vector at each point."""
        whitener = self.whitener(z, t)
        return apply(whitener.swapaxes(0, 1), apply(whitener, vectors))

    def divergence(self, z: Points, t: Time) -> Values:
        """∇·D, along the coordinates that noise drives."""
        dim = len(self.root)
        slopes = jax.jacfwd(lambda shift: self(z.at[-dim:].add(shift[:, None]), t, 0))
        return jnp.einsum("ijpj->ip", slopes(jnp.zeros(dim, z.dtype)).reshape(dim, dim, -1, dim))


@struct.dataclass
class ColouredField:
    """L times a field that was learned from whitened increments."""

    white: LearnedField
    diffusion: LocalDiffusion

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values:
        return apply(self.diffusion.factor(z, t), self.white(z, t, replica))

    def whole(self) -> "ColouredField":
        return ColouredField(self.white.whole(), self.diffusion)


@struct.dataclass
class Fields:
    """All that was learned of continuous paths. A field that is zero is not among the `named`."""

    named: dict[str, LearnedField]
    diffusion: ConstantDiffusion | LocalDiffusion
    damping: Square | None = None

    def __call__(self, name: str, z: Points, t: Time, replica: Replica) -> Values:
        return self.named[name](z, t, replica) if name in self.named else jnp.zeros_like(z[:1])

    def whole(self) -> "Fields":
        """Without the fits that leave out a fold."""
        named = {name: field.whole() for name, field in self.named.items()}
        return Fields(named, self.diffusion, self.damping)


@jax.jit
def evaluate(
    field: Callable, points: Float[Array, "points dim"], times: Float[Array, "*points"]
) -> Float[Array, "points outputs"]:
    """A field's values, at one time or at a time for each point."""
    with jax.default_matmul_precision("highest"):
        if times.ndim == 0:
            return field(points.T, times, 0).T
        return jax.lax.map(
            lambda one: field(one[0][:, None], one[1], 0)[:, 0], (points, times), batch_size=256
        )


def apply(matrices: Matrices, vectors: Values) -> Values:
    """Each point's matrix times its vector."""
    return (matrices * vectors[None]).sum(axis=1)


def _product(left: Matrices, right: Matrices) -> Matrices:
    return (left[:, :, None] * right[None]).sum(axis=1)


def _floored_cholesky(matrices: Matrices) -> Matrices:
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
