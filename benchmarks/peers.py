"""Drift, diffusion and rate against SFI, on the same data and basis.

Needs the `benchmark` extra.
"""

import time

import numpy as np

import jaxthermo as jt
from benchmarks.tools import heading, in_new_process, row

DT = 0.01


def with_jaxthermo(x, degree):
    fit = jt.overdamped.fit(x, DT, model=jt.models.Polynomial(degree))
    return fit.drift, fit.mean_diffusion, fit.rate.value


def with_sfi(x, degree):
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.bases import monomials_up_to

    inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=x, dt=DT))
    inference.compute_diffusion_constant()
    inference.infer_force_linear(monomials_up_to(order=degree, dim=x.shape[1], rank="vector"))
    rate = inference.compute_entropy_production()["Sdot_debiased"]
    return inference.force_inferred, np.asarray(inference.diffusion_average), rate


def trial(name, beads, steps, degree, repeats):
    """Seconds of each call, the first cold, and the root-mean-square relative errors."""
    system, seconds, errors = jt.systems.beads(beads), [], []
    for seed in range(repeats):
        x = system.sample(1, steps, DT, seed=seed)[0]
        began = time.perf_counter()
        drift, diffusion, rate = globals()[f"with_{name}"](x, degree)
        seconds.append(time.perf_counter() - began)
        points = x[:: steps // 2000]
        pairs = (
            (np.asarray(drift(points)), system.drift(points)),
            (diffusion, system.diffusion(x[0])),
            (rate, system.rate()),
        )
        errors.append([np.sum((found - true) ** 2) / np.sum(true**2) for found, true in pairs])
    return seconds[0], min(seconds[1:]), *np.sqrt(np.mean(errors, axis=0))


if __name__ == "__main__":
    heading("Case", "Package", "Cold (s)", "Warm (s)", "Drift error", "D error", "Rate error")
    cases = {
        "Two beads, 10⁷ steps, linear": (2, 10**7, 1, 3),
        "Five beads, 10⁶ steps, quadratic": (5, 10**6, 2, 3),
    }
    for case, arguments in cases.items():
        for name in ("sfi", "jaxthermo"):
            cold, warm, *errors = in_new_process("benchmarks.peers", "trial", name, *arguments)
            row(case, name.replace("sfi", "SFI"), cold, warm, *(f"{error:.2%}" for error in errors))
