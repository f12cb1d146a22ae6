"""Look at a movie once: each frame's mean and contrast, and each site's mean."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxthermo._errors import InputError
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.movies import Film
from jaxthermo.media.moments import over_stretches, stretches
from jaxthermo.solvers.devices import map_items, sum_over_hosts

# The grid is cut into so many strips, to tell what they share from what each does by itself.
_STRIPS = 4

ByFrame = Float[np.ndarray, "frames channels"]
ByChannel = Float[np.ndarray, " channels"]


class Survey(NamedTuple):
    """In the film's units, and NaN where a frame is missing.

    Attributes:
        variances: In space. `contrasts` are the covariances with the next frame, free of noise.
        steps: The mean square of the sites' changes.
        halves: The mean frame of each half of the movie.
        moves: Whether each site ever changes.
        saturated: The share of values that sit at their channel's highest.
    """

    means: ByFrame
    variances: ByFrame
    contrasts: ByFrame
    steps: ByFrame
    strips: Float[np.ndarray, "frames channels strips"]
    halves: Float[np.ndarray, "2 channels *grid"]
    moves: Bool[np.ndarray, " channels *grid"]
    saturated: ByChannel


def surveyed(film: Film) -> Survey:
    frames, size = len(film), (film.count, *film.grid)
    by_frame, by_site = np.zeros((6, frames, film.count)), np.zeros((2, 3, *size))
    strips = np.zeros((frames, film.count, _STRIPS))
    places = np.cumsum(film.mask) * _STRIPS // (film.mask.sum() + 1)
    members = (places == np.arange(_STRIPS)[:, None]).astype("f4")
    work = stretches(frames + 1, 4 * film.mask.size * film.count)
    for (fold, start, stop), found in over_stretches(
        partial(_looked_at, members), film, work, 1, "Looking"
    ):
        by_frame[:, start:stop], strips[start:stop] = (
            found[0][:, : stop - start],
            found[1][: stop - start],
        )
        by_site[2 * fold // FOLDS] += found[2].reshape(3, *size)
    by_frame, strips, by_site = sum_over_hosts((by_frame, strips, by_site))
    means, variances, contrasts, steps, highest, at_highest = by_frame
    if np.isinf(highest[highest > 0]).any() or np.isinf(steps).any():
        raise InputError("The frames hold infinite values; mark those NaN, or mask them.")
    tops = (highest == highest.max(axis=0)) * at_highest
    halves = by_site[:, 0] / np.where(by_site[:, 1] > 0, by_site[:, 1], np.nan)
    saturated = tops.sum(axis=0) / by_site[:, 1].sum(axis=0).reshape(film.count, -1).sum(
        axis=1
    ).clip(1)
    return Survey(
        means, variances, contrasts, steps, strips, halves, by_site[:, 2].any(axis=0), saturated
    )


@jax.jit
def _looked_at(members: Array, frames: Array, owned: Array) -> tuple[Array, Array, Array]:
    def of_stretch(members: Array, stretch: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        x = stretch[0].reshape(*stretch[0].shape[:2], -1)
        seen, means = ~jnp.isnan(x[:-1]), jnp.nanmean(x, axis=2)
        about, steps, filled = (
            x - means[..., None],
            jnp.diff(x, axis=0) ** 2,
            jnp.where(seen, x[:-1], 0),
        )
        highest = jnp.where(seen, x[:-1], -jnp.inf).max(axis=2)
        by_frame = [
            means[:-1],
            *(jnp.nanmean(own, axis=2) for own in (about[:-1] ** 2, about[1:] * about[:-1], steps)),
            highest,
        ]
        by_frame.append((x[:-1] == highest[..., None]).sum(axis=2))
        by_site = (
            jnp.tensordot(stretch[1], own, 1) for own in (filled, 1.0 * seen, 1.0 * (steps > 0))
        )
        return jnp.stack(by_frame), filled @ members.T / (seen @ members.T), jnp.stack([*by_site])

    return map_items(of_stretch, members, (frames, owned))
