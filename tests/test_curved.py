"""Curved flows in many coordinates, and the split of a rate among coordinates."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxthermo as jt
from benchmarks import curved
from jaxthermo._errors import withheld
from jaxthermo.estimators.heat import _on_some_folds
from jaxthermo.ledger import split
from jaxthermo.models.units import Units, alone
from jaxthermo.regression import growth
from jaxthermo.solvers.circulation import circulation
from jaxthermo.solvers.fields import LinearField
from jaxthermo.solvers.jackknife import Folds
from tests.checks import assert_agrees, missed, relative_error, slow


def fitted(family, dim, steps=15_000):
    flow = family(np.random.default_rng(0), dim)
    fit = jt.overdamped.fit(flow.sample(20, steps, 0)[0], flow.dt, period=flow.period)
    fresh, heat = flow.sample(2000, 1000, 1)
    rates = flow.entropies(fresh[:, ::1000], heat[:, ::1000])[:, 1] / 1000 / flow.dt
    # The truth is a mean over fresh paths, and its error joins the fit's.
    rate = fit.rate._replace(stderr=np.hypot(fit.rate.stderr, rates.std() / len(rates) ** 0.5))
    return flow, fit, rate, float(rates.mean()), fresh[:500, :61], heat[:500, :61]


@pytest.mark.parametrize(
    ("family", "dim", "rung"),
    [
        (curved.units, 8, "single coordinates"),
        slow(curved.cycles, 12, "learned directions"),
        slow(curved.mixed_units, 8, "learned directions"),
        slow(curved.rotors, 12, "sparse products"),
    ],
)
def test_the_default_learns_the_features_of_a_curved_flow(family, dim, rung, tmp_path):
    flow, fit, rate, truth, fresh, heat = fitted(family, dim)
    assert fit.method == "curved" and rung in fit.model["drift"] and not fit.warnings
    assert_agrees(rate, truth, 0.1 * truth)
    # Each coefficient's noise adds 2 / T to the square of a force, which is about the rate.
    noise = int(fit.model["drift"].split()[0]) * dim * 2 / (fit.points * flow.dt) / truth
    assert missed(fit.path_heat(fresh), heat) < 3 * noise
    if flow.surprisal:
        assert missed(fit.path_entropy(fresh), flow.entropies(fresh, heat)) < 3 * noise
    assert fit.rate_map.value.sum() == pytest.approx(fit.rate.value)
    jt.report.write(fit, tmp_path)
    np.testing.assert_array_equal(jt.load(tmp_path).path_entropy(fresh), fit.path_entropy(fresh))
    np.testing.assert_allclose(jax.jit(fit.velocity)(fresh[0]), fit.velocity(fresh[0]), atol=1e-3)


@pytest.mark.slow
def test_learned_features_fake_nothing_at_equilibrium():
    _, fit, rate, *_ = fitted(curved.springs_at_rest, 10)
    assert "learned directions" in fit.model["drift"] and not fit.warnings
    assert_agrees(rate, 0, 0.2)


def test_a_linear_system_climbs_no_ladder(monkeypatch):
    monkeypatch.setattr("jaxthermo.diagnosis.curvature.learned_features", pytest.fail)
    system = jt.systems.beads(10)
    fit = jt.overdamped.fit(system.sample(1, 100_000, 0.02), 0.02)
    assert fit.model["drift"] == "Polynomial(degree=1)" and "modes" not in fit.settings
    assert_agrees(fit.rate, system.rate(), 0.2)


@pytest.mark.parametrize("beads", [64, 128])
def test_a_long_linear_chain_is_neither_searched_nor_reduced(beads, monkeypatch):
    for name in "learned_features", "enlarged_models":
        monkeypatch.setattr(f"jaxthermo.diagnosis.curvature.{name}", pytest.fail)
    monkeypatch.setattr("jaxthermo.reduction.paths.lasting", pytest.fail)
    fit = jt.overdamped.fit(jt.systems.beads(beads, 0.2, 10.0).sample(1, 60_000, 0.02), 0.02)
    assert fit.model["drift"] == "Polynomial(degree=1)" and "curvature" not in fit.error_budget


def test_a_short_linear_record_does_not_seem_to_stiffen():
    system = jt.systems.LinearSystem(-np.eye(96), np.ones(96))
    with withheld():
        fits = [jt.overdamped.fit(system.sample(1, 20_000, 0.02, seed=n), 0.02) for n in range(3)]
    assert not any("curvature" in fit.error_budget for fit in fits)


def test_a_curved_flow_that_is_short_for_its_coordinates_is_named_so():
    flow = curved.cycles(np.random.default_rng(0), 48)
    with pytest.warns(jt.ReliabilityWarning, match="too short for 48 coordinates"):
        fit = jt.overdamped.fit(flow.sample(1, 5000, 0)[0], flow.dt)
    assert fit._codes == ("short-record",)


@pytest.mark.parametrize("family", [curved.cycles, curved.springs])
def test_a_curved_flow_too_wide_to_learn_is_named(family):
    flow = family(np.random.default_rng(0), 72)
    with pytest.warns(jt.ReliabilityWarning, match="more curved"):
        fit = jt.overdamped.fit(flow.sample(1, 100_000, 0)[0], flow.dt)
    assert fit._codes == ("model-too-smooth",) and fit.error_budget["curvature"] > fit.rate.stderr


@pytest.mark.slow
def test_a_curved_transient_of_many_coordinates_is_named():
    flow = curved.cycles(np.random.default_rng(0), 12)
    start = np.random.default_rng(0).normal(0.5, 0.3, (2000, 12))
    x = jt.systems.euler_maruyama(lambda x, t: flow.drift(x), flow.diffusion, start, 0.01, 200)
    fit = jt.overdamped.fit(x, 0.01)
    assert not fit.stationary and "model-too-smooth" in fit._codes


def test_growth_finds_the_true_products_and_no_others():
    rng, units = np.random.default_rng(0), Units.linear(np.zeros(6))
    z, steps = rng.standard_normal((2, 8, 6, 4096), "f4")
    steps[:, 0] += 0.2 * z[:, 1] * z[:, 4]
    steps[:, 3] += 0.1 * z[:, 2] ** 2 * z[:, 5]
    data = growth.Steps(jnp.asarray(z), jnp.asarray(steps))
    law = growth.with_products(growth.fitted(units, data), data)
    assert sorted(law.units.factors[7:].tolist()) == [[0, 0, 2, 5], [0, 3, 3, 6]]
    found = np.sort(abs(law.coefficients[7:]).max(axis=1))
    np.testing.assert_allclose(found, [0.1, 0.2], atol=4 / data.points**0.5)


def test_the_circulation_of_a_linear_drift_is_lyapunovs():
    system, units = jt.systems.beads(3), Units.linear(np.zeros(3))
    states = system.sample(20_000, 1, 0.1)[:, 0]
    table = np.r_[np.zeros((1, 3)), system.coupling.T][None, None].astype("f4")
    found = circulation(LinearField(units, np.zeros(1), table), system.diffusion(states[0]), states)
    velocity = found(jnp.asarray(states.T), jnp.zeros(()), 0).T
    assert relative_error(velocity, system.velocity(states)) < 4 * np.sqrt(6 / len(states))


def test_scoring_on_some_folds_is_unbiased_and_knows_its_error():
    rng, folds, scores = np.random.default_rng(0), Folds.of(np.ones(16), False), []
    for _ in range(400):
        flows = 0.5 + rng.standard_normal((16, 50))
        force = np.r_[[flows.mean(axis=0)], (flows.sum(axis=0) - flows) / 15]
        rows = _on_some_folds(force, flows, np.arange(16) % 2.0).total[:, 0]
        scores.append((rows[0] - 50 * 0.25, folds.stderr(rows)))
    gaps, errors = np.transpose(scores)
    assert abs(gaps.mean()) < 4 * gaps.std() / 20
    assert 1 - 4 / np.sqrt(800) < np.sqrt(np.mean(errors**2)) / gaps.std() < 1.5


class TestUnits(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_pruning_and_padding_keep_the_features(self):
        rng, units = np.random.default_rng(0), Units.linear(np.array([0, 2.0]))
        units, places = units.widened(rng.standard_normal((5, 4)), True)
        units, z = (
            units.adding(alone(places[[1, 3]])).adding([[0, 0, 1, places[3]]]),
            rng.random((2, 9)),
        )
        values = self.variant(Units.__call__)
        chex.assert_shape(found := values(units, z), (7, 9))
        chex.assert_trees_all_close(found[6], found[1] * found[5], atol=1e-6)
        chex.assert_trees_all_close(values(units.pruned(), z), found, atol=1e-6)
        chex.assert_trees_all_close(values(growth.padded(units), z)[:7], found, atol=1e-6)
        chex.assert_trees_all_close(values(units, z + np.array([[0], [np.pi]])), found, atol=1e-5)


def contour(points=32):
    """A ring of beads, four of which are hot."""
    ring = np.roll(np.eye(points), 1, 0) + np.roll(np.eye(points), -1, 0)
    heats = np.where((np.arange(points) >= 10) & (np.arange(points) < 14), 12.0, 1.0)
    return jt.systems.LinearSystem(2 * ring - 5 * np.eye(points), heats), heats


def test_a_contour_is_mapped_and_its_parts_add_up(tmp_path):
    system, heats = contour()
    fit = jt.overdamped.fit(x := system.sample(1, 200_000, 0.01), 0.01)
    truth, (value, stderr, systematic) = (
        (system.velocity(x[0]) ** 2).mean(axis=0) / heats,
        fit.rate_map,
    )
    assert value.sum() == pytest.approx(fit.rate.value)
    assert (abs(value - truth) < 4 * stderr + 2 * systematic).all()
    assert jt.systems.unexplained_variance(value, truth) < 0.05
    jt.report.write(fit, tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("part of the rate", "circulate most", "those modes"))
    assert jt.report.summary(fit)["rate_map"]["value"] == value.tolist()


def test_the_plane_that_circulates_is_found_with_its_sense():
    rng, coupling = np.random.default_rng(0), -np.eye(5)
    coupling[1, 3], coupling[3, 1] = -3, 3
    mixer = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    x = jt.systems.LinearSystem(coupling, 1.0).sample(1, 50_000, 0.02)[0] @ mixer
    fit = jt.overdamped.fit(x, 0.02)
    plane = split.planes(fit._motion)[0]
    first, second = plane.patterns @ fit._lift @ mixer.T
    assert plane.share > 0.99 and first[1] * second[3] - first[3] * second[1] > 0.8
    assert abs(np.array([first, second])[:, [0, 2, 4]]).max() < 0.2


@pytest.mark.parametrize("kind", ["transient", "inertial"])
def test_the_parts_add_up_for_other_kinds_of_fit(kind):
    if kind == "transient":
        fit = jt.overdamped.fit(jt.systems.paper_beads().sample(500, 30, 0.01), 0.01)
    else:
        x, v = jt.systems.rotating_trap().sample(1, 30_000, 0.1)
        fit = jt.underdamped.fit(x, 0.1, v)
        assert abs(np.diff(fit.rate_map.value)) < 4 * np.linalg.norm(fit.rate_map.stderr)
    assert fit.rate_map.value.sum() == pytest.approx(fit.rate.value)
    assert fit.rate_map.value.shape == (len(fit.coordinates),)
