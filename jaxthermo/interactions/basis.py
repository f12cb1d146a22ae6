"""The vectors of which each particle's drift is a sum, and a law as their coefficients."""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxthermo.dynamics.particles import MOTIONS, Channel, Groups, Motion, Vector
from jaxthermo.models.pairs import FINE, PLAIN, Knots, place_vectors

# Pairs that are taken at once, so that their terms stay in the cache.
CHUNK = 2**12
_FRICTION = "friction that varies"

Numbers = TypeVar("Numbers", Array, np.ndarray)


class Scene(NamedTuple):
    """Rows are particles in a frame, a like number for each kind. Only `listed` pairs are real."""

    places: Float[Array, "rows dim"]
    directions: Float[Array, "rows dim"]
    first: Int[Array, " pairs"]
    second: Int[Array, " pairs"]
    apart: Float[Array, "pairs dim"]
    listed: Int[Array, ""]


class Group(NamedTuple):
    """Features that enter a law together. Those of a pair have the kind of the `neighbour`."""

    name: str
    features: range
    neighbour: int | None = None


@dataclass(frozen=True)
class Basis:
    """A channel's features are its own ones, and then by neighbour's kind, term and spline.

    A `plain` one has no field of the place beyond the first degree, and takes half the time.
    """

    motion_name: str
    kinds: int
    periodic: tuple[bool, ...]
    plain: bool = False

    @property
    def motion(self) -> Motion:
        return MOTIONS[self.motion_name]

    @property
    def dim(self) -> int:
        return len(self.periodic)

    @property
    def inertial(self) -> bool:
        return self.motion[0].inertial

    def groups(self, channel: Channel) -> tuple[Group, ...]:
        return _groups(self, channel)

    def terms(self, channel: Channel) -> list[str]:
        return [group.name for group in self.groups(channel) if group.neighbour == 0]

    def size(self, channel: Channel) -> int:
        return self.groups(channel)[-1].features.stop

    def odd(self, channel: Channel) -> Bool[np.ndarray, " features"]:
        names = [own.name for own in self.groups(channel) for _ in own.features]
        return np.array([name in channel.odd or name.startswith(_FRICTION) for name in names])

    def own(self, channel: Channel, place: Vector, direction: Vector) -> Groups:
        field = {} if channel.turns else place_vectors(place, self.periodic)
        if channel.inertial:
            # Without these, the crowd that is usual at a place would seem to brake a particle.
            varying = {name: own for name, own in field.items() if name != "uniform"}
            field |= {
                f"{_FRICTION} ({name})": own * direction[None] for name, own in varying.items()
            }
        kept = {name: own for name, own in field.items() if name in PLAIN or not self.plain}
        return channel.own(direction) | kept

    def parts(self, channel: Channel, coefficients: Numbers) -> tuple[Numbers, Numbers]:
        """Their last axis as the own terms', and as (neighbour's kind, term, spline)."""
        own = self.size(channel) - self.kinds * len(self.terms(channel)) * FINE
        shape = *coefficients.shape[:-1], self.kinds, -1, FINE
        return coefficients[..., :own], coefficients[..., own:].reshape(shape)

    def own_vectors(self, channel: Channel, place: Vector, direction: Vector) -> Array:
        return jnp.concatenate([*self.own(channel, place, direction).values()])

    def features(
        self, channel: Channel, knots: Knots, scene: Scene
    ) -> Float[Array, "rows dim features"]:
        rows, terms = len(scene.places), len(self.terms(channel))

        def add(total: Array, me: Array, other: Array, apart: Array, real: Array) -> Array:
            (first, splines), vectors = _of_pairs(channel, knots, scene, me, other, apart)
            cells = (me * self.kinds + other // (rows // self.kinds)) * (FINE + 3) + first
            values = (splines * real[:, None])[..., None] * vectors.reshape(CHUNK, 1, -1)
            return total.at[cells[:, None] + np.arange(4)[None]].add(values)

        total = jnp.zeros((rows * self.kinds * (FINE + 3), terms * self.dim), scene.apart.dtype)
        total = _over_pairs(add, total, scene).reshape(rows, self.kinds, -1, terms, self.dim)
        pairs = total[:, :, :FINE].transpose(0, 4, 1, 3, 2).reshape(rows, self.dim, -1)
        own = jax.vmap(partial(self.own_vectors, channel))(scene.places, scene.directions)
        return jnp.concatenate([own.mT, pairs], axis=2)

    def drift(
        self, channel: Channel, knots: Knots, law: Float[Array, "kind features"], scene: Scene
    ) -> Float[Array, "rows dim"]:
        """The features times a law, without forming them."""
        (own, radial), each = self.parts(channel, law), len(scene.places) // self.kinds

        def add(total: Array, me: Array, other: Array, apart: Array, real: Array) -> Array:
            splines, vectors = _of_pairs(channel, knots, scene, me, other, apart)
            sizes = sizes_at(radial, me // each, other // each, *splines) * real[:, None]
            return total.at[me].add((sizes[..., None] * vectors).sum(axis=1))

        vectors = jax.vmap(partial(self.own_vectors, channel))(scene.places, scene.directions)
        field = jnp.einsum("krfd,kf->krd", vectors.reshape(self.kinds, each, -1, self.dim), own)
        return _over_pairs(add, field.reshape(-1, self.dim), scene)


def sizes_at(
    radial: Float[Array, "kind kind terms fine"],
    mine: Int[Array, "*batch"],
    theirs: Int[Array, "*batch"],
    first: Int[Array, "*batch"],
    splines: Float[Array, "*batch 4"],
) -> Float[Array, "*batch terms"]:
    """Of each term, from `Knots.splines`."""
    table = jnp.pad(radial, ((0, 0), (0, 0), (0, 0), (0, 3))).mT
    parts = [table[mine, theirs, first + n] * splines[..., n, None] for n in range(4)]
    return sum(parts[1:], parts[0])


def pair_vectors(channel: Channel, apart: Vector, mine: Vector, theirs: Vector) -> Array:
    unit = apart * jax.lax.rsqrt(apart @ apart + 1e-20)
    return jnp.stack([*channel.pair(unit, mine, theirs).values()])


def _of_pairs(
    channel: Channel, knots: Knots, scene: Scene, me: Array, other: Array, apart: Array
) -> PyTree:
    directions = jnp.asarray(scene.directions)
    vectors = jax.vmap(partial(pair_vectors, channel))(apart, directions[me], directions[other])
    return knots.splines(jnp.sqrt((apart**2).sum(axis=1) + 1e-20)), vectors


def _over_pairs(add: PyTree, total: Array, scene: Scene) -> Array:
    """Add each pair both ways round, in chunks."""
    half = CHUNK // 2

    def step(index: Array, total: Array) -> Array:
        first, second, apart = (
            jax.lax.dynamic_slice_in_dim(own, index * half, half) for own in scene[2:5]
        )
        real = jnp.tile(index * half + jnp.arange(half) < scene.listed, 2).astype(apart.dtype)
        return add(total, jnp.r_[first, second], jnp.r_[second, first], jnp.r_[apart, -apart], real)

    return jax.lax.fori_loop(0, -(-scene.listed // half), step, total)


@cache
def _groups(basis: Basis, channel: Channel) -> tuple[Group, ...]:
    sizes: list[tuple[str, int, int | None]] = []

    def listed(vector: Vector) -> None:
        sizes.extend((n, len(own), None) for n, own in basis.own(channel, vector, vector).items())
        terms = channel.pair(vector, vector, vector)
        sizes.extend((name, FINE, kind) for kind in range(basis.kinds) for name in terms)

    jax.eval_shape(listed, jax.ShapeDtypeStruct((basis.dim,), "f4"))
    edges = np.cumsum([0, *(size for _, size, _ in sizes)]).tolist()
    return tuple(
        Group(name, range(first, first + size), kind)
        for (name, size, kind), first in zip(sizes, edges, strict=False)
    )
