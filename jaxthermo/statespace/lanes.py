"""Many stretches of a record side by side, along the last axis, where a CPU vectorises them."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Matrices = Float[Array, "_rows _columns #lanes"]


class Batch(NamedTuple):
    """Lanes as compiled code takes them. Frames count from the origins, and are 0 where missing.

    Attributes:
        updates: Where a frame updates the covariance; one lane if all lanes share theirs.
    """

    frames: Float[np.ndarray, "frame seen lanes"]
    present: Bool[np.ndarray, "frame lanes"]
    updates: Bool[np.ndarray, "frame _lanes"]
    scored: Bool[np.ndarray, "frame lanes"]
    firsts: Float[np.ndarray, " lanes"]
    origins: Float[np.ndarray, "z lanes"]


class Lanes(NamedTuple):
    """Stretches of frames, NaN where missing, with their first frames and the z expected there."""

    frames: Float[np.ndarray, "frame seen lanes"]
    scored: Bool[np.ndarray, "frame lanes"]
    firsts: Int[np.ndarray, " lanes"]
    origins: Float[np.ndarray, "z lanes"]

    @property
    def has_gaps(self) -> bool:
        missing = np.isnan(self.frames[:, 0])
        return bool((missing[1:] < missing[:-1]).any())

    def batch(
        self,
        lanes: Int[np.ndarray, " width"],
        observation: Float[np.ndarray, "seen z"],
        angles: Bool[np.ndarray, " z"],
        shares_covariance: bool = False,
    ) -> Batch:
        """These lanes; −1 is padding, which is not scored."""
        frames, scored, firsts, origins = (part[..., lanes] for part in self)
        frames, present = frames - observation @ origins, ~np.isnan(frames[:, 0])
        origins = np.where(angles[:, None], origins % (2 * np.pi), origins)
        return Batch(
            np.where(present[:, None], frames, 0).astype(np.float32),
            present,
            np.ones((len(frames), 1), bool) if shares_covariance else present,
            scored & present & (lanes >= 0),
            firsts.astype(np.float32),
            origins.astype(np.float32),
        )


def in_batches(lanes: Int[np.ndarray, " count"], width: int) -> Iterator[Int[np.ndarray, " width"]]:
    """All of one width, so that they share their compiled code."""
    return iter(np.r_[lanes, np.full(-len(lanes) % width, -1)].reshape(-1, width))


def product(left: Matrices, right: Matrices) -> Matrices:
    """The matrix product in every lane, spelled out, since the matrices are small."""
    return reduce(jnp.add, (left[:, i, None] * right[None, i] for i in range(len(right))))


def shared_product(left: Matrices, right: Matrices) -> Matrices:
    """The same where `left` is alike in all lanes, which makes it one large product.

    If it comes as a copy for each lane, each copy still gets its own lane's derivative.
    """
    return (_of_copies if left.shape[2] > 1 else _one_product)(left, right)


def transposed(matrices: Matrices) -> Matrices:
    return matrices.swapaxes(0, 1)


def _one_product(left: Matrices, right: Matrices) -> Matrices:
    flat = jnp.matmul(left[..., 0], right.reshape(len(right), -1), precision="highest")
    return flat.reshape(len(left), *right.shape[1:])


_of_copies = jax.custom_vjp(_one_product)
_of_copies.defvjp(
    lambda left, right: (_one_product(left, right), (transposed(left[..., :1]), transposed(right))),
    lambda sides, change: (product(change, sides[1]), _one_product(sides[0], change)),
)
