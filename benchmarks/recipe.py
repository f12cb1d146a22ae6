"""The default fit and the parallel networks against the paper's recipe, on the same five beads."""

import sys

import jaxthermo as jt
from benchmarks.tools import heading, measured, missed, row

ESTIMATORS = {
    "Paper's recipe, order 1": {"model": jt.models.MLP.paper(), "order": 1, "stationary": False},
    "`MLP()`": {"model": jt.models.MLP()},
    "Default": {},
}

if __name__ == "__main__":
    system = jt.systems.paper_beads()
    fresh = system.sample(10_000, 60, 0.01, seed=1)
    heading("Paths", "Estimator", "Compiling (s)", "Running (s)", "Faster by", "1 − R²")
    for paths in map(int, sys.argv[1:] or (10**4, 10**5)):
        x, baseline = system.sample(paths, 60, 0.01), None
        for name, settings in ESTIMATORS.items():
            with measured() as cost:
                fit = jt.overdamped.fit(x, 0.01, **settings)
            running = cost.seconds - cost.compiling
            baseline = baseline or running
            score = missed(fit.path_entropy(fresh), system.path_entropy(fresh, 0.01))
            row(f"{paths:,}", name, cost.compiling, running, f"{baseline / running:.1f}×", score)
