"""Each jitted loss's cost, for value and gradient, beside the bias that its stencil leaves."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxthermo as jt
from benchmarks.exact_moments import error_of_minimiser, quadratic
from benchmarks.tools import fastest, heading, row
from jaxthermo import currents

DT, WINDOWS = 0.05, 2**16
STENCILS = {f"Order {n}": currents.forward(n) for n in (1, 2, 3, 4)} | {
    "Centred": currents.centred()
}
PLANE = jt.systems.LinearSystem([[-2, 1], [1, -2]], [1, 2], covariance=[4, 3])
HEAVY = jt.systems.UnderdampedSystem(-1.5, mass=2.0, friction=1.4, covariance=[2.0, 0.9])


def fields():
    """Each field's name, its system, its current, and its true values at time 0.3."""
    for name in ("drift", "velocity", "temporal_score", "diffusion"):
        current = getattr(currents, f"{name.removeprefix('temporal_')}_current")
        yield name, PLANE, current, partial(getattr(PLANE, name), t=0.3)
    inertial = currents.underdamped_currents(HEAVY.damping, HEAVY.diffusion([0], [0]))
    for name, current in inertial._asdict().items():
        truth = partial(lambda name, z: getattr(HEAVY, name)(z[:, :1], z[:, 1:], 0.3), name)
        yield f"underdamped {name}", HEAVY.phase_space, current, truth


def cost(system, current, stencil, outputs):
    windows = jax.device_put(system.sample(WINDOWS, stencil.width - 1, DT))
    setup = {"w": quadratic, "current": current, "stencil": stencil}
    both = jax.jit(
        jax.value_and_grad(lambda p, x: currents.quadratic_loss(p, x, DT, **setup).mean())
    )
    return fastest(partial(both, np.ones((6, outputs), "f4"), windows), 20) / WINDOWS * 1e9


if __name__ == "__main__":
    heading("Field", *STENCILS)
    figure, points = Figure((6.5, 3.8), layout="constrained"), []
    for name, system, current, truth in fields():
        outputs = truth(np.ones((1, 2))).size
        found = [
            (
                cost(system, current, s, outputs),
                error_of_minimiser(system, current, s, DT, 0.3, truth),
            )
            for s in STENCILS.values()
        ]
        row(name.replace("_", " "), *(f"{time:.0f} ns, {bias:.0e}" for time, bias in found))
        points.append(found)
    ax = figure.subplots()
    for name, series, marker in zip(STENCILS, np.swapaxes(points, 0, 1), "os^vD", strict=True):
        ax.semilogy(*series.T, marker, label=name, alpha=0.8)
    ax.set(xlabel="value and gradient (ns per window)", ylabel="relative bias of the field")
    figure.legend(loc="outside right center", frameon=False)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/loss_costs.png", dpi=100)
