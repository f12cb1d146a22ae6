"""Dates, times of day and durations, as people and spreadsheets write them."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from jaxthermo._shapes import RowFloats

DAY = 86400.0

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?:"
    r"\d{4}[-/.:]\d\d?[-/.:]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    rf"|{_DAY}[- /]?{_MONTH},?[- /]?(?:\d{{4}}|\d\d)|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
    rf"|{_MONTH}[- ]+{_DAY}(?:,?[- ]\d{{4}})?|\d+ days?)"
)
# Python and Arrow both read this pattern.
_STAMP = (
    rf"(?i)^(?P<date>{_DATE})?(?:(?:^|[ t,_]+|,? at )(?P<first>\d+):(?P<second>\d\d?)"
    r"(?::(?P<third>\d\d?))?(?:[.,:](?P<fraction>\d+))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|[a-z]{2,3}t)?(?:(?P<sign>[-+])(?P<east>\d\d):?(?P<more>\d\d)?)?"
    r"(?P<year> \d{4})?)?$"
)
_IS_STAMP = re.compile(_STAMP)
# Other spellings are first rewritten, in this order, into those above.
_RESPELLINGS = {
    "[ \u202f\xa0]+": " ",
    r"^((?:19|20)\d\d)(\d\d)(\d\d)([ T_-]\d\d:?\d\d)": r"\1-\2-\3\4",
    r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]": r"\1-\2-\3",
    r"^(\d+[-/.]\d\d?[-/.]\d+)[ T_-](\d\d)[-._]?(\d\d)[-._]?(\d\d)": r"\1 \2:\3:\4",
    r"(\d) ?h ?(\d\d?) ?m(?:in)? ?([\d.,]+) ?s$": r"\1:\2:\3",
    r"(?i)^(\d+:[\d:.]+(?: ?[ap]m)?),? (\d+[-/.]\d+[-/.]\d+)$": r"\2 \1",
}


class Stamps(NamedTuple):
    """One reading of a column. Days are kept apart, or their size would cost the seconds' digits.

    Attributes:
        period: After how long the clock comes round, if it shows no date.
    """

    days: RowFloats
    seconds: RowFloats
    period: float = 0.0


def is_stamp(cell: str) -> bool:
    """Whether a trimmed cell is a date, a time of day or both."""
    for spelling, usual in _RESPELLINGS.items():
        cell = re.sub(spelling, usual, cell)
    return bool(cell and _IS_STAMP.match(cell))


def readings(
    text: pa.ChunkedArray, complaint: Callable[[int, str], Exception]
) -> dict[str, Stamps]:
    """Each way to read a column, under the name that `time_format` has for it, or else ""."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return {"": of_instants(pc.cast(text, pa.timestamp("ns", zone)).to_numpy())}
    # Tracks share their times, so few are distinct.
    encoded = pc.dictionary_encode(text).combine_chunks()
    rows = encoded.indices.fill_null(-1).to_numpy(zero_copy_only=False)

    def require(sound: np.ndarray, problem: str) -> None:
        if not sound.all():
            raise complaint(int(np.argmax(rows == np.argmin(sound))), problem)

    distinct = encoded.dictionary
    for spelling, usual in _RESPELLINGS.items():
        distinct = pc.replace_substring_regex(distinct, spelling, usual)
    parts = pc.extract_regex(distinct, _STAMP)
    require(parts.is_valid().to_numpy(zero_copy_only=False), "is not a date or a time")
    # Names of zones are not unique, so only an offset can relate two of them.
    zones = parts.field("zone").to_numpy(zero_copy_only=False)
    require(
        (zones == zones[0]) | _has(parts, "sign") | _has(parts, "zone", "^(z|utc|gmt)$"),
        "is in another time zone than the first, with no offset such as +02:00",
    )
    dated = pc.not_equal(parts.field("date"), "").to_numpy(zero_copy_only=False)
    found = _dated(parts, require) if dated.any() else _undated(parts, require)
    return {
        name: Stamps(np.r_[days, np.nan][rows], np.r_[seconds, np.nan][rows], period)
        for name, (days, seconds, period) in found.items()
    }


def of_instants(instants: np.ndarray) -> Stamps:
    """NumPy's dates or durations."""
    spans = instants - np.datetime64(0, "D") if instants.dtype.kind == "M" else instants
    day = np.timedelta64(1, "D")
    days = np.floor(spans / day)
    whole = np.nan_to_num(days).astype(np.int64) * day
    return Stamps(days, (spans - whole) / np.timedelta64(1, "s"))


