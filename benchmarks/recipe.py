"""The default fit and the networks: against the paper's recipe, and far from linear.

Arguments: the tables to print (beads, cycles), and numbers of paths for the first.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxthermo as jt
from benchmarks.tools import heading, measured, missed, row

ESTIMATORS = {
    "Paper's recipe, order 1": {"model": jt.models.MLP.paper(), "order": 1, "stationary": False},
    "`MLP()`": {"model": jt.models.MLP()},
    "Default": {},
}


def beads():
    system = jt.systems.paper_beads()
    fresh = system.sample(10_000, 60, 0.01, seed=1)
    heading("Paths", "Estimator", "Compiling (s)", "Running (s)", "Faster by", "1 − R²")
    for paths in [int(word) for word in sys.argv if word.isdigit()] or (10**4, 10**5):
        x, baseline = system.sample(paths, 60, 0.01), None
        for name, settings in ESTIMATORS.items():
            with measured() as cost:
                fit = jt.overdamped.fit(x, 0.01, **settings)
            running = cost.seconds - cost.compiling
            baseline = baseline or running
            score = missed(fit.path_entropy(fresh), system.path_entropy(fresh, 0.01))
            row(f"{paths:,}", name, cost.compiling, running, f"{baseline / running:.1f}×", score)


def sheared_cycles(count, paths, steps, seed, dt=0.01, diffusion=0.3):
    """Limit cycles that turn at a pace set by their radius, mixed by a random rotation.

    Returns steady paths, their running entropies, and the rate.
    """
    mixer = np.linalg.qr(np.random.default_rng(count).normal(size=(2 * count,) * 2))[0]

    def parts(x):
        pairs = (x @ mixer).reshape(count, 2)
        short = 1 - (pairs**2).sum(axis=1, keepdims=True)
        turning = (1 + 3 * short) * pairs[:, ::-1] * jnp.array([[-1, 1]])
        return mixer @ (short * pairs).ravel(), mixer @ turning.ravel()

    start, settling = np.zeros((paths, 2 * count)), int(5 / dt)
    x = jt.systems.euler_maruyama(
        lambda x, t: sum(parts(x)), diffusion, start, dt, settling + steps, substeps=5, seed=seed
    )[:, settling:]
    u = np.asarray(jax.jit(jax.vmap(jax.vmap(parts)))(x)[1])
    made = ((u[:, 1:] + u[:, :-1]) * np.diff(x, axis=1)).sum(axis=2) / 2 / diffusion
    return x, made.cumsum(axis=1), float((u**2).sum(axis=2).mean() / diffusion)


def cycles():
    heading("Coordinates", "Estimator", "Seed", "Rate", "Truth", "1 − R²", "Warnings")
    for count, name in ((5, "Default"), (8, "Default"), (8, "`MLP()`")):
        for seed in (2, 4, 6):
            x, _, truth = sheared_cycles(count, 100, 10_000, seed)
            fresh, exact, _ = sheared_cycles(count, 2000, 60, seed + 1)
            fit = jt.overdamped.fit(x, 0.01, stationary=True, **ESTIMATORS[name])
            codes = ", ".join(jt.report.summary(fit)["warning_codes"])
            unexplained = missed(fit.path_entropy(fresh), exact)
            row(2 * count, name, seed, fit.rate, truth, unexplained, codes)


if __name__ == "__main__":
    named = [table for table in (beads, cycles) if table.__name__ in sys.argv]
    for table in named or (beads, cycles):
        table()
