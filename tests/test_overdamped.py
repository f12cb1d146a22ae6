import dataclasses

import chex
import jax
import numpy as np
import pytest

import jaxthermo as jt
from jaxthermo import systems
from jaxthermo.models import Custom, Fourier, Polynomial
from tests.checks import assert_agrees, missed, relative_error, slow, warns

QUADRATIC = [Polynomial(1), Polynomial(2)]


@pytest.fixture(scope="module")
def paper():
    system = systems.paper_beads()
    x = system.sample(10_000, 60, 0.01)
    return system, x, jt.overdamped.fit(x, 0.01), system.sample(2000, 60, 0.01, seed=1)


@pytest.fixture(scope="module")
def long_path():
    return systems.beads().sample(1, 100_000, 0.02)[0].astype(float)


def test_the_papers_run_meets_its_target(paper):
    system, x, fit, fresh = paper
    assert missed(fit.path_entropy(fresh), system.path_entropy(fresh, 0.01)) < 0.003
    assert missed(fit.entropies[:, None], system.path_entropy(x, 0.01)) < 0.003
    assert_agrees(fit.entropy, 4.54399, 0.15)
    assert relative_error(fit.rate_curve.value, [system.rate(t) for t in fit.times]) < 0.06
    assert (fit.stationary, fit.measurement_error, fit.warnings) == (False, False, ())


@pytest.mark.parametrize("name", ["drift", "velocity", "temporal_score", "diffusion"])
def test_fields_match_the_oracle(paper, name):
    system, _, fit, fresh = paper
    x = fresh[:, 10]
    # A field's squared error is part of the 0.003 that the paths may miss; the score's the most.
    assert relative_error(getattr(fit, name)(x, 0.1), getattr(system, name)(x, 0.1)) < 0.15


def test_fields_broadcast_and_work_under_jit_and_grad(paper):
    system, _, fit, fresh = paper
    chex.assert_shape(fit.diffusion(fresh[:3, :4], 0.1), (3, 4, 5, 5))
    each = fit.velocity(fresh[:2], fit.times)
    np.testing.assert_allclose(each[:, 7], jax.jit(fit.velocity)(fresh[:2, 7], 0.07), atol=1e-4)
    np.testing.assert_allclose(
        jax.jacobian(fit.drift)(fresh[0, 0], 0.2), system.coupling, atol=0.12
    )
    assert np.isfinite(jax.grad(fit.temporal_score, (0, 1))(fresh[0, 0], 0.2)[1])


def test_a_fit_is_immutable_and_prints_briefly(paper):
    fit = paper[2]
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.rate = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.entropies[0] = 0
    assert len(str(fit).splitlines()) == 4


def test_evaluation_outside_the_data_warns(paper):
    fit = paper[2]
    with pytest.warns(jt.ReliabilityWarning, match="outside the range"):
        fit.drift(np.full(5, 100.0), 0.1)
    with pytest.warns(jt.ReliabilityWarning, match="Times outside"):
        fit.drift(np.zeros(5), 3.0)
    with pytest.raises(jt.InputError, match="give t"):
        fit.drift(np.zeros(5))


def test_running_entropy_starts_at_zero_and_holds_across_gaps(paper):
    _, _, fit, fresh = paper
    x = fresh[:3].copy()
    whole = fit.path_entropy(x)
    x[0, 20], x[1] = np.nan, np.nan
    broken = fit.path_entropy(x)
    assert not whole[:, 0].any() and not broken[1].any()
    assert broken[0, 19] == broken[0, 20] == broken[0, 21] == whole[0, 19]
    np.testing.assert_allclose(np.diff(broken[0, 21:]), np.diff(whole[0, 21:]), atol=1e-6)
    ragged = fit.path_entropy([fresh[0, :30], fresh[2]])
    np.testing.assert_allclose(ragged[0, :30], whole[0, :30], atol=1e-5)


@pytest.mark.slow
def test_coarse_frames_do_not_lure_rich_features():
    system = systems.paper_beads()
    x, fresh = system.sample(50_000, 3, 0.2), system.sample(2000, 60, 0.01, seed=1)
    fit = jt.overdamped.fit(x, 0.2, diffusion=np.linspace(1, 2, 5))
    assert missed(fit.path_entropy(fresh[:, ::20]), system.path_entropy(fresh, 0.01)) < 0.012
    assert warns(fit, "too coarse")


