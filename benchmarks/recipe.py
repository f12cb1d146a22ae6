"""The default fit and the networks, against the paper's recipe.

Arguments: numbers of paths.
"""

import sys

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


if __name__ == "__main__":
    beads()
