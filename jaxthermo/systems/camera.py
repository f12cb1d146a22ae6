"""What an instrument does to a path."""

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike
from jaxthermo.data._inputs import positive, whole


def record(
    x: Float[ArrayLike, "paths frames dim"],
    *,
    exposure: int = 1,
    noise: float = 0.0,
    pixel: float | None = None,
    missing: float = 0.0,
    seed: int = 0,
) -> Float[np.ndarray, "paths exposures dim"]:
    """Blur, jitter, round and lose the points of paths, in that order.

    Args:
        x: The true paths.
        exposure: This many frames are averaged into one, so dt grows by the same factor.
        noise: Standard deviation of the localisation error.
        pixel: Positions are rounded to multiples of this.
        missing: Chance that a point is lost, and so NaN.
        seed: Seed of the noise and the losses.

    >>> jt.systems.record([[[0.0], [0.8], [2.0], [2.4]]], exposure=2, pixel=0.5).ravel()
    array([0.5, 2. ])
    """
    paths, rng = np.asarray(x, float), np.random.default_rng(seed)
    if paths.ndim != 3 or noise < 0 or not 0 <= missing < 1:
        raise InputError("record needs x of shape (paths, frames, dim), noise ≥ 0, missing < 1.")
    frames = paths.shape[1] // whole(exposure, "exposure")
    seen = paths[:, : frames * exposure].reshape(len(paths), frames, exposure, -1).mean(axis=2)
    seen += noise * rng.standard_normal(seen.shape)
    if pixel is not None:
        seen = np.round(seen / positive(pixel, "pixel")) * pixel
    seen[rng.random(seen.shape[:2]) < missing] = np.nan
    return seen
