"""Flaws of processed tracks are undone or named, once, and clean tracks are left alone."""

import graphlib
import json

import numpy as np
import pytest
from scipy import ndimage, signal

import jaxthermo as jt
from jaxthermo import checks, systems
from jaxthermo.data import sources
from jaxthermo.dynamics.overdamped import OVERDAMPED
from jaxthermo.models import Polynomial
from jaxthermo.options import Options
from jaxthermo.records.continuous import prepare
from tests.checks import assert_agrees, slow, warns

DT = 0.02
# A cut costs a few steps in a thousand, which moves the rate by far less than its own error.
MENDED = 0.5


def fit(x, **settings):
    return jt.overdamped.fit(x, DT, **{"model": Polynomial(1), "stationary": True} | settings)


def prepared(x, **settings):
    return prepare(sources.as_source(x), OVERDAMPED, Options(dt=DT, **settings))


def is_untouched(paths):
    return paths.flaws.rules.plain() is None and not paths.flaws.plateaus and not paths.passing


@pytest.fixture(scope="module")
def clean():
    x = systems.beads().sample(20, 2500, DT).astype(float)
    x.flags.writeable = False
    return x


@pytest.fixture(scope="module")
def reference(clean):
    return fit(clean)


def leaps(x, count):
    """Steps of 15 to 40 standard deviations at random places, and zero elsewhere."""
    rng, steps = np.random.default_rng(1), np.zeros_like(x)
    sizes = rng.uniform(15, 40, (count, x.shape[2])) * rng.choice([-1, 1], (count, x.shape[2]))
    places = rng.integers(len(x), size=count), rng.integers(x.shape[1], size=count)
    steps[places] = sizes * np.diff(x, axis=1).std(axis=(0, 1))
    return steps


def lost(x):
    starts = np.random.default_rng(1).random(x.shape[:2]) < 0.04
    gaps = ndimage.binary_dilation(starts, np.ones((1, 4), bool))
    gaps[:, [0, -1]] = False
    return gaps


def held(x):
    latest = np.maximum.accumulate(np.where(lost(x), 0, np.arange(x.shape[1])), axis=1)
    return np.take_along_axis(x, latest[..., None], axis=1)


def interpolated(x):
    frames = np.arange(x.shape[1])
    lines = [
        [np.interp(frames, frames[seen], column[seen]) for column in path.T]
        for path, seen in zip(x, ~lost(x), strict=True)
    ]
    return np.swapaxes(lines, 1, 2)


def swapped(x):
    y = x.copy()
    for track in range(len(x) - 1):
        y[[track, track + 1], 100 * (track + 1) :] = y[[track + 1, track], 100 * (track + 1) :]
    return y


