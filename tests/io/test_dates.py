"""Dates, times of day and durations."""

import numpy as np
import pandas as pd
import pytest

import jaxthermo as jt
from tests.io.layouts import assert_tracks, long
from tests.io.test_tables import read

ROWS = long()


def stamps(step=300, start="2024-05-02 21:58"):
    return pd.Timestamp(start) + pd.to_timedelta(ROWS.frame * step, "s")


def table(times, **more):
    return ROWS[["track", "x", "y"]].assign(time=times, **more)


@pytest.mark.parametrize(
    "form",
    [
        "%m/%d/%Y %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%y %H:%M",
        "%Y/%m/%d %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d %b %Y %H:%M",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %I:%M %p",
        "%a %b %d %H:%M:%S %Y",
        "%Y-%m-%dT%H:%M:%S+0530",
        "%Y:%m:%d %H:%M:%S",
        "%H:%M:%S",
        "%H:%M",
        "%I:%M %p",
    ],
)
def test_spellings_over_midnight(form):
    rows = table(stamps().dt.strftime(form))
    assert_tracks(data := read(rows.to_csv(index=False)), dt=300)
    assert data.time_unit == "s" and not data.warnings
    if form != "%H:%M":
        assert_tracks(jt.read(rows.sample(frac=1, random_state=0)), dt=300)


def test_date_and_time_in_two_columns_and_days_alone():
    times = stamps(6 * 3600)
    both = table(times.dt.strftime("%H:%M"), Date=times.dt.strftime("%d/%m/%Y"))
    assert_tracks(jt.read(both.sample(frac=1, random_state=0)), dt=6 * 3600)
    days = table(stamps(86400).dt.strftime("%m/%d/%Y")).rename(columns={"time": "Date"})
    assert_tracks(jt.read(days), dt=86400)
    assert_tracks(jt.read(table(ROWS.time, date="02/05/2024")), dt=0.5)


def test_a_clock_that_comes_round():
    assert_tracks(jt.read(table(stamps(3 * 3600).dt.strftime("%H:%M:%S"))), dt=3 * 3600)
    assert_tracks(jt.read(table(stamps(10).dt.strftime("%M:%S.0"))), dt=10, said="the hour")
    assert_tracks(jt.read(table(stamps(10, "2024-05-02 12:58").dt.strftime("%I:%M:%S"))), dt=10)
    late = table(stamps(5, "2024-05-02 23:59").dt.strftime("%H:%M:%S")).drop(index=range(60, 80))
    assert jt.read(late).frames[60] == 20


