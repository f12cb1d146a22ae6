"""Map states to coordinates of unit spread, in which features and networks are well conditioned."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float
from scipy.special import ndtr

_UNROLLED_DIMENSION = 2
_NORMAL_SCORES = np.linspace(-3, 3, 13)
# A coordinate is bent if its quantiles miss a Gaussian's by this many standard deviations.
_HEAVY = 0.15

Columns = Float[Array, "dim points"]
Leaf = Array | np.ndarray  # A pytree's fields are NumPy's until a compiled function receives them.


class Sample(NamedTuple):
    """Typical states in standard units, and how those relate to the user's.

    `lattice` has the wave vectors at which the drift repeats, if it does.
    """

    states: Float[np.ndarray, "points dim"]
    frequencies: Float[np.ndarray, " dim"]
    centre: Float[np.ndarray, " dim"]
    scale: Float[np.ndarray, " dim"]
    lattice: Float[np.ndarray, "waves dim"] | None = None


def mix(matrix: Float[Leaf, "rows dim"], columns: Columns) -> Float[Array, "rows points"]:
    """`matrix @ columns`. A small product is spelled out, so that it fuses with its neighbours."""
    if not 0 < len(columns) <= _UNROLLED_DIMENSION:
        return jnp.matmul(matrix, columns, precision="highest")
    parts = [columns[i][None, :] * matrix[:, i, None] for i in range(len(columns))]
    return sum(parts[1:], parts[0])


@struct.dataclass
class Embedding:
    """Whitens the plain coordinates, and turns each periodic one into a point on a circle.

    With `bend`, a row of pivots and one of widths, it first takes asinh((z − pivot) / width),
    which draws in heavy tails; a width of 0 leaves a coordinate straight.
    """

    centre: Float[Leaf, " dim"]
    whitener: Float[Leaf, "plain dim"]
    frequencies: Float[Leaf, " dim"]
    bend: Float[Leaf, "2 dim"] | None
    periodic: tuple[int, ...] = struct.field(pytree_node=False)

    @property
    def size(self) -> int:
        return len(self.whitener) + 2 * len(self.periodic)

    def plain(self, z: Columns) -> Float[Array, "plain points"]:
        """The coordinates that have no period, with zero mean and unit covariance."""
        if self.bend is not None:
            pivot, width = self.bend[0][:, None], self.bend[1][:, None]
            z = jnp.where(width > 0, jnp.arcsinh((z - pivot) / jnp.where(width > 0, width, 1)), z)
        return mix(self.whitener, z - self.centre[:, None])

    def angle(self, z: Columns, axis: int) -> Float[Array, " points"]:
        """The phase along one axis."""
        return self.frequencies[axis] * (z[axis] - self.centre[axis])

    def __call__(self, z: Columns) -> Float[Array, "size points"]:
        waves = [f(self.angle(z, axis))[None] for axis in self.periodic for f in (jnp.cos, jnp.sin)]
        return jnp.concatenate([self.plain(z), *waves])


def embed(sample: Sample, *, bent: bool) -> tuple[Embedding, Float[np.ndarray, "points size"]]:
    """The embedding that gives the sample unit covariance, and the sample's points under it."""
    states, plain = sample.states.astype(float), sample.frequencies == 0
    ranges = np.maximum(np.ptp(states, axis=0), 1e-30)
    frequencies = np.where(plain, np.pi / ranges, sample.frequencies)
    bend = np.zeros((2, len(plain)))
    for axis in np.flatnonzero(plain) if bent and len(states) >= 1000 else ():
        pivot, width = bend[:, axis] = _bend(states[:, axis])
        if width:
            states[:, axis] = np.arcsinh((states[:, axis] - pivot) / width)
    mixer = np.zeros((np.count_nonzero(plain), len(plain)))
    if plain.any():
        mixer[:, plain] = whitener(np.atleast_2d(np.cov(states[:, plain].T)))
    centre = np.where(plain, states.mean(axis=0), 0)
    periodic = tuple(np.flatnonzero(~plain).tolist())
    angles = (states * frequencies)[:, ~plain]
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(states), -1)
    embedding = Embedding(centre, mixer, frequencies, bend if bend.any() else None, periodic)
    return embedding, np.c_[(states - centre) @ mixer.T, circle]


def whitener(moments: Float[np.ndarray, "dim dim"]) -> Float[np.ndarray, "dim dim"]:
    """The symmetric choice, which unlike principal axes is continuous in the data."""
    size = np.sqrt(np.maximum(np.diag(moments), 1e-300))
    levels, axes = np.linalg.eigh(moments / np.outer(size, size))
    return axes / np.sqrt(np.maximum(levels, 1e-9)) @ axes.T / size


def _bend(values: Float[np.ndarray, " points"]) -> tuple[float, float]:
    """Johnson's transformation towards a Gaussian, by a search over its pivot and width."""
    quantiles = np.quantile(values, ndtr(_NORMAL_SCORES))
    spread = quantiles[8] - quantiles[4]
    if not spread > 0:
        return 0.0, 0.0

    def misfit(points: Float[np.ndarray, "*trials scores"]) -> Float[np.ndarray, "*trials"]:
        centred = points - points.mean(axis=-1, keepdims=True)
        overlap = (centred @ _NORMAL_SCORES) ** 2
        match = overlap / (centred**2).sum(axis=-1) / (_NORMAL_SCORES**2).sum()
        return np.sqrt(np.maximum(1 - match, 0)) * _NORMAL_SCORES.std()

    pivots, widths = np.meshgrid(
        quantiles[6] + spread * np.linspace(-2, 2, 41), spread * np.geomspace(0.05, 3, 24)
    )
    misfits = misfit(np.arcsinh((quantiles - pivots[..., None]) / widths[..., None]))
    best, straight = np.unravel_index(misfits.argmin(), misfits.shape), misfit(quantiles)
    return (pivots[best], widths[best]) if straight > max(_HEAVY, 2 * misfits[best]) else (0.0, 0.0)
