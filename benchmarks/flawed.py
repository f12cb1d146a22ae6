"""Random systems with a known rate, and random flaws to put in their records.

Time is in units of a system's fastest relaxation. A flaw maps a system and a random generator to
a `Record`, whose `codes` are those of the warnings that would name its cause.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, ndimage, signal

import jaxthermo as jt
from benchmarks.protocols import between
from jaxthermo import systems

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


# ---- Flaws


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
    sample = _langevin(_breathing, (coupling, depth, pace), diffusion)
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


# ---- Systems


@partial(jax.jit, static_argnums=0)
def _heun(force, numbers, start, kicks, h):
    def step(x, own):
        kick, t = own
        pull = jax.vmap(lambda point, t: force(point, t, *numbers), (0, None))
        x = x + h * (pull(x, t) + pull(x + h * pull(x, t) + kick, t + h)) / 2 + kick
        return x, x

    return jax.lax.scan(step, start, (kicks, h * jnp.arange(len(kicks))))[1]


def _langevin(force, numbers, diffusion, spread=1.0):
    def sample(paths, steps, dt, seed):
        rng, parts = np.random.default_rng(seed), int(np.ceil(dt / 0.02))
        settling, h = int(30 / dt) * parts, dt / parts
        kicks = rng.standard_normal((settling + steps * parts + 1, paths, len(diffusion)))
        with jax.enable_x64():
            x = _heun(
                force,
                numbers,
                spread * kicks[0],
                kicks @ np.linalg.cholesky(2 * diffusion * h).T,
                h,
            )
        return np.asarray(x)[settling::parts].swapaxes(0, 1)

    return sample


def _breathing(x, t, coupling, depth, pace):
    return (1 + depth * jnp.sin(pace * t)) * coupling @ x


def linear(rng):
    dim = rng.integers(2, 5)
    axes, curl = linalg.qr(rng.standard_normal((dim, dim)))[0], rng.standard_normal((dim, dim))
    curl = (curl - curl.T) / np.linalg.norm(curl - curl.T, 2) * rng.uniform(0.4, 1.2)
    diffusion = axes * [between(rng, 0.3, 3) for _ in range(dim)] @ axes.T
    coupling = curl * (rng.random() < 0.8) - np.eye(dim)
    system = systems.LinearSystem(
        coupling := coupling / np.abs(linalg.eigvals(coupling)).max(), diffusion
    )
    sample = lambda paths, steps, dt, seed: system.sample(paths, steps, dt, seed=seed)  # noqa: E731
    flaws = *OF_A_TRAP, breathing
    return System(
        sample, system.rate(), flaws, friction=linalg.inv(diffusion), linear=(coupling, diffusion)
    )


def _circling(x, t, spin):
    return (1 - x @ x) * x / 2 + spin * jnp.array([-x[1], x[0]])


def cycle(rng):
    spin, diffusivity, squares = (
        between(rng, 0.4, 1),
        between(rng, 0.02, 0.1),
        np.linspace(0, 12, 20_000),
    )
    mean = np.average(squares, weights=np.exp(-((squares - 1) ** 2) / (8 * diffusivity)))
    sample = _langevin(_circling, (spin,), diffusivity * np.eye(2))
    return System(sample, spin**2 * mean / diffusivity, OF_A_TRAP, friction=np.eye(2) / diffusivity)


def _tilted(x, t, drive):
    return drive + jnp.sin(x)


def rotor(rng):
    """With up to 24 wells, or on a line with no period."""
    drive, diffusivity, wells = (
        rng.uniform(0.6, 1.5),
        between(rng, 0.2, 0.6),
        int(between(rng, 1, 25)),
    )
    own = _langevin(_tilted, (drive,), diffusivity * np.eye(1), 100.0)
    rate, period = (
        systems.driven_ring(drive, 1.0, diffusivity).rate(),
        2 * np.pi if rng.random() < 0.5 else None,
    )
    flaws = blur_and_noise, opposite_turns, dropped_frames, smoothed
    return System(lambda *size: own(*size) / wells, rate, flaws, period=period)


def free(rng):
    """With or without a flow."""
    flow = rng.standard_normal(rng.integers(1, 4)) * (rng.random() < 0.5)

    def sample(paths, steps, dt, seed):
        kicks = np.random.default_rng(seed).standard_normal((paths, steps + 1, len(flow)))
        return (flow * dt + np.sqrt(2 * dt) * kicks).cumsum(axis=1) + 1000 * kicks[:, :1]

    return System(sample, flow @ flow, OF_ANY_PATH)


def _jumping(rates):
    system = systems.JumpSystem(rates / rates.sum(axis=1).max() / 2)
    sample = lambda paths, steps, dt, seed: system.sample(paths, steps, dt, seed=seed)  # noqa: E731
    return System(sample, system.rate(), OF_JUMPS, jt.jump)


def ring(rng):
    ahead, push = np.roll(np.eye(int(between(rng, 3, 40))), 1, axis=1), between(rng, 1.3, 2)
    return _jumping((push * ahead + ahead.T / push) * np.exp(rng.normal(0, 0.2, ahead.shape)))


def _saturating(x, t, links):
    return links @ jnp.tanh(2 * x) - x


def units(rng):
    """The rate is the mean of Φ²/D + ∇·Φ, over a long run."""
    dim = rng.integers(3, 13)
    links = rng.standard_normal((dim, dim)) * (1 - np.eye(dim)) / dim**0.5
    sample = _langevin(_saturating, (links,), 0.5 * np.eye(dim))
    x = sample(2000, 200, 0.1, 0)[:, ::10]
    flow = np.tanh(2 * x) @ links.T
    return System(
        sample, 2 * np.mean(np.sum(flow * (flow - x), axis=2)), (none, dropped_frames, joined)
    )


def _boltzmann(potential, x, t, twist, *numbers):
    pull = -jax.grad(potential)(x, *numbers)
    return pull + twist * jnp.array([-pull[1], pull[0]])


def _twisted(potential, force, numbers, twist, diffusivity, ends, spread):
    """Φ = −(1 + εJ)∇U keeps Boltzmann's density, and dissipates ε²⟨|∇U|²⟩/D."""
    grid = np.stack(np.meshgrid(*[np.linspace(*ends, 400, endpoint=False)] * 2), -1).reshape(-1, 2)
    energies, slopes = jax.vmap(jax.value_and_grad(lambda x: potential(x, *numbers)))(grid)
    mean = np.average((slopes**2).sum(axis=1), weights=np.exp(-energies / diffusivity))
    sample = _langevin(force, (twist, *numbers), diffusivity * np.eye(2), spread)
    return sample, twist**2 * float(mean) / diffusivity