def with_columns_swapped(x):
    return np.where((np.arange(x.shape[1]) // 400 % 2 == 1)[None, :, None], x[..., ::-1], x)


@pytest.mark.parametrize(
    ("flaw", "code"),
    [
        (lambda x: x + leaps(x, 100), "mended"),
        (lambda x: x + leaps(x, 20).cumsum(axis=1), "mended"),
        (lambda x: x + ndimage.convolve1d(leaps(x, 20), np.ones(30), axis=1), "mended"),
        (lambda x: np.where(leaps(x, 20), -1e20, x), "mended"),
        (swapped, "swapped-identities"),
    ],
)
def test_leaps_are_undone(clean, reference, flaw, code):
    found = fit(flaw(clean))
    assert found._codes == (code,)
    assert abs(found.rate.value - reference.rate.value) < MENDED * reference.rate.stderr


@pytest.mark.parametrize("fill", [held, interpolated, lambda x: interpolated(x).round(3)])
def test_filled_gaps_are_gaps_again(clean, fill):
    found, gappy = fit(fill(clean)), fit(np.where(lost(clean)[..., None], np.nan, clean))
    assert found._codes == ("mended",) and warns(found, "holding" if fill is held else "straight")
    assert found.points == pytest.approx(gappy.points, rel=1e-3)
    assert abs(found.rate.value - gappy.rate.value) < MENDED * gappy.rate.stderr


@pytest.mark.parametrize(
    ("flaw", "code", "words"),
    [
        (lambda x: ndimage.median_filter(x, (1, 5, 1)), "median-filter", "median"),
        (lambda x: ndimage.uniform_filter1d(x, 5, axis=1), "moving-average", "of 5 frames"),
        (lambda x: x.repeat(2, axis=1), "resampled", "repeated"),
        slow(
            lambda x: x + 20 * (np.arange(2501) == 700)[None, :, None], "common-leap", "most tracks"
        ),
        (lambda x: np.r_[x[:15], 2 * x[15:]], "two-populations", "25% of them"),
        (lambda x: x % 6, "missing-period", "likely 6 "),
        (with_columns_swapped, "swapped-identities", "Coordinates"),
        (lambda x: systems.record(x, noise=1.0), "noise-dominates", "corrected"),
        (lambda x: x[:, ::60], "fast-relaxation", "too coarse"),
        (lambda x: signal.lfilter([1], [1, -0.85], x, axis=1), "slow-response", "inertia"),
    ],
)
def test_one_cause_gives_one_warning(clean, flaw, code, words):
    found = fit(flaw(clean))
    assert found._codes == (code,) and warns(found, words)


@pytest.mark.parametrize("seed", range(1, 6))
def test_motion_within_a_frame_does_not_pass_for_noise(seed):
    found = fit(systems.beads().sample(20, 2500, DT, seed=seed)[:, ::60])
    assert found._codes == ("fast-relaxation",)


def test_an_unwrapped_angle_is_named():
    found = fit(systems.driven_ring().sample(2, 20_000, DT, substeps=2))
    assert found._codes == ("missing-period",) and warns(found, "likely 6.283185307")


def test_symptoms_are_known_warnings_and_never_explain_their_cause():
    every = {check.code: check.explains for check in (*checks.UNDERDAMPED, *checks.JUMP)}
    assert set(graphlib.TopologicalSorter(every).static_order()) == set(every)


def test_heavy_tails_are_kept_and_named():
    kicks = np.random.default_rng(0).standard_t(2.5, (20, 2500, 2))
    found = fit(signal.lfilter([1], [1, -0.95], kicks, axis=1))
    assert found._codes == ("huge-steps",) and found.points == 50_000


@pytest.mark.slow
def test_mending_can_be_turned_off(clean):
    found = fit(held(clean) + leaps(clean, 20), mend=False)
    assert found.points == clean[..., 0].size and found.settings["mended"] is None


def test_streamed_paths_and_saved_fits_are_mended_alike(clean, monkeypatch, tmp_path):
    flawed = held(clean) + leaps(clean, 20).cumsum(axis=1)
    flawed.flags.writeable = False
    whole = fit(flawed)
    jt.save(whole, tmp_path / "fit.npz")
    json.dumps(jt.report.summary(whole), allow_nan=False)
    totals = jt.load(tmp_path / "fit.npz").path_entropy(flawed)[:, -1]
    exact = whole.path_entropy(np.where(lost(clean)[..., None], np.nan, clean))[:, -1]
    assert systems.unexplained_variance(totals, exact) < 0.1
    monkeypatch.setattr(sources, "_BLOCK_POINTS", 1024)
    streamed = prepared(lambda: (flawed[first : first + 5] for first in range(0, 20, 5)))
    assert f"cut {streamed.flaws.leaps} leaps" in whole.warnings[0]
    # A held frame at the very start of a block has nothing to be compared with.
    assert 0 <= streamed.points - whole.points <= 2 * len(clean)


def test_empty_tracks_and_constant_coordinates_survive_mending(clean):
    x = np.dstack([clean + leaps(clean, 20).cumsum(axis=1), np.ones(clean.shape[:2])])
    x[[3, -1]] = np.nan
    found = prepared(x)
    assert found.flaws.shifted and (found.count, found.dim) == (18, 2)


def test_a_leap_that_the_sample_misses_is_found():
    x = np.random.default_rng(0).normal(size=2_000_000).cumsum()
    x[1_234_567] += 500
    assert prepared(x).flaws.leaps == 1


def test_leaps_are_undone_with_inertia():
    def rate(x):
        found = jt.underdamped.fit(x, 0.05, model=Polynomial(1), stationary=True)
        return found.rate, found._codes

    x = systems.rotating_trap().sample(10, 4000, 0.05)[0].astype(float)
    (truth, _), (found, codes) = (
        rate(x),
        rate(x + leaps(x, 40) / 5 + leaps(x[:, ::-1], 8).cumsum(1)),
    )
    assert codes == ("mended",) and abs(found.value - truth.value) < MENDED * truth.stderr


def test_blur_that_is_left_in_is_named_with_inertia():
    x = systems.record(systems.rotating_trap().sample(10, 20_000, 0.01)[0], exposure=5)
    found = jt.underdamped.fit(x, 0.05, model=Polynomial(1), stationary=True, order=2)
    assert found._codes == ("uncorrected-noise",) and warns(found, "blur")


def test_tracks_that_cross_a_field_of_view_are_a_steady_state():
    rng = np.random.default_rng(0)
    x = (rng.uniform(0, 2, (60, 1, 2)) + rng.normal(0, 0.04, (60, 1000, 2)).cumsum(axis=1)) % 2
    labels = ndimage.label((np.abs(x - 1) < 0.5).all(axis=2), [[0] * 3, [1] * 3, [0] * 3])[0]
    found = fit([x[where][0] for where in ndimage.find_objects(labels)], stationary=None)
    assert found.stationary and found._codes == ("field-of-view",)
    assert_agrees(found.rate, 0, 0.1)


def test_a_transient_whose_tracks_end_at_random_stays_one():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 100, 2)).cumsum(axis=1)
    assert not prepared([path[: rng.integers(5, 100)] for path in x]).steady


