"""Fits over every estimator, against the values and errors that are pinned in `pinned.json`.

Run it before and after a change to an estimator. It prints how far each result moved, in its
pinned errors. Arguments: words that the names of the fits to run contain; `--records FOLDER` with
the laboratory records that docs/performance.md lists; and `--pin` to keep the new numbers.
"""

import argparse
import json
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import jaxthermo as jt
from benchmarks import crowds, media, oracles, protocols, steady
from benchmarks.curved import sheared_cycles
from benchmarks.ledger import steered
from benchmarks.movies import filament, filmed_beads
from benchmarks.steady import Camera
from benchmarks.tools import heading, row
from jaxthermo import systems
from jaxthermo.models import MLP, Radial

PINS = Path(__file__).with_suffix(".json")
GYRATOR, BLURRED = [[-1, -0.7], [0.7, -1]], Camera(exposure=1, noise=0.3)
CYCLE = np.array([[0, 3, 1], [1, 0, 3], [3, 1, 0]])
SMALL = MLP((24, 24), batch_size=512, patience=3)
RATCHET = systems.flashing_ratchet(1.5, start=[0.05, 0.05, 0.6, 0.1, 0.1, 0.1])
over, under, jump = (
    partial(partial, door.fit) for door in (jt.overdamped, jt.underdamped, jt.jump)
)


def filmed(kind, *numbers):
    experiment = kind(*numbers)
    return partial(experiment.fit, experiment.record(0))


def repeated(family, paths, noise=0.0):
    experiment = family(np.random.default_rng(0))
    x, *rest = experiment.sample(paths, 0)[0]
    if noise:
        x = systems.record(x, noise=noise * np.diff(x, axis=1).std())
    return partial(experiment.fit, x, *rest)


def noisy_inertial_quench():
    def coupling(s):
        return np.array([[0, 1], [-1, -1]])

    experiment = oracles.driven(
        coupling, lambda s: [0, 2.0 * (s > 0.3)], [0, 1], 60, 0.1, seen="positions"
    )
    return partial(experiment.fit, systems.record(experiment.sample(1000, 0)[0][0], noise=0.03))


def steered_bead():
    x, centre, _ = steered("cooling", 0, 200_000)
    return over(x, 0.02, control=centre)


def misread_ratchet():
    states = steady.misread(RATCHET.sample(2000, 200, 0.005), 0.01, np.random.default_rng(0))
    return jump(states, 0.005)


def raw_trace():
    levels = np.array([0.2, 0.5, 0.8])[systems.JumpSystem(CYCLE).sample(1, 30_000, 0.02)[0]]
    return jump(levels + np.random.default_rng(0).normal(0, 0.05, len(levels)), 0.02)


def crowd(family):
    return crowds.recorded(family(np.random.default_rng(0)), 60, 2000, 0).fit


def medium(family):
    case = family(np.random.default_rng(1))
    return partial(jt.movies.fit, case.sample(1.5e6, 0), case.dt, channels=True, periodic=True)


def beads(frames, dt, count=2):
    return systems.beads(count).sample(1, frames, dt)


def trap(frames, dt):
    return systems.rotating_trap().sample(1, frames, dt)


