"""Families of repeated experiments with random parameters.

A family maps a random generator to an `Experiment`. Frames resolve the fastest relaxation.
"""

import jax.numpy as jnp
import numpy as np

from benchmarks.oracles import Experiment, driven, jumping, on_grid, overdamped_fit
from jaxthermo import systems


def between(rng, low, high):
    """Evenly spread on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _frames(rng):
    return int(rng.integers(60, 201))


def _stroke(s, begins, ends):
    return np.clip((s - begins) / (ends - begins), 0, 1)


def quench(rng):
    """A trap's stiffness jumps, and perhaps its centre."""
    after = between(rng, 3, 10) ** rng.choice([-1, 1, 1])
    when, shift = rng.uniform(0.1, 0.6), rng.choice([0, 1]) * rng.normal() / after**0.5
    dt = between(rng, 0.02, 0.1) / max(after, 1)
    return driven(
        lambda s: -after if s > when else -1.0,
        lambda s: after * shift * (s > when),
        [1],
        _frames(rng),
        dt,
    )


def ramp(rng):
    """A trap stiffens or softens over part of the record."""
    ratio, power = between(rng, 5, 15), rng.choice([-1, 1, 1])
    begins, ends = rng.uniform(0, 0.2), rng.uniform(0.35, 1)
    ends_at = [1, ratio][::power]
    return driven(
        lambda s: -np.interp(s, [begins, ends], ends_at),
        lambda s: 0.0,
        [1],
        _frames(rng),
        between(rng, 0.02, 0.08) / ratio,
    )


def dragged(rng):
    """A trap moves at constant speed, and stops."""
    begins, ends, length = rng.uniform(0, 0.3), rng.uniform(0.6, 1), between(rng, 2, 8)
    dt = between(rng, 0.015, 0.08)
    return driven(
        lambda s: -1.0, lambda s: length * _stroke(s, begins, ends), [1], _frames(rng), dt
    )


def shaken(rng):
    """A trap in the plane is swung to and fro."""
    turns, swing = rng.uniform(1, 5), rng.normal(size=2) * 1.5
    stiffness = np.diag([1, between(rng, 0.3, 1)])
    return driven(
        lambda s: -stiffness,
        lambda s: swing * np.sin(2 * np.pi * turns * s),
        [1, 1],
        _frames(rng),
        between(rng, 0.02, 0.08),
    )


def relaxing(rng):
    """Two to five beads in different baths start far from their steady state."""
    dim = int(rng.integers(2, 6))
    chain = np.eye(dim, k=1) + np.eye(dim, k=-1) - 2 * np.eye(dim)
    start = {"mean": rng.normal(size=dim), "covariance": np.diag(rng.uniform(0.3, 5, dim))}
    heat, dt = np.linspace(1, between(rng, 1, 4), dim), between(rng, 0.005, 0.02)
    return driven(lambda s: chain, lambda s: np.zeros(dim), heat, _frames(rng), dt, **start)


def stirred(rng):
    """A rotating force is switched on for a while."""
    curl, begins, ends = between(rng, 0.5, 2), rng.uniform(0.1, 0.4), rng.uniform(0.6, 1.1)
    return driven(
        lambda s: np.array([[0, -curl], [curl, 0]]) * (begins < s < ends) - np.eye(2),
        lambda s: np.zeros(2),
        [1, 1],
        _frames(rng),
        between(rng, 0.015, 0.05),
    )


def lumps(rng):
    """Two beads start from two clouds."""
    means = rng.normal(size=2) + np.outer([1, -1], rng.choice([-1, 1], 2) * rng.uniform(1, 2.5, 2))
    system = systems.LinearSystem([[-2, 1], [1, -2]], [1, 3], mean=means, covariance=0.5)
    steps, dt = _frames(rng), between(rng, 0.004, 0.012)

    def sample(paths, seed):
        x = system.sample(paths, steps, dt, seed=seed)
        return (x,), system.path_entropy(x, dt)[:, -1]

    rates = [system.rate(t) for t in np.linspace(0, 1, 41) ** 2 * steps * dt]
    entropy = np.trapezoid(rates * np.linspace(0, 2, 41), dx=steps * dt / 40)
    return Experiment(sample, overdamped_fit(dt), entropy)


def _inertial(rng, stiffness, centre, fastest):
    damping = between(rng, 0.5, 2)
    return driven(
        lambda s: np.array([[0, 1], [-stiffness(s), -damping]]),
        lambda s: np.array([0, stiffness(s) * centre(s)]),
        [0, damping],
        _frames(rng),
        between(rng, 0.04, 0.12) / max(fastest, damping),
        seen=rng.choice(["both", "positions"]),
    )


def inertial_quench(rng):
    """A trap stiffens at once around a particle with mass."""
    after, when = between(rng, 3, 8), rng.uniform(0.1, 0.4)
    return _inertial(rng, lambda s: after if s > when else 1.0, lambda s: 0.0, after**0.5)


