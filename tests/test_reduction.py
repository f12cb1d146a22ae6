"""Many noisy coordinates with few motions, through the ordinary front doors."""

import zlib

import jax
import numpy as np
import pytest

import jaxthermo as jt
from benchmarks.movies import filament
from tests.checks import assert_agrees, missed, relative_error

DT, GYRATOR = 0.02, jt.systems.LinearSystem([[-1, -2], [2, -1]], 1.0)
# Twice the error of 50,000 exact frames: the area's and the variance's, each about √(σ² / T).
PRECISION = 2 * GYRATOR.rate() * np.sqrt(2 / (50_000 * DT))
PLACES = np.linspace(0, 1, 40)
SHAPES = np.stack([np.sin(np.pi * PLACES), np.sin(2 * np.pi * PLACES) / 2])


def seen(modes, noise=0.1, seed=0, shapes=SHAPES):
    x = 5 + np.asarray(modes, float) @ shapes
    return x + noise * np.random.default_rng(seed).standard_normal(x.shape)


@pytest.fixture(scope="module")
def reduced():
    x = seen(GYRATOR.sample(1, 50_000, DT), 0.05 + 0.2 * PLACES)
    return x, jt.overdamped.fit(x, DT)


def test_few_motions_are_found_and_noted(reduced):
    _, fit = reduced
    assert fit.settings["modes"] == 2 and any("reduced to 2 modes" in text for text in fit.notes)
    assert not fit.warnings
    assert_agrees(fit.rate, GYRATOR.rate(), PRECISION)
    np.testing.assert_allclose(fit.noise, 0.05 + 0.2 * PLACES, rtol=0.05)


def test_fields_and_paths_keep_the_users_coordinates(reduced):
    (x, fit), modes = reduced, GYRATOR.sample(200, 100, DT, seed=1)
    points, some = seen(modes[:, 0], 0), modes[:, 0]
    assert len(fit.coordinates) == 40 and fit.simulate(3, 5).shape == (3, 6, 40)
    assert relative_error(fit.drift(points), GYRATOR.drift(some) @ SHAPES) < 0.1
    assert relative_error(jax.jit(fit.velocity)(points), GYRATOR.velocity(some) @ SHAPES) < 0.1
    assert relative_error(fit.mean_diffusion, SHAPES.T @ SHAPES) < 0.05
    assert relative_error(fit.diffusion(points[0]), fit.diffusion_estimate.value) < 1e-4
    assert relative_error(fit.force(points) @ SHAPES.T, GYRATOR.drift(some)) < 0.1
    running = fit.path_entropy(seen(modes, 0.05 + 0.2 * PLACES, 1))
    assert missed(running, GYRATOR.path_entropy(modes, DT)) < 0.1
    assert fit.path_entropy(x)[0, -1] == pytest.approx(fit.entropies[0], rel=1e-3)
    assert fit.rate_map.value.shape == (40,)
    assert fit.rate_map.value.sum() == pytest.approx(fit.rate.value)
    with pytest.raises(jt.InputError, match="the fit has 40"):
        fit.path_entropy(modes)


def test_a_reduced_fit_is_reported_and_loaded(reduced, tmp_path):
    x, fit = reduced
    jt.report.write(fit, tmp_path)
    assert "circulate most" in (tmp_path / "report.html").read_text("utf-8")
    loaded = jt.load(tmp_path)
    np.testing.assert_array_equal(loaded.path_entropy(x[:, :99]), fit.path_entropy(x[:, :99]))
    assert list(loaded.formula().terms) == ["mode 1", "mode 2"]


def test_noise_at_equilibrium_fakes_nothing():
    modes = jt.systems.LinearSystem([[-1, 0], [0, -3]], 1.0).sample(1, 50_000, DT)
    fit = jt.overdamped.fit(seen(modes, 0.3), DT)
    assert fit.settings["modes"] == 2
    assert_agrees(fit.rate, 0, 0.03)


