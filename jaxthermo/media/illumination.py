"""Undo what a movie's light does: bleaching and flicker.

Both scale a whole frame above some offset, and so move its mean and its contrast together. A medium
may move its mean too, so only a steady fading is taken out, and only the frequencies of a flicker.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxthermo.data.layout import FOLDS
from jaxthermo.data.movies import Film
from jaxthermo.media.survey import ByChannel, ByFrame, Survey

# Errors of a `change` that count as sure.
SURE = 5.0
# Bleaching counts from this share of the mean, or of the contrast. Less moves the rate by under 1%.
_FADES, _SHIFTS = 0.02, 0.3
_TREND_DEGREE = 4
# Frequencies in a band, and the most bands.
_WIDTH, _BANDS = 32, 128
# The strips move as one if they share so many times their due. In a band of 32 frequencies,
# chance does that once in 10⁵.
_SHARED = 3.5
# A correlation of a mean with a contrast, or another mean, that chance leaves 6 errors below it.
_IN_STEP = 0.93
# Of the variance of a site's step. A flicker that adds less is as harmless as pixel noise.
_MATTERS = 0.02

Bands = Float[np.ndarray, "bands channels"]


class Light(NamedTuple):
    """By channel: the mean that all frames are brought to, and what was undone to get there.

    Attributes:
        level: In the user's units, as `response` is: the gain that a unit more of the mean makes.
        bleaching: The share of the light that was lost, or 0; `flicker` is its rms share.
        bands: The share of the mean's changes that is flicker, in even bands of frequency.
    """

    level: ByChannel
    response: ByChannel
    bleaching: ByChannel
    flicker: ByChannel
    bands: Bands

    @property
    def varies(self) -> bool:
        return bool(self.bleaching.any() or self.flicker.any())

    def undone(self, film: Film, means: ByFrame) -> Film:
        """Given the `means` of its frames, as it reads now."""
        means = _filled(film.offset + film.gain * means)
        shown = np.where(self.bleaching > 0, _trend(means), self.level) + _in_bands(
            means, self.bands
        )
        gain = (1 + self.response * (shown - self.level)).clip(1e-3)
        return replace(
            film, offset=shown + gain * (film.offset - self.level), gain=gain * film.gain
        )


def light_of(film: Film, seen: Survey, mend: bool) -> Light:
    means, noise = _filled(film.offset + film.gain * seen.means), seen.variances - seen.contrasts
    squares = _filled(seen.variances)
    squares = np.maximum(squares - np.nanmean(noise, axis=0).clip(0), 0.05 * squares)
    contrasts, level, trend = film.gain * np.sqrt(squares), means.mean(axis=0), _trend(means)
    (lost, falls), (_, fades) = change(means), change(contrasts)
    lit = (means > 0).all(axis=0) & mend & (film.mask.sum() >= 2 * seen.strips.shape[2])
    large = (lost < -_FADES * level) | (lost < -_SHIFTS * contrasts.mean(axis=0))
    # A reaction on its way to a steady state raises some channel, or some contrast. A quick start
    # blurs that rise, so one as large as half the loss need only be beyond independent folds.
    shares = lost / np.where(lit, level, np.inf)
    rises = (falls > np.where(shares > -shares.min() / 2, 1, SURE)) | (fades > SURE)
    bleaches = lit & large & (falls < -SURE) & ~rises.any()
    gains = contrasts / (contrasts.mean(axis=0) + 1e-300) - 1
    bleaches &= ~_evolves(gains, _response(trend - level, gains, level) * (trend - level))
    bands = _flickering(_filled(seen.strips), means, contrasts) * lit
    flicker = _in_bands(means, bands)
    matters = np.diff(flicker / film.gain, axis=0).var(axis=0) > _MATTERS * np.nanmean(
        seen.steps, axis=0
    )
    moved = bleaches * (trend - level) + matters * flicker
    response = _response(moved, gains, level)
    first, last = 1 + response * (trend[[0, -1]] - level)
    bleaching = bleaches * (1 - last / first).clip(1e-3, 1)
    return Light(
        level, response, bleaching, matters * response * flicker.std(axis=0), bands * matters
    )


def change(series: ByFrame) -> tuple[ByChannel, ByChannel]:
    """From the first half to the second; and that over the second differences of the folds.

    Those are blind to a smooth trend. Independent folds make the ratio 0.2 rms, and a walk 2.4.
    """
    blocks = _by_fold(series)
    shift = blocks[FOLDS // 2 :].mean(axis=0) - blocks[: FOLDS // 2].mean(axis=0)
    return shift, shift / (np.sqrt(np.mean(np.diff(blocks, 2, axis=0) ** 2, axis=0)) + 1e-300)


def _by_fold(series: ByFrame) -> np.ndarray:
    return np.array([own.mean(axis=0) for own in np.array_split(series, FOLDS)])


def _evolves(gains: ByFrame, fading: ByFrame) -> np.ndarray:
    """Whether the contrast surely moves beside the `fading`, and by over half as much."""
    left = _by_fold(gains - fading)
    # The median is blind to a quick transient. Of independent folds it is 1.65 deviations.
    chance = np.median(abs(np.diff(left, 2, axis=0)), axis=0) / 1.65
    return left.std(axis=0) > np.maximum(fading.std(axis=0) / 2, SURE * chance)


def _response(moved: ByFrame, gains: ByFrame, level: ByChannel) -> ByChannel:
    """It is 1 / level unless the camera surely adds an offset."""
    products, squares = (
        np.array([part.sum(axis=0) for part in np.array_split(moved * own, FOLDS)])
        for own in (gains, moved)
    )
    slope = products.sum(axis=0) / (total := squares.sum(axis=0) + 1e-300)
    error, least = (
        np.linalg.norm(products - slope * squares, axis=0) / total,
        1 / np.where(level > 0, level, np.inf),
    )
    return np.where(slope > least + 2 * error, slope, least)


def _flickering(
    strips: Float[np.ndarray, "frames channels strips"], means: ByFrame, contrasts: ByFrame
) -> Bands:
    """All of a band in which the contrast moves in step with the mean, and else any white flicker.

    That shows where the strips move as one at the highest frequencies. Its share is Wiener's.
    """
    count = int(np.clip(len(means) // _WIDTH, 1, _BANDS))
    heads = np.flatnonzero(np.diff(np.arange(len(means)) * count // len(means), prepend=-1))
    strips, means, contrasts = (
        fft.dct(own - _trend(own), axis=0) for own in (strips, means, contrasts)
    )
    powers = strips.mean(axis=2) ** 2, strips.var(axis=2, ddof=1) / strips.shape[2]
    shared, apart, both, *squares = np.add.reduceat(
        [*powers, means * contrasts, means**2, contrasts**2], heads, 1
    )
    in_step, high = both > _IN_STEP * np.sqrt(np.prod(squares, axis=0)), slice(count // 2, None)
    pairs = np.add.reduceat(means[:, :, None] * means[:, None], heads)
    alike = pairs > _IN_STEP * np.sqrt(squares[0][:, :, None] * squares[0][:, None])
    in_step = (alike & in_step[:, None]).any(axis=2)
    # One lamp lights all channels, whereas a reaction that oscillates moves them in turn.
    in_step &= ~((shared > _SHARED**2 * apart) & ~in_step).any(axis=1, keepdims=True)
    floor = np.median(shared[high], axis=0)
    floor *= (floor > _SHARED * np.median(apart[high], axis=0)) & (count > 1)
    return np.where(in_step | (shared < _SHARED * floor), 1, floor / (shared + 1e-300))


def _in_bands(means: ByFrame, bands: Bands) -> ByFrame:
    kept = bands[np.arange(len(means)) * len(bands) // len(means)]
    return fft.idct(kept * fft.dct(means - _trend(means), axis=0), axis=0)


def _trend(series: np.ndarray) -> np.ndarray:
    design = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(series)), _TREND_DEGREE)
    return np.tensordot(design, np.tensordot(np.linalg.pinv(design), series, 1), 1)


def _filled(series: np.ndarray) -> np.ndarray:
    """Gaps are bridged by straight lines."""

    def bridged(own: np.ndarray) -> np.ndarray:
        seen = np.flatnonzero(np.isfinite(own))
        return np.interp(np.arange(len(own)), seen, own[seen]) if len(seen) else np.zeros(len(own))

    return np.apply_along_axis(bridged, 0, series)
