"""Filaments, filmed beads and media, through the default fits.

Arguments: the tables to print, and the seeds, as in `media cameras 0 1 2`.
"""

import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np

import jaxthermo as jt
from benchmarks import media
from benchmarks.curved import Flow
from benchmarks.tools import heading, in_new_process, measured, row

SITE_STEPS = 4e6


def _rng(seed, name):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def _scores(fit, truth):
    gap = fit.rate.value - truth
    off = f"{gap / truth:+.1%}" if truth else ""
    return fit.method, fit.rate, f"{truth:.4g}", off, f"{gap / np.hypot(*fit.rate[1:]):+.1f}"


_SCORES = "Method", "Rate", "Truth", "Off", "Bars"


def filament(rng, frames=100_000):
    """A beat in two modes, and others that it drives or that turn. Gives the points and modes."""
    count, points = int(rng.integers(2, 7)), int(rng.integers(50, 201))
    pace, links = rng.uniform(4, 12), rng.normal(0, 1, (count, count))
    linear = np.tril(links, -1) - np.triu(links.T, 1) * (np.arange(count) > 1)[:, None]
    linear = linear - np.diag(np.arange(count) + 1.0)
    linear[:2], beats = 0, np.arange(count) < 2
    linear[:2, :2] = [[2, -pace], [pace, 2]]
    flow = Flow(lambda a: linear @ a - 2 * beats * (a[:2] ** 2).sum() * a, np.full(count, 0.05))
    modes = flow.sample(1, frames, int(rng.integers(2**30)))[0][0]
    places = (np.arange(points) + 0.5) / points
    shapes = np.cos(np.pi * np.outer(np.arange(1, count + 1), places) + 0.5) * (0.5 + places)
    noise = rng.uniform(0.02, 0.1) * (0.5 + places)
    return modes @ shapes + noise * rng.standard_normal((len(modes), points)), modes


def filaments(seeds):
    heading("Seed", "Points", "Modes", "Found", *_SCORES, "Warnings", "Seconds")
    for seed in seeds:
        x, modes = filament(_rng(seed, "filament"))
        with measured() as cost:
            fit = jt.overdamped.fit(x, 0.01)
        scores = _scores(fit, jt.overdamped.fit(modes, 0.01).rate.value)
        sizes = x.shape[1], modes.shape[1], fit.settings.get("modes")
        row(seed, *sizes, *scores, ", ".join(fit._codes), cost.seconds)


def filmed_beads(rng, frames=100_000, hot=None):
    """Two beads side by side in 576 pixels. Gives the movie, their positions, and the system."""
    system = jt.systems.beads(2, 1.0, rng.uniform(3, 10) if hot is None else hot)
    x, spread = (
        system.sample(1, frames, 0.01, seed=int(rng.integers(2**30)))[0],
        rng.uniform(1, 2.5),
    )
    centres = np.stack([np.broadcast_to([6.0, 17.0], x.shape), 11.5 + spread * x / x.std()], axis=2)
    images = jt.systems.film_spots(centres, (24, 24), rng.uniform(1.2, 2.2))
    return images + rng.uniform(0.003, 0.015) * rng.standard_normal(images.shape, "f4"), x, system


def beads(seeds):
    heading("Seed", "Motions", *_SCORES, "R² of steps", "Warnings", "Seconds")
    for seed in seeds:
        frames, x, system = filmed_beads(_rng(seed, "beads"))
        with measured() as cost:
            fit = jt.movies.fit(frames, 0.01)
        steps = np.diff(fit.path_entropy(frames)), np.diff(system.path_entropy(x[None], 0.01)[0])
        scores = _scores(fit, jt.overdamped.fit(x, 0.01).rate.value)
        explained = 1 - jt.systems.unexplained_variance(*steps)
        row(
            seed, fit.settings.get("modes"), *scores, explained, ", ".join(fit._codes), cost.seconds
        )


