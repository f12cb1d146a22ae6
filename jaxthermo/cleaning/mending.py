"""Undo what tracking software did to the paths, where that can be done, and keep an account."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxthermo.cleaning.borders import likely_periods
from jaxthermo.cleaning.breaks import broken, restarts, swapped_columns, swapped_tracks
from jaxthermo.cleaning.fills import Fills, find_fills, is_resampled, plateau_share, without_fills
from jaxthermo.cleaning.leaps import LeapRule, find_leaps, leap_rule
from jaxthermo.cleaning.offsets import find_offsets
from jaxthermo.data.excerpt import ByCoordinate, Excerpt, excerpt_of
from jaxthermo.data.sources import Source


class Rules(NamedTuple):
    """How paths are mended. `displaced` says whether a lasting leap leaves an offset."""

    fills: Fills = Fills()
    leaps: LeapRule | None = None
    displaced: bool | None = None

    def plain(self) -> dict[str, object] | None:
        """As a fit's settings hold them; None if nothing is mended."""
        if not (self.leaps or any(self.fills)):
            return None
        leaps = {**self.leaps._asdict(), "displaced": self.displaced} if self.leaps else {}
        return {**self.fills._asdict(), **leaps}

    @classmethod
    def of(cls, plain: Mapping[str, Any]) -> "Rules":
        leaps = LeapRule(*map(plain.__getitem__, LeapRule._fields)) if "least" in plain else None
        return cls(Fills(plain["held"], plain["straight"]), leaps, plain.get("displaced"))


class Flaws(NamedTuple):
    """What was found in the recorded frames.

    Attributes:
        periods: The likely period of each coordinate that wraps though none was given, or 0.
        plateaus: The share of steps that a median filter made zero.
        resampled: Whether nearly every step has a made-up frame at one end.
        filled: Number of made-up frames that are gaps again.
        leaps: Number of places where a track was broken. At `shifted` of them an offset was taken
            off, at `swaps` two tracks swap identities, and at `trades` two coordinates do.
        joined: Whether the leaps are the joins of runs that were saved end to end.
    """

    periods: tuple[float, ...] = ()
    plateaus: float = 0.0
    resampled: bool = False
    rules: Rules = Rules()
    filled: int = 0
    leaps: int = 0
    shifted: int = 0
    swaps: int = 0
    trades: int = 0
    joined: bool = False


def mend(
    source: Source, excerpt: Excerpt, inertial: bool, wanted: bool
) -> tuple[Source, Excerpt, Flaws]:
    """The paths without their flaws; the same ones if they have none, or if that is not wanted."""
    periods = likely_periods(excerpt)
    flaws = Flaws(tuple(periods.tolist()), plateau_share(excerpt))
    # Wraps would pass for leaps, and plateaus for held frames.
    if periods.any() or flaws.plateaus or not wanted:
        return source, excerpt, flaws
    if is_resampled(excerpt, fills := find_fills(excerpt)):
        return source, excerpt, flaws._replace(resampled=True)
    source, excerpt, flaws = _emptied(source, excerpt, flaws._replace(rules=Rules(fills)))
    rules = Rules(fills, leap_rule(source, excerpt, 1 + inertial))
    return _joined(source, excerpt, flaws._replace(rules=rules), 1 + inertial)


def mend_alike(source: Source, period: ByCoordinate, rules: Rules, inertial: bool) -> Source:
    """Other paths, by the rules that a fit found."""
    emptied = _emptied(source, excerpt_of(source, period), Flaws(rules=rules))
    return _joined(*emptied, 1 + inertial)[0]


def _emptied(source: Source, excerpt: Excerpt, flaws: Flaws) -> tuple[Source, Excerpt, Flaws]:
    if not any(flaws.rules.fills):
        return source, excerpt, flaws
    source, points = without_fills(source, flaws.rules.fills, excerpt.period), excerpt.survey.counts
    excerpt = excerpt_of(source, excerpt.period)
    return source, excerpt, flaws._replace(filled=int(points.sum() - excerpt.survey.counts.sum()))


def _joined(
    source: Source, excerpt: Excerpt, flaws: Flaws, order: int
) -> tuple[Source, Excerpt, Flaws]:
    rule, found = flaws.rules.leaps, excerpt.survey
    if rule is None or not len((leaps := find_leaps(source, excerpt, rule, order)).tracks):
        return source, excerpt, flaws._replace(rules=Rules(flaws.rules.fills))
    scale, lasting = np.array(rule.scale), leaps.jumps.any(axis=1)
    # A few matches among many leaps are chance.
    swaps, trades = (
        matched * (matched.sum() >= 0.4 * lasting.sum())
        for matched in (swapped_tracks(leaps, scale, excerpt.period), swapped_columns(leaps, scale))
    )
    offsets, displaced = np.zeros_like(leaps.jumps), flaws.rules.displaced
    mended = broken(source, found, leaps, offsets)
    excerpt = excerpt_of(mended, excerpt.period)
    joined = not (swaps.any() or trades.any()) and restarts(leaps, found)
    if swaps.any() or trades.any() or joined:
        displaced = False
    elif lasting.any():
        cut = excerpt._replace(survey=found)
        offsets, displaced = find_offsets(cut, leaps, scale, order, displaced)
    if offsets.any():
        mended = broken(source, found, leaps, offsets)
        excerpt = excerpt_of(mended, excerpt.period)
    flaws = flaws._replace(
        rules=flaws.rules._replace(displaced=displaced),
        leaps=len(leaps.tracks),
        shifted=int((lasting & offsets.any(axis=1)).sum()),
        swaps=int(swaps.sum()),
        trades=int((trades & ~swaps).sum()),
        joined=joined,
    )
    return mended, excerpt, flaws
