"""Drift, diffusion and rate against SFI, on the same data and basis.

Needs the `benchmark` extra. Arguments: the tables to print (fields, laws, reactions).
"""

import operator
import sys
import time
from functools import reduce
from itertools import combinations_with_replacement, product

import jax
import numpy as np

import jaxthermo as jt
from benchmarks import ledger, media
from benchmarks.movies import worst_term
from benchmarks.tools import heading, in_new_process, row

DT = 0.01


def with_jaxthermo(x, degree):
    fit = jt.overdamped.fit(x, DT, model=jt.models.Polynomial(degree))
    return fit.drift, fit.mean_diffusion, fit.rate.value


def fitted_by_sfi(x, dt, degree, method="auto", preset="auto"):
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.bases import monomials_up_to

    inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=x, dt=dt))
    inference.compute_diffusion_constant(method)
    basis = monomials_up_to(order=degree, dim=x.shape[-1], rank="vector")
    inference.infer_force_linear(basis, preset=preset)
    return inference


def with_sfi(x, degree, *settings):
    inference = fitted_by_sfi(x, DT, degree, *settings)
    rate = inference.compute_entropy_production()["Sdot_debiased"]
    return inference.force_inferred, np.asarray(inference.diffusion_average), rate


def with_quick_sfi(x, degree):
    """The quickest way of like accuracy that we found: a hundred pieces, given as particles."""
    pieces = x[: len(x) // 100 * 100].reshape(100, -1, x.shape[1]).swapaxes(0, 1)
    return with_sfi(pieces, degree, "WeakNoise", "clean")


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


def law_of_jaxthermo(x, dt):
    """The number of terms, and a function that simulates a twin as long as the record."""
    fit = jt.overdamped.fit(x, dt)
    return sum(map(len, fit.formula().terms.values())), lambda: fit.simulate(1, len(x) - 1)[0]


def law_of_sfi(x, dt):
    inference = fitted_by_sfi(x, dt, 3)
    inference.sparsify_force()

    def twin():
        found = inference.simulate_bootstrapped_trajectory(jax.random.key(0), oversampling=10)[0]
        return np.asarray(found.datasets[0].X).reshape(-1, x.shape[1])

    return len(inference.force_support), twin


def laws():
    columns = "True number of terms", "Selecting (s)", "Twin's rate off by", "Simulating (s)"
    heading("Case, 2·10⁵ steps", "Package", *columns)
    for case, make, dt, count in (
        ("Three beads", lambda s: jt.systems.beads(3).sample(1, 200_000, 0.02, seed=s), 0.02, 7),
        ("Limit cycle", ledger.cycle, 0.02, 8),
    ):
        records = [make(seed)[0] for seed in ledger.seeds(4)]
        rates = [jt.overdamped.fit(x, dt).rate.value for x in records]
        for name, law in (("SFI", law_of_sfi), ("jaxthermo", law_of_jaxthermo)):
            found = []
            for x, rate in zip(records, rates, strict=True):
                began, (terms, simulate) = time.perf_counter(), law(x, dt)
                selected, twin, done = time.perf_counter(), simulate(), time.perf_counter()
                miss = jt.overdamped.fit(twin, dt).rate.value / rate - 1
                found.append((terms == count, selected - began, miss, done - selected))
            right, selecting, misses, simulating = np.transpose(found)
            cells = f"{right.sum():.0f} of 4", f"{selecting.min():.2g}", f"{misses.mean():+.0%}"
            row(case, name, *cells, f"{simulating.min():.2g}")


def reaction_of_jaxthermo(frames, dt):
    return jt.movies.fit(frames, dt, channels=True, periodic=True).formula().terms


def reaction_of_sfi(frames, dt):
    """Among cubics, Laplacians and biharmonics, with the settings of its own example."""
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.bases.spde import square_grid_extras
    from SFI.statefunc.layout import GridLayout, ScalarSector

    grid = GridLayout(u=ScalarSector([0]), v=ScalarSector([1]), dim=2, ndim=2, bc="pbc")
    named, channels = {"1": grid.const(1)}, {"u": grid.u, "v": grid.v}
    for word in (own for n in (1, 2, 3) for own in combinations_with_replacement("uv", n)):
        name = " ".join(c + ("", "²", "³")[word.count(c) - 1] for c in sorted({*word}))
        named[name] = reduce(operator.mul, map(channels.get, word))
    for name, own in channels.items():
        named |= {f"∇²{name}": grid.lap(own), f"∇⁴{name}": grid.biharmonic(own)}
    every, box = (
        reduce(operator.and_, named.values()),
        square_grid_extras(grid_shape=frames.shape[1:3], dx=1.0),
    )
    sites = TrajectoryCollection.from_arrays(
        X=frames.reshape(len(frames), -1, 2), dt=dt, extras_global=box
    )
    inference = OverdampedLangevinInference(sites)
    inference.compute_diffusion_constant(method="WeakNoise")
    inference.infer_force_linear(grid.embed(rank=1, u=every, v=every), M_mode="Ito")
    inference.sparsify_force(criterion="PASTIS", p=0.001)
    found = {"u": {}, "v": {}}
    for index, value in zip(inference.force_support, inference.force_coefficients, strict=True):
        found["uv"[index // len(named)]][[*named][index % len(named)]] = float(value)
    return found


def reaction(name, seed):
    """In a new process: the seconds, the false terms, and the worst error of a true one."""
    case = media.gray_scott(np.random.default_rng(seed))
    frames, began = case.medium.sample(500, case.dt, seed=seed), time.perf_counter()
    found = globals()[f"reaction_of_{name}"](frames, case.dt)
    true = {n: {term: found[n].get(term, 0.0) for term in own} for n, own in case.terms.items()}
    false = sum(len(found[n].keys() - own.keys()) for n, own in true.items())
    return time.perf_counter() - began, false, worst_term(true, case.terms)


def reactions():
    heading("Gray and Scott, 64 × 64 × 500", "Seed", "Cold (s)", "False terms", "Worst true term")
    for seed, (name, shown) in product(range(3), {"sfi": "SFI", "jaxthermo": "jaxthermo"}.items()):
        seconds, false, worst = in_new_process("benchmarks.peers", "reaction", name, seed)
        row(shown, seed, seconds, false, f"{worst:.1%}")


def fields():
    heading("Case", "Package", "Cold (s)", "Warm (s)", "Drift error", "D error", "Rate error")
    packages = {"sfi": "SFI", "quick_sfi": "SFI, quickest", "jaxthermo": "jaxthermo"}
    for case, arguments, names in (
        ("Two beads, 10⁷ steps, linear", (2, 10**7, 1, 3), packages),
        ("Five beads, 2·10⁵ steps, quadratic", (5, 200_000, 2, 3), ("sfi", "jaxthermo")),
    ):
        for name in names:
            cold, warm, *errors = in_new_process("benchmarks.peers", "trial", name, *arguments)
            row(case, packages[name], cold, warm, *(f"{error:.2%}" for error in errors))


if __name__ == "__main__":
    for table in (fields, laws, reactions):
        if table.__name__ in sys.argv or len(sys.argv) == 1:
            table()
