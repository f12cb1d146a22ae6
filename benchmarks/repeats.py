"""Default fits of random experiments with 50 to 1,000 repeats, and how many repeats one needs.

Arguments: the tables to print (random, weak, curve, fixed, speed), and a first seed.
"""

import sys
import zlib

import numpy as np

import jaxthermo as jt
from benchmarks import protocols
from benchmarks.tools import fastest, heading, missed, row

# The estimator was developed on seeds below this.
FIRST = next((int(word) for word in sys.argv[1:] if word.isdigit()), 2000)
COLUMNS = "Fits", "Within two bars", "Worst (bars)", "Median error", "Worst error", "Median 1 − R²"


def drawn(family, seed):
    rng = np.random.default_rng([seed, zlib.crc32(family.__name__.encode())])
    return int(protocols.between(rng, 50, 1000)), family(rng)


def trial(experiment, paths, seed, fresh=None):
    """The miss in bars and relative to the truth, 1 − R², and whether it warned or found noise."""
    fit = experiment.fit(*experiment.sample(paths, 2 * seed)[0])
    data, truth = fresh or experiment.sample(1000, 2 * seed + 1)
    value, *errors = fit.entropy
    miss, spread = abs(value - experiment.entropy), max(truth.var(), 1e-12)
    unexplained = np.mean((fit.path_entropy(*data)[:, -1] - truth) ** 2) / spread
    relative = miss / max(experiment.entropy, 1e-12)
    flags = bool(fit.warnings), fit.measurement_error, fit.stationary
    return miss / np.hypot(*errors), relative, unexplained, *flags


def trials(family, count):
    found = []
    for seed in range(FIRST, FIRST + count):
        paths, experiment = drawn(family, seed)
        found.append(trial(experiment, paths, seed))
    return np.array(found)


def summary(name, found):
    bars, relative, unexplained, warned, noisy, _ = found.T
    errors = f"{np.median(relative):.0%}", f"{relative.max():.0%}", f"{np.median(unexplained):.2g}"
    covered = f"{np.mean(bars < 2):.0%}", f"{bars.max():.1f}"
    row(name, len(found), *covered, *errors, f"{warned.mean():.0%}", f"{noisy.mean():.0%}")


def random():
    heading("Family", *COLUMNS, "Warned", "Noise found")
    groups = {}
    for group, families in (("familiar", protocols.FAMILIAR), ("new", protocols.UNFAMILIAR)):
        found = [trials(family, 12) for family in families]
        for family, own in zip(families, found, strict=True):
            summary(f"`{family.__name__}`", own)
        groups[group] = np.concatenate(found)
        summary(f"**All {group} families**", groups[group])
    summary("**All**", np.concatenate(list(groups.values())))


def weak():
    heading("Family", *COLUMNS[:3], "Taken as steady", "Warned", "Noise found")
    for family in protocols.WEAK:
        bars, _, _, *flags = trials(family, 60).T
        warned, noisy, steady = (f"{flag.mean():.0%}" for flag in flags)
        covered = f"{np.mean(bars < 2):.0%}", f"{bars.max():.1f}"
        row(f"`{family.__name__}`", len(bars), *covered, steady, warned, noisy)


def curve():
    counts = 25, 100, 400, 1600
    heading("Experiment", "Entropy", *(f"{paths:,} repeats" for paths in counts))
    for name in ("quench", "dragged", "relaxing", "erasure", "swept"):
        experiment = drawn(getattr(protocols, name), FIRST)[1]
        fresh, cells = experiment.sample(2000, 1), []
        for paths in counts:
            found = np.array([trial(experiment, paths, FIRST + n, fresh) for n in range(12)])
            cells.append(f"{np.mean(found[:, 1] ** 2) ** 0.5:.0%}, {np.median(found[:, 2]):.2g}")
        row(f"`{name}`", f"{experiment.entropy:.2g}", *cells)


def fixed():
    heading("System", "Paths", "Median 1 − R²", "Worst", "The currents alone: median", "Worst")
    for name, system, steps, counts in (
        ("Five beads from Σ₁", jt.systems.paper_beads(), 60, (100, 1000)),
        ("Bit erasure", jt.systems.bit_erasure(), 100, (100, 1000, 20_000)),
    ):
        fresh = system.sample(10_000, steps, 0.01, seed=1)
        truth = system.path_entropy(fresh, 0.01)
        for paths in counts:
            draws = [system.sample(paths, steps, 0.01, seed=FIRST + n) for n in range(5)]
            cells = []
            for propagate in (None, False):
                fits = (jt.overdamped.fit(x, 0.01, propagate=propagate) for x in draws)
                scores = [missed(fit.path_entropy(fresh), truth) for fit in fits]
                cells += [f"{np.median(scores):.2g}", f"{max(scores):.2g}"]
            row(name, f"{paths:,}", *cells)


def speed():
    heading("1,000 paths of 150 frames", "Carried by", "Seconds, compiled")
    systems, size = jt.systems, (1000, 149, 0.005)
    x, v = systems.underdamped_beads(covariance=[2, 1, 0.3, 3]).sample(*size)
    ratchet = systems.flashing_ratchet(1.5, start=[0.05, 0.05, 0.6, 0.1, 0.1, 0.1])
    for name, way, door, data in (
        ("Five beads", "Lyapunov", jt.overdamped, [systems.paper_beads().sample(*size)]),
        ("Two underdamped beads", "Lyapunov", jt.underdamped, [x, v]),
        ("The same, positions only", "Lyapunov", jt.underdamped, [x]),
        ("Bit erasure", "Grid", jt.overdamped, [systems.bit_erasure().sample(*size)]),
        ("Two lumps", "Twin", jt.overdamped, [systems.two_lumps().sample(*size)]),
        ("Ratchet of six states", "Master equation", jt.jump, [ratchet.sample(*size)]),
    ):
        seconds = fastest(lambda d=door, own=data: d.fit(own[0], 0.005, *own[1:]).rate.value, 2)
        row(name, way, f"{seconds:.1f}")


if __name__ == "__main__":
    for table in (random, weak, curve, fixed, speed):
        if table.__name__ in sys.argv or not any(map(str.isalpha, sys.argv[1:])):
            table()
