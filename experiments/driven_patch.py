"""A sheet of oscillators that is driven in one disc: the map of its heat, from its movie."""

import jax.numpy as jnp
import numpy as np

import jaxthermo as jt
from experiments.harness import Experiment

DT = 0.02


def patch(side: int, frames: int, seed: int) -> dict:
    inside = np.hypot(*(np.indices((side, side)) - 0.4 * side))[..., None] < side / 4

    def drift(field, laplacian):
        turned = jnp.stack([-field[..., 1], field[..., 0]], axis=-1)
        short = 1 - (field**2).sum(axis=-1, keepdims=True)
        return short * field + 2 * inside * turned + laplacian(field) / 2

    medium = jt.systems.Medium(drift, 0.3, np.zeros((side, side, 2)), settling=20.0)
    movie = medium.sample(frames, DT, seed=seed)
    fit, exact = jt.movies.fit(movie, DT, channels=True, periodic=True), medium.rate_map(movie, DT)
    return {
        "rate": fit.rate.value,
        "error": np.hypot(*fit.rate[1:]),
        "exact": exact.sum(),
        "1 − R²": jt.systems.unexplained_variance(fit.rate_map.value, exact),
        "learned map": fit.rate_map.value,
        "exact map": exact,
    }


run = Experiment("driven_patch", __doc__)
case = run.case(patch, *((48, 20_000) if run.full else (12, 5000)))
for ax, name in zip(run.figure(1, 2)[0], ("exact map", "learned map"), strict=True):
    image = ax.imshow(case[name], cmap="magma_r", vmin=0, vmax=np.max(case["exact map"]))
    ax.set(title=name, xlabel="x", ylabel="y")
    ax.figure.colorbar(image, ax=ax, label="heat (k_B per unit time)")
run.save()
