"""Stochastic integrators built on `lax.scan`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import positive, whole

_PATHS_PER_BLOCK = 4096
_DRAWS_PER_BLOCK = 2**21


def euler_maruyama(
    drift: Callable[[Array, Array], Array],
    diffusion: ArrayLike | Callable[[Array, Array], Array],
    start: ArrayLike,
    dt: float,
    steps: int,
    *,
    substeps: int = 1,
    keep_every: int = 1,
    seed: int = 0,
) -> np.ndarray:
    """Integrate the Itô equation dx = drift dt + √(2D) dW from time 0.

    Args:
        drift: `drift(x, t)` for one point `x` of shape `(dim,)`.
        diffusion: D as a number, a diagonal or a matrix, or a function `(x, t)` that returns one.
        start: `(paths, dim)` first points.
        dt: Length of a step.
        steps: Number of steps.
        substeps: Each step is integrated in this many parts.
        keep_every: Only every n-th step is returned.
        seed: Seed of the noise.

    Returns:
        `(paths, steps // keep_every + 1, dim)` points.
    """
    first = _starts(start, "start")
    h = positive(dt, "dt") / whole(substeps, "substeps")
    if not callable(diffusion):
        _check_diffusion(np.asarray(diffusion, float), first.shape[1])

    def move(x: Array, index: Array, noise: Array) -> Array:
        t = index * h
        spread = jnp.asarray(diffusion(x, t) if callable(diffusion) else diffusion, x.dtype)
        kick = _matrix_root(spread) @ noise if spread.ndim == 2 else jnp.sqrt(spread) * noise
        return x + h * drift(x, t) + (2 * h) ** 0.5 * kick

    step = Partial(jax.vmap(move, (0, None, 0)))
    frames = whole(steps, "steps") // whole(keep_every, "keep_every")
    return iterate(step, first, frames, substeps * keep_every, seed)


def underdamped_langevin(
    force: Callable[[Array, Array], Array],
    start: ArrayLike,
    start_velocity: ArrayLike,
    dt: float,
    steps: int,
    *,
    mass: ArrayLike = 1.0,
    friction: ArrayLike = 1.0,
    temperature: ArrayLike = 1.0,
    substeps: int = 1,
    keep_every: int = 1,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate m dv = (force − γv) dt + √(2γT) dW, and return positions and velocities.

    Mass, friction γ and temperature are numbers, or one per coordinate. The other arguments are
    those of `euler_maruyama`.
    """
    x, v = _starts(start, "start"), _starts(start_velocity, "start_velocity")
    if x.shape != v.shape:
        raise InputError("start and start_velocity must have the same shape.")
    dim = x.shape[1]
    m, gamma, heat = per_coordinate(dim, mass=mass, friction=friction, temperature=temperature)

    def drift(z: Array, t: Array) -> Array:
        return jnp.concatenate([z[dim:], (force(z[:dim], t) - gamma * z[dim:]) / m])

    spread = np.r_[np.zeros(dim), gamma * heat / m**2]
    z = euler_maruyama(
        drift, spread, np.c_[x, v], dt, steps, substeps=substeps, keep_every=keep_every, seed=seed
    )
    return z[..., :dim], z[..., dim:]


def per_coordinate(dim: int, **constants: ArrayLike) -> list[np.ndarray]:
    """Each constant as `dim` positive numbers."""
    arrays = {name: np.asarray(value, float) for name, value in constants.items()}
    for name, array in arrays.items():
        if array.shape not in ((), (dim,)) or not (array > 0).all():
            raise InputError(f"{name} must be one positive number, or one per coordinate.")
    return [np.broadcast_to(array, dim) for array in arrays.values()]


def iterate(step: Partial, start: np.ndarray, frames: int, stride: int, seed: int) -> np.ndarray:
    """Apply `step(x, index, noise)` over and over, keeping the start and every `stride`-th state.

    Blocks of paths and of frames keep the noise in cache and the working memory flat.
    """
    paths, dim = start.shape
    width = min(paths, _PATHS_PER_BLOCK)
    length = max(1, min(frames, _DRAWS_PER_BLOCK // (width * dim * stride)))
    length = -(-frames // -(-frames // length)) if frames else 1
    start = start.astype(jax.dtypes.canonicalize_dtype(float))
    out = np.empty((paths, frames + 1, dim), start.dtype)
    out[:, 0] = start
    for block, first in enumerate(range(0, paths, width)):
        rows = out[first : first + width]
        state: Any = np.resize(rows[:, 0], (width, dim))
        for done in range(0, frames, length):
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), block), done)
            state, kept, finite = _advance(step, state, done * stride, key, length, stride)
            if not finite:
                raise InputError("The simulation diverged; shorten dt or raise substeps.")
            rows[:, done + 1 : done + 1 + length] = np.asarray(kept)[: len(rows), : frames - done]
    return out


@partial(jax.jit, static_argnames=("length", "stride"))
def _advance(
    step: Partial, state: Array, first: Array, key: Array, length: int, stride: int
) -> tuple[Array, Array, Array]:
    noise = jax.random.normal(key, (length * stride * state.size,), state.dtype)
    indices = first + jnp.arange(length * stride).reshape(length, stride)

    def frame(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        x, _ = jax.lax.scan(lambda y, one: (step(y, *one), None), x, inputs)
        return x, x

    with jax.default_matmul_precision("highest"):
        last, kept = jax.lax.scan(
            frame, state, (indices, noise.reshape(length, stride, *state.shape))
        )
    return last, kept.swapaxes(0, 1), jnp.isfinite(last).all()


def _matrix_root(matrix: Array) -> Array:
    # Unlike a Cholesky factor, this exists when some direction has no noise.
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]


def _starts(start: ArrayLike, name: str) -> np.ndarray:
    points = np.asarray(start, float)
    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise InputError(f"{name} must be finite, of shape (paths, dim); it is {points.shape}.")
    return points


def _check_diffusion(spread: np.ndarray, dim: int) -> None:
    if spread.shape not in ((), (dim,), (dim, dim)):
        raise InputError(f"diffusion must be a number, {dim} numbers or a {dim} × {dim} matrix.")
    levels = np.linalg.eigvalsh(spread) if spread.ndim == 2 else spread
    if not (levels >= -1e-12 * np.abs(levels).max()).all():
        raise InputError("diffusion must not be negative in any direction.")
