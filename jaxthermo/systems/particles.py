"""Interacting particles, with the heat of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo._shapes import ArrayLike
from jaxthermo.data._inputs import positive, whole
from jaxthermo.data.configurations import Movie, sides_of
from jaxthermo.data.neighbours import Box, padded, pairs_within, shortest

Vector = Float[Array, " dim"]
# From the way to a neighbour, both kinds and both directions; and from a place, kind and direction.
PairTerm = Callable[[Vector, tuple[Array, Array], tuple[Vector, Vector]], Vector]
OwnTerm = Callable[[Vector, Int[Array, ""], Vector], Vector]
Running = Float[np.ndarray, "particles frames"]


class _Frame(NamedTuple):
    x: Array | np.ndarray
    directions: Array | np.ndarray
    kinds: Array | np.ndarray
    first: Array | np.ndarray
    second: Array | np.ndarray
    apart: Array | np.ndarray


class ParticleSystem:
    """Particles whose drift is their `own` term, and a `pair` term from each neighbour.

    A particle's direction is its unit heading, or with `damping` its velocity. The terms are then
    accelerations beside that friction, and `diffusion` is the velocity's.

    Args:
        pair: `pair(apart, kinds, directions)`, with the particle's own first in each tuple.
        cutoff: Beyond it a neighbour has no effect.
        diffusion: D of all, or of each kind.
        own: `own(x, kind, direction)`.
        box: The periodic side, or sides with None where space is open.
        damping: Friction over mass, of all or of each kind, which gives the particles inertia.
        rotational_diffusion: Of all or of each kind, which gives the particles headings.
        torque: As `pair`, and `own_torque` as `own`: the drift of the heading, which is turned
            by the part across it.

    >>> springs = jt.systems.ParticleSystem(lambda apart, kinds, directions: apart, 100.0)
    >>> x, _, heat = springs.sample([[0.0], [2.0]], 50, 0.01)
    >>> springs.drift(x[:, :1]).ravel().tolist(), springs.path_heat(x).shape
    ([2.0, -2.0], (2, 51))
    """

    def __init__(
        self,
        pair: PairTerm,
        cutoff: float,
        diffusion: ArrayLike | float = 1.0,
        *,
        own: OwnTerm | None = None,
        box: ArrayLike | float | None = None,
        damping: ArrayLike | float | None = None,
        rotational_diffusion: ArrayLike | float | None = None,
        torque: PairTerm | None = None,
        own_torque: OwnTerm | None = None,
    ) -> None:
        if damping is not None and rotational_diffusion is not None:
            raise InputError("Particles have inertia or headings; give only one of them.")
        self._terms, self._box = ((pair, own), (torque, own_torque)), box
        self._cutoff = positive(cutoff, "cutoff")
        self._diffusion, self._damping, self._rotation = (
            None if value is None else np.array([positive(v, name) for v in np.ravel(value)], "f4")
            for name, value in (
                ("diffusion", diffusion),
                ("damping", damping),
                ("rotational_diffusion", rotational_diffusion),
            )
        )
        self._advance = jax.jit(self._advanced, static_argnums=0)
        self._drifts_at_rest = jax.jit(
            lambda frame: self._drifts(frame, 0 * frame.x, frame.directions)
        )

    def sample(
        self,
        start: Float[ArrayLike, "particles dim"],
        steps: int,
        dt: float,
        *,
        kinds: Int[ArrayLike, " particles"] | None = None,
        directions: Float[ArrayLike, "particles dim"] | None = None,
        substeps: int = 8,
        seed: int = 0,
    ) -> tuple[Movie, Movie, Running]:
        """Unwrapped positions, directions, and the running heat, by substeps of Heun's rule.

        Headings start at random, and velocities at rest, unless `directions` are given.
        """
        x, rng = np.array(start, float), np.random.default_rng(seed)
        if x.ndim != 2 or not np.isfinite(x).all():
            raise InputError(f"start must be finite, of shape (particles, dim); it is {x.shape}.")
        h, box = positive(dt, "dt") / whole(substeps, "substeps"), sides_of(self._box, x.shape[1])
        if directions is None:
            drawn = rng.standard_normal(x.shape)
            directions = (
                drawn / np.linalg.norm(drawn, axis=1, keepdims=True) * (self._rotation is not None)
            )
        found = np.zeros((len(x), whole(steps, "steps") + 1, 2 * x.shape[1] + 1), "f4")
        state = np.c_[x, directions, np.zeros(len(x))]
        found[:, 0], skin, dim = state, self._cutoff / 2, x.shape[1]
        with progress("Simulating", steps) as advance:
            for step in range(1, steps + 1):
                frame = self._frame(state[:, :dim], state[:, dim:-1], kinds, box, skin)
                noise = rng.standard_normal((substeps, 2, *x.shape), "f4")
                moved, turned, heat = map(np.asarray, self._advance(h, frame, noise))
                state = np.c_[state[:, :dim] + moved, turned, state[:, -1] + heat]
                if not np.isfinite(state).all():
                    raise InputError("The simulation diverged; shorten dt or raise substeps.")
                # Two particles hardly ever close in by more than this in a frame.
                found[:, step], skin = state, 4 * float(np.sqrt(2 * np.mean(moved**2)))
                advance(1)
        return found[..., :dim], found[..., dim:-1], found[..., -1]

    def drift(
        self, x: ArrayLike, *, kinds: ArrayLike | None = None, directions: ArrayLike | None = None
    ) -> Movie:
        """In each frame of x. With inertia it is the acceleration beside friction."""
        return self._along(x, kinds, directions)[0]

    def path_heat(
        self, x: ArrayLike, *, kinds: ArrayLike | None = None, directions: ArrayLike | None = None
    ) -> Running:
        """Of overdamped particles, by the trapezoid rule on these frames."""
        if self._damping is not None:
            raise InputError("With inertia the frames do not give the heat; take that of sample.")
        total, sides = np.zeros(np.shape(x)[:2]), sides_of(self._box, np.shape(x)[2])
        channels = (x, self._diffusion, sides), (directions, self._rotation, 0 * sides)
        for drift, (values, noise, box) in zip(
            self._along(x, kinds, directions), channels, strict=False
        ):
            steps = shortest(np.diff(np.asarray(values, float), axis=1), box)
            work = ((drift[:, 1:] + drift[:, :-1]) * steps).sum(axis=2) / 2
            total[:, 1:] += work.cumsum(axis=1) / np.asarray(
                _of_kind(noise, _codes(kinds, len(total)))
            )
        return total

    def _along(self, x: Any, kinds: Any, directions: Any) -> np.ndarray:
        x = np.asarray(x, float)
        directions, box = (
            0 * x if directions is None else np.asarray(directions),
            sides_of(self._box, x.shape[2]),
        )
        frames = (
            self._frame(x[:, n], directions[:, n], kinds, box, 0.0) for n in range(x.shape[1])
        )
        return np.stack([np.asarray(self._drifts_at_rest(own)) for own in frames], axis=2)

    def _frame(
        self, x: np.ndarray, directions: np.ndarray, kinds: Any, box: Box, skin: float
    ) -> _Frame:
        """Padding pairs a particle with itself."""
        pairs = (padded(own, 4 * len(x)) for own in pairs_within(x, self._cutoff + skin, box))
        return _Frame(x.astype("f4"), directions.astype("f4"), _codes(kinds, len(x)), *pairs)

    def _drifts(
        self, frame: _Frame, moved: Array, directions: Array
    ) -> Float[Array, "channel particles dim"]:
        me, other = jnp.r_[frame.first, frame.second], jnp.r_[frame.second, frame.first]
        apart, kinds = (
            jnp.r_[frame.apart, -frame.apart] + moved[other] - moved[me],
            jnp.asarray(frame.kinds),
        )
        near = ((me != other) & ((apart**2).sum(axis=1) < self._cutoff**2))[:, None]
        arguments = (
            jnp.where(near, apart, self._cutoff),
            (kinds[me], kinds[other]),
            (directions[me], directions[other]),
        )
        found = []
        for pair, own in self._terms[: 1 + (self._rotation is not None)]:
            total = (
                jax.vmap(own)(frame.x + moved, kinds, directions) if own else jnp.zeros_like(moved)
            )
            found.append(
                total.at[me].add(jnp.where(near, jax.vmap(pair)(*arguments), 0)) if pair else total
            )
        if self._rotation is not None:
            found[1] -= (found[1] * directions).sum(axis=1, keepdims=True) * directions
        return jnp.stack(found)

    def _advanced(self, h: float, frame: _Frame, noises: Array) -> PyTree:
        diffusion = _of_kind(self._diffusion, frame.kinds)
        damping, rotation = (
            None if own is None else _of_kind(own, frame.kinds)
            for own in (self._damping, self._rotation)
        )

        def moved(x: Array, direction: Array, drifts: Array, noise: Array) -> tuple[Array, Array]:
            kick = h * drifts[0] + jnp.sqrt(2 * h * diffusion) * noise[0]
            if damping is not None:
                # The midpoint rule keeps the temperature exact, and the bridge the path rough.
                v = (direction * (1 - damping * h / 2) + kick) / (1 + damping * h / 2)
                bridge = jnp.sqrt(diffusion * h**3 / 6) * noise[1]
                return x + h * (direction + v) / 2 + bridge, v
            if rotation is not None:
                direction = _rotated(
                    direction, h * drifts[1] + jnp.sqrt(2 * h * rotation) * noise[1]
                )
            return x + kick, direction

        def substep(state: PyTree, noise: Array) -> PyTree:
            x, direction, heat, early = state
            predicted = self._drifts(frame, *moved(x, direction, early, noise))
            end, turned = moved(x, direction, (early + predicted) / 2, noise)
            mean = (early + (late := self._drifts(frame, end, turned))) / 2
            gain = mean[0] * (end - x) / diffusion
            if damping is not None:
                gain = damping * (gain - (turned**2 - direction**2) / 2 / diffusion)
            elif rotation is not None:
                gain += mean[1] * (turned - direction) / rotation
            return (end, turned, heat + gain.sum(axis=1), late), None

        start = jnp.zeros_like(frame.x), jnp.asarray(frame.directions)
        with jax.default_matmul_precision("highest"):
            state = *start, jnp.zeros(len(frame.x), "f4"), self._drifts(frame, *start)
            return jax.lax.scan(substep, state, noises)[0][:3]


class TransverseDiscs(ParticleSystem):
    """In a plane, with the drift −D(1 + twist·J)∇U, where J is a quarter turn.

    Whatever the pair `potential(r)`, in k_BT, they keep Boltzmann's density.

    >>> discs = jt.systems.TransverseDiscs(lambda r: 2 * (1 - r) ** 2, 1.0, 0.5)
    >>> discs.rate([[[0.0, 0.0]], [[0.5, 0.0]]])
    1.0
    """

    def __init__(
        self,
        potential: Callable[[Array], Array],
        cutoff: float,
        twist: float,
        diffusion: float = 1.0,
        *,
        box: ArrayLike | float | None = None,
    ) -> None:
        def pair(apart: Vector, kinds: object, directions: object) -> Vector:
            push = diffusion * jax.grad(lambda own: potential(jnp.linalg.norm(own)))(apart)
            return push + twist * jnp.array([-push[1], push[0]])

        super().__init__(pair, cutoff, diffusion, box=box)
        self._gain = twist**2 / (1 + twist**2) / diffusion

    def rate(self, x: ArrayLike) -> float:
        """Of one particle: twist² D ⟨|∇U|²⟩ over these steady frames."""
        return self._gain * float((self.drift(x) ** 2).sum(axis=2).mean())


def _codes(kinds: Any, count: int) -> Int[np.ndarray, " particles"]:
    if kinds is not None and np.shape(kinds) != (count,):
        raise InputError(f"kinds has shape {np.shape(kinds)}; it must be {(count,)}.")
    return np.zeros(count, "i4") if kinds is None else np.asarray(kinds, "i4")


def _of_kind(values: Any, kinds: Any) -> Float[Array, "particles 1"]:
    """One value serves all kinds."""
    return jnp.asarray(values).take(kinds, mode="clip")[:, None]


def _rotated(heading: Array, push: Array) -> Array:
    """By the part of the push that lies across it."""
    across = push - (push * heading).sum(axis=1, keepdims=True) * heading
    angle = jnp.sqrt((across**2).sum(axis=1, keepdims=True) + 1e-20)
    turned = heading * jnp.cos(angle) + across * jnp.sin(angle) / angle
    return turned / jnp.linalg.norm(turned, axis=1, keepdims=True)