def mediums(seeds):
    """The truth is the true force's heat along the same frames, or for a map along many more."""
    heading("Medium", "Seed", "Grid", *_SCORES, "1 − R² of the map", "Warnings", "Seconds")
    driven = media.gaussian, media.oscillators, media.patch, media.hot_patch, media.conserved
    families = [(media.brusselator, ()), *((own, (n,)) for n in (1.0, 0.0) for own in driven)]
    for seed in seeds:
        for family, drive in families:
            case = family(_rng(seed, family.__name__), *drive)
            frames, at_rest = case.sample(SITE_STEPS, seed), drive == (0.0,)
            with measured() as cost:
                fit = jt.movies.fit(frames, case.dt, channels=True, periodic=True)
            truth = case.medium.rate_map(frames, case.dt) * (not at_rest)
            patchy = family is media.patch and not at_rest
            steady = patchy and case.medium.rate_map(
                case.sample(10 * SITE_STEPS, seed + 1), case.dt
            )
            missed = jt.systems.unexplained_variance(fit.rate_map.value, steady) if patchy else ""
            about = family.__name__ + " at rest" * at_rest, seed, truth.shape
            row(*about, *_scores(fit, truth.sum()), missed, ", ".join(fit._codes), cost.seconds)


def cameras(seeds):
    heading("Camera", "Seed", "Grid", *_SCORES, "Warnings")
    for seed in seeds:
        for drive in (1.0, 0.0):
            case = media.oscillators(rng := _rng(seed, "cameras"), drive)
            frames = case.sample(SITE_STEPS, seed)
            truth = case.medium.rate_map(frames, case.dt) * drive
            for camera in media.CAMERAS:
                fit = jt.movies.fit(camera(frames, rng), case.dt, channels=True, periodic=True)
                about = camera.__name__ + " at rest" * (not drive), seed, truth.shape
                row(*about, *_scores(fit, truth.sum()), ", ".join(fit._codes))


def worst_term(found, terms):
    """The largest relative error of a coefficient; None unless the terms are the true ones."""
    if any(found[name].keys() != own.keys() for name, own in terms.items()):
        return None
    return max(
        abs(float(found[n][term]) / own[term] - 1) for n, own in terms.items() for term in own
    )


def formulas(seeds):
    heading("Medium", "Seed", "Worst coefficient", "Warnings", "Seconds")
    for seed in seeds:
        for family in (media.brusselator, media.gray_scott):
            case = family(_rng(seed, family.__name__))
            frames = case.sample(SITE_STEPS, seed)
            with measured() as cost:
                fit = jt.movies.fit(frames, case.dt, channels=True, periodic=True)
            worst = worst_term(fit.formula().terms, case.terms)
            worst = f"other terms: {fit.formula()}" if worst is None else f"{worst:.1%}"
            row(family.__name__, seed, worst, ", ".join(fit._codes), cost.seconds)


class Looped:
    """A file's frames, over and over."""

    chunks = None

    def __init__(self, path, times):
        self.frames = np.load(path, mmap_mode="r")
        self.shape = times * len(self.frames), *self.frames.shape[1:]

    def __getitem__(self, rows):
        return self.frames[np.arange(*rows.indices(self.shape[0])) % len(self.frames)]


def fit_file(path, times):
    with measured() as cost:
        fit = jt.movies.fit(Looped(path, times), 0.02, channels=True, periodic=True)
    return str(fit.rate), cost.seconds, cost.megabytes


def scale(seeds):
    """From a file, in a new process. The longer movie repeats it, and is there for its time."""
    heading("Frames of 256 × 256 × 2", "Rate", "Truth", "Seconds", "MB added")
    medium = jt.systems.coupled_fields((256, 256), 2.0)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := str(Path(folder) / "movie.npy"), medium.sample(1999, 0.02, substeps=2))
        for times in (1, 10):
            rate, *cost = in_new_process("benchmarks.movies", "fit_file", path, times)
            row(2000 * times, rate, f"{medium.rate():.6g}", *cost)


if __name__ == "__main__":
    tables = filaments, beads, mediums, cameras, formulas, scale
    for table in [own for own in tables if own.__name__ in sys.argv] or tables:
        table([int(word) for word in sys.argv[1:] if word.isdigit()] or [0])
