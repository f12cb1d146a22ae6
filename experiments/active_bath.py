"""A trapped bead in an active bath: what its record shows, with and without a calibrated trap."""

import numpy as np

import jaxthermo as jt
from experiments.harness import Experiment

STIFFNESS, DT = 1.0, 0.025


def bath(persistence: float, frames: int, seed: int) -> dict:
    system = jt.systems.active_bath(6.0, persistence, STIFFNESS)
    fit = jt.overdamped.fit(system.sample(1, frames, DT, seed=seed), DT)
    found = {"heat": fit.dissipation(STIFFNESS), "bound": fit.dissipation(), "rate": fit.rate}
    errors = {f"{name} error": np.hypot(*own[1:]) for name, own in found.items()}
    return {name: own.value for name, own in found.items()} | errors


run = Experiment("active_bath", __doc__)
frames, persistences = (10**6, [0.1, 0.2, 0.5, 1, 2, 5]) if run.full else (10**5, [0.2, 2])
cases = [run.case(bath, persistence, frames) for persistence in persistences]
((ax,),), fine = run.figure(1, 1), np.geomspace(0.08, 6, 40)
for name, stiffness in {"heat": STIFFNESS, "bound": None}.items():
    exact = [jt.systems.active_bath(6.0, own, STIFFNESS).dissipation(stiffness) for own in fine]
    (line,) = ax.semilogx(fine, exact, label=name)
    values, errors = ([case[key] for case in cases] for key in (name, f"{name} error"))
    ax.errorbar(persistences, values, errors, fmt="o", color=line.get_color())
ax.plot(persistences, [case["rate"] for case in cases], "s", label="irreversibility")
ax.set(xlabel="persistence of the active force", ylabel="k_B per unit time")
run.save()
