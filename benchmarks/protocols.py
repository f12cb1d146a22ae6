"""Families of repeated experiments with random parameters, and what each truly dissipates.

A family maps a random generator to an `Experiment`. Frames resolve the fastest relaxation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, special, stats

import jaxthermo as jt
from jaxthermo import systems

_SUBSTEPS = 4


class Experiment(NamedTuple):
    """`sample(paths, seed)` returns data and their true entropies; `fit` takes those data.

    `ledger(paths, seed)` returns data with their true heats and dissipated works.
    """

    sample: Callable
    fit: Callable
    entropy: float
    ledger: Callable | None = None
    housekeeping: float = 0.0


def between(rng, low, high):
    """Evenly spread on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _frames(rng):
    return int(rng.integers(60, 201))


def _overdamped(dt, **fixed):
    return lambda x, **settings: jt.overdamped.fit(x, dt, **fixed, **settings)


def driven(coupling, force, diffusion, steps, dt, *, mean=None, covariance=None, seen=None):
    """dz = (coupling(s) z + force(s)) dt + √(2D) dW, with s from 0 to 1; steady at first.

    With inertia z is (x, v), and `seen` is "both" or "positions".
    """
    spread, h = np.diag(diffusion).astype(float), dt / _SUBSTEPS
    size = len(spread)
    noisy = slice(size // 2 if seen else 0, None)
    first = np.atleast_2d(coupling(0.0))
    mean = np.linalg.solve(first, -np.atleast_1d(force(0.0))) if mean is None else mean
    if covariance is None:
        covariance = linalg.solve_continuous_lyapunov(first, -2 * spread)
    inverse, pieces = np.linalg.inv(spread[noisy, noisy]), []
    for s in (np.arange(steps * _SUBSTEPS) + 0.5) / (steps * _SUBSTEPS):
        a, b = np.atleast_2d(coupling(s)), np.atleast_1d(force(s))
        block = linalg.expm(np.block([[a, 2 * spread], [0 * a, -a.T]]) * h)
        move = block[:size, :size]
        shift = linalg.expm(np.r_[np.c_[a, b], np.zeros((1, size + 1))] * h)[:size, size]
        pieces.append((a, b, move, shift, block[:size, size:] @ move.T))

    def rate(a, b, m, c):
        odd = a[noisy] * (np.arange(size) >= (noisy.start or 0))
        slope = odd + (spread @ np.linalg.inv(c))[noisy]
        centre = odd @ m + (0 if seen else b)
        return centre @ inverse @ centre + np.trace(inverse @ slope @ c @ slope.T)

    def turning(a, c):
        """The rate of the part of the force that is no gradient."""
        both = np.kron(spread, c) + np.kron(c, spread)
        rest = a - spread @ np.linalg.solve(both, (a @ c + c @ a.T).ravel()).reshape(a.shape)
        return np.trace(inverse @ rest @ c @ rest.T)

    m, c, entropy, housekeeping = mean, covariance, 0.0, 0.0
    for a, b, move, shift, added in pieces:
        entropy += h / 2 * rate(a, b, m, c)
        m, c, before = move @ m + shift, move @ c @ move.T + added, c
        entropy += h / 2 * rate(a, b, m, c)
        housekeeping += 0 if seen else h * turning(a, (before + c) / 2)

    def traced(paths, seed):
        rng = np.random.default_rng(seed)
        frames, heat = [z := rng.multivariate_normal(mean, covariance, paths)], 0
        for a, b, move, shift, added in pieces:
            after = z @ move.T + shift + rng.standard_normal(z.shape) @ np.linalg.cholesky(added).T
            middle, step = (z + after) / 2, after - z
            pull = (middle @ a.T + b)[:, noisy]
            if seen:
                drag = -middle[:, noisy] @ a[noisy, noisy].T
                heat += ((pull + drag) * h - step[:, noisy]) @ inverse * drag @ np.ones(size // 2)
            else:
                heat += (pull @ inverse * step).sum(axis=1)
            frames.append(z := after)
        z = np.stack(frames[::_SUBSTEPS], axis=1)
        data = tuple(np.split(z, 2, axis=2)[: 1 + (seen == "both")]) if seen else (z,)
        return data, heat, frames

    def sample(paths, seed):
        data, heat, z = traced(paths, seed)
        first, last = stats.multivariate_normal(mean, covariance), stats.multivariate_normal(m, c)
        return data, heat + first.logpdf(z[0]) - last.logpdf(z[-1])

    def ledger(paths, seed):
        (data, heat, z), work = traced(paths, seed), 0
        frozen = [
            stats.multivariate_normal(
                np.linalg.solve(a, -b), linalg.solve_continuous_lyapunov(a, -2 * spread)
            )
            for a, b, *_ in pieces
        ]
        for old, new, now in zip(frozen, frozen[1:], z[1:], strict=False):
            work += old.logpdf(now) - new.logpdf(now)
        return data, heat, work

    def inertial(x, v=None, **settings):
        return jt.underdamped.fit(x, dt, v, **settings)

    return Experiment(sample, inertial if seen else _overdamped(dt), entropy, ledger, housekeeping)


def on_grid(force, bounds, steps, dt, periodic=False):
    """dx = force(x, s) dt + √2 dW, with s from 0 to 1; steady at first."""
    duration = steps * dt
    system = systems.GridSystem(
        lambda x, t: force(x, t / duration), 1.0, bounds, periodic=periodic, cells=300
    )
    times = (np.arange(2 * steps) + 0.5) * dt / 2

    def sample(paths, seed):
        x = system.sample(paths, 2 * steps, dt / 2, substeps=10, seed=seed)
        return (x[:, ::2],), system.path_entropy(x, dt / 2)[:, -1]

    def ledger(paths, seed):
        """The force is conservative, so the work is the heat less Δ log π."""
        x, cells = (
            system.sample(paths, 2 * steps, dt / 2, substeps=10, seed=seed),
            np.linspace(*bounds, 2001),
        )
        pulls = [
            force(end[..., 0], times / duration * np.ones((paths, 1)))
            for end in (x[:, 1:], x[:, :-1])
        ]
        heat, logs = np.sum(sum(pulls) * np.diff(x[..., 0]), axis=1) / 2, []
        for s, now in ((0.0, x[:, 0, 0]), (1.0, x[:, -1, 0])):
            log = integrate.cumulative_trapezoid(force(cells, s), cells, initial=0)
            logs.append(
                np.interp(
                    now, cells, log - special.logsumexp(log), period=bounds[1] if periodic else None
                )
            )
        return (x[:, ::2],), heat, heat - logs[1] + logs[0]

    fit = _overdamped(dt, period=bounds[1] if periodic else None)
    return Experiment(sample, fit, sum(map(system.rate, times)) * dt / 2, ledger)


def jumping(rates, steps, exact_times, start=None):
    """Jumps at `rates(t)` for t from 0 to 1, as events or on frames."""
    system, times = systems.JumpSystem(rates, start=start), (np.arange(500) + 0.5) / 500

    def sample(paths, seed):
        events = system.sample_events(paths, 1.0, seed=seed)
        data = events if exact_times else system.sample(paths, steps, 1 / steps, seed=seed)
        return (data,), system.path_entropy(events, [1.0])[:, -1]

    def ledger(paths, seed):
        """Under detailed balance the work is the heat less Δ log π."""
        (data, total), events = sample(paths, seed), system.sample_events(paths, 1.0, seed=seed)
        ends = (
            (0.0, events.states[events.offsets[:-1]]),
            (1.0, events.states[events.offsets[1:] - 1]),
        )
        logs = [np.log(system.probabilities(t)[states]) for t, states in ends]
        frozen = [
            np.log(systems.JumpSystem(rates(t)).probabilities()[states]) for t, states in ends
        ]
        heat = total + logs[1] - logs[0]
        return data, heat, heat - frozen[1] + frozen[0]

    def fit(data, **settings):
        return jt.jump.fit(data, None if exact_times else 1 / steps, **settings)

    return Experiment(sample, fit, np.mean([system.rate(t) for t in times]), ledger)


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
    return Experiment(sample, _overdamped(dt), entropy)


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