def _cells(x, skew):
    return (jnp.sin(x[0]) * jnp.sin(x[1]) + skew * jnp.cos(x[0])) / 2


def _quartic(x, soft, mixed):
    return (x**4).sum() / 12 + soft * (x @ x) / 2 + mixed * x[0] * x[1]


_IN_CELLS, _IN_QUARTIC = partial(_boltzmann, _cells), partial(_boltzmann, _quartic)


def vortices(rng):
    """In a periodic box that holds up to 8 cells to the side, or unwrapped."""
    numbers, cells = (rng.choice([0, 0.5]),), rng.integers(1, 9)
    own, rate = _twisted(
        _cells, _IN_CELLS, numbers, rng.uniform(1, 2), between(rng, 0.25, 1), (0, 2 * np.pi), 20.0
    )
    period = 2 * np.pi if rng.random() < 0.7 else None
    flaws = none, opposite_turns, dropped_frames, smoothed
    return System(lambda *size: own(*size) / cells, rate, flaws, period=period)


def quartic(rng):
    numbers, diffusivity = (rng.uniform(0.1, 0.5), rng.uniform(-0.1, 0.1)), between(rng, 0.2, 1)
    sample, rate = _twisted(
        _quartic, _IN_QUARTIC, numbers, rng.uniform(0.5, 1.2), diffusivity, (-6, 6), 0.5
    )
    return System(sample, rate, OF_A_TRAP, friction=np.eye(2) / diffusivity)


def inertial(rng):
    friction = between(rng, 0.4, 1)
    system = systems.rotating_trap(rng.uniform(0.4, 0.7) * friction, friction=friction)
    sample = lambda paths, steps, dt, seed: system.sample(paths, steps, dt, seed=seed)[0]  # noqa: E731
    drag = friction**2 / system.diffusion(np.zeros(2), np.zeros(2))[0, 0] * np.eye(2)
    flaws = blur_and_noise, own_centres, opposite_turns, dragged, clipped, smoothed, joined
    return System(sample, system.rate(), flaws, jt.underdamped, friction=drag)


def network(rng):
    """A ring of up to 100 states, with some chords."""
    count = int(between(rng, 4, 100))
    links = np.roll(np.eye(count), 1, axis=1) + np.triu(rng.random((count, count)) < 0.6 / count, 2)
    pushes = np.exp(np.triu(rng.normal(0, 0.5, links.shape), 1))
    return _jumping(
        (links + links.T > 0) * pushes / pushes.T * np.exp(0.3 * np.sign(links - links.T))
    )


FAMILIAR = linear, cycle, rotor, free, ring, units
UNFAMILIAR = vortices, quartic, inertial, network


def experiment(family, rng):
    """The name of its flaw, its record, and the function that fits it. A third have no flaw."""
    system = family(rng)
    flaw = none if rng.random() < 1 / 3 else system.flaws[rng.integers(len(system.flaws))]
    shape = Shape.random(rng, *TRACKS.get(flaw, ()))
    shape = shape._replace(frames=4 * shape.frames) if system.door is jt.jump else shape
    record = flaw(system, shape, rng)
    if system.period and flaw is not smoothed:
        record = record._replace(data=record.data % system.period)
    settings = {"period": system.period} if system.period else {}
    return flaw.__name__, record, partial(system.door.fit, record.data, shape.dt, **settings)
