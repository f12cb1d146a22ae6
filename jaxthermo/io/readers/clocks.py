"""A table's columns of times as numbers, with their units."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.io.readers import cells, dates
from jaxthermo.io.readers.dates import DAY, Stamps
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.timing import resolution
from jaxthermo.io.readers.vocabulary import words

ROLES = ("time", "start", "frame", "end", "dwell")
_MEANINGS = {
    "day-first": "day/month/year",
    "month-first": "month/day/year",
    "h:m": "hours:minutes",
    "m:s": "minutes:seconds",
}
# The years 1990 to 2064 as a spreadsheet counts days, from 1900, and as MATLAB does, from 0.
_SERIAL_DAYS = ((32874, 60000), (726834, 753960))
_PACKED = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Seconds at these frame rates would pass for days that advance by whole minutes.
_FRAME_RATES = np.array([15, 30, 60, 90, 120, 180, 240])


def read_clocks(
    table: Table, columns: dict[str, int], tracks: RowInts, request: Request
) -> tuple[dict[str, RowFloats], dict[str, str]]:
    """The values and unit of each role in `ROLES`. Dates become seconds from the earliest."""
    clocks, units, spelled = {}, dict(table.units), {}
    for role in (role for role in ROLES if role in columns):
        column = columns[role]
        found = _readings(table, column, columns.get("date") if role != "dwell" else None)
        if not found:
            clocks[role] = table.numbers(column)
            units[role] = units.get(role) or table.unit(column)
            if role in ("time", "start", "end") and not units[role]:
                found = _counted_dates(table, column, clocks[role], request)
        if found:
            spelled[role], units[role] = found, "s"
    settled, stamps = {request.time_format}, {}
    for role in sorted(spelled, key=lambda role: len(spelled[role])):
        found, column = spelled[role], columns[role]
        agreed = [name for name in found if name in settled] or list(found)
        if len(agreed) > 1:
            agreed = [_likelier(found, table, column, tracks, request)]
        if agreed[0] in _MEANINGS:
            table.notes.append(f"Read {table.names[column]!r} as {_MEANINGS[agreed[0]]}.")
        stamps[role] = found[agreed[0]]
        settled.add(agreed[0])
    if lengths := stamps.pop("dwell", None):
        clocks["dwell"] = lengths.days * DAY + lengths.seconds
    return clocks | _from_earliest(stamps, tracks, table), units


def seconds_or_numbers(table: Table, column: int) -> RowFloats:
    """A column in any one reading, which is enough to see whether it ticks."""
    found = [_seconds(stamps) for stamps in _readings(table, column, None).values()]
    return min(found, key=np.nanmax) if found else table.numbers(column)


def _readings(table: Table, column: int, date: int | None) -> dict[str, Stamps]:
    """Nothing, if the column holds plain numbers."""
    series = table.body[column]
    if series.dtype.kind in "mM":
        return {"": dates.of_instants(pa.chunked_array(pa.array(series)).to_numpy())}
    seen = [] if series.dtype.kind in "biuf" else table.sample(column)
    if sum(map(dates.is_stamp, seen)) <= len(seen) / 2:
        return {}
    text = cells.texts(series).cast(pa.string())
    if date is not None and re.match(r"\d+:", seen[0]):
        days = cells.texts(table.body[date]).cast(pa.string())
        days = pc.replace_substring_regex(pc.fill_null_forward(days), "[ T]00:00:00$", "")
        text = pc.binary_join_element_wise(days, text, " ")
    return dates.readings(text, partial(table.complaint, column))


def _counted_dates(
    table: Table, column: int, values: RowFloats, request: Request
) -> dict[str, Stamps]:
    """Numbers that are serial dates, Unix times or a date's digits, unless the user says not."""
    form, name = request.time_format, table.names[column]
    if form == "number" or (request.time_unit and form != "serial") or table.calibrated:
        return {}
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    cure = "if they are not, give --time-format number"
    for unit, per_second in {"s": 1, "ms": 1e3, "µs": 1e6, "ns": 1e9}.items():
        if 9e8 < low / per_second < high / per_second < 3e9:
            table.notes.append(f"Read {name!r} as {unit} since 1970; {cure}.")
            days, rest = np.divmod(values, DAY * per_second)
            return {"": Stamps(days, np.round(rest / per_second, 6))}
    for spelling, unpack in (("year, month, day", _packed_dates), ("hhmmss", _packed_times)):
        if form != "serial" and (stamps := unpack(values, low, high)):
            table.notes.append(f"Read the digits of {name!r} as {spelling}; {cure}.")
            return {"": stamps}
    if form != "serial" and not any(first < low < high < last for first, last in _SERIAL_DAYS):
        return {}
    tick = _tick(np.unique(values[np.isfinite(values)][:5000]))
    if not (tick or form == "serial" or {"date", "datetime"} & {*words(name)}):
        table.notes.append(
            f"Read {name!r} as plain numbers; if they are serial dates, which count days, give "
            "--time-format serial."
        )
        return {}
    table.notes.append(f"Read {name!r} as serial dates; {cure}.")
    tick = tick or 1e-3
    first = np.round(low % 1 * DAY, 0 if tick >= 1 else 3)
    later = np.round((values - low) * DAY / tick) * tick
    return {"": Stamps(np.full(len(values), low // 1), first + later)}


def _packed_dates(values: RowFloats, low: float, high: float) -> Stamps | None:
    """Such as 20240314 or 20240314093000, if every one is a date."""
    digits = len(f"{low:.0f}")
    if (
        digits not in _PACKED
        or not 1990 <= low / 10 ** (digits - 4) < high / 10 ** (digits - 4) < 2065
    ):
        return None
    codes, distinct = pd.factorize(values)
    spelled = distinct.astype(np.int64).astype(str)
    instants = pd.to_datetime(spelled, format=_PACKED[digits], errors="coerce")
    if (distinct % 1).any() or (instants.strftime(_PACKED[digits]) != spelled).any():
        return None
    return dates.of_instants(np.append(instants.to_numpy(), np.datetime64("NaT", "s"))[codes])


def _packed_times(values: RowFloats, low: float, high: float) -> Stamps | None:
    """Such as 93000, if they skip from 59 to 100 and are more even as times of day."""

    def seconds(packed: RowFloats) -> RowFloats:
        return packed // 10_000 * 3600 + packed // 100 % 100 * 60 + packed % 100

    def evenness(times: RowFloats) -> int:
        return int(np.unique(np.diff(times).round(6), return_counts=True)[1].max())

    if not (0 <= low < high and 10_000 <= high < 240_000):
        return None
    if any(((some % 100 >= 60) | (some % 10_000 >= 6000)).any() for some in (values[:200], values)):
        return None
    distinct = np.unique(values[np.isfinite(values)])
    if evenness(seconds(distinct)) <= max(evenness(distinct), len(distinct) / 2):
        return None
    return Stamps(np.zeros(len(values)), seconds(values), DAY)


def _tick(days: RowFloats) -> float | None:
    """The round number of seconds that divides all of these days' differences, beyond chance."""
    filmed = np.isclose(1 / np.diff(days)[:, None], _FRAME_RATES, 0.002)
    if len(days) < 5 or filmed.mean(axis=0).max() > 0.5:
        return None
    # A spreadsheet keeps fifteen digits, five of which count the days.
    seconds, blur = (days - days[0]) * DAY, max(resolution(days, single=False).max(), 1e-10) * DAY
    for tick in (60, 10, 5, 1, 0.1, 0.01, 0.001):
        missed = np.abs(seconds - np.round(seconds / tick) * tick)
        if blur < tick / 4 and missed.max() <= 1.01 * blur:
            return tick
    return None


def _seconds(stamps: Stamps, first_day: float | None = None) -> RowFloats:
    first_day = np.nanmin(stamps.days) if first_day is None else first_day
    return (stamps.days - first_day) * DAY + stamps.seconds


def _steps(times: RowFloats, tracks: RowInts) -> RowFloats:
    order = np.lexsort((times, tracks))
    steps = np.diff(times[order])[np.diff(tracks[order]) == 0]
    return steps[steps > 0]


def _likelier(
    found: dict[str, Stamps], table: Table, column: int, tracks: RowInts, request: Request
) -> str:
    """The reading that the file bears out, or either if nothing depends on it."""
    times = {name: _seconds(stamps) for name, stamps in found.items()}
    if "h:m" in found:
        unit, hours = table.unit(column).casefold(), found["h:m"]
        span = np.nanmin(hours.seconds) / 3600, np.nanmax(hours.seconds) / 3600
        falls = np.diff(hours.seconds)[np.diff(tracks) == 0] < -22 * 3600
        if re.fullmatch("h+:m+", unit) or (hours.period and falls.any()):
            return "h:m"
        if (
            re.fullmatch("m+(in)?:s+(ec)?", unit)
            or request.dt
            or (not hours.period and span[0] > 24)
        ):
            return "m:s"
    else:
        steps = {name: _steps(values, tracks) for name, values in times.items()}
        usual = min((np.median(some) for some in steps.values() if len(some)), default=0)
        # The wrong order turns a step over midnight into a month.
        leaps = {name: int((some > 20 * usual).sum()) for name, some in steps.items()}
        if len(set(leaps.values())) > 1:
            return min(leaps, key=lambda name: leaps[name])
        shared_clock = request.clock == "absolute" or request.cycle is not None
        first, second = (times if shared_clock else steps).values()
        if first.shape == second.shape and np.allclose(first, second, 0, 1e-6, equal_nan=True):
            return min(times, key=lambda name: np.nanmax(times[name]))
    raise InputError(
        f"{table.sample(column)[-1]!r} under {table.names[column]!r} may be "
        f"{' or '.join(_MEANINGS[name] for name in found)}, and the file cannot tell; give "
        f"{' or '.join(f'--time-format {name}' for name in found)}."
    )


def _from_earliest(
    stamps: dict[str, Stamps], tracks: RowInts, table: Table
) -> dict[str, RowFloats]:
    """Seconds on one clock, which the columns of starts and of ends share."""
    if not stamps:
        return {}
    first_day = min(np.nanmin(one.days) for one in stamps.values())
    shown = {role: _seconds(one, first_day) for role, one in stamps.items()}
    lead = min(shown, key=ROLES.index)
    times = shown
    if period := stamps[lead].period:
        running = _unwrapped(shown[lead], tracks, period)
        times = {role: running + (values - shown[lead]) % period for role, values in shown.items()}
        if np.fmax.reduce(running - shown[lead]) > np.fmin.reduce(running - shown[lead]) + 1:
            turn = {DAY: "midnight", DAY / 2: "12 o'clock"}.get(period, "the hour")
            table.notes.append(f"The clock passes {turn}, and was counted on.")
    return {role: np.round(values - np.nanmin(times[lead]), 9) for role, values in times.items()}


def _unwrapped(times: RowFloats, tracks: RowInts, period: float) -> RowFloats:
    """Times from a clock that comes round."""
    rows = np.flatnonzero(np.isfinite(times))
    rows = rows[np.argsort(tracks[rows], kind="stable")]
    within = np.diff(tracks[rows]) == 0
    forward = np.diff(times[rows])[within] % period
    in_order = len(forward) > 0 and np.mean(forward < period / 2) > 0.8
    # The recording began after the longest stretch of the dial that it never shows.
    shown = np.unique(times[rows])
    unseen = np.diff(shown, prepend=shown[-1] - period)
    if unseen.max() > (period / 2 if in_order else 2 * unseen[0]):
        times = times + period * (times < shown[unseen.argmax()])
    if not in_order:
        return times
    steps = np.diff(times[rows])
    passes = within & (steps < -period / 2) & (steps + period <= 20 * np.median(forward))
    turns, opens = np.r_[0, np.cumsum(passes)], np.r_[True, ~within]
    times = times.copy()
    times[rows] += period * (turns - turns[opens][np.cumsum(opens) - 1])
    return times