def test_what_the_file_cannot_tell_is_asked():
    nights = stamps(60, "2024-05-02 09:00") + pd.to_timedelta(ROWS.frame // 15, "D")
    rows = table(nights.dt.strftime("%m/%d/%Y %H:%M"))
    with pytest.raises(jt.InputError, match="--time-format day-first or --time-format month-first"):
        jt.read(rows)
    assert jt.read(rows, time_format="month-first").frames[15] == 15 + 24 * 60
    assert jt.read(rows, time_format="day-first").frames[15] == 15 + 29 * 24 * 60
    apart = table((stamps(60) + pd.to_timedelta(ROWS.track, "D")).dt.strftime("%m/%d/%Y %H:%M"))
    assert_tracks(jt.read(apart, clock="track"), dt=60)
    with pytest.raises(jt.InputError, match="cannot tell"):
        jt.read(apart, clock="absolute")
    short = table(stamps(60).dt.strftime("%H:%M"))
    with pytest.raises(jt.InputError, match="hours:minutes or minutes:seconds"):
        jt.read(short)
    assert [jt.read(short, time_format=form).dt for form in ("h:m", "m:s")] == [60, 1]
    assert jt.read(short.rename(columns={"time": "time (mm:ss)"})).dt == 1


@pytest.mark.parametrize(("step", "digits"), [(300, 10), (300, 5), (5, 6), (3600, 8), (0.1, 10)])
def test_serial_dates(step, digits):
    days = (stamps(step) - pd.Timestamp("1899-12-30")) / pd.Timedelta(1, "D")
    assert_tracks(jt.read(table(days.round(digits))), dt=step, said="serial dates")
    assert jt.read(table(days), time_format="number").dt == pytest.approx(step / 86400, rel=1e-4)


def test_large_numbers_that_are_no_dates_or_are_unix_times():
    for step in (0.1, 1 / 30, 2, 0.00128):
        assert_tracks(jt.read(table(45_000 + ROWS.frame * step)), dt=step)
    assert jt.read(table(45_000 + ROWS.frame / 4), time_format="serial").dt == 6 * 3600
    for unit in (1, 10**3, 10**9):
        assert_tracks(jt.read(table((1_714_687_080 + 2 * ROWS.frame) * unit)), dt=2)


DWELLS = np.tile([2, 5, 3, 7, 4, 6], 5)
EDGES = pd.Timestamp("2024-05-02 23:59") + pd.to_timedelta(np.r_[0, DWELLS.cumsum()], "s")
SERIAL = ((EDGES - pd.Timestamp("1899-12-30")) / pd.Timedelta(1, "D")).to_numpy().round(10)


@pytest.mark.parametrize(
    "columns",
    [
        {"duration": [f"00:00:{n:02}" for n in DWELLS]},
        {"duration": [f"0:{n:02}.0" for n in DWELLS]},
        {"duration": pd.to_timedelta(DWELLS, "s")},
        {"start": EDGES[:-1], "end": EDGES[1:]},
        {"start": EDGES[:-1].strftime("%H:%M:%S"), "end": EDGES[1:].strftime("%H:%M:%S")},
        {"start": EDGES[:-1].strftime("%m/%d/%Y %H:%M:%S"), "dwell (ms)": 1000 * DWELLS},
        {"start": SERIAL[:-1], "end": SERIAL[1:]},
    ],
)
def test_dwells_as_clock_times(columns):
    rows = pd.DataFrame({"state": list("ABC") * 10} | columns)
    for data in (jt.read(rows, dynamics="jump"), read(rows.to_csv(), dynamics="jump")):
        np.testing.assert_allclose(data.ends - data.starts, DWELLS)
        assert len(data._jumps()) == 29 and data.time_unit == "s"


def test_jitter_with_tails_is_even():
    rng = np.random.default_rng(0)
    late = rng.laplace(0, 0.05, 3000).clip(-0.3, 0.3)
    late[[500, 1700]] = 0.65, -0.6
    frames = np.delete(np.arange(3000), [100, 900, 901])
    rows = pd.DataFrame({"t": (frames + late[frames]) / 30, "x": rng.normal(size=len(frames))})
    for data in (jt.read(rows), jt.read(rows.assign(frame=frames))):
        assert data.frames.tolist() == frames.tolist() and data.dt == pytest.approx(1 / 30, 1e-4)
        assert len(data.warnings) == 1 and "jitter" in data.warnings[0]


@pytest.mark.parametrize(
    "form",
    [
        "%H%M%S",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S",
        "%Y%m%d %H:%M:%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Hh%Mm%Ss",
        "%H:%M:%S %d/%m/%Y",
        "%a %b %d %H:%M:%S CET %Y",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_digits_without_colons_and_rarer_spellings(form):
    table = long(dt=300).drop(columns="frame")
    stamps = pd.Timestamp("2024-03-31 22:30") + pd.to_timedelta(table.time, "s")
    assert_tracks(read(table.assign(time=stamps.dt.strftime(form)).to_csv(index=False)), dt=300)


def test_days_as_digits_or_as_matlab_counts_them():
    table = long(dt=1).drop(columns="frame")
    days = pd.Timestamp("2024-02-14") + pd.to_timedelta(table.time, "D")
    assert_tracks(jt.read(table.assign(time=days.dt.strftime("%Y%m%d").astype(int))), dt=86400)
    assert_tracks(jt.read(table.assign(time=739325.5 + table.time / 288)), dt=300)
    for first, step in ((20240320, 2), (120000, 2), (10000, 100)):
        assert_tracks(jt.read(table.assign(time=first + step * table.time)), dt=step)


def test_two_named_time_zones_are_refused():
    with pytest.raises(jt.InputError, match="another time zone"):
        read("time,x\n01:40:00 CET,1.5\n01:50:00 CET,2.5\n03:00:00 CEST,2.1\n")
