import numpy as np
import pandas as pd
import pytest

import jaxthermo as jt


def read(times, **options):
    x = np.random.default_rng(0).normal(size=len(times))
    return jt.read(pd.DataFrame({"t": times, "x": x}), **options)


@pytest.mark.parametrize(
    ("dt", "form"), [(1 / 145, ".5g"), (1 / 30, ".2f"), (0.015, ".2f"), (0.004, ".2f")]
)
def test_times_rounded_in_print_give_the_right_step(dt, form):
    data = read([float(format(n * dt, form)) for n in range(20_000)])
    assert data.dt == pytest.approx(dt, rel=1e-6)
    assert data.frames.tolist() == list(range(20_000)) and not data.warnings


def test_missing_frames_are_gaps_even_when_rounded():
    frames = np.flatnonzero(np.random.default_rng(0).random(3000) > 0.3)
    data = read((frames / 30).round(3))
    assert (data.frames == frames - frames[0]).all() and data.dt == pytest.approx(1 / 30, rel=2e-3)
    assert read([0, 1, 2, 10**9]).frames.tolist() == [0, 1, 2, 10**9]
    assert read([0, 1, 2, 4, 5, 6]).frames.tolist() == [0, 1, 2, 4, 5, 6]


def test_dates_and_times_of_day():
    stamps = pd.date_range("2024-03-01 23:59:58", periods=40, freq="250ms")
    for times in (
        stamps,
        stamps.strftime("%Y-%m-%dT%H:%M:%S.%f"),
        stamps[8:].strftime("%H:%M:%S.%f"),
    ):
        assert read(times).dt == pytest.approx(0.25)
    assert read(1.7e9 + np.arange(500) * 0.01).dt == pytest.approx(0.01, rel=1e-5)


@pytest.mark.parametrize(
    "steps",
    [
        np.random.default_rng(0).exponential(size=300),
        np.random.default_rng(0).uniform(0.6, 1.4, 300),
        np.random.default_rng(0).integers(5, 50, 300),
        np.repeat([0.10, 0.11], 150),
        np.tile([0.1, 0.15], 150),
    ],
)
def test_uneven_times_are_kept_to_a_small_part_of_a_step(steps):
    times = np.cumsum(steps).round(6)
    data, usual = read(times), np.median(steps)
    assert "uneven" in data.warnings[0] and len(data.frames) > 0.95 * len(times)
    apart = np.abs(data.frames[:, None] * data.dt - (times - times[0])).min(axis=1)
    assert apart.max() <= usual / 24
    stamped = read(times, dt=2.0)
    assert stamped.dt == 2 and stamped.frames.tolist() == [*range(len(times))]


def test_one_repeated_time_is_no_rounding():
    with pytest.raises(jt.InputError, match="two different points"):
        read(np.sort(np.r_[np.arange(200), 100]) / 10)


def test_a_given_step_overrides_and_says_so():
    assert "uncalibrated" in read(np.arange(20.0)).warnings[0]
    assert not read(np.arange(20.0), dt=0.5).warnings
    assert "given 0.5" in read(np.arange(20) * 0.1, dt=0.5).warnings[0]
    assert read(np.arange(20) * 0.1, every=4).dt == pytest.approx(0.4)


def test_clocks_and_cycles():
    frames = np.r_[0:5, 7:12]
    table = pd.DataFrame({"track": np.repeat([1, 2], 5), "frame": frames, "x": np.sin(frames)})
    assert jt.read(table).clock is None and jt.read(table, clock="absolute").frames[5] == 7
    assert jt.read(table, clock="track").frames[5] == 0
    cut = read(np.arange(31) * 0.1, cycle=1.0).to_array()
    assert cut.shape == (3, 11, 1) and cut[0, -1] == cut[1, 0]
    events = jt.Events.from_dwells([0, 1, 0], [1.5, 1.0, 1.5]).cycles(2.0)
    assert events.ends.tolist() == [1.5, 2.0, 0.5, 2.0]


def test_staggered_tracks_are_pooled_unless_a_clock_is_chosen():
    x = jt.systems.LinearSystem(-1.0, 1.0, covariance=9.0).sample(300, 19, 0.05)
    track, frame = np.indices((300, 20)).reshape(2, -1)
    table = pd.DataFrame({"track": track, "frame": frame + track, "x": x.ravel()})
    model = jt.models.Polynomial(2)
    pooled = jt.overdamped.fit(jt.read(table, dt=0.05), model=model)
    assert pooled.stationary and any("different times" in note for note in pooled.notes)
    assert not jt.overdamped.fit(jt.read(table, dt=0.05, clock="track"), model=model).stationary