def test_components_that_follow_from_others_are_no_motions():
    modes = np.asarray(GYRATOR.sample(1, 50_000, DT)[0], float)
    bent = np.c_[modes, modes**2 / 3, modes.prod(axis=1) / 3]
    shapes = np.sin(np.pi * np.outer(np.arange(1, 6), PLACES))
    fit = jt.overdamped.fit(seen(bent, 0.03, shapes=shapes), DT)
    assert fit.settings["modes"] == 2 and any("follows from those" in text for text in fit.notes)
    assert_agrees(fit.rate, GYRATOR.rate(), PRECISION)


def test_a_record_without_noise_is_reduced_to_its_rank():
    fit = jt.overdamped.fit(seen(GYRATOR.sample(1, 50_000, DT), 0), DT)
    assert fit.settings["modes"] == 2
    assert_agrees(fit.rate, GYRATOR.rate(), PRECISION)


def test_the_record_can_be_taken_as_it_is():
    x = seen(GYRATOR.sample(1, 5000, DT))[..., ::4]
    assert "modes" not in jt.overdamped.fit(x, DT, instrument=False).settings


@pytest.mark.slow
def test_a_short_record_gives_one_rate_from_all_points_and_from_some():
    decays, places = np.arange(1, 31), np.linspace(0, 1, 120)
    coupling = -np.diag(decays / 2.0)
    coupling[0, 1], coupling[1, 0] = -8, 8
    sizes = np.where(decays < 3, 1, 0.3 / decays)
    modes = jt.systems.LinearSystem(coupling, sizes**2).sample(1, 400, DT)[0]
    x = modes @ np.cos(np.pi * np.outer(decays, places))
    whole, some = (jt.overdamped.fit(own, DT) for own in (x, x[:, ::4]))
    assert any("too few frames for 120" in text for text in whole.notes)
    assert abs(whole.rate.value - some.rate.value) < whole.rate.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "count"), [(20, 2), (25, 6)])
def test_a_filament_gives_the_rate_of_its_modes_and_no_false_flaw(seed, count):
    x, modes = filament(np.random.default_rng([seed, zlib.crc32(b"filament")]))
    fit = jt.overdamped.fit(x, 0.01)
    assert (fit.settings["modes"], fit.memory, fit.warnings) == (count, None, ())
    assert fit.rate.value == pytest.approx(jt.overdamped.fit(modes, 0.01).rate.value, rel=0.05)


@pytest.mark.slow
def test_the_instrument_is_undone_behind_the_reduction():
    fine = GYRATOR.sample(1, 600_000, DT)[0]
    exposed = np.asarray(fine[1:], float).reshape(-1, 15, 2).mean(axis=1)
    fit = jt.overdamped.fit(seen(exposed, 0.5), 15 * DT)
    assert fit.settings["modes"] == 2 and fit.instrument.exposure > 10 * DT
    assert_agrees(fit.rate, GYRATOR.rate(), 0.8)


@pytest.mark.slow
def test_memory_is_found_behind_the_reduction():
    bead = jt.systems.active_bath().sample(1, 200_000, 0.05)
    fit, alone = (jt.overdamped.fit(x, 0.05) for x in (seen(bead, shapes=SHAPES[:1]), bead))
    assert fit.memory.hidden == 1 and "memory" in str(fit)
    assert_agrees(fit.dissipation(), alone.dissipation().value, 0.3 * alone.dissipation().value)


@pytest.mark.slow
@pytest.mark.parametrize("measured", [False, True])
def test_inertia_works_behind_the_reduction(measured):
    trap = jt.systems.rotating_trap()
    x, v = trap.sample(1, 50_000, 0.1)
    fit = jt.underdamped.fit(seen(x, 0.02), 0.1, seen(v, 0.02, 1) - 5 if measured else None)
    assert fit.settings["modes"] == 2
    assert_agrees(fit.rate, trap.rate(), 0.1)
    found = fit.acceleration(seen(x[0, :200], 0), v[0, :200] @ SHAPES)
    truth = (x[0, :200] @ np.array([[-1, 0.5], [-0.5, -1]]) - v[0, :200]) @ SHAPES
    assert relative_error(found, truth) < 0.1
