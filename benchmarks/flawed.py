"""Random systems with a known rate, and experiments in which their records get a random flaw.

Time is in units of a system's fastest relaxation.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxthermo as jt
from benchmarks import flaws
from benchmarks.flaws import Shape, System
from benchmarks.heun import langevin
from benchmarks.protocols import between
from jaxthermo import systems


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
    possible = *flaws.OF_A_TRAP, flaws.breathing
    return System(
        sample,
        system.rate(),
        possible,
        friction=linalg.inv(diffusion),
        linear=(coupling, diffusion),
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
    sample = langevin(_circling, (spin,), diffusivity * np.eye(2))
    return System(
        sample, spin**2 * mean / diffusivity, flaws.OF_A_TRAP, friction=np.eye(2) / diffusivity
    )


def _tilted(x, t, drive):
    return drive + jnp.sin(x)


def rotor(rng):
    """With up to 24 wells, or on a line with no period."""
    drive, diffusivity, wells = (
        rng.uniform(0.6, 1.5),
        between(rng, 0.2, 0.6),
        int(between(rng, 1, 25)),
    )
    own = langevin(_tilted, (drive,), diffusivity * np.eye(1), 100.0)
    rate, period = (
        systems.driven_ring(drive, 1.0, diffusivity).rate(),
        2 * np.pi if rng.random() < 0.5 else None,
    )
    possible = flaws.blur_and_noise, flaws.opposite_turns, flaws.dropped_frames, flaws.smoothed
    return System(lambda *size: own(*size) / wells, rate, possible, period=period)


def free(rng):
    """With or without a flow."""
    flow = rng.standard_normal(rng.integers(1, 4)) * (rng.random() < 0.5)

    def sample(paths, steps, dt, seed):
        kicks = np.random.default_rng(seed).standard_normal((paths, steps + 1, len(flow)))
        return (flow * dt + np.sqrt(2 * dt) * kicks).cumsum(axis=1) + 1000 * kicks[:, :1]

    return System(sample, flow @ flow, flaws.OF_ANY_PATH)


def _jumping(rates):
    system = systems.JumpSystem(rates / rates.sum(axis=1).max() / 2)
    sample = lambda paths, steps, dt, seed: system.sample(paths, steps, dt, seed=seed)  # noqa: E731
    return System(sample, system.rate(), flaws.OF_JUMPS, jt.jump)


def ring(rng):
    ahead, push = np.roll(np.eye(int(between(rng, 3, 40))), 1, axis=1), between(rng, 1.3, 2)
    return _jumping((push * ahead + ahead.T / push) * np.exp(rng.normal(0, 0.2, ahead.shape)))


def _saturating(x, t, links):
    return links @ jnp.tanh(2 * x) - x


def units(rng):
    """The rate is the mean of Φ²/D + ∇·Φ, over a long run."""
    dim = rng.integers(3, 13)
    links = rng.standard_normal((dim, dim)) * (1 - np.eye(dim)) / dim**0.5
    sample = langevin(_saturating, (links,), 0.5 * np.eye(dim))
    x = sample(2000, 200, 0.1, 0)[:, ::10]
    flow = np.tanh(2 * x) @ links.T
    return System(
        sample,
        2 * np.mean(np.sum(flow * (flow - x), axis=2)),
        (flaws.none, flaws.dropped_frames, flaws.joined),
    )


def _boltzmann(potential, x, t, twist, *numbers):
    pull = -jax.grad(potential)(x, *numbers)
    return pull + twist * jnp.array([-pull[1], pull[0]])


def _twisted(potential, force, numbers, twist, diffusivity, ends, spread):
    """Φ = −(1 + εJ)∇U keeps Boltzmann's density, and dissipates ε²⟨|∇U|²⟩/D."""
    grid = np.stack(np.meshgrid(*[np.linspace(*ends, 400, endpoint=False)] * 2), -1).reshape(-1, 2)
    energies, slopes = jax.vmap(jax.value_and_grad(lambda x: potential(x, *numbers)))(grid)
    mean = np.average((slopes**2).sum(axis=1), weights=np.exp(-energies / diffusivity))
    sample = langevin(force, (twist, *numbers), diffusivity * np.eye(2), spread)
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
    possible = flaws.none, flaws.opposite_turns, flaws.dropped_frames, flaws.smoothed
    return System(lambda *size: own(*size) / cells, rate, possible, period=period)


def quartic(rng):
    numbers, diffusivity = (rng.uniform(0.1, 0.5), rng.uniform(-0.1, 0.1)), between(rng, 0.2, 1)
    sample, rate = _twisted(
        _quartic, _IN_QUARTIC, numbers, rng.uniform(0.5, 1.2), diffusivity, (-6, 6), 0.5
    )
    return System(sample, rate, flaws.OF_A_TRAP, friction=np.eye(2) / diffusivity)


def inertial(rng):
    friction = between(rng, 0.4, 1)
    system = systems.rotating_trap(rng.uniform(0.4, 0.7) * friction, friction=friction)
    sample = lambda paths, steps, dt, seed: system.sample(paths, steps, dt, seed=seed)[0]  # noqa: E731
    drag = friction**2 / system.diffusion(np.zeros(2), np.zeros(2))[0, 0] * np.eye(2)
    possible = (
        flaws.blur_and_noise,
        flaws.own_centres,
        flaws.opposite_turns,
        flaws.dragged,
        flaws.clipped,
        flaws.smoothed,
        flaws.joined,
    )
    return System(sample, system.rate(), possible, jt.underdamped, friction=drag)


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
    flaw = flaws.none if rng.random() < 1 / 3 else system.flaws[rng.integers(len(system.flaws))]
    shape = Shape.random(rng, *flaws.TRACKS.get(flaw, ()))
    shape = shape._replace(frames=4 * shape.frames) if system.door is jt.jump else shape
    record = flaw(system, shape, rng)
    if system.period and flaw is not flaws.smoothed:
        record = record._replace(data=record.data % system.period)
    settings = {"period": system.period} if system.period else {}
    return flaw.__name__, record, partial(system.door.fit, record.data, shape.dt, **settings)
