"""Find the slow drift of an instrument under a confined particle, and take it out.

A confined particle's spectrum levels off at low frequencies, so what rises again below that level
is something else. Free motion has no such level, and its drift may be the flow: it is left alone.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from jaxthermo.data.sources import Block
from jaxthermo.data.stretches import Values, bridged, pieces

_FEWEST_FRAMES, _MOST_MEANS, _MOST_PIECES = 512, 4096, 64
_OCTAVES = 40
_LEVEL, _FEWEST_LEVEL = 2.5, 10
_CHANCE, _LEAST_SHARE = 1e-6, 0.004
# The share of the variance in a motion that spans 30 standard deviations of the rest.
_DRAGGED = 0.987

Spacings = Float[np.ndarray, " columns"]


def spacings(block: Block) -> Spacings:
    """For each column, the frames between the knots of a spline that follows its drift, or 0."""
    firsts, lasts = (ends[:_MOST_PIECES] for ends in _long_pieces(block))
    columns = block.values.shape[1]
    sums, counts, variances = np.zeros((_OCTAVES, columns)), np.zeros(_OCTAVES), np.zeros(columns)
    for first, last in zip(firsts, lasts, strict=True):
        values = bridged(block.values[first : last + 1])
        width = -(-len(values) // _MOST_MEANS)
        means = np.add.reduceat(values, np.arange(0, len(values), width))[:-1] / width
        power = width * fft.dct(means, axis=0, norm="ortho")[1:] ** 2
        # Octave j holds the waves whose half period lies between 2ʲ and 2ʲ⁺¹ frames.
        octaves = np.log2(len(values) / np.arange(1, len(means))).astype(int)
        np.add.at(sums, octaves, power)
        counts += np.bincount(octaves, minlength=_OCTAVES)
        variances += len(values) * np.array([column.var() for column in values.T])
    found = np.array([_spacing(own, counts, v) for own, v in zip(sums.T, variances, strict=True)])
    if not found.any():
        return found
    # Where it is dragged fastest, the level may be hidden.
    closest = found[found > 0].min()
    dragged = sums[int(np.log2(closest)) :].sum(axis=0) > _DRAGGED * variances
    return np.where(dragged, closest, found)


def _spacing(
    sums: Float[np.ndarray, " octave"], counts: Float[np.ndarray, " octave"], total: float
) -> float:
    def power(low: int, high: int) -> float:
        return sums[low:high].sum() / max(counts[low:high].sum(), 1)

    levels = [
        (power(j - 3, j + 1), j)
        for j in np.flatnonzero(counts)[3:]
        if counts[j - 1 : j + 1].sum() >= _FEWEST_LEVEL
        and power(j - 1, j + 1) < _LEVEL * power(j - 3, j - 1)
    ]

    def beyond(level: float, j: int, least: float) -> float:
        slower, sure = counts[j + 1 :].sum(), counts[j - 3 : j + 1].sum()
        level = max(level, power(j - 1, j + 1))
        excess = sums[j + 1 :].sum() - level * slower
        chance = special.fdtrc(max(slower, 1), sure, power(j + 1, _OCTAVES) / (level + 1e-300))
        risen = np.flatnonzero(sums[j + 1 :] > level * (2 * counts + 2 * np.sqrt(counts))[j + 1 :])
        return (
            float(2.0 ** (j + 1 + risen[0]))
            if chance < _CHANCE and excess > least * total and len(risen)
            else 0.0
        )

    # A trap that is dragged there and back makes a last level of its own.
    shares = [_LEAST_SHARE] + [_DRAGGED] * len(levels)
    return next(
        filter(
            None,
            (beyond(*level, least) for level, least in zip(levels[::-1], shares, strict=False)),
        ),
        0.0,
    )


def wander(block: Block, spacing: Spacings) -> Values:
    """The drift, with a mean of zero."""
    from scipy.interpolate import make_lsq_spline

    drift, done = np.zeros_like(block.values), np.zeros(len(block.values), bool)
    for first, last in zip(*_long_pieces(block), strict=True):
        values, done[first : last + 1] = bridged(block.values[first : last + 1]), True
        frames = np.arange(len(values), dtype=float)
        for column in np.flatnonzero(spacing):
            inner = np.linspace(0, frames[-1], int(np.ceil(len(values) / spacing[column])) + 1)
            knots = np.r_[0, 0, inner, inner[-1], inner[-1]]
            spline = make_lsq_spline(frames, values[:, column], knots, 2, method="norm-eq")
            drift[first : last + 1, column] = spline(frames)
    drift[done] -= drift[done].mean(axis=0) if done.any() else 0
    return drift


def is_long_enough(block: Block) -> bool:
    """Whether any piece of it could show a drift."""
    return len(_long_pieces(block)[0]) > 0


def _long_pieces(block: Block) -> tuple[np.ndarray, np.ndarray]:
    firsts, lasts = pieces(block, _FEWEST_FRAMES // 8)
    return firsts[lasts - firsts >= _FEWEST_FRAMES], lasts[lasts - firsts >= _FEWEST_FRAMES]
