"""Find narrow lines in a record, such as mains hum, and take them out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy import sparse, special

from jaxthermo.data.sources import Block
from jaxthermo.data.spectra import Segments, transforms
from jaxthermo.data.stretches import Values, places

_CHANCE = 1e-4
_LEAST_RISE, _LEAST_CYCLES = 1.6, 4
_FEWEST_FRAMES, _SIDE = 12, 9
# The variance, in bins, that Hann's window gives to a pure tone.
_WINDOW_WIDTH = 1 / 3


class Line(NamedTuple):
    """In cycles per frame. Its amplitude and phase are free to change every `spacing` frames."""

    frequency: float
    spacing: float


class SpectralPeak(NamedTuple):
    """A line as a spectrum shows it.

    Attributes:
        rise: Its summed power over that of the background in one bin.
        variance: What it adds to each coordinate's.
        width: In bins, beyond what the window gives it.
    """

    line: Line
    rise: float
    variance: Float[np.ndarray, " columns"]
    width: float


def peaks(steps: Segments) -> list[SpectralPeak]:
    """Those that surely stand above the running median, the highest first."""
    count, length, _ = steps.shape
    if length < 6 * _LEAST_CYCLES:
        return []
    power = (np.abs(transforms(steps, 1.0)) ** 2).mean(axis=0, dtype=float)
    # Segments overlap by half, and neighbouring bins are much alike.
    samples, size = max(count * 0.9, 1), int(np.clip(length // 16, 13, 129)) | 1
    floor = _running_median(power, size) * samples / special.gammainccinv(samples, 0.5) + 1e-300
    limit = special.gammainccinv(samples, _CHANCE / power.size) / samples
    limit = max(limit * np.exp(3 / np.sqrt(samples * size)), _LEAST_RISE)
    ratio, found = (power / floor).max(axis=1), []
    if ratio.max() < limit:
        return []
    labels = scipy.ndimage.label(ratio > 1 + (limit - 1) / 2)[0]
    for (region,) in scipy.ndimage.find_objects(labels):
        top = region.start + np.argmax(ratio[region])
        # The crest of a broad hump rises above the running median too, but not above its sides.
        sides = np.r_[
            region.start - _SIDE : region.start - 1, region.stop + 1 : region.stop + _SIDE
        ]
        sides = np.median(power[sides.clip(1, len(power) - 1)], axis=0)
        if min(ratio[top], 1.2 * (power[top] / sides).max()) < limit or top < _LEAST_CYCLES:
            continue
        bins = np.arange(max(region.start - 1, 1), min(region.stop + 1, len(ratio)))
        excess = (power - floor)[bins].clip(0)
        weights = (excess / floor[top]).sum(axis=1)
        centre = bins @ weights / weights.sum()
        width = np.sqrt(max((bins - centre) ** 2 @ weights / weights.sum() - _WINDOW_WIDTH, 0))
        spacing = max(length / max(4 * (length > 256), 8 * (width - 0.2), 1), 2 * length / centre)
        variance = excess.sum(axis=0) / length / (2 * np.sin(np.pi * centre / length) ** 2)
        found.append(SpectralPeak(Line(centre / length, spacing), weights.sum(), variance, width))
    return sorted(found, key=lambda peak: -peak.rise)


def _running_median(power: Values, size: int) -> Values:
    """Taken every quarter of its width, and joined by straight lines."""
    padded, hop = np.pad(power.T, ((0, 0), (size // 2,) * 2), "reflect"), max(size // 4, 1)
    spans = np.lib.stride_tricks.sliding_window_view(padded.astype("f4"), size, axis=1)[:, ::hop]
    bins = np.arange(len(power))
    return np.stack([np.interp(bins, bins[::hop], own) for own in np.sort(spans)[..., size // 2]]).T


def hum(block: Block, lines: Sequence[Line], *, refilled: bool = True) -> Values:
    """What these lines add to the values.

    A fit to a line also takes the system's own motion at that frequency. If `refilled`, the motion
    at a neighbouring frequency stands in for it, so that no notch is left.
    """
    total = np.zeros_like(block.values)
    for line in lines:
        left = block._replace(values=block.values - total)
        design = _design(block, line)
        total += design @ _amplitudes(left, design)
        if refilled:
            offset = np.copysign(1.5 / line.spacing, 0.4 - line.frequency)
            beside = _design(block, line._replace(frequency=line.frequency + offset))
            total -= design @ _amplitudes(block._replace(values=block.values - total), beside)
    return total


def _design(block: Block, line: Line) -> sparse.csr_array:
    """Hat functions along each run, times a cosine and a sine."""
    (run, frames), sizes = places(block), np.diff(block.offsets)
    spans = np.maximum(np.round(sizes / line.spacing), 1).astype(int)
    place = (frames - block.firsts[run] + 0.5) * (spans / sizes)[run]
    knot = place.astype(int)
    later, phase = place - knot, 2 * np.pi * (line.frequency * frames % 1)
    waves = np.c_[np.cos(phase), np.sin(phase)] * (sizes >= _FEWEST_FRAMES)[run, None]
    entries = np.c_[waves * (1 - later)[:, None], waves * later[:, None]]
    columns = 2 * (knot + (np.cumsum(spans + 1) - spans - 1)[run])[:, None] + np.arange(4)
    shape = len(run), 2 * int((spans + 1).sum())
    return sparse.csr_array((entries.ravel(), columns.ravel(), 4 * np.arange(len(run) + 1)), shape)


def _amplitudes(block: Block, design: sparse.csr_array) -> Float[np.ndarray, "terms columns"]:
    """By least squares on the steps between the frames that were seen, or on their changes."""
    from scipy.sparse.linalg import splu

    rows = np.flatnonzero(~np.isnan(block.values[:, 0]))
    joined = np.diff(np.searchsorted(block.offsets, rows, side="right")) == 0
    early, late = rows[:-1][joined], rows[1:][joined]
    terms, steps = design[late] - design[early], block.values[late] - block.values[early]
    steps -= (late - early)[:, None] * steps.sum(axis=0) / max((late - early).sum(), 1)
    # Where steps persist, gaps would leak their slow part into every frequency.
    speeds, follows = steps / (late - early)[:, None], np.flatnonzero(late[:-1] == early[1:])
    if ((changes := speeds[follows + 1] - speeds[follows]) ** 2).sum() < (speeds**2).sum() / 2:
        terms = sparse.diags_array(1 / (late - early)) @ terms
        terms, steps = terms[follows + 1] - terms[follows], changes
    gram = terms.T @ terms
    ridge = sparse.eye_array(gram.shape[0]) * (1e-4 * gram.diagonal().mean() + 1e-300)
    return splu((gram + ridge).tocsc()).solve(terms.T @ steps)
