"""Heat, work, the formula and the rest of the ledger, from default fits, against their oracles.

Arguments: the tables to print (paths, parts, control, maps, bands, terms, twins, conditions), and a
first seed.
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxthermo as jt
from benchmarks import oracles, protocols
from benchmarks.repeats import drawn
from benchmarks.tools import heading, row
from jaxthermo import systems

# The ledger was developed on seeds below this.
FIRST = next((int(word) for word in sys.argv[1:] if word.isdigit()), 3000)


def seeds(count):
    return range(FIRST, FIRST + count)


def well(seed, frames=200_000):
    start = np.ones((1, 1))
    return systems.euler_maruyama(
        lambda x, t: 4 * x - 4 * x**3, 1.0, start, 0.01, frames, substeps=10, seed=seed
    )


def cycle(seed, frames=200_000):
    def drift(x, t):
        return (1 - x @ x) * x + 2 * jnp.array([-x[1], x[0]])

    return systems.euler_maruyama(drift, 0.1, [[1, 0]], 0.02, frames, substeps=10, seed=seed)


def steered(kind, seed, frames=200_000, dt=0.02):
    """A bead, the centre of its trap, and the true rate of heat."""
    if kind in ("random", "cooling"):
        gain, kicks = (0, 2.0) if kind == "random" else (2.5, 0.3)
        both = systems.LinearSystem([[-1, 1], [gain, -1 if kind == "random" else -3]], [1, kicks])
        z, c = both.sample(1, frames, dt, seed=seed)[0], both.moments()[1]
        return z[:, 0], z[:, 1], c[0, 0] - 2 * c[0, 1] + c[1, 1] - 1
    # Every so many frames the trap is put near where the bead was just seen.
    rng, every = np.random.default_rng(seed), int(kind.split()[-1])
    x, centre, kept = np.zeros(frames + 1), np.zeros(frames + 1), np.exp(-dt)
    for n, (kick, error) in enumerate(rng.standard_normal((frames, 2))):
        centre[n] = centre[n - 1] if n % every else 0.6 * x[n] + 0.3 * error
        x[n + 1] = centre[n] + kept * (x[n] - centre[n]) + (1 - kept**2) ** 0.5 * kick
    heat = ((x - centre)[:-1] ** 2 - (x[1:] - centre[:-1]) ** 2) / 2
    return x[:-1], centre[:-1], heat.mean() / dt


def paths():
    heading("Family, 10⁴ paths", "Heat: median 1 − R²", "Worst", "Work: median 1 − R²", "Worst")
    for name in ("quench", "ramp", "dragged", "inertial_quench", "pulling", "swept"):
        found = []
        for seed in seeds(4):
            experiment = drawn(getattr(protocols, name), seed)[1]
            fit = experiment.fit(*experiment.sample(10_000, 2 * seed)[0])
            data, *truths = experiment.ledger(2000, 2 * seed + 1)
            totals = fit.path_heat(*data), fit.path_dissipated_work(*data)
            pairs = zip(totals, truths, strict=True)
            found.append([np.mean((own[:, -1] - truth) ** 2) / truth.var() for own, truth in pairs])
        cells = [f"{f(column):.2g}" for column in np.transpose(found) for f in (np.median, np.max)]
        row(f"`{name}`", *cells)


def rotating(rng):
    """Two or three coordinates relax under a force that turns."""
    dim = int(rng.integers(2, 4))
    turn = np.triu(rng.uniform(0.5, 1.5, (dim, dim)) * rng.choice([-1, 1], (dim, dim)), 1)
    coupling = turn - turn.T - np.diag(rng.uniform(0.7, 2, dim))
    start = {"mean": rng.normal(size=dim), "covariance": np.diag(rng.uniform(0.2, 4, dim))}
    return oracles.driven(
        lambda s: coupling, lambda s: np.zeros(dim), rng.uniform(0.5, 2, dim), 80, 0.015, **start
    )


def parts():
    heading("Family, 3·10⁴ paths", "Excess", "Truth", "Housekeeping", "Truth")
    for family, count in ((rotating, 6), (protocols.shaken, 1), (protocols.stirred, 1)):
        for seed in seeds(count):
            experiment = drawn(family, seed)[1]
            fit, kept = experiment.fit(*experiment.sample(30_000, seed)[0]), experiment.housekeeping
            truths = (f"{abs(round(part, 3)):g}" for part in (experiment.entropy - kept, kept))
            row(f"`{family.__name__}`", fit.excess, next(truths), fit.housekeeping, next(truths))


def control():
    heading(
        "The trap", "Truth", "Rate, mean of four records", "Worst error", "Worst (bars)", "Warned"
    )
    for kind, name in (
        ("random", "Moves at random"),
        ("cooling", "Follows the bead smoothly"),
        ("every 1", "Follows the bead, at each frame"),
        ("every 10", "Follows the bead, at every tenth"),
    ):
        found = []
        for seed in seeds(4):
            x, centre, truth = steered(kind, seed, 10**6)
            fit = jt.overdamped.fit(x, 0.02, control=centre)
            found.append((truth, fit.rate.value, np.hypot(*fit.rate[1:]), bool(fit.warnings)))
        truth, value, bar, warned = np.transpose(found)
        misses = f"{abs(value / truth - 1).max():.1%}", f"{abs((value - truth) / bar).max():.1f}"
        row(name, f"{truth.mean():.3f}", f"{value.mean():.3f}", *misses, f"{warned.mean():.0%}")


def maps():
    sizes, beads = (10**4, 10**5, 10**6), systems.beads()
    heading("Relative error, rms of four records", *(f"{frames:,} frames" for frames in sizes))
    x, line, found = beads.sample(1, 4000, 1.0)[0], np.linspace(-1.4, 1.4, 50), []
    rates, energy = (beads.velocity(x) ** 2 / [1, 10]).sum(axis=1), line**4 - 2 * line**2
    for frames in sizes:
        for seed in seeds(4):
            fit = jt.overdamped.fit(beads.sample(1, frames, 0.02, seed=seed), 0.02)
            local = fit.local_rate(x).value
            own = jt.overdamped.fit(well(seed, frames), 0.01).potential(line).value
            misses = np.std(local - rates) / rates.std(), local.mean() / fit.rate.value - 1
            found.append((*misses, np.std(own - energy) / energy.std()))
    errors = np.sqrt((np.reshape(found, (3, 4, 3)) ** 2).mean(axis=1)).T
    names = "Local rate of two beads", "Its mean, against `rate`", "Potential of a double well"
    for name, own in zip(names, errors, strict=True):
        row(name, *(f"{error:.1%}" for error in own))


def bands():
    heading("Two bars cover the truth in 60 records", "D", "The drift")
    beads, trap, line = systems.beads(), systems.rotating_trap(), np.linspace(-1.3, 1.3, 9)[:, None]
    relaxing, (x, v) = (
        systems.beads(covariance=0.5),
        np.random.default_rng(0).normal(size=(2, 9, 2)),
    )

    def filmed(seed):
        return systems.record(beads.sample(1, 200_000, 0.01, seed=seed), exposure=10, noise=0.3)

    def sampled(system, *size):
        return lambda seed: system.sample(*size, seed=seed)

    of_beads = np.diag([1, 10]), beads.drift(x)
    of_trap = trap.diffusion(x[0], v[0]), trap.acceleration(x, v)
    for name, make, dt, place, (diffusion, drift) in (
        ("Two beads", sampled(beads, 1, 30_000, 0.02), 0.02, [x], of_beads),
        ("The same, relaxing", sampled(relaxing, 500, 60, 0.02), 0.02, [x, 0.5], of_beads),
        ("The same, through a camera", filmed, 0.1, [x], of_beads),
        ("Double well", lambda s: well(s, 50_000), 0.01, [line], (1, 4 * line - 4 * line**3)),
        ("Rotating trap", lambda s: trap.sample(1, 30_000, 0.05, seed=s)[0], 0.05, [x, v], of_trap),
    ):
        door = jt.underdamped if place[-1] is v else jt.overdamped
        found = []
        for fit in (door.fit(make(seed), dt) for seed in seeds(60)):
            pairs = (fit.diffusion_estimate, diffusion), (fit.drift_estimate(*place), drift)
            found.append(
                [np.mean(abs(e.value - truth) < 2 * np.hypot(*e[1:])) for e, truth in pairs]
            )
        row(name, *(f"{share:.0%}" for share in np.mean(found, axis=0)))


def terms():
    heading("System", "Records with exactly the true terms", "The first one's formula")
    chain = systems.beads(5)
    neighbours = [{f"x{j}" for j in (i - 1, i, i + 1) if 0 < j < 6} for i in range(1, 6)]
    turning = [{"x", "y", "x³", "x y²"}, {"x", "y", "x² y", "y³"}]
    for name, make, dt, truth in (
        ("Five beads", lambda seed: chain.sample(1, 200_000, 0.02, seed=seed), 0.02, neighbours),
        ("Double well", well, 0.01, [{"x", "x³"}]),
        ("Limit cycle", cycle, 0.02, turning),
    ):
        found = [jt.overdamped.fit(make(seed), dt).formula() for seed in seeds(8)]
        exact = sum([{*own} for own in one.terms.values()] == truth for one in found)
        row(name, f"{exact} of {len(found)}", f"`{str(found[0]).splitlines()[0]}`")
    heading("Beads, 10⁶ steps", "Truth", "Rates of four records", "Worst error")
    for count in (32, 128):
        system = systems.beads(count, 0.2, 10)
        rates = [
            jt.overdamped.fit(system.sample(1, 10**6, 0.01, seed=s), 0.01).rate for s in seeds(4)
        ]
        worst = max(abs(rate.value / system.rate() - 1) for rate in rates)
        row(count, f"{system.rate():.3f}", "; ".join(map(str, rates)), f"{worst:.0%}")


def twins():
    heading("System", "Rate", "Rate of its twin", "Off by")
    for name, system, door, (count, steps, dt) in (
        ("Five beads, relaxing", systems.paper_beads(), jt.overdamped, (3000, 60, 0.01)),
        ("Two lumps", systems.two_lumps(), jt.overdamped, (3000, 60, 0.01)),
        ("Bit erasure", systems.bit_erasure(), jt.overdamped, (3000, 100, 0.01)),
        ("Limit cycle", None, jt.overdamped, (1, 200_000, 0.02)),
        ("Ring", systems.driven_ring(), jt.overdamped, (4, 50_000, 0.02)),
        ("Rotating trap", systems.rotating_trap(), jt.underdamped, (4, 50_000, 0.1)),
        ("Ratchet", systems.flashing_ratchet(), jt.jump, (4, 100_000, 0.01)),
    ):
        data = system.sample(count, steps, dt, seed=FIRST) if system else cycle(FIRST)
        settings = {"period": 2 * np.pi} if name == "Ring" else {}
        fit = door.fit(data[0] if door is jt.underdamped else data, dt, **settings)
        twin = door.fit(fit.simulate(4 * count, steps), dt, **settings)
        row(name, fit.rate, twin.rate, f"{twin.rate.value / fit.rate.value - 1:+.1%}")


def conditions():
    heading("Two like conditions, 200 trials", "Apart by two standard errors")
    beads, ratchet = systems.beads(), systems.flashing_ratchet()
    for name, system, dynamics in (
        ("Two beads", beads, "overdamped"),
        ("Ratchet", ratchet, "jump"),
    ):
        found = []
        for seed in seeds(200):
            data = {
                k: system.sample(1, 30_000, 0.02, seed=2 * seed + i) for i, k in enumerate("ab")
            }
            found.append(jt.compare(data, 0.02, dynamics=dynamics).difference("a", "b"))
        row(name, f"{np.mean([abs(value) > 2 * stderr for value, stderr, _ in found]):.1%}")


if __name__ == "__main__":
    for table in (paths, parts, control, maps, bands, terms, twins, conditions):
        if table.__name__ in sys.argv or not any(map(str.isalpha, sys.argv[1:])):
            table()
