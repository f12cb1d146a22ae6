"""Keep as many coordinates as D has rank.

A moving spot traces a curved surface among the pixels. Its further components are functions of the
first few: they have no noise of their own, and would fake dissipation. The coordinates are chosen
one by one, each as slow as can be and with steps of one size everywhere, as a position has.
"""

from itertools import combinations_with_replacement
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxthermo.reduction.lasting import Frames, Sample

# Beyond so many motions, or with fewer frames, functions of them cannot be recognised.
MOST_MOTIONS, FEWEST_FRAMES = 8, 2000
_MOST_TERMS, _HIGHEST_DEGREE = 220, 8
# The weight of the steps' log kurtosis, against the log of the pace. A square then costs as much
# as a coordinate that is 160 times quicker.
_EVENNESS = 4.0
# A component is slaved if the others leave less than this of its variance and of its diffusion.
_SLAVED = 0.3
# An excess kurtosis that no harmonic stays below; a cosine's steps have 1.5.
_GAUSSIAN = 0.6
# Steps so far apart share no frame, and so no noise of the camera.
_APART = 3
# The harmonics of filmed spots borrow twice this share of their noise, and it fades so many times
# faster than their own pace. Positions borrow under 0.03.
_BORROWED, _FADING = 0.4, 6
# Errors. A medium then passes for an object at most once in 500 movies.
_SURE = 3.5

Directions = Float[np.ndarray, "_motions components"]


def coordinates(sample: Sample, y: Frames) -> Directions | None:
    """Among white components `y`. None if more than `MOST_MOTIONS` have their own noise."""
    size, chosen = y.shape[1], np.empty((0, y.shape[1]))
    if len(y) < FEWEST_FRAMES:
        return np.eye(size) if size <= MOST_MOTIONS else None
    kicks = _innovations(sample, y)
    # The modes of relaxation whose steps are Gaussian are motions for sure.
    slowest = np.linalg.eigh(kicks[0].T @ kicks[0])[1].T
    if (even := sum(_is_gaussian(kicks, own) for own in slowest)) > MOST_MOTIONS or even == size:
        return None if even > MOST_MOTIONS else np.eye(size)
    while len(chosen) < size:
        free = np.linalg.svd(chosen)[2][len(chosen) :] if len(chosen) else np.eye(size)
        terms = _polynomials(y @ chosen.T)
        rest = y - terms @ np.linalg.lstsq(terms.T @ terms, terms.T @ y, rcond=1e-10)[0]
        new = _best(kicks[0], _lagged(sample, rest, 1), chosen)
        if len(chosen):
            share, error, due = _borrowed_noise(y, kicks, chosen, new)
            borrows, unsure = share > due + _SURE * error, share > due - 2 * error
            if unsure and not borrows and (len(chosen) >= even or share > 3 * error):
                # Once the surface curves, what is unexplained may be a higher harmonic.
                plain = _best(kicks[0], _lagged(sample, y @ free.T @ free, 1), chosen)
                borrows = _is_slaved(sample, y, rest, kicks, chosen, plain)
            if borrows or _is_slaved(sample, y, rest, kicks, chosen, new):
                break
        if len(chosen) == MOST_MOTIONS:
            return None
        chosen = np.r_[chosen, new[None]]
    return chosen


def _lagged(sample: Sample, y: Frames, lag: int) -> Float[np.ndarray, "components components"]:
    """What lasts of the covariance. It is taken as a square root, so that what turns counts too."""
    now, *_, later = sample.lagged(y, lag)
    levels, axes = np.linalg.eigh(y.T @ y / len(y))
    root = axes * np.sqrt(levels.clip(1e-12))
    white = np.linalg.solve(root, np.linalg.solve(root, now.T @ later / len(now)).T)
    levels, axes = np.linalg.eigh((white @ white.T + white.T @ white) / 2)
    return root @ (axes * np.sqrt(levels.clip(0))) @ axes.T @ root.T


def _innovations(sample: Sample, y: Frames) -> list[Frames]:
    """Two successive steps less their linear drift, with the frame before as its instrument."""
    before, now, later = sample.lagged(y, 2)
    transition = np.linalg.lstsq(before.T @ now, before.T @ later, rcond=1e-9)[0]
    return [now - before @ transition, later - now @ transition]


