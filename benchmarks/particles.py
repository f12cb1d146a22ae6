"""Interacting particles: accuracy on random laws, time against their number, and SFI.

python -m benchmarks.particles [accuracy] [scale] [sfi] [--seeds FIRST COUNT]
"""

import argparse
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import cKDTree

from benchmarks import crowds
from benchmarks.tools import fastest, heading, in_new_process, measured, row

REACH, SPLINES = 1.4, 6


def drawn(family, seed, count=100, frames=4000, driven=1.0):
    rng = np.random.default_rng([seed, zlib.crc32(family.__name__.encode())])
    return crowds.recorded(family(rng, driven), count, frames, seed)


def outcome(family, seed, driven):
    """The error of the rate, relative and in bars; of the force; of the heats; and any warning."""
    record = drawn(family, seed, driven=driven)
    fit, truth = record.fit(), record.rate * driven
    miss = abs(fit.rate.value - truth)
    force, heat = crowds.force_error(record, fit.pair_force), crowds.heat_error(record, fit)
    return miss / (truth or np.nan), miss / np.hypot(*fit.rate[1:]), force, heat, bool(fit.warnings)


def accuracy(seeds):
    names = "Rate: median", "worst", "Within two bars", "Pair force: median", "worst"
    heading("Family", *names, "Heats, 1 − R²: median", "worst", "Warned")

    def summary(name, found):
        rate, bars, force, heat, warned = np.transpose(found)
        shares = [f"{f(own):.1%}" for own in (rate, force) for f in (np.median, np.max)]
        shares = [own.replace("nan%", "") for own in shares]
        covered, heats = f"{np.sum(bars < 2)} of {len(bars)}", (np.median(heat), heat.max())
        row(name, *shares[:2], covered, *shares[2:], *heats, int(warned.sum()))

    every = []
    for family in crowds.FAMILIES:
        every += (found := [outcome(family, seed, 1.0) for seed in seeds])
        summary(f"`{family.__name__}`", found)
    summary("**All**", every)
    still = [outcome(family, seed, 0.0) for family in crowds.FAMILIES for seed in seeds[::2]]
    summary("At equilibrium", still)


def listed(record):
    x = record.x.astype(float) % record.box
    for frame in x.swapaxes(0, 1):
        cKDTree(frame, boxsize=record.box).query_pairs(REACH, output_type="ndarray")


def timed(side):
    """Of 300 frames. Copies of 3,600 particles tile a larger box, which spares its simulation."""
    record = drawn(crowds.transverse, 0, 3600, 300)
    shifts = np.indices((side, side)).reshape(2, -1, 1, 1).transpose(1, 2, 3, 0) * record.box
    x = (record.x + shifts.astype("f4")).reshape(-1, 300, 2)
    record = record._replace(x=x, kinds=np.tile(record.kinds, side**2), box=side * record.box)
    with measured() as first:
        record.fit()
    times = (fastest(call, 2 if side == 1 else 1) for call in (record.fit, lambda: listed(record)))
    return len(x), first.seconds, *times, first.megabytes


def scale(seeds):
    heading("Particles", "First fit (s)", "Compiled (s)", "k-d tree (s)", "Ratio", "Added MB")
    for side in (1, 3, 6):
        count, first, fit, tree, memory = in_new_process("benchmarks.particles", "timed", side)
        row(f"{count:,}", first, fit, tree, fit / tree, round(memory))


def splines(apart):
    """Cubic, up to the true range: along the pair, and across it."""
    r = jnp.sqrt(apart @ apart + 1e-12)
    u = jnp.abs(r / REACH * SPLINES + 1 - jnp.arange(SPLINES))
    sizes = jnp.maximum(2 - u, 0) ** 3 - 4 * jnp.maximum(1 - u, 0) ** 3
    return jnp.hstack([jnp.outer(way / r, sizes) for way in (apart, crowds.turned(apart))])


def with_sfi(record, quickest):
    """Told that there is no noise. Over all pairs, or with a list of neighbours for each frame."""
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.statefunc import make_interactor
    from SFI.trajectory import time_series_extra
    from SFI.utils.neighbors import build_neighbor_csr, pad_neighbor_csr

    x, box = record.x.swapaxes(0, 1), record.box
    pairs = make_interactor(
        lambda pair: splines((pair[1] - pair[0] + box / 2) % box - box / 2),
        dim=2,
        rank=1,
        K=2,
        n_features=2 * SPLINES,
    )
    basis, extras = pairs.dispatch_pairs(), {}
    if quickest:
        lists = [build_neighbor_csr(frame, REACH + 0.6, np.full(2, box)) for frame in x]
        most = max(len(own[1]) for own in lists)
        columns = zip(*(pad_neighbor_csr(*own, most) for own in lists), strict=True)
        extras = {n: time_series_extra(np.stack(own)) for n, own in zip("pq", columns, strict=True)}
        basis = pairs.dispatch_pairs_from_extras(indptr_key="p", indices_key="q")
    paths = TrajectoryCollection.from_arrays(X=x, dt=record.crowd.dt, extras_global=extras)
    inference = OverdampedLangevinInference(paths)
    inference.compute_diffusion_constant()
    inference.infer_force_linear(basis, preset="clean")
    coefficients = jnp.asarray(inference.force_coefficients_full)
    return lambda apart, kinds: jax.vmap(splines)(apart) @ coefficients


def raced(package, count, frames, seed):
    """Seconds of a first fit and of a second, and the error of the pair force."""
    record, times = drawn(crowds.transverse, seed, count, frames), []
    for _ in range(2):
        with measured() as cost:
            force = (
                record.fit().pair_force
                if package == "ours"
                else with_sfi(record, package == "lists")
            )
        times.append(cost.seconds)
    return *times, crowds.force_error(record, force)


def sfi(seeds):
    packages = {"ours": "jaxthermo", "all": "SFI, all pairs", "lists": "SFI, with lists"}
    heading("Particles × frames", "Package", "First fit (s)", "Second (s)", "Pair force")
    for size in ((60, 4000), (1000, 400)):
        for package, name in packages.items():
            runs = [
                in_new_process("benchmarks.particles", "raced", package, *size, s) for s in seeds
            ]
            *times, error = np.median(runs, axis=0)
            row("{:,} × {:,}".format(*size), name, *times, f"{error:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["accuracy", "scale", "sfi"])
    parser.add_argument("--seeds", nargs=2, type=int, default=(2000, 6))
    asked = parser.parse_args()
    for part in asked.parts:
        globals()[part](range(asked.seeds[0], sum(asked.seeds)))
