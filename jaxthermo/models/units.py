"""Features that are learned: products of a few units, each a function of one direction."""

from collections.abc import Iterable
from dataclasses import replace
from math import prod

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from jaxthermo.models.embedding import Columns, Leaf

DEPTH = 4

Factors = Int[np.ndarray, "_features depth"]
Weights = Float[np.ndarray, "_units inputs"]


@struct.dataclass
class Units:
    """The inputs y are 1, each plain coordinate, and a cosine and a sine of each angle.

    A unit is w·y, or its tanh if it `saturates`; the first ones are the inputs themselves. The
    units of a second layer follow, each the tanh of a sum of the others.

    Attributes:
        frequencies: Of the coordinates that are `periodic`.
        factors: The units that each feature multiplies. The constant, 0, pads a row.
    """

    frequencies: Float[Leaf, " angles"]
    weights: Float[Leaf, "units inputs"]
    saturates: Bool[Leaf, " units"]
    second: Float[Leaf, "second units"]
    factors: Int[Leaf, "features depth"]
    periodic: tuple[int, ...] = struct.field(pytree_node=False)

    @classmethod
    def linear(cls, frequencies: Float[np.ndarray, " dim"]) -> "Units":
        angles = np.flatnonzero(frequencies)
        size = 1 + len(frequencies) + len(angles)
        layers = np.eye(size, dtype="f4"), np.zeros(size, bool), np.zeros((0, size), "f4")
        return cls(frequencies[angles], *layers, alone(np.arange(size)), tuple(angles.tolist()))

    @property
    def size(self) -> int:
        return len(self.factors)

    @property
    def width(self) -> int:
        """The number of inputs."""
        return self.weights.shape[1]

    def take(self, indices: Int[np.ndarray, " kept"]) -> "Units":
        return replace(self, factors=self.factors[indices])

    def adding(self, factors: Factors) -> "Units":
        return replace(self, factors=np.r_[self.factors, factors])

    def widened(self, weights: Weights, saturate: bool) -> tuple["Units", Int[np.ndarray, " _"]]:
        """With further units in the first layer, and their places. No feature uses them yet."""
        first, more = len(self.weights), len(weights)
        return replace(
            self,
            weights=np.r_[self.weights, weights.astype("f4")],
            saturates=np.r_[self.saturates, np.full(more, saturate)],
            second=np.pad(self.second, ((0, 0), (0, more))),
            factors=self.factors + more * (self.factors >= first),
        ), first + np.arange(more)

    def pruned(self) -> "Units":
        """Without the units that nothing uses."""
        first = len(self.weights)
        used = np.isin(np.arange(first + len(self.second)), self.factors)
        used[:first] |= (np.arange(first) < self.width) | self.second[used[first:]].any(axis=0)
        return replace(
            self,
            weights=self.weights[used[:first]],
            saturates=self.saturates[used[:first]],
            second=self.second[np.ix_(used[first:], used[:first])],
            factors=(np.cumsum(used) - 1)[self.factors],
        )

    def inputs(self, z: Columns) -> Float[Array, "inputs points"]:
        angles = np.array(self.periodic, int)
        phases = self.frequencies[:, None] * z[angles]
        circle = (2**0.5 * wave(phases) for wave in (jnp.cos, jnp.sin))
        plain = z[np.setdiff1d(np.arange(len(z)), angles)]
        return jnp.concatenate([jnp.ones_like(z[:1]), plain, *circle])

    def activations(self, z: Columns) -> Float[Array, "_units points"]:
        sums = jnp.matmul(self.weights, self.inputs(z), precision="highest")
        first = jnp.where(self.saturates[:, None], jnp.tanh(sums), sums)
        second = jnp.tanh(jnp.matmul(self.second, first, precision="highest"))
        return jnp.concatenate([first, second])

    def __call__(self, z: Columns) -> Float[Array, "features points"]:
        return products(self.activations(z), self.factors.T)


def products(table: Float[Array, "units points"], factors: Iterable) -> Float[Array, "_ points"]:
    first, *others = (table[column] for column in factors)
    return prod(others, start=first)


def alone(places: Int[np.ndarray, " features"]) -> Factors:
    """Each of these units as a feature."""
    return np.pad(places[:, None], ((0, 0), (DEPTH - 1, 0)))
