"""Families of steady experiments with random parameters, and instruments to see them through.

A family maps a random generator to a `Steady`. Time is in units of the fastest relaxation.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, signal

import jaxthermo as jt
from benchmarks.protocols import between
from jaxthermo import systems

FINE = 20


class Camera(NamedTuple):
    """Times are in frames. `noise` and `hum` are shares of a step, and `drift` of the spread.

    With `uneven`, each step of time is longer or shorter by up to that share, and the record has
    FINE rows to the frame, of which most are empty.
    """

    exposure: float = 0.0
    noise: float = 0.0
    response: float = 0.0
    hum: float = 0.0
    drift: float = 0.0
    missing: float = 0.0
    uneven: float = 0.0
    frequency: float = 0.137

    def __call__(self, fine, rng, inertial=False):
        """The record of `(paths, FINE × frames + 1, dim)` true positions."""
        x = np.asarray(fine, float)
        step = np.diff(x[:, ::FINE], 1 + inertial, axis=1).std(axis=(0, 1))
        spread = x[:, ::FINE].std(axis=(0, 1))
        if self.response:
            # Exact for a path that is straight between the fine steps.
            span = 1 / (FINE * self.response)
            kept, now = np.exp(-span), 1 + np.expm1(-span) / span
            x = x[:, :1] + signal.lfilter([now, 1 - kept - now], [1, -kept], x - x[:, :1], axis=1)
        if self.uneven:
            steps = FINE * rng.uniform(1 - self.uneven, 1 + self.uneven, x.shape[:2])
            rows, y = np.cumsum(steps, axis=1).astype(int), np.full_like(x, np.nan)
            for own, true, some in zip(y, x, rows, strict=True):
                own[some[some < len(own)]] = true[some[some < len(own)]]
        elif opened := round(self.exposure * FINE):
            middles = ((x[:, 1:] + x[:, :-1]) / 2).reshape(len(x), -1, FINE, x.shape[2])
            y = middles[:, :, -opened:].mean(axis=2)
        else:
            y = x[:, FINE::FINE]
        frames, each = np.arange(y.shape[1])[:, None], (len(y), 1, y.shape[2])
        y = y + self.noise * step * rng.standard_normal(y.shape)
        phases = rng.random((len(y), 1, 1)) + np.arange(y.shape[2]) / 4
        y += self.hum * step * np.sin(2 * np.pi * (self.frequency * frames + phases))
        walk = rng.standard_normal(y.shape).cumsum(axis=1)
        slope = rng.standard_normal(each) * (frames / len(frames) - 0.5)
        y += self.drift * spread * (walk / len(frames) ** 0.5 + 2 * slope)
        y[rng.random(y.shape[:2]) < self.missing] = np.nan
        return y


class Steady(NamedTuple):
    """`record(seed)` returns the data, which `fit` takes. `about` tells of the instrument."""

    record: Callable
    fit: Callable
    rate: float
    about: str


def any_camera(rng, confined=True):
    sizes = {
        "exposure": (0.6, 0.3, 1.0),
        "noise": (0.6, 0.1, 0.8),
        "response": (0.35, 0.2, 1.5),
        "hum": (0.3, 0.3, 2.0),
        "drift": (0.25 * confined, 0.3, 1.5),
        "missing": (0.2, 0.02, 0.2),
    }
    flaws = {
        name: (rng.random() < odds) * between(rng, *ends) for name, (odds, *ends) in sizes.items()
    }
    return Camera(**flaws, frequency=rng.uniform(0.05, 0.45))


def _size(rate, dt):
    """Frames, from 10⁵ to 4·10⁵, that hold about 5,000 k_B if they can."""
    return int(np.clip(5000 / max(rate * dt, 1e-9), 1e5, 4e5))


def seen(sample, rate, dt, camera, frames=None, inertial=False, **settings):
    """`sample(steps, dt, seed)` gives the true positions."""
    frames, door = frames or _size(rate, dt), jt.underdamped if inertial else jt.overdamped

    def record(seed):
        fine = sample(frames * FINE, dt / FINE, seed)
        return camera(fine, np.random.default_rng([seed, 1]), inertial)

    flaws = [f"{name} {size:.2g}" for name, size in camera._asdict().items() if size][:-1]
    about = ", ".join([f"dt {dt:.2g}", *flaws])
    return Steady(
        record, partial(door.fit, dt=dt / (FINE if camera.uneven else 1), **settings), rate, about
    )


def linear_system(coupling, diffusion, dt, camera, frames=None):
    system = systems.LinearSystem(coupling, diffusion)
    sample = lambda steps, h, seed: system.sample(1, steps, h, seed=seed)  # noqa: E731
    return seen(sample, system.rate(), dt, camera, frames)


def inertial_system(system, dt, camera, frames=None):
    sample = lambda steps, h, seed: system.sample(1, steps, h, seed=seed)[0]  # noqa: E731
    return seen(sample, system.rate(), dt, camera, frames, inertial=True)


def _tilted(x, drive, barrier):
    return drive + barrier * jnp.sin(x)


def _circling(x, stiffness, spin):
    return stiffness * (1 - x @ x) * x + spin * jnp.array([-x[1], x[0]])


@partial(jax.jit, static_argnums=0)
def _heun(force, numbers, start, kicks, h):
    def step(x, kick):
        pull = force(x, *numbers)
        x = x + h * (pull + force(x + h * pull + kick, *numbers)) / 2 + kick
        return x, x

    return jax.lax.scan(step, start, kicks)[1]


def _curved(force, numbers, start, diffusivity):
    def sample(steps, h, seed):
        kicks = np.random.default_rng(seed).standard_normal((steps + 2001, len(start)))
        with jax.enable_x64():
            x = _heun(force, numbers, np.array(start), kicks * (2 * diffusivity * h) ** 0.5, h)
            return np.asarray(x)[None, 2000:]

    return sample


def washboard_system(drive, barrier, diffusivity, dt, camera, frames=None):
    sample = _curved(_tilted, (drive, barrier), [0.0], diffusivity)
    rate = systems.driven_ring(drive, barrier, diffusivity).rate()
    return seen(sample, rate, dt, camera, frames, period=2 * np.pi)


def cycle_system(stiffness, spin, diffusivity, dt, camera, frames=None):
    """dx = (stiffness (1 − r²) x + spin (−y, x)) dt + √(2D) dW."""
    squares = np.linspace(0, 12, 20_000)
    weights = np.exp(-stiffness * (squares - 1) ** 2 / (4 * diffusivity))
    rate = spin**2 * np.average(squares, weights=weights) / diffusivity
    sample = _curved(_circling, (stiffness, spin), [1.0, 0.0], diffusivity)
    return seen(sample, rate, dt, camera, frames)


def misread(states, chance, rng):
    """Each sample shows any other state with this chance."""
    count = states.max() + 1
    slips = (rng.random(states.shape) < chance) * rng.integers(1, count, states.shape)
    return (states + slips) % count


def resolved(events, dead_time):
    """Each dwell shorter than the dead time is added to the one before."""
    kept = np.flatnonzero(events.ends - events.starts >= dead_time)
    return jt.Events.from_jumps(events.states[kept], events.starts[kept], end=events.ends[-1])


def jump_system(rates, dt, kind="frames", chance=0.0, frames=None):
    """As `frames`, as their `dwells`, or as exact dwells with a `dead` time of dt."""
    system = systems.JumpSystem(rates)
    frames = frames or _size(system.rate(), dt)

    def record(seed):
        if kind == "dead":
            return resolved(system.sample_events(1, frames * dt, seed=seed), dt)
        states = system.sample(1, frames, dt, seed=seed)[0]
        states = misread(states, chance, np.random.default_rng([seed, 1]))
        return states if kind == "frames" else jt.Events.from_dwells(states, dt + 0 * states)

    fit = partial(jt.jump.fit, dt=dt if kind == "frames" else None)
    return Steady(record, fit, system.rate(), f"dt {dt:.2g}, {kind}, misread {chance:.2g}")


def _frame(rng):
    return between(rng, 0.05, 1)


def linear(rng):
    dim = rng.integers(2, 4)
    axes, curl = linalg.qr(rng.standard_normal((dim, dim)))[0], rng.standard_normal((dim, dim))
    curl = (curl - curl.T) / np.linalg.norm(curl - curl.T, 2) * rng.uniform(0.3, 1)
    coupling = curl - axes * rng.uniform(0.3, 1, dim) @ axes.T
    coupling /= np.abs(np.linalg.eigvals(coupling)).max()
    heat = [between(rng, 0.3, 3) for _ in range(dim)]
    return linear_system(coupling, heat, _frame(rng), any_camera(rng))


def washboard(rng):
    numbers = rng.uniform(0.9, 2), rng.uniform(0.5, 1), between(rng, 0.1, 0.5)
    return washboard_system(*numbers, _frame(rng), any_camera(rng, confined=False))


def cycle(rng):
    numbers = 0.5, between(rng, 0.3, 1), between(rng, 0.01, 0.1)
    return cycle_system(*numbers, _frame(rng), any_camera(rng))


def inertial(rng):
    friction = between(rng, 0.2, 1)
    if rng.random() < 0.5:
        system = systems.rotating_trap(rng.uniform(0.4, 0.8) * friction, friction=friction)
    else:
        system = systems.underdamped_beads(hot=between(rng, 4, 15), friction=friction)
    pace = np.abs(np.linalg.eigvals(system.phase_space.coupling)).max()
    return inertial_system(system, _frame(rng) / pace, any_camera(rng))


def jumps(rng):
    count = rng.integers(3, 6)
    ahead, push = np.roll(np.eye(count), 1, axis=1), between(rng, 1.4, 2.2)
    rates = (push * ahead + ahead.T / push) * np.exp(rng.normal(0, 0.4, (count, count)))
    rates /= np.abs(np.linalg.eigvals(rates - np.diag(rates.sum(axis=1)))).max()
    kind, dt = rng.choice(["frames", "frames", "dwells", "dead"]), _frame(rng)
    chance = (kind != "dead" and rng.random() < 0.7) * between(rng, 0.002, 0.03)
    return jump_system(rates, dt / 3 if kind == "dead" else dt, kind, chance)


FAMILIES = linear, washboard, cycle, inertial, jumps
