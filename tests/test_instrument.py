"""Measurement error, diffusion that varies, and the diagnostics."""

from types import SimpleNamespace as Bag

import numpy as np
import pytest

import jaxthermo as jt
from jaxthermo import systems
from jaxthermo.checks.base import check
from jaxthermo.checks.entropy import OF_THE_PATHS
from jaxthermo.models import Polynomial, Radial
from tests.checks import assert_agrees, missed, relative_error, slow, warns


def test_localisation_noise_is_found_and_removed():
    system = systems.beads()
    x = systems.record(system.sample(1, 1_000_000, 0.01), noise=0.2)
    fit = jt.overdamped.fit(x, 0.01)
    assert fit.measurement_error and warns(fit, "Localisation noise") and not warns(fit, "white")
    assert_agrees(fit.rate, 2.025, 0.2)
    np.testing.assert_allclose(fit.noise, 0.2, rtol=0.05)
    np.testing.assert_allclose(np.diag(fit.mean_diffusion), [1, 10], rtol=0.06)
    assert relative_error(fit.drift(x[0, :2000]), system.drift(x[0, :2000])) < 0.06
    plain = jt.overdamped.fit(x, 0.01, measurement_error=False, order=2, model=Polynomial(1))
    assert plain.rate.value == pytest.approx(0.55, abs=4 * plain.rate.stderr)
    assert warns(plain, "not corrected")


def test_motion_blur_is_found_and_removed():
    x = systems.record(systems.beads().sample(1, 3_000_000, 0.002), exposure=10)
    fit = jt.overdamped.fit(x, 0.02)
    assert_agrees(fit.rate, 2.025, 0.15)
    assert any("blur" in note for note in fit.notes) and not warns(fit, "white")


@pytest.mark.slow
def test_gaps_cost_little_more_than_the_steps_they_hide():
    x = systems.beads().sample(30, 20_000, 0.01)
    whole, gappy = (
        np.array(
            [jt.overdamped.fit(path, 0.01, model=Polynomial(1), order=2).rate for path in paths]
        )
        for paths in (x, systems.record(x, missing=0.3))
    )
    assert abs(gappy[:, 0].mean() - 2.025) < 4 * gappy[:, 0].std() / np.sqrt(30)
    # Half the steps are left, which alone costs √2; lags measured apart would cost 3.
    assert gappy[:, 1].mean() < 2 * whole[:, 1].mean()


@pytest.mark.slow
def test_noise_in_a_transient_ensemble():
    system = systems.LinearSystem([[-2, 1], [1, -2]], [1, 4], covariance=[6, 0.5])
    fit = jt.overdamped.fit(systems.record(system.sample(8000, 40, 0.01), noise=0.1), 0.01)
    assert fit.measurement_error and not fit.stationary
    assert_agrees(fit.entropy, system.entropy(0.4), 0.1 * system.entropy(0.4))


@pytest.mark.parametrize(
    "flaw", [{"noise": 0.2}, slow({"exposure": 5}), slow({"pixel": 0.3}), {"missing": 0.3}]
)
def test_an_instrument_fakes_no_dissipation(flaw):
    x = systems.record(systems.beads(2, 1, 1).sample(1, 200_000, 0.01), **flaw)
    rate = jt.overdamped.fit(x, 0.01 * flaw.get("exposure", 1)).rate
    assert abs(rate.value) < 4 * rate.stderr < 0.2


@pytest.mark.slow
def test_path_entropy_survives_a_nonlinear_change_of_coordinates():
    system = systems.LinearSystem([[-2, 1], [1, -2]], [1, 4], mean=[1, -1], covariance=[3, 0.5])
    x, fresh = system.sample(6000, 40, 0.01), system.sample(2000, 40, 0.01, seed=1)
    fit = jt.overdamped.fit(np.sinh(x / 2), 0.01, diffusion=Radial())
    assert missed(fit.path_entropy(np.sinh(fresh / 2)), system.path_entropy(fresh, 0.01)) < 0.03
    assert_agrees(fit.entropy, system.entropy(0.4), 0.2)
    learned = fit.diffusion(np.sinh(fresh[:, 20] / 2), 0.2)
    assert relative_error(learned[:, 1, 1] / np.cosh(fresh[:, 20, 1] / 2) ** 2, 1.0) < 0.1
    far = np.random.default_rng(0).normal(size=(200, 2)) * 100
    assert (np.diagonal(fit.diffusion(far, 0.2), axis1=1, axis2=2) > 0).all()
    assert warns(jt.overdamped.fit(np.sinh(x / 2), 0.01, model=Polynomial(1)), "Radial()")


def test_a_temperature_that_changes_in_time():
    start = np.random.default_rng(0).normal(size=(3000, 1))
    x = systems.euler_maruyama(lambda x, t: -x, lambda x, t: 1 + 3 * t, start, 0.02, 40, substeps=5)
    assert warns(jt.overdamped.fit(x, 0.02, model=Polynomial(2)), "changes with time")
    fit = jt.overdamped.fit(x, 0.02, model=Polynomial(2), diffusion=Polynomial(0))
    np.testing.assert_allclose(
        fit.diffusion(np.zeros(1), np.array([0.1, 0.7]))[:, 0, 0], [1.3, 3.1], rtol=0.06
    )


@pytest.mark.slow
def test_diagnostics_name_what_is_wrong():
    def fit(x, dt, **settings):
        return jt.overdamped.fit(x, dt, model=Polynomial(1), **settings)

    x = systems.beads().sample(1, 20_000, 0.02)[0]
    assert not fit(x, 0.02).warnings
    assert warns(fit(x[::60], 1.2), "too coarse")
    assert warns(fit(x[:150], 0.02), "too little data")
    assert warns(fit(x, 0.02, diffusion=[2, 20]), "given diffusion")
    drifting = x + np.linspace(0, 20, len(x))[:, None]
    assert warns(fit(drifting, 0.02), "A slow drift")
    assert warns(fit(drifting, 0.02, instrument=jt.Instrument(drift=0)), "Nothing was detrended")
    assert warns(fit(systems.rotating_trap().sample(1, 20_000, 0.3)[0], 0.3), "not white")
    x[5000, 0] += 30
    assert warns(fit(x, 0.02), "cut 1 leap") and warns(fit(x, 0.02, mend=False), "heavy tails")


def test_persistent_motion_under_noise_is_named():
    x = systems.record(systems.rotating_trap().sample(1, 30_000, 0.05)[0], noise=0.04)
    assert warns(jt.overdamped.fit(x, 0.05, model=Polynomial(1)), "memory")


def test_warnings_are_raised_too():
    with pytest.warns(jt.ReliabilityWarning, match="too little data"):
        jt.overdamped.fit(systems.beads().sample(1, 150, 0.02), 0.02, model=Polynomial(1))


def test_the_fluctuation_theorem_has_three_answers():
    def fluctuation_theorem(entropies):
        return check(Bag(paths=Bag(notes=()), by_track=Bag(entropies=entropies)), OF_THE_PATHS)

    normal = np.random.default_rng(0).normal(size=20_000)
    assert "holds" in fluctuation_theorem(0.3 + np.sqrt(0.6) * normal).notes[0]
    assert "fails" in fluctuation_theorem(0.8 + np.sqrt(0.6) * normal).warnings[0]
    system = systems.two_lumps()
    exact = system.path_entropy(system.sample(4000, 60, 0.01), 0.01)[:, -1]
    assert "too few paths to tell" in fluctuation_theorem(exact).notes[0]
