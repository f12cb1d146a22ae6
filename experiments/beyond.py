"""What the paper argues and does not test: high orders, noise, inertia and jumps."""

from functools import partial

import jaxthermo as jt
from experiments.harness import Experiment

LINEAR = jt.models.Polynomial(1)


def by_order(fit, truth: float) -> dict:
    """Each stencil on the frames as they are, beside the default, which may restore them first."""
    plain, default = fit(order=1, measurement_error=False), fit().rate
    found = {f"order {order}": rate.value / truth for order, rate in plain.rate_by_order.items()}
    return found | {"default": default.value / truth, "error": default.stderr / truth}


def orders(dt: float, steps: int, seed: int) -> dict:
    x = jt.systems.beads().sample(1, steps, dt, seed=seed)
    return by_order(partial(jt.overdamped.fit, x, dt, model=LINEAR), 2.025)


def noise(level: float, steps: int, seed: int) -> dict:
    x = jt.systems.record(jt.systems.beads().sample(1, steps, 0.01, seed=seed), noise=level)
    return by_order(partial(jt.overdamped.fit, x, 0.01, model=LINEAR), 2.025)


def inertia(dt: float, steps: int, seed: int) -> dict:
    x, _ = jt.systems.rotating_trap().sample(1, steps, dt, seed=seed)
    return by_order(partial(jt.underdamped.fit, x, dt, model=LINEAR), 2 / 3)


def jumps(dt: float, steps: int, seed: int) -> dict:
    system = jt.systems.flashing_ratchet(1.5)
    states = system.sample(1, steps, dt, seed=seed)
    return by_order(partial(jt.jump.fit, states, dt), system.rate())


PANELS = {
    orders: ("Two beads", "dt", [0.02, 0.05, 0.1, 0.2, 0.3]),
    noise: ("Two beads seen with noise", "noise (sd)", [0.0, 0.05, 0.1, 0.2, 0.3]),
    inertia: ("Rotating trap, positions only", "Γ dt", [0.05, 0.1, 0.2, 0.3, 0.4]),
    jumps: ("Flashing ratchet, sampled", "dt", [0.01, 0.02, 0.05, 0.1, 0.15]),
}

run = Experiment("beyond", __doc__)
for ax, (compute, (title, label, values)) in zip(
    run.figure(2, 2).flat, PANELS.items(), strict=True
):
    values = values if run.full else values[2:3]
    found = [run.case(compute, value, 3 * 10**6 if run.full else 5000) for value in values]
    for name in [name for name in found[-1] if name.startswith("order")]:
        ax.plot(values, [one[name] for one in found], ".-", label=name)
    centres, errors = ([one[name] for one in found] for name in ("default", "error"))
    ax.errorbar(
        values, centres, [2 * error for error in errors], fmt="ko", mfc="none", label="default"
    )
    ax.axhline(1, color="grey", lw=0.6)
    ax.set(title=title, xlabel=label, ylabel="estimated / true rate")
run.save()
