"""The same answer through any instrument, and a word for whatever is taken out."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxthermo as jt
from benchmarks import steady
from benchmarks.oracles import driven
from benchmarks.steady import Camera
from jaxthermo import systems
from tests.checks import assert_agrees, missed, slow, warns

GYRATOR, STILL = [[-1, -0.7], [0.7, -1]], [[-1, 0.4], [0.4, -0.6]]
CYCLE = np.array([[0, 3, 1], [1, 0, 3], [3, 1, 0]])


def fitted(experiment, **settings):
    return experiment.fit(experiment.record(0), **settings)


def gyrator(dt=0.3, coupling=GYRATOR, frames=30_000, **flaws):
    return steady.linear_system(coupling, 1, dt, Camera(**flaws), frames)


@pytest.mark.parametrize(
    "flaws",
    [
        slow({"dt": 1}),
        {"exposure": 1, "noise": 0.3},
        {"response": 1},
        slow({"noise": 0.5, "missing": 0.2}),
    ],
)
def test_a_linear_system_is_seen_through_its_instrument(flaws):
    fit = fitted(gyrator(**flaws))
    assert_agrees(fit.rate, 0.98, 0.1)
    assert not fit.warnings and (fit.instrument is None) == ("dt" in flaws)


@pytest.mark.slow
def test_what_is_found_is_in_the_users_units_and_what_is_given_is_held():
    x = gyrator(response=1.5, noise=0.5).record(0)
    plain, metric = jt.overdamped.fit(x, 0.3), jt.overdamped.fit(x * 1e-6, 3e-4)
    assert plain.instrument.response == pytest.approx(0.45, rel=0.25)
    assert metric.instrument.response == pytest.approx(plain.instrument.response * 1e-3, rel=1e-2)
    np.testing.assert_allclose(metric.noise, plain.noise * 1e-6, rtol=1e-2)
    known = jt.overdamped.fit(x, 0.3, instrument=jt.Instrument(response=0.45, exposure=0))
    assert known.instrument.response == pytest.approx(0.45) and known.instrument.exposure == 0
    assert known.rate.stderr < plain.rate.stderr
    assert jt.overdamped.fit(x, 0.3, instrument=False).instrument is None


def test_hum_and_drift_fake_no_dissipation_and_are_named():
    experiment = gyrator(coupling=STILL, hum=1, drift=1, exposure=1, noise=0.3)
    fit = fitted(experiment)
    assert_agrees(fit.rate._replace(systematic=0), 0, 0.01)
    assert fit._codes == ("line-removed", "drift-removed") and warns(fit, "lines=()")
    assert fit.instrument.lines == pytest.approx([0.137 / 0.3], rel=1e-3)
    kept = fitted(experiment, instrument=jt.Instrument(lines=(), drift=0))
    assert kept.instrument.lines == () and kept.rate.value > 10 * kept.rate.stderr
    assert fit.rate.systematic > kept.rate.value


def test_a_flow_is_not_taken_for_drift():
    x = np.random.default_rng(0).normal(0.05, 2**0.5 * 0.1**0.5, 30_000).cumsum()
    fit = jt.overdamped.fit(x, 0.1)
    assert fit.instrument is None
    assert_agrees(fit.rate, 0.5**2, 0.05)


def test_a_washboard_through_a_camera():
    experiment = steady.washboard_system(1.5, 0.8, 0.3, 0.4, Camera(exposure=1, noise=0.3), 15_000)
    assert_agrees(fitted(experiment).rate, experiment.rate, 0.05 * experiment.rate)


def test_noise_is_undone_with_inertia():
    trap = steady.inertial_system(systems.rotating_trap(), 0.1, Camera(noise=0.75), 40_000)
    fit = fitted(trap)
    assert_agrees(fit.rate, 2 / 3, 0.1)
    np.testing.assert_allclose(fit.noise, 0.02, rtol=0.1)


def test_a_noisy_transient_keeps_its_single_paths_when_saved(tmp_path):
    system = systems.LinearSystem([[-2, 1], [1, -2]], [1, 3], mean=[2, -2], covariance=0.5)
    x = system.sample(400, 40, 0.02)
    seen = systems.record(x, noise=0.12, missing=0.05)
    fit = jt.overdamped.fit(seen, 0.02)
    assert_agrees(fit.entropy, system.entropy(0.8), 0.06 * system.entropy(0.8))
    jt.save(fit, tmp_path / "fit")
    running = jt.load(tmp_path / "fit").path_entropy(seen)
    np.testing.assert_array_equal(running, fit.path_entropy(seen))
    assert missed(running, system.path_entropy(x, 0.02)) < 0.15


@pytest.mark.slow
def test_a_circulation_that_comes_and_goes_is_not_averaged_away():
    def coupling(s):
        return np.array([[0, -1.5], [1.5, 0]]) * (s > 0.5) - np.eye(2)

    experiment = driven(coupling, lambda s: np.zeros(2), [1, 1], 40, 0.05)
    fit = experiment.fit(systems.record(experiment.sample(300, 0)[0][0], noise=0.15))
    assert not fit.stationary
    assert_agrees(fit.entropy, experiment.entropy, 0.15 * experiment.entropy)


@pytest.mark.parametrize("door", [jt.overdamped, jt.jump])
def test_every_second_frame_missing_is_twice_the_dt(door):
    system = systems.JumpSystem(CYCLE) if door is jt.jump else systems.beads()
    x = system.sample(1, 20_000, 0.01).astype(float)
    gappy = x.copy()
    gappy[:, 1::2] = np.nan
    fit, thinned = door.fit(gappy, 0.01), door.fit(x[:, ::2], 0.02)
    assert fit.rate == thinned.rate and fit.dt == 0.02
    np.testing.assert_allclose(fit.path_entropy(gappy)[:, ::2], thinned.path_entropy(x[:, ::2]))


@pytest.mark.slow
def test_uneven_times_in_a_table_are_followed():
    x = gyrator(frames=12_000, noise=0.3, uneven=0.7).record(0)[0]
    rows = np.flatnonzero(~np.isnan(x[:, 0]))
    data = jt.read(pd.DataFrame({"t": rows * 0.015, "x": x[rows, 0], "y": x[rows, 1]}))
    fit = jt.overdamped.fit(data)
    assert_agrees(fit.rate, 0.98, 0.1)
    assert fit._codes == ("reader",) and fit.points == len(rows)
    assert fit.path_entropy(data)[0, -1] == pytest.approx(fit.entropy.value, abs=fit.entropy.stderr)
    assert "uneven-times" in jt.overdamped.fit(data, instrument=False)._codes


def test_the_spectrum_shows_a_hidden_bead():
    chain = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3)
    x = systems.LinearSystem(chain, [0.5, 1, 12]).sample(1, 200_000, 0.1)[..., ::2]
    fit = jt.overdamped.fit(x, 0.1, hidden=0)
    assert_agrees(fit.spectral_rate, 0.656, 0.05)
    assert fit._codes == ("memory",)
    assert fit.rate.value + fit.rate.systematic >= fit.spectral_rate.value - 1e-9


def test_a_rotation_that_may_be_aliased_is_a_bound():
    assert fitted(gyrator(0.5, [[-1, -4], [4, -1]], 10_000))._codes == ("aliased-rotation",)


@pytest.mark.parametrize(
    ("dt", "kind", "chance"), [(0.02, "frames", 0.03), (0.08, "dwells", 0), (0.025, "dead", 0)]
)
def test_jumps_are_seen_through_their_instrument(dt, kind, chance):
    fit = fitted(steady.jump_system(CYCLE, dt, kind, chance, 200_000))
    assert_agrees(fit.rate, 2 * np.log(3), 0.15)
    found = fit.instrument or jt.Instrument(misread=0, dead_time=0)
    assert found.misread == pytest.approx(chance, rel=0.1) and not fit.warnings
    assert found.dead_time == pytest.approx(dt * (kind == "dead"), rel=0.02)


def test_dwells_of_a_frame_give_a_bound():
    fit = fitted(steady.jump_system(CYCLE, 1.0, frames=20_000))
    assert fit._codes == ("short-dwells",) and fit.rate.value < 2 * np.log(3)


@pytest.mark.parametrize("kind", ["filtered", "blurred"])
def test_the_levels_of_a_raw_trace(kind, tmp_path):
    levels, rng = np.array([-0.3, 0, 0.3]), np.random.default_rng(0)
    fine = levels[systems.JumpSystem(CYCLE).sample(1, 4 * 16_000 - 1, 0.005)[0]].reshape(-1, 4)
    trace = (fine.mean(axis=1) if kind == "blurred" else fine[:, 0]) + rng.normal(0, 0.04, 16_000)
    trace = signal.lfilter([0.5], [1, -0.5], trace) if kind == "filtered" else trace
    fit = jt.jump.fit(jt.read(pd.DataFrame({"I (pA)": trace}), dynamics="jump", dt=0.02))
    np.testing.assert_allclose(fit.settings["levels"], levels, atol=4 * 0.04 / 2000**0.5)
    assert_agrees(fit.rate, 2 * np.log(3), 0.4)
    jt.save(fit, tmp_path / "fit")
    total = jt.load(tmp_path / "fit").path_entropy(trace)[0, -1]
    assert total == pytest.approx(fit.entropy.value, abs=2 * fit.entropy.stderr)


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"exposure": 0.1}, "at most 1"),
        ({"misread": 0.1}, "does not apply"),
        ({"noise": -1}, "neg"),
    ],
)
def test_an_impossible_instrument_is_refused(known, words):
    with pytest.raises(jt.InputError, match=words):
        jt.overdamped.fit(
            systems.beads().sample(1, 500, 0.02), 0.02, instrument=jt.Instrument(**known)
        )
