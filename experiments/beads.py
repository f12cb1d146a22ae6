"""The paper's five beads, and its estimators."""

from functools import lru_cache

import jaxthermo as jt
from experiments.harness import Experiment

STEPS, DT = 60, 0.01
GAUSSIAN = [jt.models.Polynomial(1), jt.models.Polynomial(2)]
# The paper fits each slice alone, from forward stencils.
SLICES = {
    "centred": False,
    "time_functions": "frames",
    "measurement_error": False,
    "propagate": False,
}
ESTIMATORS = {
    "order 1": {"order": 1, "model": GAUSSIAN, **SLICES},
    "order 2": {"order": 2, "model": GAUSSIAN, **SLICES},
    "default": {},
    "MLP, order 1": {"order": 1, "model": jt.models.MLP.paper(), **SLICES},
    "MLP, order 2": {"order": 2, "model": jt.models.MLP.paper(), **SLICES},
}
EXACT = list(ESTIMATORS)[:3]


@lru_cache(maxsize=1)
def data(start: str, hot: float, paths: int, seed: int):
    """The system, paths to fit, fresh paths, and the fresh paths' true running entropy."""
    system = jt.systems.paper_beads(start, hot=hot)
    fresh = system.sample(10_000, STEPS, DT, seed=2 * seed + 1)
    x = system.sample(paths, STEPS, DT, seed=2 * seed)
    return system, x, fresh, system.path_entropy(fresh, DT)


def score(start: str, hot: float, paths: int, coarse: int, estimator: str, seed: int) -> dict:
    """Mean entropy over the true mean, and 1 − R² on fresh paths. D is given."""
    system, x, fresh, exact = data(start, hot, paths, seed)
    known = system.diffusion(x[0, 0])
    fit = jt.overdamped.fit(x[:, ::coarse], coarse * DT, diffusion=known, **ESTIMATORS[estimator])
    learned = fit.path_entropy(fresh[:, ::coarse])[:, -1]
    ratio = fit.entropy.value / system.entropy(STEPS * DT)
    return {
        # The paper's networks have no rate of their own; like the paper, average unseen paths.
        "ratio": learned.mean() / exact[:, -1].mean() if "MLP" in estimator else ratio,
        "missed": jt.systems.unexplained_variance(learned, exact[:, -1]),
    }


def draw_grid(
    run: Experiment, cases: dict, estimators: list, label: str, scale: str = "log"
) -> None:
    """One column for each estimator; `cases[x, coarse, estimator]` holds a `score`."""
    axes = run.figure(2, len(estimators), sharex=True, sharey="row")
    for (top, bottom), estimator in zip(axes.T, estimators, strict=True):
        for coarse in dict.fromkeys(key[1] for key in cases):
            places = [key[0] for key in cases if key[1:] == (coarse, estimator)]
            found = [cases[place, coarse, estimator] for place in places]
            name = f"coarse step {coarse}" if estimator == estimators[-1] else None
            top.plot(places, [one["ratio"] for one in found], "o-", ms=4)
            bottom.plot(places, [one["missed"] for one in found], "o-", ms=4, label=name)
        top.axhline(1, color="grey", lw=0.6)
        top.set(title=estimator, xscale=scale)
        bottom.set(xlabel=label, yscale="log")
    axes[0, 0].set_ylabel("estimated / true mean entropy")
    axes[1, 0].set_ylabel("1 − R² of path entropy")
    run.save()


def against_paths(run: Experiment, start: str, counts: list, steps: list, estimators: list) -> None:
    """The paper's main comparison, from one start."""
    cases = {
        (paths, coarse, name): run.case(score, start, 2.0, paths, coarse, name)
        for paths in counts
        for coarse in steps
        for name in estimators
    }
    draw_grid(run, cases, estimators, "paths")