def inertial_drag(rng):
    """A trap carries a particle with mass."""
    length, ends = between(rng, 2, 8), rng.uniform(0.4, 1)
    return _inertial(rng, lambda s: 1.0, lambda s: length * _stroke(s, 0.05, ends), 1.0)


def erasure(rng):
    """A double well is lowered, tilted a little later, and restored."""
    height, lowered, tilt = rng.uniform(2, 4), rng.uniform(0.5, 0.9), rng.uniform(2, 5)
    delay = rng.uniform(1, 1.6)

    def force(x, s):
        barrier = height * (1 - lowered * jnp.sin(jnp.pi * s) ** 2)
        return -4 * barrier * x * (x**2 - 1) + tilt * jnp.sin(jnp.pi * s**delay) ** 2

    return on_grid(force, (-2.8, 3.1), _frames(rng), between(rng, 0.004, 0.01))


def pulling(rng):
    """A moving spring pulls a molecule over its barrier."""
    height, spring, reach = rng.uniform(1.5, 4), between(rng, 1, 4), rng.uniform(1, 2)

    def force(x, s):
        return -4 * height * x * (x**2 - 1) - spring * (x - reach * (2 * s - 1))

    return on_grid(force, (-2.8, 2.8), _frames(rng), between(rng, 0.004, 0.01))


def ratchet(rng):
    """A lopsided periodic potential flashes on and off."""
    depth, flashes, lopsided = rng.uniform(1.5, 3), rng.uniform(1, 3), rng.uniform(0.2, 0.6)

    def force(x, s):
        on = (s * flashes + 0.3) % 1 < 0.5
        return -depth * on * (jnp.cos(x) + lopsided * jnp.cos(2 * x))

    return on_grid(force, (0, 2 * np.pi), _frames(rng), between(rng, 0.01, 0.025), periodic=True)


def swept(rng):
    """The gap between two states is swept through zero."""
    pace, reach, share = between(rng, 1, 6), rng.uniform(2.5, 6), rng.uniform(0.3, 0.7)
    middle = rng.uniform(0.4, 0.6)

    def rates(t):
        gap = 2 * reach * (t - middle)
        return pace * np.array([[0, np.exp(share * gap)], [np.exp((share - 1) * gap), 0]])

    return jumping(rates, int(rng.integers(120, 251)), rng.random() < 0.5)


def _hops(barriers, energies):
    return np.exp(energies[:, None] - barriers) * (1 - np.eye(len(energies)))


def pumped(rng):
    """The energies of three states rise and fall in turn."""
    swing, turns, barriers = rng.uniform(1, 2), rng.uniform(1, 2), rng.normal(-0.5, 0.3, (3, 3))

    def rates(t):
        energies = swing * np.cos(2 * np.pi * (turns * t + np.arange(3) / 3))
        return _hops((barriers + barriers.T) / 2, energies)

    return jumping(rates, int(rng.integers(120, 251)), rng.random() < 0.5)


def switched(rng):
    """The energies of two to four states change at once."""
    count, when = int(rng.integers(2, 5)), rng.uniform(0.2, 0.5)
    before, barriers = rng.permutation(np.linspace(-1, 1, count)), rng.normal(-1, 0.3, (count,) * 2)
    after = -before * rng.uniform(0.7, 1.4)

    def rates(t):
        return _hops((barriers + barriers.T) / 2, after if t > when else before)

    return jumping(rates, int(rng.integers(120, 251)), rng.random() < 0.5)


def resting(rng):
    """A trap in one to three dimensions, a double well, or a few states, all in equilibrium."""
    return nudged(rng, 0.0)._replace(entropy=0.0)


def nudged(rng, strength=None):
    """The same, driven so weakly that a few hundred paths barely show it."""
    strength, kind = rng.uniform(0.1, 0.6) if strength is None else strength, rng.integers(5)
    steps, push = _frames(rng), lambda s: strength * jnp.sin(jnp.pi * s) ** 2
    if kind == 3:
        return on_grid(lambda x, s: 8 * x * (1 - x**2) + 2 * push(s), (-2.6, 2.6), steps, 0.008)
    if kind == 4:
        energies = rng.normal(0, 0.5, int(rng.integers(2, 5)))
        lifted, barriers = np.arange(len(energies)) == 0, np.full((len(energies),) * 2, -1.0)
        return jumping(
            lambda t: _hops(barriers, energies + 2 * strength * t * lifted), 150, rng.random() < 0.5
        )
    stiffness, direction = np.diag(rng.uniform(0.5, 1, kind + 1)), np.eye(kind + 1)[0]
    return driven(
        lambda s: -stiffness,
        lambda s: strength * np.sin(np.pi * s) ** 2 * direction,
        np.ones(kind + 1),
        steps,
        between(rng, 0.02, 0.06),
    )


# The estimator was developed on the first of these, and first met the second when it was finished.
FAMILIAR = (quench, dragged, relaxing, lumps, inertial_quench, erasure, ratchet, swept, switched)
UNFAMILIAR = (ramp, shaken, stirred, inertial_drag, pulling, pumped)
WEAK = (resting, nudged)
