"""Soft discs with forces across each pair: the rate against its exact value, and the pair law."""

import numpy as np

import jaxthermo as jt
from experiments.harness import Experiment

DT, SETTLING, DISTANCES = 0.005, 200, np.linspace(0.2, 1.2, 26)


def discs(twist: float, side: int, frames: int, seed: int) -> dict:
    system = jt.systems.TransverseDiscs(lambda r: 5 * (1 - r) ** 2, 1.0, twist, box=side)
    lattice = np.indices((side, side)).reshape(2, -1).T
    x = system.sample(lattice, SETTLING + frames, DT, substeps=4, seed=seed)[0][:, SETTLING:]
    fit = jt.particles.fit(x, DT, box=side)
    found = {"rate": fit.rate, "repulsion": fit.pair_law(DISTANCES).repulsion}
    errors = {f"{name} error": np.hypot(*own[1:]).tolist() for name, own in found.items()}
    values = {name: np.asarray(own.value).tolist() for name, own in found.items()}
    return values | errors | {"exact": system.rate(x[:, ::10])}


run = Experiment("transverse_discs", __doc__)
size, twists = ((20, 4000), [0, 0.25, 0.5, 1, 1.5, 2]) if run.full else ((7, 1500), [0, 1])
cases = [run.case(discs, twist, *size) for twist in twists]
((left, right),) = run.figure(1, 2)
exact, rates, errors = ([case[key] for case in cases] for key in ("exact", "rate", "rate error"))
left.plot(twists, exact, "_", ms=20, label="exact")
left.errorbar(twists, rates, errors, fmt="o", label="learned")
left.set(xlabel="twist", ylabel="rate of one disc (k_B per unit time)")
right.plot(DISTANCES, 10 * (1 - DISTANCES).clip(0), label="exact")
right.errorbar(DISTANCES, cases[-1]["repulsion"], cases[-1]["repulsion error"], fmt=".")
right.set(xlabel="distance", ylabel="repulsion (k_BT per length)")
run.save()
