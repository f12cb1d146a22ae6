"""Whether a model's spectrum matches the data's, which is whether what it leaves is white."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# More of either would widen the error of the spectrum, and hide a misfit.
_LAGS, _MOST_COLUMNS = 24, 8
# A spectrum misses if it is off by this share, beyond four errors: the filter's own is less.
_TOLERATED = 0.12


class Whiteness(NamedTuple):
    """By what share the spectrum is off where it is worst, its error, and the frequency there."""

    miss: float = 0.0
    error: float = 0.0
    frequency: float = 0.0

    @property
    def fails(self) -> bool:
        return abs(self.miss) > _TOLERATED + 4 * self.error


def whiteness(innovations: Float[np.ndarray, "frame columns lanes"], rows: int = 1) -> Whiteness:
    """From their correlations under Tukey's lag window; NaN marks those that are missing."""
    if rows > 1:
        # Uneven times leave most of a frame's rows empty.
        order = np.argsort(np.isnan(innovations), axis=0, kind="stable")
        innovations = np.take_along_axis(innovations, order, 0)[: len(order) // rows]
    seen = ~np.isnan(innovations[:, 0])
    if seen.sum() < 200:
        return Whiteness()
    values = np.nan_to_num(innovations[:, :_MOST_COLUMNS]).swapaxes(0, 1)
    # Rare huge values would swamp the errors; a Gaussian hardly notices this cap.
    cap = 5 * np.abs(values).sum(axis=(1, 2), keepdims=True) / seen.sum()
    flat, width = values.clip(-cap, cap).reshape(len(values), -1).astype(float), seen.shape[1]
    levels, axes = np.linalg.eigh(flat @ flat.T / seen.sum())
    flat = (axes / np.sqrt(levels.clip(1e-12 * levels[-1] + 1e-300))).T @ flat
    lags = np.arange(1, min(_LAGS, len(seen) * 2 // 3) + 1)
    pairs = np.array([np.count_nonzero(seen[lag:] & seen[:-lag]) for lag in lags]).clip(1)
    weights = np.cos(np.pi / 2 * lags / (lags[-1] + 1)) ** 2 * (pairs > pairs.max() / 10)
    products = np.stack([flat[:, lag * width :] @ flat[:, : -lag * width].T for lag in lags])
    frequencies = np.linspace(0, 0.5, len(lags) + 1)
    waves = np.exp(2j * np.pi * np.outer(frequencies, lags)) * weights / pairs
    half = np.tensordot(waves, products, 1)
    misses = np.linalg.eigvalsh(half + half.conj().mT)
    worst = np.unravel_index(np.abs(misses).argmax(), misses.shape)
    error = np.sqrt(4 * len(flat) ** 0.5 * (weights**2 / pairs).sum())
    return Whiteness(float(misses[worst]), float(error), float(frequencies[worst[0]]))