def _diffusion(kicks: list[Frames], direction: np.ndarray) -> float:
    """Twice D, free of white noise."""
    first, second = (own @ direction for own in kicks)
    return float(np.mean(first * (first + 2 * second)))


def _borrowed_noise(
    y: Frames, kicks: list[Frames], chosen: Directions, own: np.ndarray
) -> tuple[float, float, float]:
    """The share of its steps that follows the `chosen`, with slopes that vary along the surface.

    Also its error, and the share that parts a motion of this pace from a harmonic of any degree.
    """
    first, second = (part @ np.r_[chosen, own[None]].T for part in kicks)
    local = first[:, :, None] * (first + 2 * second)[:, None]
    local = (local + local.mT) / 2
    if np.linalg.eigvalsh(mean := local.mean(axis=0))[0] <= 0:
        return 0.0, np.inf, 0.0
    white = np.linalg.inv(np.linalg.cholesky(mean))
    slopes = white[-1] @ local @ white[:-1].T
    shares = np.sum(slopes[_APART:] * slopes[:-_APART], axis=1)
    blocks = np.array([part.mean() for part in np.array_split(shares, 64)])
    due = _BORROWED * np.exp(-_FADING * mean[-1, -1] / np.var(y @ own))
    return blocks.mean(), blocks.std() / len(blocks) ** 0.5, due


def _is_slaved(
    sample: Sample,
    y: Frames,
    rest: Frames,
    kicks: list[Frames],
    chosen: Directions,
    own: np.ndarray,
) -> bool:
    straight = own - np.linalg.lstsq(chosen.T, own)[0] @ chosen
    left, whole = (straight @ _lagged(sample, part, 1) @ straight for part in (rest, y))
    steps = list(np.diff(sample.lagged(rest, 2), axis=0))
    return bool(
        left < _SLAVED * whole and _diffusion(steps, own) < _SLAVED * _diffusion(kicks, own)
    )


def _is_gaussian(kicks: list[Frames], direction: np.ndarray) -> bool:
    """Surely, and with the noise that dilutes the kurtosis allowed for."""
    steps = kicks[0] @ direction
    excess = np.mean(steps**4) / np.mean(steps**2) ** 2 - 3 + 3 * np.sqrt(24 / len(steps))
    return bool(excess < _GAUSSIAN * max(_diffusion(kicks, direction) / np.mean(steps**2), 0) ** 2)


def _polynomials(a: Frames) -> Frames:
    """Of these coordinates, and the higher degrees with their tails drawn in."""
    count, a = a.shape[1], a / a.std(axis=0)
    degree = max(n for n in range(2, _HIGHEST_DEGREE + 1) if comb(count + n, n) <= _MOST_TERMS)
    bent = np.tanh(a.T / 4) * 2
    terms = [
        np.prod(bent[list(axes)], axis=0)
        for n in range(1, degree + 1)
        for axes in combinations_with_replacement(range(count), n)
    ]
    return np.column_stack([np.ones(len(a)), a, *terms])


def _best(
    kicks: Frames, spread: np.ndarray, chosen: Directions
) -> Float[np.ndarray, " components"]:
    """The direction of least cost, from each of the slowest few as a start."""
    mixer = np.linalg.inv(np.linalg.cholesky(kicks.T @ kicks / len(kicks)))
    white, spread = jnp.asarray(kicks @ mixer.T, "f4"), mixer @ spread @ mixer.T
    spread = spread / np.trace(spread)

    def cost(direction: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _cost(direction, white, spread)
        return float(value), np.asarray(slope, float)

    starts = np.linalg.eigh(spread)[1].T[len(chosen) :][-3:]
    found = (
        scipy.optimize.minimize(cost, own, jac=True, method="L-BFGS-B", tol=1e-6) for own in starts
    )
    direction = min(found, key=lambda own: own.fun).x @ mixer
    return direction / np.linalg.norm(direction)


@jax.jit
@jax.value_and_grad
def _cost(direction: Array, white: Array, spread: Array) -> Array:
    square = direction @ direction
    # Steps that a drift rules have less kurtosis than a Gaussian's, and are no better for it.
    kurtosis = jnp.maximum(jnp.mean((white @ direction) ** 4) / square**2, 3)
    return _EVENNESS * jnp.log(kurtosis) + jnp.log(
        square / (direction @ spread @ direction + 1e-12)
    )
