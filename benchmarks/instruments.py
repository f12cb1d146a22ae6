"""Default fits of steady experiments through instruments of which nothing is told.

Arguments: the tables to print (random, cases, equilibrium, hidden, cost), and a first seed.
"""

import sys
import time
import zlib

import numpy as np

import jaxthermo as jt
from benchmarks import steady
from benchmarks.steady import Camera
from benchmarks.tools import heading, row
from jaxthermo import systems

# The estimator was developed on seeds below this.
FIRST = next((int(word) for word in sys.argv[1:] if word.isdigit()), 1000)
GYRATOR, BLURRED = [[-1, -0.7], [0.7, -1]], Camera(exposure=1, noise=0.3)
CYCLE = np.array([[0, 3, 1], [1, 0, 3], [3, 1, 0]])
FLAWS = {"exposure": 1, "noise": 0.5, "response": 1, "hum": 1, "drift": 1, "missing": 0.1}

CASES = {
    **{
        f"Gyrator, blur and noise, dt = {dt}": (steady.linear_system, GYRATOR, 1, dt, BLURRED)
        for dt in (0.2, 0.5, 1)
    },
    "Gyrator, a detector that lags by a frame": (
        steady.linear_system, GYRATOR, 1, 0.05, Camera(response=1),
    ),
    "Gyrator, uneven times and noise": (
        steady.linear_system, GYRATOR, 1, 0.3, Camera(noise=0.3, uneven=0.6), 50_000,
    ),
    "Rotating trap, noise": (
        steady.inertial_system, systems.rotating_trap(), 0.1, Camera(noise=0.75),
    ),
    "Oscillator of quality 20": (
        steady.inertial_system, systems.rotating_trap(0.023, friction=0.05), 0.5, Camera(),
    ),
    "Washboard, blur and noise": (steady.washboard_system, 4, 2.5, 1, 0.2, BLURRED),
    "Limit cycle, blur and noise": (steady.cycle_system, 1, 2, 0.1, 0.1, BLURRED),
    "Ring whose radius relaxes in a third of a frame": (
        steady.cycle_system, 15, 1, 0.1, 0.1, Camera(),
    ),
    "Three states, 0.5% misread": (steady.jump_system, CYCLE, 0.02, "frames", 0.005),
    "Three states, 3% misread": (steady.jump_system, CYCLE, 0.02, "frames", 0.03),
    "Their dwells, in whole frames of 0.08": (steady.jump_system, CYCLE, 0.08, "dwells"),
    "Their dwells, less those under a tenth of the mean": (
        steady.jump_system, CYCLE, 0.025, "dead",
    ),
}  # fmt: skip


def drawn(family, seed):
    return family(np.random.default_rng([seed, zlib.crc32(family.__name__.encode())]))


def trial(experiment, seed):
    """The rate, its bar, and the seconds that the fit took."""
    data, began = experiment.record(seed), time.perf_counter()
    value, *errors = experiment.fit(data).rate
    return value, np.hypot(*errors), time.perf_counter() - began


def summary(name, found):
    truth, value, bar, _ = np.transpose(found)
    relative, bars = np.abs(value / truth - 1), np.abs(value - truth) / bar
    errors = f"{np.median(relative):.1%}", f"{relative.max():.0%}", f"{np.mean(relative < 0.1):.0%}"
    row(name, len(found), *errors, f"{np.mean(bars < 2):.0%}", f"{bars.max():.1f}")


def random():
    columns = "Median error", "Worst error", "Within 10%", "Within two bars", "Worst (bars)"
    heading("Family", "Fits", *columns)
    every = []
    for family in steady.FAMILIES:
        experiments = {seed: drawn(family, seed) for seed in range(FIRST, FIRST + 12)}
        found = [(own.rate, *trial(own, seed)) for seed, own in experiments.items()]
        summary(f"`{family.__name__}`", found)
        every += found
    summary("**All**", every)


def cases():
    heading("Case", "Truth", "Rate, mean of three records", "Error")
    for name, (kind, *numbers) in CASES.items():
        experiment = kind(*numbers)
        value, bar, _ = np.mean([trial(experiment, FIRST + n) for n in range(3)], axis=0)
        found = f"{value:#.3g} ± {bar / 3**0.5:.2g}", f"{value / experiment.rate - 1:+.1%}"
        row(name, experiment.rate, *found)


def equilibrium():
    heading("Flaw", "Fits", "Within two bars of zero", "Worst (bars)", "Median bar")
    for name, flaws in [*((name, {name: size}) for name, size in FLAWS.items()), ("all", FLAWS)]:
        experiment = steady.linear_system([[-1, 0.4], [0.4, -0.6]], 1, 0.2, Camera(**flaws), 30_000)
        value, bar, _ = np.transpose([trial(experiment, FIRST + n) for n in range(16)])
        bars = np.abs(value) / bar
        row(
            name,
            len(bars),
            f"{np.mean(bars < 2):.0%}",
            f"{bars.max():.1f}",
            f"{np.median(bar):.1g}",
        )


def hidden():
    """Of three beads, the middle one is not seen."""
    coupling, heat, dt = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3), [0.5, 1, 12], 0.1
    x = systems.LinearSystem(coupling, heat).sample(1, 1_000_000, dt, seed=FIRST)[..., ::2]
    paces = 2 * np.pi * (np.linspace(-0.5, 0.5, 2001)[:, None] + np.arange(-200, 201)) / dt
    gain = np.linalg.inv(1j * paces[..., None, None] * np.eye(3) - coupling)[..., ::2, :]
    spectrum = (gain * heat @ gain.conj().mT).sum(axis=1)
    turned = np.linalg.solve(spectrum.real, spectrum.imag)
    exact = np.mean(np.trace(np.linalg.inv(np.eye(2) + turned @ turned), 0, 1, 2) - 2) / dt
    fit = jt.overdamped.fit(x, dt)
    heading("Exact, of the two beads", "`spectral_rate`", "`rate`", "Warnings")
    row(exact, fit.spectral_rate, fit.rate, ", ".join(jt.report.summary(fit)["warning_codes"]))


def cost():
    sizes = 100_000, 1_000_000
    heading("Two coordinates, blur and noise", *(f"{frames:,} frames (s)" for frames in sizes))
    for name in ("Gyrator, blur and noise, dt = 0.5", "Limit cycle, blur and noise"):
        kind, *numbers = CASES[name]
        row(name.split(",")[0], *(f"{trial(kind(*numbers, n), FIRST)[2]:.0f}" for n in sizes))


if __name__ == "__main__":
    for table in (random, cases, equilibrium, hidden, cost):
        if table.__name__ in sys.argv or not any(map(str.isalpha, sys.argv[1:])):
            table()
