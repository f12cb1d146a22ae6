"""Find the rare leaps where a tracker lost its target.

An increment is a step, or with inertia a change of step. It is a leap if it stands far out from
the tail of all, from its own track's nearby, and from the other tracks' in that frame.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammainc, ndtri

from jaxthermo.data._inputs import ramps
from jaxthermo.data.excerpt import (
    ByCoordinate,
    Excerpt,
    Vectors,
    differences,
    few,
    largest,
    shortest,
    typical_size,
)
from jaxthermo.data.sharing import of_blocks
from jaxthermo.data.sources import Block, Source

_THRESHOLDS = 6 * 1.15 ** np.arange(100)
# Beside a leap, an increment this share of the threshold belongs to it.
_ECHO = 0.65
_NEAR = 8
_CHANCE, _TIMES_TAIL, _RARE = 1e-3, 5, 0.1
_FEWEST_INCREMENTS, _FEWEST_TRACKS = 100, 8

ByLeap = Int[np.ndarray, " leaps"]
Sizes = Float[np.ndarray, " _increments"]


class LeapRule(NamedTuple):
    """A leap lies `least` times a coordinate's `scale` from its `centre`, or more."""

    centre: tuple[float, ...]
    scale: tuple[float, ...]
    least: float


class Leaps(NamedTuple):
    """Breaks in the tracks, in order.

    Attributes:
        befores: The last sound frame before each; `afters` has the first one after it.
        origins: The position before it.
        jumps: How far the track is displaced from then on; zero if it came back.
        sizes: Of the largest increment, in standard deviations.
    """

    tracks: ByLeap
    befores: ByLeap
    afters: ByLeap
    origins: Float[np.ndarray, "leaps dim"]
    jumps: Float[np.ndarray, "leaps dim"]
    sizes: Float[np.ndarray, " leaps"]


class _Tail(NamedTuple):
    """A power law for each coordinate, from increments of 2 to 4.5 sd, which leaps hardly reach.

    It falls more slowly than a Gaussian, and no faster than a truly heavy tail.
    """

    beyond_three: ByCoordinate
    powers: ByCoordinate

    @classmethod
    def of(cls, increments: Vectors) -> "_Tail":
        sizes = np.abs(increments.T, order="C")
        inner, outer = -np.diff([(sizes > edge).sum(axis=1) for edge in (2, 3, 4.5)], axis=0)
        ratio = np.clip(inner / (outer + 1 + np.sqrt(outer)), 1.5, 16)
        return cls((outer + 1) / (1 - 1 / ratio) / len(increments), np.log(ratio) / np.log(1.5))

    def least(self, sizes: Sizes, among: int) -> float:
        """The least size beyond which there are far more increments than this tail explains."""
        expected = among * (_THRESHOLDS[:, None] / 3) ** -self.powers @ self.beyond_three
        seen = len(sizes) - np.searchsorted(np.sort(sizes), _THRESHOLDS)
        sure = (seen > _TIMES_TAIL * expected) & (gammainc(seen.clip(1), expected) < _CHANCE)
        return float(np.min(_THRESHOLDS[sure & (seen < _RARE * among)], initial=np.inf))


def leap_rule(source: Source, excerpt: Excerpt, order: int) -> LeapRule | None:
    """What counts as a leap, if there are any. Clean data are not read again."""
    increments, found = excerpt.differences(order), excerpt.survey
    if len(increments) < _FEWEST_INCREMENTS:
        return None
    centre = np.median(few(increments), axis=0).astype(float)
    # Rounding must not pass for the spread of steps that are mostly one pixel.
    spread = np.where(np.isclose(few(increments), centre, 1e-3, 0), 0, few(increments) - centre)
    if np.isinf(scale := typical_size(spread)).all():
        return None
    scale = np.where(np.isinf(scale), scale.min(), scale)
    increments = (increments - centre) / scale
    tail, sizes = _Tail.of(increments), largest(increments)
    least = tail.least(sizes[sizes > _THRESHOLDS[0]], len(increments))
    if np.isinf(least) and len(increments) < 0.9 * found.steps:
        # The excerpt may have missed the very rare ones.
        unit = scale if order == 1 else 2 * typical_size(excerpt.differences(1))
        longest = np.where(excerpt.period > 0, 0, found.longest[: len(unit)] - np.abs(centre))
        least = tail.least((longest / unit).max(keepdims=True), found.steps)
    if np.isinf(least):
        return None
    rule = LeapRule(tuple(centre.tolist()), tuple(scale.tolist()), least)
    least = max(least, tail.least(find_leaps(source, excerpt, rule, order).sizes, found.steps))
    return rule._replace(least=least) if np.isfinite(least) else None


def find_leaps(source: Source, excerpt: Excerpt, rule: LeapRule, order: int) -> Leaps:
    """One pass over all the data."""
    parts = of_blocks(source, lambda block: _of_block(block, excerpt, rule, order))
    return Leaps(*map(np.concatenate, zip(*parts, strict=True)))