SIMULATED = {
    "beads": lambda: over(beads(200_000, 0.02), 0.02),
    "beads, coarse stencils": lambda: over(beads(200_000, 0.1), 0.1, instrument=False),
    "beads, noise-immune": lambda: over(
        systems.record(beads(300_000, 0.01), noise=0.1), 0.01, order=2
    ),
    "beads, steady ensemble": lambda: over(systems.beads().sample(3000, 30, 0.02), 0.02),
    "beads, currents in time": lambda: over(
        systems.paper_beads().sample(5000, 60, 0.01), 0.01, propagate=False
    ),
    "32 beads": lambda: over(beads(300_000, 0.01, 32), 0.01),
    "two beads of three": lambda: over(beads(200_000, 0.1, 3)[..., ::2], 0.1),
    "beads through sinh": lambda: over(np.sinh(beads(60_000, 0.01) / 3), 0.01, diffusion=Radial()),
    "steered bead": steered_bead,
    "networks": lambda: over(
        sheared_cycles(5, 16, 4000, 0)[0], 0.01, model=SMALL, stationary=True, instrument=False
    ),
    "trap, positions": lambda: under(trap(100_000, 0.05)[0], 0.05),
    "trap, velocities": lambda: (lambda x, v: under(x, 0.05, v))(*trap(100_000, 0.05)),
    "gyrator, camera": lambda: filmed(steady.linear_system, GYRATOR, 1, 0.5, BLURRED, 100_000),
    "gyrator, lag": lambda: filmed(
        steady.linear_system, GYRATOR, 1, 0.05, Camera(response=1), 100_000
    ),
    "gyrator, gaps": lambda: filmed(
        steady.linear_system, GYRATOR, 1, 0.3, Camera(noise=0.5, missing=0.2), 50_000
    ),
    "gyrator, uneven": lambda: filmed(
        steady.linear_system, GYRATOR, 1, 0.3, Camera(noise=0.3, uneven=0.6), 30_000
    ),
    "trap, camera": lambda: filmed(
        steady.inertial_system, systems.rotating_trap(), 0.1, Camera(noise=0.75), 100_000
    ),
    "washboard, camera": lambda: filmed(steady.washboard_system, 4, 2.5, 1, 0.2, BLURRED),
    "cycle, camera": lambda: filmed(steady.cycle_system, 1, 2, 0.1, 0.1, BLURRED),
    "relaxing": lambda: repeated(protocols.relaxing, 300),
    "erasure": lambda: repeated(protocols.erasure, 300),
    "lumps": lambda: repeated(protocols.lumps, 300),
    "inertial quench": lambda: repeated(protocols.inertial_quench, 300),
    "dragged, noise": lambda: repeated(protocols.dragged, 400, 0.5),
    "quench, noise": lambda: repeated(protocols.quench, 400, 0.5),
    "inertial push, noise": noisy_inertial_quench,
    "ratchet, events": lambda: jump(systems.flashing_ratchet(3.0).sample_events(1, 50_000)),
    "ratchet, table": lambda: jump(RATCHET.sample(5000, 200, 0.005), 0.005, propagate=False),
    "ratchet, relaxing": lambda: jump(RATCHET.sample(500, 200, 0.005), 0.005),
    "ratchet, misread": misread_ratchet,
    "ratchet, networks": lambda: jump(RATCHET.sample_events(5000, 1.0), model=SMALL),
    "ring of states, misread": lambda: filmed(steady.jump_system, CYCLE, 0.02, "frames", 0.03),
    "ring of states, dead time": lambda: filmed(steady.jump_system, CYCLE, 0.025, "dead"),
    "ring of states, raw trace": raw_trace,
    "particles, two temperatures": lambda: crowd(crowds.two_temperatures),
    "particles, swimming": lambda: crowd(crowds.swimming),
    "particles, flock": lambda: crowd(crowds.flock),
    "filament": lambda: over(filament(np.random.default_rng(0), 40_000)[0], 0.01),
    "movie, beads": lambda: partial(
        jt.movies.fit, filmed_beads(np.random.default_rng(0), 30_000)[0], 0.01
    ),
    "movie, patch": lambda: medium(media.patch),
    "movie, conserved": lambda: medium(media.conserved),
}


def calcium(path):
    return jump(np.digitize(loadmat(path)["traj_arr_post_100"].T, [0.39, 0.57]), 2.0)


def flagellum(path):
    """All its points, in space."""
    return over(np.vstack([loadmat(path)[axis].ravel()[7] for axis in "XYZ"]).T, 1 / 90)


def cortex(path):
    return partial(jt.movies.fit, jt.read(path, dynamics="movie"))


def sheep(path):
    """The first drive's animals as independent tracks."""
    return under(loadmat(path)["pos_ev_1"].transpose(0, 2, 1), 0.1, stationary=True)


