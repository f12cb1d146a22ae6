"""The directions that last from frame to frame, among coordinates that each have their own noise.

Nothing here changes when time is reversed, so the choice cannot fake a current.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# Principal components that are examined, and the frames that each needs.
MOST_COMPONENTS, _FRAMES_EACH = 64, 32
_POWER_ITERATIONS = 4
# A weaker component is the rounding of single precision.
_ROUNDING = 1e-10
# A component that keeps less than this from one frame to the next cannot be followed.
_FORGETS = 0.1
# Of neighbouring variances. Equal ones differ so much once in 20, over 32 independent frames.
_GAP = 2.0

Frames = Float[np.ndarray, "frames _columns"]


class Sample(NamedTuple):
    """Frames less their mean, and whether each one `continues` the one before."""

    values: Frames
    continues: Bool[np.ndarray, " frames"]

    def lagged(self, values: Frames, lags: int) -> list[Frames]:
        """Those of its `values` that open so many unbroken steps, and then each later frame."""
        count = len(values) - lags
        whole = np.all([self.continues[n : n + count] for n in range(1, lags + 1)], axis=0)
        rows = slice(None) if whole.all() else whole
        return [values[n : n + count][rows] for n in range(lags + 1)]


class Lasting(NamedTuple):
    """`filters` give uncorrelated components of unit variance.

    Attributes:
        noise: The standard deviation that those leave in each coordinate.
        persistence: The mean correlation of that rest with its next frame.
        share: Of the variance, that they hold.
    """

    filters: Float[np.ndarray, "components columns"]
    noise: Float[np.ndarray, " columns"]
    persistence: float
    share: float


def lasting(sample: Sample, scale: Float[np.ndarray, " columns"], floor: float) -> Lasting:
    """In units of the `scale`, no coordinate's noise counts for less than a `floor` of the mean."""
    x, noise = jnp.asarray(sample.values / scale.astype("f4"), "f4"), np.ones(len(scale))
    count = max(min(MOST_COMPONENTS, len(x) // _FRAMES_EACH, len(scale) * 2 // 3), 1)
    start = np.random.default_rng(0).standard_normal((len(scale), count + 8))[:, : len(scale)]
    for _ in range(3):
        weights = 1 / np.sqrt(np.maximum(noise, floor * noise.mean() + _ROUNDING))
        axes = np.asarray(_principal(x, weights, start), float) * weights[:, None]
        y = np.asarray(x @ axes.astype("f4"), float)
        levels, turn = np.linalg.eigh(y.T @ y / len(y))
        kept = np.flatnonzero(levels > _ROUNDING * levels[-1])[-count:]
        mixer = turn[:, kept] / np.sqrt(levels[kept])
        mixer = mixer @ _that_last(*sample.lagged(y @ mixer, 1))
        # Zeros keep the shape, and so the compiled code.
        components = np.pad(y @ mixer, ((0, 0), (0, count - mixer.shape[1])))
        found = jax.device_get(_left(x, components, sample.continues))
        total, left, lagged, patterns = (own.astype(float) for own in found)
        # The components take up a part of each coordinate's own noise.
        leverage = (axes @ mixer * patterns[: mixer.shape[1]].T).sum(axis=1)
        noise = left / (1 - leverage).clip(0.1, 1)
    real = left > _ROUNDING * total.max()
    persistence = float(np.sum(lagged[real] / left[real]) / len(left))
    share = 1 - float(left @ scale**2 / (total @ scale**2))
    return Lasting((axes @ mixer).T / scale, np.sqrt(noise) * scale, persistence, share)


def leading(sample: Sample) -> Lasting:
    """The principal components that a short record can show, up to the last gap in their variances.

    Nearer ones mix by chance, so a cut between them would depend on the coordinates that were kept.
    """
    x, most = sample.values.astype(float), len(sample.values) // _FRAMES_EACH
    _, sizes, axes = np.linalg.svd(x / len(x) ** 0.5, full_matrices=False)
    gaps = np.flatnonzero(
        sizes[:-1] ** 2 > _GAP * np.maximum(sizes[1:] ** 2, _ROUNDING * sizes[0] ** 2)
    )
    count = gaps[gaps < most].max(initial=-1) + 1
    noise, share = (
        (x - x @ axes[:count].T @ axes[:count]).std(axis=0),
        np.sum(sizes[:count] ** 2) / np.sum(sizes**2),
    )
    return Lasting(axes[:count] / sizes[:count, None], noise, 1.0, float(share))


def _that_last(now: Frames, later: Frames) -> Float[np.ndarray, "white lasting"]:
    """By the singular values of the correlation with the next frame, which keep what only turns.

    Those of white noise end at 2√(size / frames), and two more errors leave a chance below 10⁻³.
    """
    lagged = now.T @ later / len(now)
    levels, axes = np.linalg.eigh((lagged @ lagged.T + lagged.T @ lagged) / 2)
    least = max((2 * len(levels) ** 0.5 + 2) / len(now) ** 0.5, _FORGETS)
    return axes[:, levels > least**2]


@jax.jit
def _principal(x: Array, weights: Array, start: Array) -> Float[Array, "columns components"]:
    """Orthonormal axes of the weighted frames, by randomised subspace iteration."""

    def iterated(_: int, axes: Array) -> Array:
        # Whitening between the two products keeps weak components above the rounding.
        scores = jnp.linalg.qr(x @ (weights[:, None] * axes))[0]
        return jnp.linalg.qr(weights[:, None] * (x.T @ scores))[0]

    return jax.lax.fori_loop(0, _POWER_ITERATIONS, iterated, start)


@jax.jit
def _left(x: Array, y: Array, continues: Array) -> tuple[Array, ...]:
    patterns = y.T @ x / len(x)
    left = x - y @ patterns
    lagged = continues[1:].astype(x.dtype) @ (left[1:] * left[:-1]) / continues[1:].sum()
    return (x**2).mean(axis=0), (left**2).mean(axis=0), lagged, patterns
