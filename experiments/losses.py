"""The quadratic against the cosine loss: the same minimum, but how soon is it reached?"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxthermo as jt
from experiments.harness import Experiment
from jaxthermo import currents

DT = 0.02
SETUP = {
    "w": lambda matrix, x: matrix @ x,
    "current": currents.velocity_current,
    "stencil": currents.centred(),
}


def descend(name: str, batch: int, steps: int, seed: int) -> dict:
    """Learn the steady velocity of two beads from 16 random starts; the median error on the way."""
    system = jt.systems.beads()
    windows = jnp.asarray(system.sample(200_000, 2, DT, seed=seed))
    truth, covariance = system.velocity(np.eye(2)).T, system.moments()[1]
    loss = getattr(currents, f"{name}_loss")
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    def step(carry, key):
        matrix, state = carry
        chosen = windows[jax.random.randint(key, (batch,), 0, len(windows))]
        gradient = jax.grad(lambda m: loss(m, chosen, DT, **SETUP).mean())(matrix)
        updates, state = optimizer.update(gradient, state)
        return (matrix + updates, state), matrix + updates

    def error(matrix):
        if name == "cosine":
            matrix = matrix * currents.cosine_scale(matrix, windows, DT, **SETUP)
        miss = matrix - truth
        return jnp.trace(miss @ covariance @ miss.T) / np.trace(truth @ covariance @ truth.T)

    def follow(key):
        start = jax.random.normal(key, (2, 2))
        path = jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, steps))[1]
        return jax.lax.map(error, path[steps // 20 - 1 :: steps // 20])

    errors = np.median(jax.lax.map(follow, jax.random.split(jax.random.key(seed), 16)), axis=0)
    return {"errors": errors, "final": errors[-1]}


run = Experiment("losses", __doc__)
steps, batches = (2000, [64, 512, 4096]) if run.full else (40, [64])
axes = run.figure(1, len(batches), sharey=True)[0]
for ax, batch in zip(axes, batches, strict=True):
    for name in ("quadratic", "cosine"):
        errors = run.case(descend, name, batch, steps)["errors"]
        ax.semilogy(np.linspace(steps / 20, steps, 20), errors, label=name)
    ax.set(title=f"batches of {batch}", xlabel="steps of Adam")
axes[0].set_ylabel("relative squared error of u")
run.save()