def pedestrians(path):
    return under(jt.read(path, coords=["x/cm", "y/cm"], dt=0.04))


def herd(path):
    """All drives, which are joined end to end."""
    x = np.concatenate([loadmat(path)[f"pos_ev_{n}"] for n in range(1, 9)], axis=2).mT
    return partial(jt.particles.fit, x, 0.1, ["sheep"] * 14 + ["dog", "shepherd"], inertia=True)


def counterflow(path):
    """The two directions are the kinds."""
    data = jt.read(path, coords=["x/cm", "y/cm"], dt=0.04, dynamics="particles")
    first, last = (data.values[rows, 0] for rows in (data.offsets[:-1], data.offsets[1:] - 1))
    return partial(jt.particles.fit, data, kinds=last > first, inertia=True)


RECORDS = {
    "ring.txt": lambda path: over(np.loadtxt(path).T[:-1, :, None], 1 / 150, period=2 * np.pi),
    "trap_equilibrium.txt": lambda path: over(jt.read(path)),
    "trap_micelles.txt": lambda path: over(jt.read(path)),
    "washboard.txt": lambda path: over(np.loadtxt(path), 0.003937, period=2 * np.pi),
    "trackmate_spots.csv": lambda path: over(jt.read(path)),
    "imaris_position.csv": lambda path: over(jt.read(path, dt=1)),
    "deeplabcut.csv": lambda path: over(jt.read(path, dt=1)),
    "crawling_cells.mat": lambda path: under(jt.read(path, dt=1)),
    "cell_hopping.txt": lambda path: under(np.loadtxt(path)[..., None], 15.0),
    "levitated_driven.npy": lambda path: under(np.load(path)[..., None].astype(float), 1.6e-6),
    "quantum_dot_biased.npy": lambda path: jump(np.load(path), 0.016168),
    "quantum_dot_zero_bias.npy": lambda path: jump(np.load(path), 0.020090),
    "channel_events.csv": lambda path: jump(jt.read(path, dynamics="jump")),
    "hairpin_folding.npy": lambda path: jump(np.load(path), 0.01023),
    "calcium_spikes.mat": calcium,
    "flagellum.mat": flagellum,
    "cortex_waves.tif": cortex,
    "sheep.mat": sheep,
    "pedestrians.txt": pedestrians,
    "sheep.mat, particles": herd,
    "pedestrians.txt, particles": counterflow,
}


def numbers(fit):
    rate = [float(f"{part:.6g}") for part in fit.rate]
    return {"rate": rate, "warnings": jt.report.summary(fit)["warning_codes"]}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*")
    parser.add_argument("--records", type=Path)
    parser.add_argument("--pin", action="store_true")
    asked, pins = parser.parse_args(), json.loads(PINS.read_text())
    cases = dict(SIMULATED)
    if asked.records:
        cases |= {
            name: partial(make, asked.records / name.split(",")[0])
            for name, make in RECORDS.items()
        }
    heading("Fit", "Method", "Rate", "Moved (errors)", "Error, over pinned", "Warnings", "Seconds")
    for name, make in cases.items():
        if asked.words and not any(word in name for word in asked.words):
            continue
        call, began = make(), time.perf_counter()
        now = numbers(fit := call())
        seconds, pin = time.perf_counter() - began, pins.get(name, now)
        error, new_error = (np.hypot(*own["rate"][1:]) for own in (pin, now))
        moved = f"{(now['rate'][0] - pin['rate'][0]) / error:+.3f}", f"{new_error / error:.3f}"
        changes = [f"+{code}" for code in now["warnings"] if code not in pin["warnings"]]
        changes += [f"−{code}" for code in pin["warnings"] if code not in now["warnings"]]
        row(name, getattr(fit, "method", ""), fit.rate, *moved, " ".join(changes), seconds)
        if asked.pin:
            pins[name] = now
            lines = (f" {json.dumps(key)}: {json.dumps(own)}" for key, own in pins.items())
            PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
