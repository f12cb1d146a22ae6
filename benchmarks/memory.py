"""Random systems of which only a part is recorded, against their exact answers.

python -m benchmarks.memory [FAMILY ...] [--seeds FIRST COUNT]

Each family maps a random generator to figures by name, each an estimate and its truth.
"""

import argparse
import time
import zlib

import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import jaxthermo as jt
from benchmarks import flawed
from benchmarks.heun import langevin
from benchmarks.protocols import between
from benchmarks.tools import heading, row
from jaxthermo import systems

FRAMES, FINE = 200_000, 8


def recorded(system, dt, rng, camera=None, frames=FRAMES):
    """Half through a camera. A quarter are short tracks, and as many have gaps."""
    camera = rng.random() < 0.5 if camera is None else camera
    paths, fine = frames // 200 if rng.random() < 0.25 else 1, FINE if camera else 1
    x = system.sample(paths, frames // paths * fine - 1, dt / fine, seed=int(rng.integers(2**31)))
    x = x.reshape(paths, -1, fine, x.shape[2])[:, :, : rng.integers(4, 9)].mean(axis=2, dtype=float)
    x += (
        camera
        * rng.uniform(0.2, 0.8)
        * np.diff(x, axis=1).std(axis=(0, 1))
        * rng.normal(size=x.shape)
    )
    x[rng.random(x.shape[:2]) < 0.05 * (rng.random() < 0.25)] = np.nan
    return x


def missed(fit, system, dt, steps=200):
    """1 − R² of fresh paths' entropies, against the exact log ratio."""
    x = system.sample(1000, steps, dt, seed=1)
    both = fit.path_entropy(x)[:, -1], system.path_entropy(x, dt)[:, -1]
    return systems.unexplained_variance(*both)


def bath(rng):
    diffusivity, persistence, rate = between(rng, 0.1, 10), between(rng, 0.2, 5), 1.0
    stiffness, variance = rate / diffusivity, between(rng, 2, 20) / diffusivity
    system = systems.active_bath(variance, persistence, stiffness, diffusivity, rng.integers(1, 3))
    dt = between(rng, 0.03, 0.15) * min(persistence, 1)
    fit = jt.overdamped.fit(recorded(system, dt, rng), dt)
    return fit, {
        "heat": (fit.dissipation(stiffness), system.dissipation(stiffness)),
        "bound": (fit.dissipation(), system.dissipation()),
    }


def elastic(rng):
    stiffness, elasticity, relaxation = (
        between(rng, 0.3, 3),
        between(rng, 0.5, 8),
        between(rng, 0.3, 5),
    )
    system = systems.viscoelastic_bead(elasticity, relaxation, stiffness)
    dt = between(rng, 0.03, 0.2) / np.abs(np.linalg.eigvals(system.whole.coupling)).max()
    fit = jt.overdamped.fit(recorded(system, dt, rng), dt)
    kernel = fit.memory.kernel([0.0]) if fit.memory else np.zeros(3)
    return fit, {
        "heat": (fit.dissipation(stiffness), 0.0),
        "kernel": (np.ravel(kernel), elasticity),
    }


def chain(rng):
    """Two or three of up to five beads, of which two are neighbours or next to it."""
    count, dt = rng.integers(3, 6), between(rng, 0.02, 0.05)
    temperatures, first = np.geomspace(0.5, between(rng, 10, 40), count), rng.integers(count - 2)
    whole = systems.LinearSystem(systems.beads(count).coupling, rng.permutation(temperatures))
    seen = [first, first + rng.integers(1, 3)] if count < 5 else [first, first + 1, first + 2]
    system = systems.PartlySeen(whole, seen)
    fit = jt.overdamped.fit(system.sample(1, 2 * FRAMES, dt, seed=int(rng.integers(2**31))), dt)
    return fit, {
        "rate": (fit.rate, system.rate()),
        "bound": (fit.dissipation(), system.dissipation()),
        "1 − R²": missed(fit, system, dt),
    }


def inertial(rng):
    """A trapped mass under an active force that turns."""
    decay, turn, friction = between(rng, 0.2, 1), between(rng, 0.5, 2), between(rng, 0.5, 2)
    unit, zero, force = np.eye(2), np.zeros((2, 2)), np.array([[-decay, turn], [-turn, -decay]])
    coupling = np.block([[zero, unit, zero], [-unit, -friction * unit, unit], [zero, zero, force]])
    noises = np.repeat([0, friction, decay * between(rng, 1, 5)], 2)
    system, dt = (
        systems.PartlySeen(systems.LinearSystem(coupling, noises), [0, 1]),
        between(rng, 0.04, 0.1),
    )
    fit = jt.underdamped.fit(recorded(system, dt, rng), dt)
    return fit, {"irreversibility": (fit.irreversibility, system.rate())}


def _two_wells(z, t, persistence):
    return jnp.array([z[0] - z[0] ** 3 + z[1], -z[1] / persistence])


def _against_its_twin(x, dt, whole):
    """Kolmogorov's distance between the densities, and the spectrum's worst octave."""
    fit = jt.overdamped.fit(x, dt)
    twin = fit.simulate(*x.shape[:2])
    spectra = [signal.welch(own[..., 0], nperseg=1024)[1].mean(axis=0) for own in (x, twin)]
    data, model = np.add.reduceat(spectra, 2 ** np.arange(1, 9), axis=1)
    bound = fit.dissipation()
    return fit, {
        "density": stats.ks_2samp(x[:, ::20].ravel(), twin[:, ::20].ravel()).statistic,
        "spectrum": np.abs(model / data - 1).max(),
        "bound over the whole": bound.value / whole,
    }


def wells(rng):
    persistence, variance, diffusivity = (
        between(rng, 0.3, 2),
        between(rng, 0.3, 1),
        between(rng, 0.1, 0.3),
    )
    sample = langevin(_two_wells, (persistence,), np.diag([diffusivity, variance / persistence]))
    z = sample(10, FRAMES // 10, 0.03, int(rng.integers(2**31)))
    x, force = z[..., 0], z[..., 1]
    return _against_its_twin(z[..., :1], 0.03, np.mean(force * (x - x**3 + force)) / diffusivity)


def cycle(rng):
    system = flawed.cycle(rng)
    x = system.sample(10, FRAMES // 10, 0.1, int(rng.integers(2**31)))
    return _against_its_twin(x[..., :1], 0.1, system.rate)


def lumped_ring(rng):
    """Of four to six states, of which two that are no neighbours look alike."""
    count = rng.integers(4, 7)
    on, back = (np.exp(rng.normal(mean, 0.5, count)) for mean in (2, 0))
    rates = np.roll(np.diag(on), 1, axis=1) + np.roll(np.diag(back), 1, axis=0)
    labels = [*range(count - 1), rng.integers(1, count - 2)]
    return systems.Lumped(systems.JumpSystem(rates), labels), 0.1 / rates.sum(axis=1).max()


def ring(rng, noise=0.0):
    system, dt = lumped_ring(rng)
    x = system.sample(1, 500_000, dt, seed=int(rng.integers(2**31)))
    fit = jt.jump.fit(x + noise * rng.standard_normal(x.shape) if noise else x, dt)
    # The frames' rate errs in proportion to dt.
    figures = {"rate": (fit.rate, 2 * system.rate(dt / 4) - system.rate(dt / 2))}
    return fit, figures if noise else figures | {"1 − R²": missed(fit, system, dt)}


def trace(rng):
    return ring(rng, rng.uniform(0.15, 0.3))


FAMILIES = bath, elastic, chain, inertial, wells, cycle, ring, trace


def outcomes(family, seeds):
    for seed in seeds:
        began = time.perf_counter()
        fit, figures = family(np.random.default_rng([seed, zlib.crc32(family.__name__.encode())]))
        shown = (
            f"{name} {own:.3g}"
            if np.isscalar(own)
            else f"{name} {jt.Estimate(*own[0])} for {own[1]:.3g}"
            for name, own in figures.items()
        )
        seconds, found = time.perf_counter() - began, fit.memory and fit.memory.hidden
        print(
            f"{family.__name__} {seed}, {seconds:.0f} s, hidden {found}:",
            *shown,
            *fit._codes,
            sep="; ",
            flush=True,
        )
        yield figures


def tabulate(found):
    heading("Family", "Figure", "Median", "Worst", "Within two bars")
    for family, own in found.items():
        for name in own[0]:
            if np.isscalar(own[0][name]):
                values = [figures[name] for figures in own]
                row(family, name, f"{np.median(values):.3g}", f"{max(values):.3g}", "")
                continue
            (values, *errors), truths = (
                np.transpose([f[name][0] for f in own]),
                np.array([f[name][1] for f in own]),
            )
            shares = abs(values - truths) / np.where(truths > 1e-9, truths, 1)
            covered = np.sum(abs(values - truths) <= 2 * np.hypot(*errors))
            row(
                family,
                f"error of the {name}",
                f"{np.median(shares):.1%}",
                f"{shares.max():.1%}",
                f"{covered} of {len(own)}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--seeds", nargs=2, type=int, default=(1000, 10))
    asked, found = parser.parse_args(), {}
    for family in FAMILIES:
        if family.__name__ in asked.families or not asked.families:
            found[family.__name__] = [*outcomes(family, range(asked.seeds[0], sum(asked.seeds)))]
    tabulate(found)
