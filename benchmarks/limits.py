"""The moment pass and the simulator against this machine's limits, and the time to start."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxthermo as jt
from benchmarks.tools import fastest, heading, row
from jaxthermo.data.sources import as_source
from jaxthermo.dynamics.overdamped import OVERDAMPED
from jaxthermo.options import Options
from jaxthermo.records.continuous import prepare
from jaxthermo.regression.passes import one_pass
from jaxthermo.regression.plans import plans

LAGS = 4


def moment_pass(beads, degree, steps):
    """Seconds of one pass and of only cutting its tiles, its operations, and its features."""
    x = jt.systems.beads(beads).sample(1, steps, 0.01)
    options = Options(dt=0.01, model=jt.models.Polynomial(degree), measurement_error=False)
    paths = prepare(as_source(x), OVERDAMPED, options)
    (plan,) = plans(paths, OVERDAMPED, options, steady=True)
    seconds = fastest(partial(one_pass, paths, plan), 2)
    features = plan.dictionary.features
    idle = partial(paths.stream.run, lambda batch: (), "", lags=LAGS, width=features.size)
    cutting = fastest(lambda: sum(1 for _ in idle()), 2)
    products = features.size**2 + LAGS * beads * (3 * features.size + beads)
    return seconds, cutting, 2 * products * steps, features.size


def rooflines():
    square = jnp.ones((2048, 2048))
    multiplying = 2 * 2048**3 / fastest(partial(jax.jit(jnp.matmul), square, square))
    draw = jax.jit(lambda key: jax.random.normal(key, (2**21,)))
    drawing = 2**21 / fastest(partial(draw, jax.random.key(0)), 20)
    heading("Work", "Achieved", "Limit", "Share", "Cutting alone, of the time")
    for beads, degree, steps in (
        (2, 1, 10**7),
        (5, 2, 2 * 10**6),
        (5, 4, 10**6),
        (128, 1, 2 * 10**5),
    ):
        seconds, cutting, operations, features = moment_pass(beads, degree, steps)
        name, speed = f"Moments, {beads} beads, {features} features", operations / seconds
        row(
            name,
            f"{speed / 1e9:.1f} GFLOP/s",
            f"{multiplying / 1e9:.0f}",
            f"{speed / multiplying:.0%}",
            f"{cutting / seconds:.0%}",
        )
    speed = 3e7 / fastest(partial(jt.systems.paper_beads().sample, 10**5, 60, 0.01), 3)
    row(
        "Simulator, five beads",
        f"{speed / 1e6:.0f} million normals/s",
        f"{drawing / 1e6:.0f}",
        f"{speed / drawing:.0%}",
        "",
    )


def start_up():
    heading("Command", "Seconds", "Over JAX alone")
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/small.npy", jt.systems.beads().sample(1, 10_000, 0.01)[0])
        fit = ["fit", f"{folder}/small.npy", "--dt", "0.01", "--out", folder, "--overwrite"]

        def timed(*words):
            """To any printed rate, and to the end."""
            began, env = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": folder}
            env.pop("PYTHONDONTWRITEBYTECODE", None)
            with subprocess.Popen([sys.executable, *words], env=env, stdout=subprocess.PIPE) as run:
                printed = [time.perf_counter() for line in run.stdout if line.startswith(b"  rate")]
            assert not run.returncode
            return np.array([*printed, *[time.perf_counter()] * 2][:2]) - began

        first = timed("-m", "jaxthermo", *fit)[1]
        commands = ["-c", "import jax.numpy as jnp; jnp.ones(1)"], ["-m", "jaxthermo", "--help"]
        commands += (["-m", "jaxthermo", *fit],)
        bare, helping, again = np.min([[timed(*own) for own in commands] for _ in range(5)], axis=0)
        for name, seconds in {
            "JAX alone": bare[1],
            "`--help`": helping[1],
            "`fit` of 10⁴ points again, to the printed rate": again[0],
            "To the end of its report": again[1],
            "Its first run": first,
        }.items():
            row(name, seconds, seconds / bare[1])


if __name__ == "__main__":
    rooflines()
    start_up()