@pytest.mark.parametrize(
    ("system", "steps"), [(systems.two_lumps(), 60), (systems.bit_erasure(), 100)]
)
@pytest.mark.slow
def test_fields_that_are_no_polynomials(system, steps):
    fit = jt.overdamped.fit(system.sample(20_000, steps, 0.01), 0.01)
    fresh = system.sample(3000, steps, 0.01, seed=1)
    assert missed(fit.path_entropy(fresh), system.path_entropy(fresh, 0.01)) < 0.006


@pytest.mark.parametrize("seed", [3, slow(4), slow(5)])
def test_a_travelling_cloud_is_not_mistaken_for_a_steady_flow(seed):
    system = systems.LinearSystem(-1.0, 1.0, mean=[2.0], covariance=0.05)
    fit = jt.overdamped.fit(system.sample(10_000, 100, 0.01, seed=seed), 0.01)
    assert not fit.stationary and fit.rate_curve.value[5] > 3 * fit.rate_curve.value[-5]
    assert_agrees(fit.entropy, system.entropy(1.0), 0.1)


def test_a_start_from_one_point_gives_a_lower_bound_and_says_so():
    system = systems.free_diffusion(1e-12)
    fit = jt.overdamped.fit(system.sample(5000, 20, 0.01), 0.01)
    assert warns(fit, "almost one point") and fit.entropy.value < np.log(0.4 / 1e-12) / 2
    value, stderr, systematic = (part[5:] for part in fit.rate_curve)
    assert (np.abs(value - 0.5 / fit.times[5:]) < 4 * stderr + 2 * systematic).all()


def test_free_diffusion_has_the_closed_form_moments():
    x = systems.free_diffusion(1.0, 1.0).sample(20_000, 50, 0.02)
    fit = jt.overdamped.fit(x, 0.02, model=QUADRATIC)
    score = np.trapezoid(fit.temporal_score(x, fit.times), fit.times)
    total = fit.path_entropy(x)[:, -1]
    assert_agrees(fit.entropy, np.log(3) / 2, 0.02)
    # Variances are quadratic in the field, like the mean, and so share its relative error.
    tolerance = 4 * fit.entropy.stderr / fit.entropy.value
    assert total.var() == pytest.approx(2 / 3, rel=tolerance)
    assert (total + score).var() == pytest.approx(np.log(3), rel=tolerance)


def test_coarse_steady_path_raises_the_order():
    fit = jt.overdamped.fit(systems.beads().sample(1, 300_000, 0.1)[0], 0.1, instrument=False)
    assert_agrees(fit.rate, 2.025, 0.1)
    assert fit.order > 2 and fit.stationary and not fit.measurement_error
    assert fit.rate_by_order[1].value == pytest.approx(1.34, abs=4 * fit.rate_by_order[1].stderr)


def test_a_steady_ensemble_is_recognised():
    fit = jt.overdamped.fit(systems.beads().sample(3000, 30, 0.02), 0.02)
    assert fit.stationary and not fit.temporal_score(np.ones(2))
    assert_agrees(fit.rate, 2.025, 0.2)


def test_entropy_ignores_units_offsets_rotation_and_the_arrow_of_time(long_path):
    plain = jt.overdamped.fit(long_path, 0.02)
    metric = jt.overdamped.fit(long_path * 1e-6 + 12.0, 0.02e9)
    assert metric.entropy.value == pytest.approx(plain.entropy.value, rel=1e-4)
    np.testing.assert_allclose(metric.mean_diffusion, plain.mean_diffusion * 1e-21, rtol=1e-2)
    np.testing.assert_allclose(
        metric.drift(long_path[:9] * 1e-6 + 12), plain.drift(long_path[:9]) * 1e-15, rtol=1e-3
    )
    mixed = jt.overdamped.fit(long_path @ [[1, 2], [-0.5, 3]], 0.02)
    assert mixed.entropy.value == pytest.approx(plain.entropy.value, rel=1e-3)
    other = -long_path
    backward = plain.path_entropy(other[::-1])[0, -1]
    assert backward == pytest.approx(-plain.path_entropy(other)[0, -1], rel=1e-5)


@pytest.mark.slow
def test_a_ring_gives_the_same_wrapped_or_not():
    system = systems.driven_ring()
    x = system.sample(20, 5000, 0.02, substeps=10).astype(float)
    fit, wrapped = (jt.overdamped.fit(y, 0.02, period=2 * np.pi) for y in (x, x % (2 * np.pi)))
    assert_agrees(fit.rate, system.rate(), 0.2)
    assert wrapped.rate.value == pytest.approx(fit.rate.value, rel=1e-5)
    angles = np.linspace(-7, 7, 30)[:, None]
    assert relative_error(fit.drift(angles), system.drift(angles)) < 0.1
    assert warns(jt.overdamped.fit(x % (2 * np.pi), 0.02, model=Fourier(2)), "give the period")


