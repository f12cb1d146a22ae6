"""How often two standard errors cover the truth, in 200 default fits of each case."""

import numpy as np

import jaxthermo as jt
from benchmarks.tools import heading, row
from jaxthermo import systems

REPEATS = 200


def cover(name, system, fit):
    rates, truth = np.array([fit(system, seed).rate for seed in range(REPEATS)]), abs(system.rate())
    covered = np.mean(np.abs(rates[:, 0] - truth) <= 2 * rates[:, 1])
    mean = f"{rates[:, 0].mean():.4f} ± {rates[:, 0].std() / np.sqrt(REPEATS):.4f}"
    row(name, f"{truth:.4f}", mean, f"{covered:.1%}")


def long_path(system, seed):
    return jt.overdamped.fit(system.sample(1, 30_000, 0.03, seed=seed), 0.03)


def ensemble(system, seed):
    return jt.overdamped.fit(system.sample(2000, 15, 0.03, seed=seed), 0.03)


def positions(system, seed):
    return jt.underdamped.fit(system.sample(1, 30_000, 0.1, seed=seed)[0], 0.1)


def events(system, seed):
    return jt.jump.fit(system.sample_events(1, 5000, seed=seed))


def samples(system, seed):
    return jt.jump.fit(system.sample(1, 100_000, 0.02, seed=seed), 0.02)


if __name__ == "__main__":
    heading("Case", "Truth", "Mean estimate", "Covered")
    for state, strength in (("equilibrium", 0), ("driven", 1)):
        beads, ratchet = (
            systems.beads(2, 1, 1 + 9 * strength),
            systems.flashing_ratchet(1.5 * strength),
        )
        cover(f"Two beads, one path, {state}", beads, long_path)
        cover(f"Two beads, 2,000 paths, {state}", beads, ensemble)
        cover(f"Trap, positions only, {state}", systems.rotating_trap(0.5 * strength), positions)
        cover(f"Ratchet, events, {state}", ratchet, events)
        cover(f"Ratchet, sampled, {state}", ratchet, samples)
