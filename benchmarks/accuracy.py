"""Default fits against the oracle, with path entropies scored on fresh paths."""

import sys

import numpy as np

import jaxthermo as jt
from benchmarks.tools import heading, missed, row
from jaxthermo import systems

SEED = 2 * int(sys.argv[1]) if len(sys.argv) > 1 else 0


def overdamped(name, system, paths, steps=60, every=1, seen=lambda x: x, **settings):
    fresh = system.sample(10_000, steps, 0.01, seed=SEED + 1)
    x = system.sample(paths, steps, 0.01, seed=SEED)
    fit = jt.overdamped.fit(seen(x[:, ::every]), 0.01 * every, **settings)
    score = missed(fit.path_entropy(seen(fresh[:, ::every])), system.path_entropy(fresh, 0.01))
    row(name, f"{paths:,}", score, fit.entropy, system.entropy(0.01 * steps))


def transients():
    heading("System", "Paths", "1 − R²", "Mean entropy", "Truth")
    beads, known = systems.paper_beads(), np.linspace(1, 2, 5)
    overdamped("Five beads from Σ₁", beads, 10**4)
    overdamped("The same, every 10th frame, D given", beads, 10**5, every=10, diffusion=known)
    overdamped("The same, every 20th frame, D given", beads, 10**5, every=20, diffusion=known)
    overdamped("Five beads from Σ₂", systems.paper_beads("sigma2"), 10**4)
    overdamped("Five beads, steady", systems.paper_beads("steady"), 10**5)
    overdamped("Two lumps", systems.two_lumps(), 20_000)
    overdamped("Bit erasure", systems.bit_erasure(), 20_000, steps=100)
    relaxing = systems.LinearSystem([[-2, 1], [1, -2]], [1, 4], mean=[1, -1], covariance=[3, 0.5])
    local = {"seen": lambda x: np.sinh(x / 2), "diffusion": jt.models.Radial()}
    overdamped("Two beads seen through sinh, D(x) learned", relaxing, 20_000, **local)
    system = systems.underdamped_beads(covariance=[2, 1, 0.3, 3])
    both, fresh = (
        system.sample(n, 100, 0.01, seed=SEED + i) for i, n in enumerate((20_000, 10_000))
    )
    for name, count in (("with velocities", 2), ("positions only", 1)):
        fit = jt.underdamped.fit(both[0], 0.01, *both[1:count])
        score = missed(fit.path_entropy(*fresh[:count]), system.path_entropy(*fresh, 0.01))
        row(f"Two underdamped beads, {name}", "20,000", score, fit.entropy, system.entropy(1.0))
    system = systems.flashing_ratchet(1.5, start=[0.05, 0.05, 0.6, 0.1, 0.1, 0.1])
    fit = jt.jump.fit(system.sample(20_000, 200, 0.005, seed=SEED), 0.005)
    exact = system.path_entropy(system.sample_events(10_000, 1.0, seed=SEED + 1), [1.0])
    score = missed(fit.path_entropy(system.sample(10_000, 200, 0.005, seed=SEED + 1)), exact)
    row("Relaxing ratchet, sampled", "20,000", score, fit.entropy, system.entropy(1.0))


def steady_states():
    heading("One long path", "Rate", "Truth", "Off by")

    def report(name, fit, truth):
        row(
            name,
            fit.rate,
            f"{truth:.4g}",
            f"{fit.rate.value / truth - 1:+.1%}" if truth > 1e-9 else "",
        )

    def beads(name, steps, dt, hot=10.0, **flaws):
        system, parts = systems.beads(hot=hot), flaws.get("exposure", 1)
        x = systems.record(
            system.sample(1, steps * parts, dt / parts, seed=SEED), seed=SEED + 1, **flaws
        )
        report(name, jt.overdamped.fit(x, dt), round(system.rate(), 9))

    beads("Two beads, 3·10⁵ steps of 0.1", 300_000, 0.1)
    beads("10⁶ steps of 0.01, noise of sd 0.2", 10**6, 0.01, noise=0.2)
    beads("10⁶ steps of 0.02, full-frame blur", 10**6, 0.02, exposure=10)
    beads("10⁶ steps of 0.01, 30% missing", 10**6, 0.01, missing=0.3)
    beads("Equilibrium, noise", 10**6, 0.01, 1.0, noise=0.2)
    beads("Equilibrium, blur", 10**6, 0.02, 1.0, exposure=10)
    beads("Equilibrium, pixels of 0.3", 10**6, 0.01, 1.0, pixel=0.3)
    for dt in (0.1, 0.2, 0.4):
        x, _ = systems.rotating_trap().sample(1, 400_000, dt, seed=SEED)
        report(f"Rotating trap, 4·10⁵ positions, Γ dt = {dt}", jt.underdamped.fit(x, dt), 2 / 3)
    ratchet = systems.flashing_ratchet(3.0)
    report(
        "Ratchet, 10⁶ jumps", jt.jump.fit(ratchet.sample_events(1, 4e5, seed=SEED)), ratchet.rate()
    )


if __name__ == "__main__":
    steady_states()
    transients()