_Require = Callable[[np.ndarray, str], None]


def _number(parts: pa.StructArray, name: str, opening: str = "0") -> RowFloats:
    field = parts.field(name).cast(pa.string())
    return pc.cast(pc.binary_join_element_wise(opening, field, ""), pa.float64()).to_numpy()


def _has(parts: pa.StructArray, name: str, value: str = ".") -> np.ndarray:
    found = pc.match_substring_regex(parts.field(name), value, ignore_case=True)
    return found.to_numpy(zero_copy_only=False)


def _time_of_day(parts: pa.StructArray, require: _Require) -> RowFloats:
    hours, minutes, seconds = (_number(parts, name) for name in ("first", "second", "third"))
    require((minutes < 60) & (seconds < 61), "is not a time")
    hours = np.where(_has(parts, "half"), hours % 12 + 12 * _has(parts, "half", "p"), hours)
    zone = 3600 * _number(parts, "east") + 60 * _number(parts, "more")
    zone = np.where(_has(parts, "sign", "-"), -zone, zone)
    return 3600 * hours + 60 * minutes + seconds + _number(parts, "fraction", "0.") - zone


def _undated(parts: pa.StructArray, require: _Require) -> dict[str, Stamps]:
    first, none = _number(parts, "first"), np.zeros(len(parts))
    full, halves = _has(parts, "third"), _has(parts, "half").any()
    # Without am and pm, a clock that shows 12 and 1 but never 0 or 13 turns twice a day.
    twice = not halves and (first.min(), first.max()) == (1, 12) and len(np.unique(first)) < 12
    period = DAY / 2 if twice else DAY * (first.max() < 24)
    hours = Stamps(none, _time_of_day(parts, require), period)
    seconds = 60 * first + _number(parts, "second") + _number(parts, "fraction", "0.")
    if halves or full.all():
        return {"": hours}
    if full.any():
        # A stopwatch shows hours only once it has some; a clock may drop seconds that are zero.
        stopwatch = seconds[~full].max() < 3600 <= hours.seconds[full].min() < 7200
        return {"": Stamps(none, np.where(full, hours.seconds, seconds)) if stopwatch else hours}
    minutes = Stamps(none, seconds, 3600.0 * (first.max() < 60))
    return {"m:s": minutes} if _has(parts, "fraction").any() else {"h:m": hours, "m:s": minutes}


def _dated(parts: pa.StructArray, require: _Require) -> dict[str, Stamps]:
    spelled = pc.binary_join_element_wise(
        *(parts.field(name).cast(pa.string()) for name in ("date", "year")), ""
    ).dictionary_encode()
    dates, places = spelled.dictionary.to_pylist(), spelled.indices.to_numpy()
    seconds = _time_of_day(parts, require)
    counted = any(re.fullmatch(r"\d+ days?", text) for text in dates)
    orders = {
        name: np.array([_day(text or "0 days" * counted, name) for text in dates])[places]
        for name in ("day-first", "month-first")
    }
    best = min(orders.values(), key=lambda days: np.isnan(days).sum())
    require(~np.isnan(best), "is not a date like the others")
    if np.array_equal(*orders.values()):
        return {"": Stamps(best, seconds)}
    return {name: Stamps(days, seconds) for name, days in orders.items() if np.isfinite(days).all()}


def _day(text: str, order: str) -> float:
    """Days since 1970, or NaN if there is no such date."""
    if counted := re.fullmatch(r"(\d{1,9}) days?", text):
        return int(counted[1])
    try:
        if found := re.search(r"(?<![\w:])(\d+)([-/.:]) ?(\d+)[-/.:] ?(\d+)$", text):
            first, second, third = (int(found[group]) for group in (1, 3, 4))
            year = third + 2000 * (third < 69) + 1900 * (69 <= third < 100)
            if len(found[1]) == 4:
                day = date(first, second, third)
            elif order == "day-first" or found[2] == ".":  # With dots the day always leads.
                day = date(year, second, first)
            else:
                day = date(year, first, second)
        else:
            day = parser.parse(text, default=datetime(2000, 1, 1), dayfirst=True).date()
    except (ValueError, OverflowError):
        return np.nan
    return (day - date(1970, 1, 1)).days
