"""Random curved flows in 10 to 20 coordinates, through the default fit.

Arguments: the families to run, and the seeds, as in `units cycles 0 1 2`.
"""

import sys
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxthermo as jt
from benchmarks.tools import heading, measured, missed, row
from jaxthermo.systems.simulate import iterate


class Flow(NamedTuple):
    """A drift of one point, with a diagonal D; and −log f of the steady state, if it is known."""

    drift: Callable
    diffusion: np.ndarray
    dt: float = 0.01
    surprisal: Callable | None = None
    period: float | None = None

    def sample(self, paths, steps, seed, substeps=4):
        """Steady paths by Heun's rule, and their running heat by Simpson's on its substeps."""
        h, drift, settling = self.dt / substeps, jax.vmap(self.drift), int(8 / self.dt)
        diffusion = self.diffusion[None]

        def step(state, _, noise):
            x, kick = state[:, :-1], (2 * diffusion * h) ** 0.5 * noise[:, :-1]
            move = h * (drift(x) + drift(x + h * drift(x) + kick)) / 2 + kick
            force = (drift(x) + 4 * drift(x + move / 2) + drift(x + move)) / 6 / diffusion
            return state + jnp.c_[move, (force * move).sum(axis=1)]

        start = np.random.default_rng(seed).normal(0, 0.5, (paths, diffusion.size + 1))
        found = iterate(Partial(step), start, settling + steps, substeps, seed)[:, settling:]
        return found[..., :-1], found[..., -1] - found[:, :1, -1]

    def entropies(self, x, heat):
        """The heat alone if the density is unknown; the two then differ by a bounded term."""
        if self.surprisal is None:
            return heat
        ends = jax.vmap(jax.vmap(self.surprisal))(x)
        return heat + ends - ends[:, :1]

    def mixed(self, rng):
        """In a random orthogonal frame, which needs an even D."""
        mixer = np.linalg.qr(rng.normal(size=(len(self.diffusion),) * 2))[0]
        surprisal = self.surprisal and (lambda x: self.surprisal(x @ mixer))
        return self._replace(drift=lambda x: mixer @ self.drift(x @ mixer), surprisal=surprisal)


def units(rng, dim):
    """Saturating units with random links."""
    links = rng.uniform(1, 1.6) * rng.standard_normal((dim, dim)) * (1 - np.eye(dim)) / dim**0.5
    gain, diffusion = rng.uniform(1.5, 3), np.full(dim, rng.uniform(0.2, 0.6))
    return Flow(lambda x: links @ jnp.tanh(gain * x) - x, diffusion)


def mixed_units(rng, dim):
    return units(rng, dim).mixed(rng)


def cycles(rng, dim):
    """Limit cycles that turn at a pace set by their radius, mixed."""
    count, diffusion = dim // 2, rng.uniform(0.2, 0.4)
    pace, shear = rng.uniform(0.5, 2, (count, 1)), rng.uniform(1, 3.5, (count, 1))

    def drift(x):
        pairs = x.reshape(count, 2)
        short = 1 - (pairs**2).sum(axis=1, keepdims=True)
        turned = pairs[:, ::-1] * jnp.array([[-1, 1]])
        return (short * pairs + (pace + shear * short) * turned).ravel()

    def surprisal(x):
        return ((1 - (x.reshape(count, 2) ** 2).sum(axis=1)) ** 2).sum() / 4 / diffusion

    return Flow(drift, np.full(2 * count, diffusion), surprisal=surprisal).mixed(rng)


def sheared_cycles(count, paths, steps, seed, dt=0.01, diffusion=0.3):
    """Limit cycles that turn at a pace set by their radius, mixed by a random rotation.

    Returns steady paths, their running entropies, and the rate.
    """
    mixer = np.linalg.qr(np.random.default_rng(count).normal(size=(2 * count,) * 2))[0]

    def parts(x):
        pairs = (x @ mixer).reshape(count, 2)
        short = 1 - (pairs**2).sum(axis=1, keepdims=True)
        turning = (1 + 3 * short) * pairs[:, ::-1] * jnp.array([[-1, 1]])
        return mixer @ (short * pairs).ravel(), mixer @ turning.ravel()

    start, settling = np.zeros((paths, 2 * count)), int(5 / dt)
    x = jt.systems.euler_maruyama(
        lambda x, t: sum(parts(x)), diffusion, start, dt, settling + steps, substeps=5, seed=seed
    )[:, settling:]
    u = np.asarray(jax.jit(jax.vmap(jax.vmap(parts)))(x)[1])
    made = ((u[:, 1:] + u[:, :-1]) * np.diff(x, axis=1)).sum(axis=2) / 2 / diffusion
    return x, made.cumsum(axis=1), float((u**2).sum(axis=2).mean() / diffusion)