def _of_block(block: Block, excerpt: Excerpt, rule: LeapRule, order: int) -> Leaps:
    dim, (centre, scale) = len(excerpt.period), map(np.array, rule[:2])
    rows = np.flatnonzero(~np.isnan(largest(block.values[: block.offsets[-1]])))
    run = np.searchsorted(block.offsets, rows, side="right") - 1
    frames, x = rows + (block.firsts - block.offsets[:-1])[run], block.values[rows, :dim]
    # Gaps are bridged, since a target is often lost on the way into one or out of it.
    apart = np.where(np.diff(run) == 0, np.diff(frames), np.nan)[:, None]
    speeds = differences(x, excerpt.period) / apart
    if order == 1:
        increments = (speeds - centre) * np.sqrt(apart) / scale
    else:
        increments = (
            (np.diff(speeds, axis=0) - centre) / np.sqrt((apart[1:] + apart[:-1]) / 2) / scale
        )
    first, last, peak, sizes = _bursts(increments, run, frames, rule.least)
    opening, closing = (np.searchsorted(run, run[first], side) for side in ("left", "right"))
    before, after = np.minimum(first + order - 1, last), last + 1

    span = (frames[after] - frames[before])[:, None]
    speed = centre if order == 1 else (speeds[first] + speeds[after]) / 2
    jumps = shortest(x[after] - x[before], excerpt.period) - span * speed
    lasts = largest(jumps / scale / span ** (order - 0.5)) > _ECHO * _THRESHOLDS[0]
    # A lone frame at an end of a track is the stray one, whichever way the leap went.
    tracks, head, tail = block.tracks[run[first]], before + 1 - opening, closing - after
    begins = frames[opening] == excerpt.survey.firsts[tracks]
    at_end = (order == 2) & ((first == opening) | (last + 3 == closing))
    drops_head = (lasts | at_end) & begins & (head <= np.minimum(tail, order))
    drops_tail = (lasts | at_end) & ~drops_head & (tail <= order)
    before = np.where(drops_tail, first + order - 1, before)
    leaps = Leaps(
        tracks,
        np.where(drops_head, frames[opening] - 1, frames[before]),
        np.where(drops_tail, frames[closing - 1] + 1, frames[after]),
        x[before].astype(float),
        jumps * (lasts & ~drops_head & ~drops_tail)[:, None],
        sizes,
    )
    owned = rows[first] < (block.offsets[:-1] + block.owned)[run[first]]
    kept = owned & (at_end | ~_is_motion(increments, first, last, peak, order))
    return Leaps(*(part[kept] for part in leaps))


def _bursts(
    increments: Vectors,
    run: Int[np.ndarray, " points"],
    frames: Int[np.ndarray, " points"],
    least: float,
) -> tuple[ByLeap, ByLeap, ByLeap, Sizes]:
    """The first, last and largest of each group of outlying increments, and that one's size."""
    sizes = largest(increments)
    large = np.flatnonzero(sizes > _ECHO * least)
    relative = sizes[large] / _roughness(sizes, run, frames, large, increments.shape[1])
    large, relative = (part[relative > _ECHO * least] for part in (large, relative))
    opens = (np.diff(large, prepend=-2 * _NEAR) > _NEAR) | (np.diff(run[large], prepend=-1) > 0)
    heads = np.flatnonzero(opens)
    tails = np.r_[heads, len(large)][1:] - 1
    peaks = np.lexsort((relative, np.cumsum(opens)))[tails]
    heads, tails, peaks = (part[relative[peaks] > least] for part in (heads, tails, peaks))
    return large[heads], large[tails], large[peaks], relative[peaks]


def _roughness(
    sizes: Sizes,
    run: Int[np.ndarray, " points"],
    frames: Int[np.ndarray, " points"],
    at: Int[np.ndarray, " large"],
    dim: int,
) -> Float[np.ndarray, " large"]:
    """How many times larger than usual the increments are nearby, in the track or the frame."""
    if not len(at):
        return np.ones(0)

    def usual(share: float) -> float:
        """That quantile of Gaussian increments' sizes, with room for its scatter."""
        return 1.25 * ndtri((1 + share ** (1 / dim)) / 2)

    near = at[:, None] + np.arange(-2 * _NEAR, 2 * _NEAR + 1)
    inside = near.clip(0, len(sizes) - 1)
    same = (near == inside) & (run[inside] == run[at, None])
    in_track = np.nanmedian(np.where(same, sizes[inside], np.nan), axis=1) / usual(0.5)

    peers = np.flatnonzero(np.isin(frames[: len(sizes)], frames[at]) & ~np.isnan(sizes))
    peers = peers[np.lexsort((sizes[peers], frames[peers]))]
    low, high = (np.searchsorted(frames[peers], frames[at], side) for side in ("left", "right"))
    in_frame = sizes[peers[low + (high - low - 1) * 3 // 5]] / usual(0.6)
    return np.maximum(np.maximum(in_track, in_frame * (high - low >= _FEWEST_TRACKS)), 1)


def _is_motion(
    increments: Vectors, first: ByLeap, last: ByLeap, peak: ByLeap, order: int
) -> Bool[np.ndarray, " leaps"]:
    """Whether a force would explain a burst: a slide over several frames, or a change of speed."""
    axis, counts = np.abs(increments[peak]).argmax(axis=1), last - first + 1
    height, burst = increments[peak, axis], np.repeat(np.arange(len(peak)), counts)
    shares = increments[first[burst] + ramps(counts), axis[burst]] / height[burst]
    if order == 2:
        return np.bincount(burst, shares, len(peak)) > 0.6
    turns_back = np.bincount(burst, shares < -0.3, len(peak)) > 0
    near = peak[:, None] + np.arange(-2, 3)
    along = increments[near.clip(0, len(increments) - 1), axis[:, None]] * np.sign(height)[:, None]
    along = np.where((near >= 0) & (near < len(increments)), np.nan_to_num(along), 0)
    # A slide fades gradually, unlike two leaps in a row.
    third, second = np.sort(along, axis=1)[:, -3:-1].T
    return ~turns_back & (second > np.maximum(np.abs(height) / 4, 4)) & (third > 0.3 * second)
