"""Media on a periodic grid, with their exact heat; and movies of beads."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo._shapes import ArrayLike
from jaxthermo.data._inputs import positive, real_array, whole

_DRAWS_PER_BLOCK = 2**22

Field = Float[Array, "*grid channels"]
Frames = Float[np.ndarray, "frames *grid channels"]


@dataclass(frozen=True, eq=False)
class Medium:
    """∂ₜφ = drift(φ) + √(2D) ξ, with independent noise at each site and in each channel.

    Attributes:
        drift: Takes the whole field `(*grid, channels)`, and a function that gives a Laplacian.
        diffusion: D, as a number, or as anything that broadcasts to the field.
        start: The field from which a movie settles, for the time `settling`.
        conserved: If so, the equation is ∂ₜφ = −∇²drift(φ) + ∇·(√(2D) ξ), with one number for D.

    >>> drift = lambda u, laplacian: laplacian(u) - u - u**3
    >>> medium = jt.systems.Medium(drift, 1.0, np.zeros((32, 1)))
    >>> frames = medium.sample(100, 0.02)
    >>> frames.shape, medium.path_heat(frames).shape, medium.rate_map(frames, 0.02).shape
    ((101, 32, 1), (101,), (32,))
    """

    drift: Callable[[Field, Callable[[Field], Field]], Field]
    diffusion: ArrayLike | float
    start: Float[ArrayLike, "*grid channels"]
    spacing: float = 1.0
    settling: float = 5.0
    conserved: bool = False

    def sample(self, steps: int, dt: float, *, substeps: int = 4, seed: int = 0) -> Frames:
        """`steps + 1` frames, by Heun's rule, whose error is of second order in the substep."""
        state, key = jnp.asarray(real_array(self.start, "start"), float), jax.random.key(seed)
        h, skipped = positive(dt, "dt") / whole(substeps, "substeps"), round(self.settling / dt)
        length = int(np.clip(_DRAWS_PER_BLOCK // state.size // substeps, 1, 256))
        out = np.empty((whole(steps, "steps") + 1, *state.shape), state.dtype)
        with progress("Simulating", skipped + steps) as advance:
            for block, first in enumerate(range(-(-skipped // length) * -length, len(out), length)):
                state, kept = _advanced(
                    self, length, substeps, h, state, jax.random.fold_in(key, block)
                )
                if not np.isfinite(np.asarray(state)).all():
                    raise InputError("The simulation diverged; shorten dt or raise substeps.")
                if first >= 0:
                    out[first : first + length] = np.asarray(kept)[: len(out) - first]
                advance(length)
        return out

    def path_heat(self, frames: Frames) -> Float[np.ndarray, " frames"]:
        """The running ∫ D⁻¹Φ ∘ dφ under the true force, by the trapezoid rule."""
        steps = [
            own.reshape(len(own), -1).sum(axis=1, dtype=float) for own in self._heats(frames, 1)
        ]
        return np.r_[0, np.concatenate(steps).cumsum()]

    def rate_map(self, frames: Frames, dt: float) -> Float[np.ndarray, "*grid"]:
        """Each site's mean heat along these frames under the true force, at third order in dt."""
        means: list = [
            sum(own.sum(axis=0, dtype=float) for own in self._heats(frames, lag))
            / (len(frames) - lag)
            for lag in (1, 2, 3)
        ]
        return (3 * means[0] - 1.5 * means[1] + means[2] / 3) / dt

    def _heats(self, frames: Frames, lag: int) -> Iterator[np.ndarray]:
        length = max(_DRAWS_PER_BLOCK // frames[0].size, 1)
        for first in range(0, len(frames) - lag, length):
            yield np.asarray(_heat(self, lag, frames[first : first + length + lag]))

    def _laplacian(self, field: Field) -> Field:
        sides = (
            jnp.roll(field, way, axis) for axis in range(np.ndim(self.start) - 1) for way in (1, -1)
        )
        return sum((side - field for side in sides), 0 * field) / self.spacing**2


@partial(jax.jit, static_argnums=(0, 1, 2))
def _advanced(
    medium: Medium, frames: int, substeps: int, h: float, state: Field, key: Array
) -> tuple[Field, Array]:
    axes, spread = (
        range(state.ndim - 1),
        np.sqrt(2 * np.broadcast_to(medium.diffusion, state.shape)),
    )

    def drift(field: Field) -> Field:
        own = medium.drift(field, medium._laplacian)
        return -medium._laplacian(own) if medium.conserved else own

    def substep(field: Field, noise: Array) -> tuple[Field, None]:
        flux = (noise[axis] - jnp.roll(noise[axis], 1, axis) for axis in axes)
        kick = spread * h**0.5 * (sum(flux) / medium.spacing if medium.conserved else noise[0])
        slope = drift(field)
        return field + h * (slope + drift(field + h * slope + kick)) / 2 + kick, None

    def frame(field: Field, noises: Array) -> tuple[Field, Field]:
        return (jax.lax.scan(substep, field, noises)[0],) * 2

    shape = frames, substeps, len(axes) if medium.conserved else 1, *state.shape
    return jax.lax.scan(frame, state, jax.random.normal(key, shape, state.dtype))


@partial(jax.jit, static_argnums=(0, 1))
def _heat(medium: Medium, lag: int, frames: Array) -> Array:
    diffusion = np.broadcast_to(medium.diffusion, frames.shape[1:])
    forces = jax.vmap(lambda field: medium.drift(field, medium._laplacian) / diffusion)(frames)
    return ((forces[lag:] + forces[:-lag]) / 2 * (frames[lag:] - frames[:-lag])).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class CoupledFields(Medium):
    """What `coupled_fields` returns."""

    exact: float = 0.0

    def rate(self) -> float:
        """Of the whole grid, exactly."""
        return self.exact


def coupled_fields(
    grid: int | tuple[int, ...], coupling: float = 1.0, *, decay: float = 1.0, spacing: float = 1.0
) -> CoupledFields:
    """Two Gaussian fields that turn into each other, as in Seara, Machta and Murrell's example.

    ∂ₜu = ∇²u − decay · u − coupling · v and ∂ₜv = ∇²v − decay · v + coupling · u, with D = 1.

    >>> round(jt.systems.coupled_fields(1, coupling=3.0).rate(), 2)  # Σ 2 coupling² / (decay + q²)
    18.0
    """
    shape = tuple(whole(size, "grid") for size in np.atleast_1d(grid))
    squares = sum(np.ix_(*((2 * np.sin(np.pi * np.arange(n) / n) / spacing) ** 2 for n in shape)))

    def drift(field: Field, laplacian: Callable[[Field], Field]) -> Field:
        turned = jnp.stack([-field[..., 1], field[..., 0]], axis=-1)
        return laplacian(field) - decay * field + coupling * turned

    exact = float(np.sum(2 * coupling**2 / (positive(decay, "decay") + squares)))
    return CoupledFields(drift, 1.0, np.zeros((*shape, 2)), spacing, 5 / decay, exact=exact)


def film_spots(
    centres: Float[ArrayLike, "frames spots dim"], grid: tuple[int, ...], width: float = 1.5
) -> Float[np.ndarray, " frames *grid"]:
    """Gaussian spots of height 1 at these places. All lengths are in pixels.

    >>> frames = jt.systems.film_spots([[[2.0, 5.0]]], (4, 8), width=1.0)
    >>> print(frames.shape, frames[0, 2, 4:7].round(1))
    (1, 4, 8) [0.6 1.  0.6]
    """
    places = real_array(centres, "centres").astype("f4")
    if places.ndim != 3 or places.shape[2] != len(grid):
        raise InputError(f"centres must be (frames, spots, {len(grid)}), not {places.shape}.")
    operands: list = []
    for axis, size in enumerate(grid):
        apart = np.arange(size, dtype="f4") - places[..., axis, None]
        operands += [
            np.exp(-(apart**2) / np.float32(2 * positive(width, "width") ** 2)),
            [0, 1, 2 + axis],
        ]
    return np.einsum(*operands, [0, *range(2, 2 + len(grid))])
