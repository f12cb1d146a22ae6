"""A field made of trained networks."""

from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, PyTree

from jaxthermo.models.embedding import Embedding, mix
from jaxthermo.solvers.fields import LearnedField, Points, Replica, Time, Values, bracket


@struct.dataclass
class NetworkField:
    """A weighted sum of networks, linear in time between the slices. See `fields` for the call.

    Attributes:
        embedding: Turns a state into the networks' inputs; the slice's `clock` is one more.
        params: With the leading axes (network, slice).
        members: The networks that each replica sums, with these `weights`.
        output: Matrix from the networks' outputs to the field's.
    """

    embedding: Embedding
    times: Float[np.ndarray, " slice"]
    clock: Float[np.ndarray, " slice"]
    params: PyTree
    members: Int[np.ndarray, "replica term"]
    weights: Float[np.ndarray, " term"]
    output: Float[np.ndarray, "outputs outputs"]
    module: nn.Module = struct.field(pytree_node=False)

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values:
        earlier, later, share = bracket(self.times, t)
        sides = [(earlier, 1 - share), (later, share)] if len(self.times) > 1 else [(earlier, 1.0)]
        points, total = self.embedding(z).T, jnp.zeros(())
        for index, portion in sides:
            inputs = with_clock(points, jnp.asarray(self.clock)[index])
            for term, weight in enumerate(self.weights):
                place = jnp.asarray(self.members)[replica, term], index
                params = jax.tree.map(
                    lambda leaf, place=place: jnp.asarray(leaf)[place], self.params
                )
                total = total + portion * weight * self.module.apply(params, inputs)
        return mix(self.output, total.T)

    def whole(self) -> "NetworkField":
        """The mean of the distinct replicas."""
        distinct = np.unique(self.members, axis=0)
        weights = np.tile(self.weights, len(distinct)) / len(distinct)
        return replace(self, members=distinct.reshape(1, -1), weights=weights)


@struct.dataclass
class CorrectedField:
    """The exact solver's field, and networks that learned what it lacks."""

    exact: LearnedField
    correction: NetworkField

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values:
        return self.exact(z, t, replica) + self.correction(z, t, replica)

    def whole(self) -> "CorrectedField":
        return CorrectedField(self.exact.whole(), self.correction.whole())


def with_clock(points: Float[Array, "n inputs"], clock: Time) -> Float[Array, "n inputs+1"]:
    """With the time as one more input."""
    column = jnp.broadcast_to(clock, points.shape[:-1])[..., None]
    return jnp.concatenate([points, column.astype(points.dtype)], axis=-1)


def clock_of(times: Float[np.ndarray, " slice"], sequential: bool) -> Float[np.ndarray, " slice"]:
    """Each slice's time as an input of unit variance; the sequential recipe has no such input."""
    return np.zeros(len(times)) if sequential else (times - times.mean()) / (times.std() or 1)


def blind_members(folds: int, halves: int) -> Int[np.ndarray, " folds+1"]:
    """For each replica, the member that did not train on its fold. Fold k is in half k mod 2."""
    return np.r_[0, (np.arange(folds) + 1) % halves]
