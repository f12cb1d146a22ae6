"""Where the time of a compiled fit goes, by stage of the pipeline."""

import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import jaxthermo as jt
from benchmarks.scale import BEADS, filmed, repeated
from benchmarks.tools import heading, row
from jaxthermo import diagnosis, pipeline
from jaxthermo.estimators.result import Result

STAGES = {
    "Prepare": (pipeline.continuous, "prepare"),
    "Instrument": (diagnosis.instrument, "undone"),
    "Moments": (diagnosis.continuous, "measure"),
    "Protocol": (diagnosis, "continuous_transient"),
    "Estimator": (pipeline, "estimate"),
    "Errors and paths": (Result, "of"),
}
FITS = {
    "Five beads, 10⁵ paths": lambda: partial(
        jt.overdamped.fit, BEADS.sample(10**5, 60, 0.01), 0.01
    ),
    "Two beads, 10⁷ steps, linear": lambda: partial(
        jt.overdamped.fit,
        jt.systems.beads(2).sample(1, 10**7, 0.01),
        0.01,
        model=jt.models.Polynomial(1),
    ),
    "Underdamped, 10⁶ positions": lambda: partial(
        jt.underdamped.fit, jt.systems.rotating_trap().sample(1, 10**6, 0.1)[0], 0.1
    ),
    "Limit cycle through a camera, 2·10⁵ frames": partial(
        filmed("Limit cycle, blur and noise"), 200_000
    ),
    "Two lumps, 1,000 paths of 150 frames": lambda: repeated(jt.systems.two_lumps(), 1000, 150),
}


def profile(fit):
    """Seconds in all, and then in each stage."""
    spent = Counter()

    def clocked(stage, function):
        def call(*arguments):
            began, result = time.perf_counter(), function(*arguments)
            spent[stage] += time.perf_counter() - began
            return result

        return call

    with ExitStack() as stack:
        for stage, (owner, name) in STAGES.items():
            stack.enter_context(patch.object(owner, name, clocked(stage, getattr(owner, name))))
        clocked("All", fit)()
    return [spent[stage] for stage in ("All", *STAGES)]


if __name__ == "__main__":
    heading("Fit", "Seconds", *STAGES, "The rest")
    for name, make in FITS.items():
        fit = make()
        whole, *parts = min(profile(fit) for _ in range(4))
        row(name, whole, *(f"{part / whole:.0%}" for part in (*parts, whole - sum(parts))))
