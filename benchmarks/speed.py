"""Whole fits against a Gram matrix, a plain fit, and a release that git must be able to reach.

Arguments: the tables to print (gram, camera, release).
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import jaxthermo as jt
from benchmarks import steady
from benchmarks.tools import heading, row

RELEASE = "c2bf9cd"
# Each prints its seconds, in the words that both versions know.
JOBS = {
    "10⁶ five-bead paths: simulate, fit, integrate each": """
began = time.perf_counter()
x = jt.systems.paper_beads().sample(10**6, 60, 0.01)
jt.overdamped.fit(x, 0.01).path_entropy(x)
""",
    "Underdamped fit of 10⁶ positions, compiled": """
x = jt.systems.rotating_trap().sample(1, 10**6, 0.1)[0]
jt.underdamped.fit(x, 0.1)
began = time.perf_counter()
jt.underdamped.fit(x, 0.1)
""",
}


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def gram():
    x = jt.systems.paper_beads().sample(10**5, 60, 0.01)
    features = np.random.default_rng(0).random((x.size // 5, 126), np.float32)
    jobs = partial(jt.overdamped.fit, x, 0.01), lambda: features.T @ features
    fitting, multiplying = np.min([[seconds(job) for job in jobs] for _ in range(4)], axis=0)
    heading("Fit of 10⁵ five-bead paths (s)", "Gram matrix of 126 features (s)", "Ratio")
    row(fitting, multiplying, fitting / multiplying)


def camera():
    blurred = steady.Camera(exposure=1, noise=0.3)
    experiment = steady.linear_system([[-1, -0.7], [0.7, -1]], 1, 0.5, blurred, 200_000)
    fit = partial(experiment.fit, experiment.record(0))
    jobs = fit, partial(fit, instrument=False)
    undone, plain = np.min([[seconds(job) for job in jobs] for _ in range(6)], axis=0)
    heading("A gyrator through a camera, 2·10⁵ frames (s)", "With `instrument=False` (s)", "Ratio")
    row(undone, plain, undone / plain)


def release():
    def run(job, folder):
        program = f"import time, jaxthermo as jt\n{job}print(time.perf_counter() - began)"
        env = os.environ | {"PYTHONPATH": str(folder)}
        return float(subprocess.check_output([sys.executable, "-c", program], cwd=folder, env=env))

    here = Path(__file__).parents[1]
    heading("Work", f"{RELEASE} (s)", "Now (s)", "Ratio")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxthermo"], cwd=here)
        subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
        for name, job in JOBS.items():
            before, now = np.min([[run(job, old), run(job, here)] for _ in range(3)], axis=0)
            row(name, before, now, now / before)


if __name__ == "__main__":
    for table in sys.argv[1:] or ("gram", "camera", "release"):
        globals()[table]()
