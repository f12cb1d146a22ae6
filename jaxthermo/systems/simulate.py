"""Stochastic integrators built on `lax.scan`."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo._shapes import ArrayLike, DiagonalLike, MatrixLike
from jaxthermo._threads import in_order
from jaxthermo.data._inputs import positive, whole

_PATHS_PER_BLOCK = 4096
_DRAWS_PER_BLOCK = 2**21
# Noise is drawn in multiples of this, since each amount is compiled. The surplus changes nothing.
_DRAWS = 2**16

Paths = Float[np.ndarray, "paths frames dim"]
SampledLike = Float[ArrayLike, "paths frames dim"]
Cloud = Float[Array, "paths dim"]
Index = Int[Array, ""]
_Point = Float[Array, " dim"]
_Time = Float[Array, ""]


def euler_maruyama(
    drift: Callable[[_Point, _Time], _Point],
    diffusion: MatrixLike | Callable[[_Point, _Time], MatrixLike],
    start: Float[ArrayLike, "paths dim"],
    dt: float,
    steps: int,
    *,
    substeps: int = 1,
    keep_every: int = 1,
    seed: int = 0,
) -> Paths:
    """Integrate the Itô equation dx = drift dt + √(2D) dW from time 0.

    Args:
        drift: `drift(x, t)` for one point `x`.
        diffusion: D as a number, a diagonal or a matrix, or a function `(x, t)` that returns one.
        start: Each path's first point.
        dt: Length of a step.
        steps: Number of steps.
        substeps: Each step is integrated in this many parts.
        keep_every: Only every n-th step is returned, in `steps // keep_every + 1` frames.
        seed: Seed of the noise.

    >>> jt.systems.euler_maruyama(lambda x, t: -x, 0.0, [[8.0]], dt=0.5, steps=3).ravel().tolist()
    [8.0, 4.0, 2.0, 1.0]
    """
    first = _starts(start, "start")
    h = positive(dt, "dt") / whole(substeps, "substeps")
    if not callable(diffusion):
        _check_diffusion(np.asarray(diffusion, float), first.shape[1])

    def move(x: _Point, index: Index, noise: _Point) -> _Point:
        t = index * h
        spread = jnp.asarray(diffusion(x, t) if callable(diffusion) else diffusion, x.dtype)
        forcing = _matrix_root(spread) @ noise if spread.ndim == 2 else jnp.sqrt(spread) * noise
        return x + h * drift(x, t) + (2 * h) ** 0.5 * forcing

    step = Partial(jax.vmap(move, (0, None, 0)))
    frames = whole(steps, "steps") // whole(keep_every, "keep_every")
    return iterate(step, first, frames, substeps * keep_every, seed)


def underdamped_langevin(
    force: Callable[[_Point, _Time], _Point],
    start: Float[ArrayLike, "paths dim"],
    start_velocity: Float[ArrayLike, "paths dim"],
    dt: float,
    steps: int,
    *,
    mass: DiagonalLike = 1.0,
    friction: DiagonalLike = 1.0,
    temperature: DiagonalLike = 1.0,
    substeps: int = 1,
    keep_every: int = 1,
    seed: int = 0,
) -> tuple[Paths, Paths]:
    """Integrate m dv = (force − γv) dt + √(2γT) dW, and return positions and velocities.

    Mass, friction γ and temperature are numbers, or one per coordinate. The other arguments are
    those of `euler_maruyama`.

    >>> x, v = jt.systems.underdamped_langevin(lambda x, t: -x, *np.zeros((2, 4000, 1)), 0.02, 400)
    >>> print(v[:, -1].var().round())  # Equipartition gives T / m.
    1.0
    """
    x, v = _starts(start, "start"), _starts(start_velocity, "start_velocity")
    if x.shape != v.shape:
        raise InputError("start and start_velocity must have the same shape.")
    dim = x.shape[1]
    m, gamma, heat = per_coordinate(dim, mass=mass, friction=friction, temperature=temperature)

    def drift(z: _Point, t: _Time) -> _Point:
        return jnp.concatenate([z[dim:], (force(z[:dim], t) - gamma * z[dim:]) / m])

    spread = np.r_[np.zeros(dim), gamma * heat / m**2]
    z = euler_maruyama(
        drift, spread, np.c_[x, v], dt, steps, substeps=substeps, keep_every=keep_every, seed=seed
    )
    return z[..., :dim], z[..., dim:]


def per_coordinate(dim: int, **constants: DiagonalLike) -> list[Float[np.ndarray, " dim"]]:
    """Each constant as `dim` positive numbers."""
    arrays = {name: np.asarray(value, float) for name, value in constants.items()}
    for name, array in arrays.items():
        if array.shape not in ((), (dim,)) or not (array > 0).all():
            raise InputError(f"{name} must be one positive number, or one per coordinate.")
    return [np.broadcast_to(array, dim) for array in arrays.values()]


def iterate(
    step: Partial, start: Float[np.ndarray, "paths dim"], frames: int, stride: int, seed: int
) -> Paths:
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
    key, drawn = jax.random.key(seed), -(-length * stride * width * dim // _DRAWS) * _DRAWS

    def fill(block: int) -> None:
        rows = out[block * width : (block + 1) * width]
        state = np.resize(rows[:, 0], (width, dim))
        for done in range(0, frames, length):
            noise = np.asarray(_normals(key, block, done, drawn))[: length * stride * state.size]
            state, kept, finite = _advance(
                step, state, noise.reshape(length, stride, width, dim), done
            )
            if not finite:
                raise InputError("The simulation diverged; shorten dt or raise substeps.")
            rows[:, done + 1 : done + 1 + length] = np.asarray(kept)[: len(rows), : frames - done]
            advance(len(rows) * min(length, frames - done))

    with progress("Simulating", paths * frames) as advance:
        list(in_order(fill, range(-(-paths // width))))
    return out


@partial(jax.jit, static_argnames="count")
def _normals(key: PRNGKeyArray, block: int, done: int, count: int) -> Float[Array, " count"]:
    return jax.random.normal(jax.random.fold_in(jax.random.fold_in(key, block), done), (count,))


@jax.jit
def _advance(
    step: Partial, state: Cloud, noise: Float[Array, "length stride paths dim"], done: int
) -> tuple[Cloud, Float[Array, "paths length dim"], Bool[Array, ""]]:
    length, stride = noise.shape[:2]
    indices = done * stride + jnp.arange(length * stride).reshape(length, stride)

    def frame(
        x: Cloud, inputs: tuple[Int[Array, " stride"], Float[Array, "stride paths dim"]]
    ) -> tuple[Cloud, Cloud]:
        x, _ = jax.lax.scan(lambda y, one: (step(y, *one), None), x, inputs)
        return x, x

    with jax.default_matmul_precision("highest"):
        last, kept = jax.lax.scan(frame, state, (indices, noise))
    return last, kept.swapaxes(0, 1), jnp.isfinite(last).all()


def _matrix_root(matrix: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    # Unlike a Cholesky factor, this exists when some direction has no noise.
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]


def _starts(start: Float[ArrayLike, "paths dim"], name: str) -> Float[np.ndarray, "paths dim"]:
    points = np.asarray(start, float)
    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise InputError(f"{name} must be finite, of shape (paths, dim); it is {points.shape}.")
    return points


def _check_diffusion(spread: Float[np.ndarray, "*dim"], dim: int) -> None:
    if spread.shape not in ((), (dim,), (dim, dim)):
        raise InputError(f"diffusion must be a number, {dim} numbers or a {dim} × {dim} matrix.")
    levels = np.linalg.eigvalsh(spread) if spread.ndim == 2 else spread
    if not (levels >= -1e-12 * np.abs(levels).max()).all():
        raise InputError("diffusion must not be negative in any direction.")
