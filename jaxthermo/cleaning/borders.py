"""What happens at the border of the recorded range: tracks wrap round it, or pass through it."""

import numpy as np
from jaxtyping import Float

from jaxthermo.data.excerpt import ByCoordinate, Excerpt, Vectors, few, typical_size
from jaxthermo.data.layout import WINDOW

_USUAL_PERIODS = (2 * np.pi, np.pi, 360.0, 180.0)
_FEWEST_ENDS = 16
_DIRECTIONS = 64


def likely_periods(excerpt: Excerpt) -> ByCoordinate:
    """For each coordinate that leaps from one end of its range to the other; 0 for the rest."""
    extent, periods = excerpt.extent, np.zeros(len(excerpt.period))
    longest = excerpt.survey.longest[: len(extent)]
    for axis in np.flatnonzero((excerpt.period == 0) & (longest > 0.75 * extent)):
        x = excerpt.positions[:, : WINDOW + 1, axis].astype(float) - excerpt.survey.lowest[axis]
        periods[axis] = _likely_period(x, extent[axis])
    return periods


def _likely_period(x: Float[np.ndarray, "rows frames"], extent: float) -> float:
    """`x` runs from 0 to `extent`."""
    steps = np.abs(np.diff(x))
    ordinary = (steps > 0) & (steps < extent / 2)
    # A wrapped step falls short of the range by its true length.
    short = extent - steps[steps > extent / 2]
    # There is motion at both ends of a range that wraps, but none at a stray point.
    upper = np.count_nonzero(x[:, 1:][ordinary] > extent / 2)
    if not len(short) or min(upper, ordinary.sum() - upper) <= len(short) / 10:
        return 0.0
    usual = typical_size(steps[steps > 0][:, None])[0]
    # Wide but unwrapped steps would fill the middle of the range before they reached its end.
    if usual > extent / 4 or np.mean(short > extent / 4) > 0.35 or np.median(short) > 3 * usual:
        return 0.0
    slack = min(8 * usual / len(short), extent / 10) + steps[ordinary].min()
    return roundest(extent * (1 - 1e-6), extent + slack)


def roundest(low: float, high: float) -> float:
    """An angle's period, or else the number with the fewest digits, between these."""
    units = 10.0 ** (np.floor(np.log10(high)) - np.arange(8))
    options = [*_USUAL_PERIODS, *(np.ceil(low / units) * units)]
    return float(next((option for option in options if low <= option <= high), high))


def passes_through(excerpt: Excerpt) -> bool:
    """Whether tracks begin and end at the border, as those that cross a field of view do.

    Tracks that are lost at random end at typical points instead.
    """
    found, plain = excerpt.survey, np.flatnonzero((excerpt.period == 0) & (excerpt.extent > 0))
    if np.count_nonzero((found.counts > 0) & (found.lasts < found.lasts.max())) < _FEWEST_ENDS:
        return False
    x = excerpt.positions[:, :WINDOW, plain] / typical_size(excerpt.differences(1))[plain]
    frames, seen = excerpt.starts[:, None] + np.arange(WINDOW), ~np.isnan(x).any(axis=2)
    firsts, lasts = (ends[excerpt.tracks, None] for ends in (found.firsts, found.lasts))
    entries = x[seen & (frames == firsts)]
    exits = x[seen & (frames == lasts) & (lasts < found.lasts.max())]
    if not len(plain) or min(len(entries), len(exits)) < _FEWEST_ENDS:
        return False
    groups = few(x[seen]), few(entries), few(exits)
    depths = np.split(_depths(np.concatenate(groups)), np.cumsum([*map(len, groups[:2])]))
    edge = min(np.quantile(depths[0], 0.2), 2.5)
    anywhere, entering, leaving = (np.mean(depth <= edge) for depth in depths)
    return bool(entering > anywhere + 0.2 and leaving > anywhere + 0.2 + 0.7 / len(exits) ** 0.5)


def _depths(points: Vectors) -> Float[np.ndarray, " points"]:
    """How far each lies inside their convex hull."""
    dim = points.shape[1]
    slanted = np.random.default_rng(0).normal(size=(_DIRECTIONS * (1 < dim <= 3), dim))
    directions = np.r_[np.eye(dim), slanted / np.linalg.norm(slanted, axis=1, keepdims=True)]
    along = directions @ points.T
    low, high = along.min(axis=1, keepdims=True), along.max(axis=1, keepdims=True)
    return np.minimum(along - low, high - along).min(axis=0)
