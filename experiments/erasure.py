"""Erasing a bit: the entropy of each path, and the paths that run against the second law."""

import numpy as np

import jaxthermo as jt
from experiments.harness import Experiment

STEPS, DT = 100, 0.01


def erase(paths: int, seed: int) -> dict:
    system = jt.systems.bit_erasure()
    x = system.sample(paths, STEPS, DT, seed=seed)
    fit = jt.overdamped.fit(x, DT)
    learned, exact = fit.entropies, system.path_entropy(x, DT)[:, -1]
    edges, ranked = np.linspace(-4, 10, 57), np.argsort(learned)
    return {
        "entropy": fit.entropy.value,
        "stderr": fit.entropy.stderr,
        "true_entropy": system.entropy(1.0),
        "missed": jt.systems.unexplained_variance(learned, exact),
        "negative": np.mean(learned < 0),
        "truly_negative": np.mean(exact < 0),
        "same_sign": np.mean((learned < 0) == (exact < 0)),
        "edges": edges,
        "learned": np.histogram(learned, edges)[0],
        "exact": np.histogram(exact, edges)[0],
        "lowest": x[ranked[:6], :, 0],
        "highest": x[ranked[-6:], :, 0],
        "times": fit.times,
        "rate": fit.rate_curve.value,
        "true_rate": [system.rate(t) for t in fit.times],
    }


run = Experiment("erasure", __doc__)
found = run.case(erase, 10**5 if run.full else 500)
left, middle, right = run.figure(1, 3)[0]
left.stairs(found["learned"], found["edges"], fill=True, color="#b5cde6", label="learned")
left.stairs(found["exact"], found["edges"], color="black", label="exact")
left.axvline(0, color="grey", lw=0.6)
left.set(
    xlabel="entropy (k_B)",
    ylabel="paths",
    yscale="log",
    title=f"{found['negative']:.0%} are negative",
)
for name, colour in (("lowest", "#d9761a"), ("highest", "#1f63a8")):
    lines = middle.plot(found["times"], np.transpose(found[name]), color=colour, lw=0.8)
    lines[0].set_label(f"{name} entropy")
middle.set(xlabel="time", ylabel="position", title="The extreme paths", ylim=(-2.4, 2))
right.plot(found["times"], found["true_rate"], color="#b5cde6", lw=5, label="exact")
right.plot(found["times"], found["rate"], color="#1f63a8", label="learned")
right.set(xlabel="time", ylabel="rate (k_B per unit time)", title="Dissipation in time")
run.save()