@pytest.mark.slow
def test_one_periodic_coordinate_beside_a_plain_one():
    angle = systems.driven_ring().sample(20, 3000, 0.02, substeps=10)
    line = systems.LinearSystem(-1.0, 1.0).sample(20, 3000, 0.02, seed=5)
    x = np.concatenate([line, angle % (2 * np.pi)], axis=2)
    assert_agrees(
        jt.overdamped.fit(x, 0.02, period=[None, 2 * np.pi]).rate, systems.driven_ring().rate(), 0.3
    )


def test_own_features_span_what_a_polynomial_does(long_path):
    own = jt.overdamped.fit(long_path, 0.02, model=Custom(lambda x: [1.0, x[0] + 5, 3 * x[1]]))
    built_in = jt.overdamped.fit(long_path, 0.02, model=Polynomial(1))
    assert own.rate.value == pytest.approx(built_in.rate.value, rel=1e-3)


def test_unequal_paths_with_gaps(long_path):
    cuts = np.sort(np.random.default_rng(0).choice(len(long_path), 300, replace=False))
    paths = np.split(systems.record(long_path[None], missing=0.1)[0], cuts)
    fit = jt.overdamped.fit(paths, 0.02)
    assert_agrees(fit.rate, 2.025, 0.4)
    assert warns(fit, "Gaps hide")


def test_a_constant_coordinate_is_left_out_and_named(long_path):
    fit = jt.overdamped.fit(np.insert(long_path, 1, 7.0, axis=1), 0.02)
    assert warns(fit, "y is constant")
    assert fit.drift(np.array([1.0, 7.0, 1.0]))[1] == 0
    np.testing.assert_allclose(np.diag(fit.mean_diffusion), [1, 0, 10], rtol=0.04)


@pytest.mark.parametrize("hot", [slow(1.0), 6.0])
def test_error_bars_cover_the_truth(hot):
    system = systems.beads(2, 1.0, hot)
    x = system.sample(60, 15_000, 0.03)
    rates = np.array([jt.overdamped.fit(path, 0.03, model=Polynomial(1)).rate for path in x])
    # Of 60 intervals that each cover 95%, more than 9 miss once in a thousand trials.
    assert np.sum(np.abs(rates[:, 0] - system.rate()) > 2 * rates[:, 1]) <= 9
    assert abs(rates[:, 0].mean() - system.rate()) < 4 * rates[:, 0].std() / np.sqrt(60)
    # Near zero the bars are widened on purpose, which the tests of few repeats measure.
    assert hot == 1 or 0.6 < np.sqrt(np.mean(rates[:, 1] ** 2)) / rates[:, 0].std() < 1.8


WALK = np.random.default_rng(0).normal(size=(500, 2)).cumsum(axis=0)


@pytest.mark.parametrize(
    ("x", "settings", "cause"),
    [
        (WALK, {"dt": 0}, "dt must be"),
        (WALK, {"dt": None}, "give dt"),
        (WALK[None, None], {}, "must be .paths, frames, dim."),
        (WALK[:5], {}, "too few frames"),
        (WALK[:30], {}, "too few frames"),
        (np.r_[WALK, [[np.inf, 0]]], {}, "infinite"),
        (WALK * np.nan, {}, "no points"),
        (WALK * 0, {}, "constant"),
        (WALK * 1j, {}, "real numbers"),
        (np.c_[WALK, WALK.sum(axis=1)], {}, "singular"),
        (WALK, {"diffusion": [[1, 1], [1, 1]]}, "positive definite"),
        (WALK, {"diffusion": [1, 2, 3]}, "diffusion must be"),
        (WALK, {"order": 0}, "order must be"),
        (WALK, {"period": -1}, "period must be"),
        (WALK, {"model": "cubic"}, "jaxthermo.models"),
        (WALK, {"model": Polynomial(80)}, "features"),
        (WALK, {"stationary": "yes"}, "True, False or None"),
        (WALK.reshape(250, 2, 2), {"order": 2}, "do not support order 2"),
        ("tracks.csv", {}, "jaxthermo.read"),
        (iter([WALK]), {}, "only once"),
    ],
)
def test_bad_input_names_its_cause(x, settings, cause):
    with pytest.raises(jt.InputError, match=cause):
        jt.overdamped.fit(x, **{"dt": 0.1} | settings)
