"""Simulate fitted continuous motion."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special
from scipy.spatial.distance import cdist

from jaxthermo._progress import progress
from jaxthermo.ledger import local
from jaxthermo.ledger.motion import Motion, States
from jaxthermo.models.embedding import mix, whitener
from jaxthermo.solvers.fields import Fields, LocalDiffusion, Points, Time, apply

_DRAWS, _WIDTHS, _JUDGED, _FELT = 2**20, np.geomspace(0.03, 1, 12), 400, 2048
# The fields are held constant beyond the data's range and this share of it.
_MARGIN = 0.25


def drawn_starts(motion: Motion, seen: States, paths: int, rng: np.random.Generator) -> States:
    """From the `seen` states, blurred as far as suits them best, at the same covariance."""
    starts, plain = seen[rng.integers(len(seen), size=paths)].astype(float), motion.frequencies == 0
    if motion.steady or not plain.any() or len(seen) <= 2 * plain.sum():
        return starts
    mean, mixer = seen[:, plain].mean(axis=0), whitener(np.atleast_2d(np.cov(seen[:, plain].T)))
    white = (seen[:_JUDGED, plain] - mean) @ mixer.T

    def held_out(width: float) -> float:
        logs = -cdist(white, np.sqrt(1 - width**2) * white, "sqeuclidean") / (2 * width**2)
        np.fill_diagonal(logs, -np.inf)
        return special.logsumexp(logs, axis=1).mean() - plain.sum() * np.log(width)

    width = max(_WIDTHS, key=held_out)
    blur = width * rng.standard_normal((paths, len(mean))) @ np.linalg.inv(mixer).T
    starts[:, plain] = mean + np.sqrt(1 - width**2) * (starts[:, plain] - mean) + blur
    return starts


@progress("Simulating")
def simulate(
    motion: Motion, starts: States, frames: int, frame: float, seed: int
) -> Float[np.ndarray, "paths frames+1 state"]:
    """States at every multiple of `frame`, which is in the fields' steps."""
    parts = int(np.ceil(frame * (4 if isinstance(motion.fields.diffusion, LocalDiffusion) else 2)))
    box, angles = _box(motion), motion.frequencies > 0
    period = 2 * np.pi / motion.frequencies[angles]
    length = int(np.clip(_DRAWS // (starts.size * parts), 1, frames))
    found, key = np.empty((len(starts), frames + 1, starts.shape[1])), jax.random.key(seed)
    found[:, 0], fields = starts, jax.device_put(motion.fields)
    for done in range(0, frames, length):
        z = found[:, done].copy()
        z[:, angles] %= period
        clock = np.array([done * frame, frame / parts], "f4")
        steps = _steps(fields, z.T, box, clock, key, done, length, parts)
        # Steps are summed in double precision, which a long or an inertial path needs.
        moved = np.cumsum(np.asarray(steps, float).transpose(2, 0, 1), axis=1)[:, : frames - done]
        found[:, done + 1 : done + 1 + length] = found[:, done, None] + moved
    return found


def runaways(motion: Motion, ends: States, t: float) -> float:
    """The share of paths that end far beyond the data, under more force than the data ever felt."""
    held = ends.clip(*_box(motion))
    if not (beyond := (held != ends).any(axis=1)).any():
        return 0.0
    felt = abs(motion.values(local.drift, motion.near(t, _FELT), t)).max(axis=0)
    return float(
        np.mean(beyond & (abs(motion.values(local.drift, held, t)) > 3 * felt).any(axis=1))
    )


def _box(motion: Motion) -> Float[np.ndarray, "2 state"]:
    low, high = motion.states.min(axis=0), motion.states.max(axis=0)
    margin = np.where(motion.frequencies > 0, np.inf, _MARGIN * (high - low))
    return np.array([low - margin, high + margin], "f4")


@partial(jax.jit, static_argnums=(6, 7))
def _steps(
    fields: Fields,
    start: Points,
    box: Float[Array, "2 state"],
    clock: Float[Array, "2"],
    key: PRNGKeyArray,
    done: int,
    frames: int,
    parts: int,
) -> Float[Array, "frames state paths"]:
    """Half the noise, a step of Runge and Kutta's, and the other half: weakly of second order."""
    inertial, h = fields.damping is not None, clock[1]
    noisy = len(start) // (1 + inertial)

    def held(z: Points) -> Points:
        return z.clip(box[0][:, None], box[1][:, None])

    def slope(z: Points, t: Time) -> Points:
        return jnp.concatenate([z[noisy:], fields("drift", held(z), t, 0)])

    def diffuse(z: Points, t: Time, noise: Points) -> Points:
        if isinstance(fields.diffusion, LocalDiffusion):
            coloured = apply(fields.diffusion.factor(held(z), t), noise)
        else:
            coloured = mix(jnp.linalg.cholesky(fields.diffusion.matrix), noise)
        return jnp.concatenate([0 * z[noisy:], jnp.sqrt(h) * coloured])

    def part(z: Points, inputs: tuple[Time, Array]) -> tuple[Points, Points]:
        t, noise = inputs
        first = diffuse(z, t, noise[0])

        # The time is held in the middle of the step, so that a sudden change stays sudden.
        def stage(k: Points, share: Time) -> tuple[Points, Points]:
            return (k := slope(z + first + share * h * k, t)), k

        k = jax.lax.scan(stage, 0 * z, jnp.array([0, 0.5, 0.5, 1], z.dtype))[1]
        step = first + h * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6
        step += diffuse(z + step, t, noise[1])
        return z + step, step

    shape = frames * parts, 2, noisy, start.shape[1]
    noise = jax.random.normal(jax.random.fold_in(key, done), shape, start.dtype)
    with jax.default_matmul_precision("highest"):
        steps = jax.lax.scan(part, start, (clock[0] + h * (jnp.arange(len(noise)) + 0.5), noise))[1]
    return steps.reshape(frames, parts, *start.shape).sum(axis=1)
