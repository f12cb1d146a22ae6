"""Time and memory against paths, frames and dimensions, and data that exceed the memory allowed."""

import resource
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jaxthermo as jt
from benchmarks import instruments
from benchmarks.tools import heading, in_new_process, measured, missed, row

BEADS = jt.systems.paper_beads()


def whole_job(paths):
    """Simulate, fit, and integrate every path."""
    with measured() as whole:
        with measured() as simulating:
            x = BEADS.sample(paths, 60, 0.01)
        with measured() as fitting:
            fit = jt.overdamped.fit(x, 0.01)
        with measured() as integrating:
            running = fit.path_entropy(x)
    score = missed(running[:20_000], BEADS.path_entropy(x[:20_000], 0.01))
    times = simulating.seconds, fitting.seconds, integrating.seconds, whole.seconds, whole.compiling
    return *times, round(whole.megabytes - x.nbytes / 1e6), score


def steady(beads, steps, cold=0.2):
    system = jt.systems.beads(beads, cold, 10.0)
    x = system.sample(1, steps, 0.01)
    with measured() as cost:
        fit = jt.overdamped.fit(x, 0.01)
    off = f"{fit.rate.value / system.rate() - 1:+.1%}"
    return cost.seconds, cost.compiling, round(cost.megabytes), str(fit.rate), system.rate(), off


def capped(path, megabytes):
    """Fit a mapped file, with the process's own memory limited."""
    resource.setrlimit(resource.RLIMIT_DATA, (megabytes * 10**6,) * 2)
    with measured() as cost:
        fit = jt.overdamped.fit(np.load(path, mmap_mode="r"), 0.01)
    return cost.seconds, round(cost.megabytes), str(fit.entropy)


def laboratory(name, times):
    """Seconds and megabytes of a fit of `times` the base size, after a small one has compiled."""
    size, make = LABORATORY[name]
    make(size // 4)()
    fit = make(size * times)
    with measured() as cost:
        fit()
    return cost.seconds - cost.compiling, round(cost.megabytes)


def filmed(case):
    def make(frames):
        kind, *numbers = instruments.CASES[case]
        experiment = kind(*numbers, frames)
        return partial(experiment.fit, experiment.record(0))

    return make


def repeated(system, paths, frames):
    return partial(
        jt.overdamped.fit, system.sample(paths, frames - 1, 0.75 / frames), 0.75 / frames
    )


LABORATORY = {
    "Gyrator through a camera: frames": (200_000, filmed("Gyrator, blur and noise, dt = 0.5")),
    "Limit cycle through a camera: frames": (200_000, filmed("Limit cycle, blur and noise")),
    "Five beads, 150 frames: repeats": (400, lambda n: repeated(BEADS, n, 150)),
    "Five beads, 200 repeats: frames": (200, lambda n: repeated(BEADS, 200, n)),
    "Bit erasure, 150 frames: repeats": (400, lambda n: repeated(jt.systems.bit_erasure(), n, 150)),
    "Bit erasure, 200 repeats: frames": (200, lambda n: repeated(jt.systems.bit_erasure(), 200, n)),
}


def tenfold_table():
    heading("What grows", "From", "Seconds", "At ten times", "MB", "At ten times")
    for name, (size, _) in LABORATORY.items():
        costs = [in_new_process("benchmarks.scale", "laboratory", name, n) for n in (1, 10)]
        row(name, f"{size:,}", *(cost[i] for i in range(2) for cost in costs))


def paths_table():
    heading(
        "Paths",
        "Simulate (s)",
        "Fit (s)",
        "`path_entropy` (s)",
        "All (s)",
        "Of it compiling",
        "MB beyond the data",
        "1 − R²",
    )
    for paths in (10**5, 10**6):
        row(f"{paths:,}", *in_new_process("benchmarks.scale", "whole_job", paths))


def steady_table():
    heading("Beads", "Steps", "Fit (s)", "Of it compiling", "MB", "Rate", "Truth", "Off by")
    for beads, steps in [
        (2, 10**6),
        (2, 10**7),
        (2, 10**8),
        *((n, 10**6) for n in (5, 16, 64, 128)),
    ]:
        row(beads, f"{steps:,}", *in_new_process("benchmarks.scale", "steady", beads, steps))


def disk_table():
    heading("File (MB)", "Cap (MB)", "Fit (s)", "MB used", "Entropy", "Truth")
    with tempfile.TemporaryDirectory() as folder:
        path, part = Path(folder) / "paths.npy", 100_000
        x = np.lib.format.open_memmap(path, "w+", np.float64, (10 * part, 61, 5))
        for seed in range(10):
            x[seed * part : (seed + 1) * part] = BEADS.sample(part, 60, 0.01, seed=seed)
        x.flush()
        found = in_new_process("benchmarks.scale", "capped", str(path), 1800)
        row(x.nbytes // 10**6, 1800, *found, f"{BEADS.entropy(0.6):.4f}")


if __name__ == "__main__":
    for table in sys.argv[1:] or ("paths", "steady", "disk", "tenfold"):
        globals()[f"{table}_table"]()