@pytest.mark.parametrize("pixel", [0.01, 0.05, 0.2, 1.0])
@pytest.mark.parametrize("dim", [1, 2])
def test_pixels_are_no_filled_gaps(clean, pixel, dim):
    assert is_untouched(prepared(systems.record(clean[..., :dim], pixel=pixel)))


@pytest.mark.parametrize(("stiffness", "centre"), [(20, 0), (1, 100), (5, 10)])
@pytest.mark.parametrize(("paths", "dim"), [(50, 1), (50, 4), (500, 2)])
def test_a_sudden_step_of_the_protocol_is_no_flaw(stiffness, centre, paths, dim):
    rng = np.random.default_rng(0)
    frames = [rng.normal(size=(paths, dim))]
    for k, c in [(1, 0)] * 30 + [(stiffness, centre)] * 50:
        kept = np.exp(-k * DT)
        kicks = rng.normal(0, np.sqrt((1 - kept**2) / k), (paths, dim))
        frames.append(c + kept * (frames[-1] - c) + kicks)
    found = prepared(np.stack(frames, axis=1))
    values, errors = found.residuals.correlations
    assert is_untouched(found) and not found.residuals.shows_measurement_error()
    assert (np.abs(values) < 4 * errors).all()


@pytest.mark.parametrize("push", [0.3, 0.5])
def test_a_slow_force_is_no_blur_and_hides_no_noise(push):
    """Each of many coordinates gives chance another try."""
    for seed in range(8):
        kicks, pushes, noise = np.random.default_rng(seed).normal(size=(3, 5000, 10))
        force = push * signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], pushes, axis=0)
        x = signal.lfilter([1], [1, -0.99], kicks + force, axis=0)
        assert not prepared(x).residuals.shows_measurement_error()
        assert prepared(x + noise).residuals.shows_measurement_error()


@pytest.mark.slow
def test_clean_erasure_shows_no_noise():
    for seed in range(5):
        x = systems.bit_erasure().sample(3000, 100, 0.01, substeps=5, seed=seed)
        assert not prepared(x).residuals.shows_measurement_error()


def test_a_last_state_that_is_never_left_is_named():
    rng = np.random.default_rng(0)
    states = (rng.random((50, 2000)) < 0.03).cumsum(axis=1) % 2
    bleached = np.arange(2000)[None] > rng.integers(200, 1800, (50, 1))
    found = jt.jump.fit(np.where(bleached, 2, states), DT, stationary=True)
    assert found._codes == ("absorbing-state",) and warns(found, "State 2")
    assert not jt.jump.fit(np.where(bleached, -1, states), DT, stationary=True).warnings
