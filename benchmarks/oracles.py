"""Repeated experiments under a given protocol, with what each truly dissipates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, special, stats

import jaxthermo as jt
from jaxthermo import systems

_SUBSTEPS = 4
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5


class Experiment(NamedTuple):
    """`sample(paths, seed)` returns data and their true entropies; `fit` takes those data.

    `ledger(paths, seed)` returns data with their true heats and dissipated works.
    """

    sample: Callable
    fit: Callable
    entropy: float
    ledger: Callable | None = None
    housekeeping: float = 0.0


def overdamped_fit(dt, **fixed):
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

    return Experiment(
        sample, inertial if seen else overdamped_fit(dt), entropy, ledger, housekeeping
    )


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
        ends = x[:, :-1, 0], x[:, 1:, 0]
        # Gauss's rule along each step, which is exact for a cubic force.
        points = (ends[0] + share * (ends[1] - ends[0]) for share in _GAUSS)
        pulls = sum(force(point, times / duration * np.ones((paths, 1))) for point in points)
        heat, logs = np.sum(pulls * (ends[1] - ends[0]), axis=1) / 2, []
        for s, now in ((0.0, x[:, 0, 0]), (1.0, x[:, -1, 0])):
            log = integrate.cumulative_trapezoid(force(cells, s), cells, initial=0)
            logs.append(
                np.interp(
                    now, cells, log - special.logsumexp(log), period=bounds[1] if periodic else None
                )
            )
        return (x[:, ::2],), heat, heat - logs[1] + logs[0]

    fit = overdamped_fit(dt, period=bounds[1] if periodic else None)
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
