"""Random flaws to put in the records of a system with a known rate.

A flaw maps a system, a shape and a random generator to a `Record`, whose `codes` are those of the
warnings that would name its cause.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, ndimage, signal

import jaxthermo as jt
from benchmarks.heun import langevin
from benchmarks.protocols import between

FINE = 8


class System(NamedTuple):
    """`sample(paths, steps, dt, seed)` gives positions or states. `friction` is D⁻¹, or Γ²/D_v."""

    sample: Callable
    rate: float
    flaws: tuple
    door: object = jt.overdamped
    period: float | None = None
    friction: np.ndarray | None = None
    linear: tuple | None = None


class Record(NamedTuple):
    data: object
    rate: float
    codes: tuple = ()


class Shape(NamedTuple):
    paths: int
    frames: int
    dt: float

    @classmethod
    def random(cls, rng, fewest=1, most=200):
        """Of 40,000 to 150,000 frames, and at least 15 relaxation times to the track."""
        dt, points = between(rng, 0.02, 0.1), between(rng, 4e4, 1.5e5)
        paths = max(int(between(rng, fewest, min(most, points * dt / 30) + 1)), fewest)
        return cls(paths, int(points / paths), dt)

    def of(self, system, rng, parts=1):
        seed = int(rng.integers(2**31))
        x = np.array(system.sample(self.paths, self.frames * parts, self.dt / parts, seed))[:, 1:]
        return x if system.door is jt.jump else x.astype(float)


def none(system, shape, rng):
    return Record(shape.of(system, rng), system.rate)


def blur_and_noise(system, shape, rng):
    """They nearly cancel at one lag."""
    x = shape.of(system, rng, FINE)
    x = x.reshape(shape.paths, shape.frames, FINE, -1).mean(axis=2)
    sizes = np.diff(x, 1 + (system.door is jt.underdamped), axis=1).std(axis=(0, 1))
    noise = sizes * rng.uniform(0.4, 0.65) / (1 + (system.door is jt.underdamped))
    return Record(x + noise * rng.standard_normal(x.shape), system.rate)


def own_centres(system, shape, rng):
    x = shape.of(system, rng)
    centres = rng.standard_normal((len(x), 1, x.shape[2])) * x.std(axis=(0, 1))
    return Record(x + centres * between(rng, 0.3, 100), system.rate)


def opposite_turns(system, shape, rng):
    x = shape.of(system, rng)
    some = slice(max(round(len(x) * rng.uniform(0.2, 0.5)), 1))
    x[some] = x[some, ::-1]
    return Record(x, system.rate, ("unlike-tracks",))


def dragged(system, shape, rng):
    """Straight on, or there and back."""
    x, span = shape.of(system, rng), shape.frames * shape.dt
    legs, direction = rng.choice([1, 1, 2, 4]), rng.standard_normal(x.shape[2])
    speed = (
        direction * x.std(axis=(0, 1)) / abs(direction).max() * between(rng, 80, 400) / span * legs
    )
    times = np.arange(shape.frames) * shape.dt / span * legs
    way = np.abs((times + 1) % 2 - 1)[:, None] * span / legs * speed
    return Record(x + way, system.rate + speed @ system.friction @ speed)


def _breathing(x, t, coupling, depth, pace):
    return (1 + depth * jnp.sin(pace * t)) * coupling @ x


def breathing(system, shape, rng):
    (coupling, diffusion), depth, pace = system.linear, rng.uniform(0.5, 0.9), between(rng, 0.5, 3)
    size, period = len(coupling), 2 * np.pi / pace

    def change(t, state):
        now, spread = coupling * (1 + depth * np.sin(pace * t)), state[1:].reshape(size, size)
        slope = now + diffusion @ np.linalg.inv(spread)
        rate = np.trace(slope.T @ np.linalg.solve(diffusion, slope) @ spread)
        return np.r_[rate, (now @ spread + spread @ now.T + 2 * diffusion).ravel()]

    ends = period * (np.ceil(40 / period) + np.arange(2))
    start = np.r_[0, np.eye(size).ravel()]
    totals = integrate.solve_ivp(change, (0, ends[1]), start, t_eval=ends, rtol=1e-7).y[0]
    sample = langevin(_breathing, (coupling, depth, pace), diffusion)
    x = shape.of(system._replace(sample=sample), rng)
    return Record(x, (totals[1] - totals[0]) / period, ("periodic-protocol",))


def search_range(system, shape, rng):
    x = shape.of(system, rng)
    steps = np.linalg.norm(np.diff(x, axis=1), axis=2)
    opens = np.c_[np.ones(len(x), bool), steps > np.quantile(steps, 1 - between(rng, 0.01, 0.15))]
    offsets = np.r_[np.flatnonzero(opens), opens.size]
    data = jt.Trajectories(
        values=x.reshape(opens.size, -1),
        frames=np.tile(np.arange(shape.frames), len(x)),
        offsets=offsets,
        ids=tuple(map(str, offsets[1:])),
    )
    return Record(data, system.rate, ("missing-long-steps",))


def clipped(system, shape, rng):
    x = shape.of(system, rng)
    low, high = np.quantile(x[..., 0], [rng.choice([0, 0.03]), 1 - between(rng, 0.02, 0.2)])
    x[..., 0] = x[..., 0].clip(low, high)
    return Record(x, system.rate, ("clipped",))


def dropped_frames(system, shape, rng):
    x = shape._replace(frames=2 * shape.frames).of(system, rng)
    lasts = rng.geometric(1 - between(rng, 0.05, 0.3), (len(x), shape.frames)).cumsum(axis=1)
    return Record(
        np.take_along_axis(x, lasts[..., None], 1), system.rate, ("dropped-frames", "mended")
    )


def smoothed(system, shape, rng):
    x, width = shape.of(system, rng), 2 * int(rng.integers(1, 6)) + 1
    filters = (
        lambda: ndimage.uniform_filter1d(x, width, axis=1),
        lambda: ndimage.gaussian_filter1d(x, width / 4, axis=1),
        lambda: signal.savgol_filter(x, width + 2, 2, axis=1),
        lambda: signal.filtfilt(*signal.butter(2, 1.5 / width), x, axis=1),
    )
    return Record(filters[rng.integers(4)]()[:, 12:-12], system.rate, ("moving-average",))


def late_channel(system, shape, rng):
    x, late = shape.of(system, rng, FINE), rng.choice([2, 4, FINE, 2 * FINE])
    x[..., -1] = np.roll(x[..., -1], -late, axis=1)
    return Record(x[:, : -2 * FINE : FINE], system.rate, ("late-channel",))


def joined(system, shape, rng):
    runs = int(between(rng, 20, 200))
    x = Shape(runs, shape.paths * shape.frames // runs, shape.dt).of(system, rng)
    return Record(x.reshape(1, -1, *x.shape[2:]), system.rate, ("joined-runs", "mended"))


def misread(system, shape, rng):
    """As the next state, or as any."""
    states = shape.of(system, rng)
    count = states.max() + 1
    slips = rng.choice([-1, 1] if rng.random() < 0.7 else np.arange(1, count), states.shape)
    wrong = rng.random(states.shape) < between(rng, 0.002, 0.02)
    return Record((states + wrong * slips) % count, system.rate)


def permuted(system, shape, rng):
    states = shape.of(system, rng)
    labels = np.arange(states.max() + 1)
    labels[:2] = 1, 0
    states[::2] = (labels if len(labels) < 5 else rng.permutation(labels))[states[::2]]
    return Record(states, system.rate, ("unlike-tracks",))


# How many tracks a flaw needs at least, and takes at most.
TRACKS = {
    own_centres: (3, 400),
    opposite_turns: (2, 200),
    permuted: (2, 200),
    dragged: (1, 4),
    breathing: (1, 4),
}
OF_ANY_PATH = blur_and_noise, search_range, dropped_frames, smoothed
OF_A_TRAP = *OF_ANY_PATH, own_centres, opposite_turns, dragged, clipped, late_channel, joined
OF_JUMPS = misread, misread, permuted, joined