def lorenz96(rng, dim):
    forcing = rng.uniform(2, 5)
    return Flow(
        lambda x: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing,
        rng.uniform(0.5, 2, dim),
    )


def springs(rng, dim, twist=1.0):
    """A chain of quartic springs. A twist of their force keeps Boltzmann's density."""
    stiff, turn = rng.uniform(0.5, 1.5, dim), rng.standard_normal((dim, dim))
    turn = np.eye(dim) + twist * rng.uniform(0.3, 0.7) * (turn - turn.T) / (2 * dim) ** 0.5

    def energy(x):
        return (x**2 / 2 + stiff * (x - jnp.roll(x, 1)) ** 4 / 4).sum()

    return Flow(lambda x: -turn @ jax.grad(energy)(x), np.ones(dim), 0.005, energy)


def springs_at_rest(rng, dim):
    return springs(rng, dim, 0.0).mixed(rng)


def genes(rng, dim):
    """Each is switched on by one other, and off by the one before it."""
    activators, strength = rng.permutation(dim), rng.uniform(5, 8, dim)

    def drift(x):
        on, off = jax.nn.sigmoid(3 * (x[activators] - 1)), jax.nn.sigmoid(3 * (1 - jnp.roll(x, 1)))
        return strength * on * off + 0.3 - x

    return Flow(drift, rng.uniform(0.3, 0.6, dim))


def rotors(rng, dim):
    """Angles on a ring of neighbours, each driven, and coupled unlike to both sides."""
    drive, (ahead, behind) = rng.normal(0, 0.5, dim), rng.uniform(-1, 2, (2, dim))

    def drift(x):
        return drive + ahead * jnp.sin(jnp.roll(x, -1) - x) + behind * jnp.sin(jnp.roll(x, 1) - x)

    return Flow(drift, np.full(dim, 0.5), period=2 * np.pi)


def layers(rng, dim):
    """A random network of two layers, which is simple in no coordinate and no direction."""
    first, second, last = (rng.standard_normal((dim, dim)) / dim**0.5 for _ in range(3))
    return Flow(
        lambda x: 1.5 * last @ jnp.tanh(1.5 * second @ jnp.tanh(1.5 * first @ x)) - x,
        np.full(dim, 0.4),
    )


FAMILIES = units, mixed_units, cycles, lorenz96, springs, springs_at_rest, genes, rotors, layers


def drawn(family, seed):
    """The flow, and the shape of its record: one long path, or many."""
    rng = np.random.default_rng([seed, zlib.crc32(family.__name__.encode())])
    flow, paths = family(rng, int(rng.integers(10, 21))), int(rng.choice([1, 20, 200]))
    return flow, paths, int(rng.uniform(5e5, 1e6)) // paths


def main():
    seeds = [int(word) for word in sys.argv[1:] if word.isdigit()] or [0]
    named = [family for family in FAMILIES if family.__name__ in sys.argv]
    names = "Family", "Seed", "Coordinates", "Method", "Rate", "Truth", "Off", "Bars", "1 − R²"
    heading(*names, "Warnings", "Seconds")
    for seed in seeds:
        for family in named or FAMILIES:
            flow, paths, steps = drawn(family, seed)
            x = flow.sample(paths, steps, seed)[0]
            fresh, heat = flow.sample(2000, 2000, seed + 10**6)
            truth = flow.entropies(fresh[:, ::2000], heat[:, ::2000])[:, 1].mean() / 2000 / flow.dt
            with measured() as cost:
                fit = jt.overdamped.fit(x, flow.dt, period=flow.period)
            frames = 61 if flow.surprisal else 2001
            fresh, heat, gap = fresh[:500, :frames], heat[:500, :frames], fit.rate.value - truth
            driven = family is not springs_at_rest
            scores = f"{gap / truth:+.1%}" * driven, f"{gap / np.hypot(*fit.rate[1:]):+.1f}"
            unexplained = missed(fit.path_entropy(fresh), flow.entropies(fresh, heat))
            about = family.__name__, seed, x.shape[2], fit.method, fit.rate, f"{truth:.4g}"
            row(*about, *scores, unexplained if driven else "", ", ".join(fit._codes), cost.seconds)


if __name__ == "__main__":
    main()
