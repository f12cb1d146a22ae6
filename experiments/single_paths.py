"""Six paths against theory, and what the temporal score adds to them."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

import jaxthermo as jt
from experiments.beads import DT, GAUSSIAN, data
from experiments.harness import Experiment


def entropies(paths: int, seed: int) -> dict:
    _, x, fresh, exact = data("sigma1", 2.0, paths, seed)
    fit = jt.overdamped.fit(x, DT, model=None if paths > 1000 else GAUSSIAN, propagate=False)
    learned = fit.path_entropy(fresh)
    scores = np.stack([fit.temporal_score(fresh[:, i], t) for i, t in enumerate(fit.times)], axis=1)
    without = learned + cumulative_trapezoid(scores, fit.times, initial=0)
    found = {"times": fit.times, "exact": exact[:6], "learned": learned[:6], "without": without[:6]}
    for name, running in (("exact", exact), ("with_score", learned), ("without_score", without)):
        found[f"mean_{name}"] = running[:, -1].mean()
        found[f"missed_{name}"] = jt.systems.unexplained_variance(running[:, -1], exact[:, -1])
    return found


run = Experiment("single_paths", __doc__)
result = run.case(entropies, 10**5 if run.full else 500)
for ax, name, title in zip(
    run.figure(1, 2, sharey=True)[0], ("learned", "without"), ("With", "Without"), strict=True
):
    jt.report.plot_paths(result["times"], result[name], ax, truth=result["exact"])
    ax.set_title(f"{title} the temporal score", loc="left")
run.save()
