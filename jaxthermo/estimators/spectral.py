"""The irreversibility that a steady record's cross-spectrum shows, which needs no model."""

from functools import partial
from itertools import pairwise

import numpy as np
from jaxtyping import Complex

from jaxthermo._threads import in_order
from jaxthermo.data import spectra
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.stretches import joined, standardised
from jaxthermo.estimators.solution import Estimate
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.solvers.jackknife import FEWEST_FOLDS, Folds

# The most values and products to read, and frames to a segment: these bound only the time taken.
_VALUES, _PRODUCTS, _SEGMENT = 2**22, 2**27, 2**15
# Bands widen by this factor, and hold so many independent values for each coordinate.
_WIDENING, _FEWEST = 1.03, 60

Waves = Complex[np.ndarray, "columns frequency segment"]


def spectral_rate(paths: ContinuousPaths) -> Estimate[float]:
    """mean over ω of tr (1 + K²)⁻¹ − dim, where K = R⁻¹J and the spectrum is R + iJ.

    The systematic error is the change when the bands are twice as wide. With one coordinate the
    rate is exactly 0; with too little data its error is infinite.
    """
    dim, chart = paths.dim, paths.stream.chart
    if dim == 1:
        return Estimate(0.0, 0.0, 0.0)
    block = joined(paths.stream.source.blocks(), min(_VALUES, _PRODUCTS / dim))
    block = standardised(block, chart.positions() if paths.inertial else chart)
    starts, length = spectra.segments(block, _SEGMENT, 2 * FOLDS)
    if len(starts) < FEWEST_FOLDS or len(starts) * length < 4 * _FEWEST * dim or length < 4:
        return Estimate(0.0, np.inf, 0.0)
    steps = np.array_split(spectra.steps_of(block.values, starts, length), min(FOLDS, len(starts)))
    groups, powers = zip(*in_order(_transformed, steps), strict=True)
    # Otherwise a sharp resonance would speak for its whole band.
    weights = 1 / (np.sum(powers, axis=0) / len(starts) + 1e-30)
    edges, least = [1], int(np.ceil(_FEWEST * dim / len(starts)))
    while edges[-1] < (top := (length + 1) // 2):
        edge = max(round(edges[-1] * _WIDENING), edges[-1] + least)
        edges.append(edge if edge + least <= top else top)
    sums = np.array([*in_order(partial(_in_bands, edges, weights), groups)]).astype(complex)
    folds = Folds.of(np.array([len(group) for group in groups]), False)
    shares, pairs = 2 * np.diff(edges) / length / paths.unit, np.arange(0, len(edges) - 1, 2)
    fine = _rates(folds, sums, shares)
    wide = _rates(folds, np.add.reduceat(sums, pairs, axis=1), np.add.reduceat(shares, pairs))
    error = max(float(folds.stderr_of_square(fine)), 0.1 / (len(starts) * length * paths.unit))
    return Estimate(float(fine[0]), error, float(abs(wide[0] - fine[0])))


def _transformed(steps: spectra.Segments) -> tuple[Waves, np.ndarray]:
    """With each frequency's power, summed over the segments."""
    waves = np.ascontiguousarray(spectra.transforms(steps, 0.2).transpose(2, 1, 0))
    return waves, np.einsum("cfs,cfs->f", *[waves.view(waves.real.dtype)] * 2) / len(waves)


def _in_bands(edges: list[int], weights: np.ndarray, waves: Waves) -> list[np.ndarray]:
    left, right = (own.reshape(len(waves), -1) for own in (waves * weights[:, None], waves.conj()))
    return [left[:, a:b] @ right[:, a:b].T for a, b in pairwise(np.multiply(edges, waves.shape[2]))]


def _rates(folds: Folds, sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Replicas, from the square of K (1 + K²)^(−1/2) with its factors from different folds."""
    spectrum = np.tensordot(folds.members, sums, 1)
    ridge = 1e-7 * spectrum.real * np.eye(sums.shape[-1]) + 1e-30 * np.eye(sums.shape[-1])
    whitener = np.linalg.inv(np.linalg.cholesky(spectrum.real + ridge))
    levels, axes = np.linalg.eigh(1j * whitener @ spectrum.imag @ whitener.mT)
    levels = levels / np.sqrt(np.maximum(1 - levels**2, 1e-9))
    amplitudes = (axes * levels[..., None, :] @ axes.conj().mT).imag * np.sqrt(shares)[
        :, None, None
    ]
    amplitudes = amplitudes.reshape(len(amplitudes), 1, -1)
    return np.r_[folds.paired(amplitudes, amplitudes), folds.crossed(amplitudes, amplitudes)][:, 0]
