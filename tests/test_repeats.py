"""Few repeats: the propagated estimators, their error bars, and densities carried forward."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxthermo as jt
from benchmarks import oracles
from jaxthermo.density.flow import Models
from jaxthermo.density.gaussian import gaussian_flow
from jaxthermo.density.grid import grid_flow
from jaxthermo.density.particles import particle_flow
from jaxthermo.models.dictionary import build
from jaxthermo.models.embedding import Sample
from jaxthermo.models.evaluation import affine, polynomials, values
from jaxthermo.protocols import shapes
from jaxthermo.protocols.clock import Clock
from jaxthermo.protocols.evidence import Design
from jaxthermo.protocols.prior import OFFSET, Quadratic
from jaxthermo.solvers.jackknife import Folds
from tests.checks import assert_agrees, slow

pytestmark = pytest.mark.filterwarnings("error::jaxthermo.ReliabilityWarning")


def bars(fit, truth):
    return abs(fit.entropy.value - truth) / np.hypot(*fit.entropy[1:])


def unexplained(fit, experiment):
    data, truth = experiment.sample(1000, 99)
    return jt.systems.unexplained_variance(fit.path_entropy(*data)[:, -1], truth)


@pytest.fixture(scope="module")
def quench():
    """A trap stiffens from 1 to 8 at frame 40 of 160."""
    experiment = oracles.driven(lambda s: -8.0 if s > 0.25 else -1.0, lambda s: 0, [1], 160, 0.005)
    x = experiment.sample(1000, 0)[0][0]
    return experiment, x, experiment.fit(x)


@pytest.mark.slow
def test_a_sudden_step_is_found_where_it_is(quench):
    experiment, _, fit = quench
    assert experiment.entropy == pytest.approx((8 - 1 - np.log(8)) / 2, rel=1e-3)
    assert bars(fit, experiment.entropy) < 3 and fit.entropy.stderr < 0.15 * experiment.entropy
    assert "1 break in time" in fit.model["drift"] and fit.settings["propagated"] > 0.5
    # Each stiffness is known to about √(2D / (paths × time × variance)) = 0.1 or 0.15.
    before, after = (fit.drift([1.0], t) - fit.drift([0.0], t) for t in (0.195, 0.205))
    np.testing.assert_allclose([before[0], after[0]], [-1, -8], atol=0.6)
    assert unexplained(fit, experiment) < 0.01


def test_the_result_ignores_units_and_a_mirror_and_is_saved_whole(quench, tmp_path):
    _, x, fit = quench
    other = jt.overdamped.fit(3e-3 - 1e-6 * x, 5e-9)
    np.testing.assert_allclose(other.entropy[:2], fit.entropy[:2], rtol=0.01)
    jt.save(fit, tmp_path / "fit.npz")
    np.testing.assert_array_equal(
        jt.load(tmp_path / "fit.npz").path_entropy(x), fit.path_entropy(x)
    )


def test_the_papers_estimator_stays_reachable(quench):
    experiment, x, _ = quench
    for settings in ({"propagate": False}, {"time_functions": 8}):
        assert experiment.fit(x, **settings).settings["propagated"] == 0
    with pytest.raises(jt.InputError, match="leave out model"):
        experiment.fit(x, propagate=True, model=jt.models.Polynomial(1))
    with pytest.raises(jt.InputError, match="needs repeats"):
        jt.jump.fit(np.arange(500) // 20 % 2, 1.0, propagate=True)


def test_erasure_with_a_hundred_paths():
    system = jt.systems.bit_erasure()
    x = system.sample(1100, 100, 0.01)
    fit = jt.overdamped.fit(x[:100], 0.01)
    learned, exact = (
        one[:, -1] for one in (fit.path_entropy(x[100:]), system.path_entropy(x[100:], 0.01))
    )
    assert bars(fit, 1.60) < 3 and jt.systems.unexplained_variance(learned, exact) < 0.4


@pytest.mark.parametrize("seen", ["both", slow("positions")])
def test_a_quench_with_inertia(seen):
    def coupling(s):
        return np.array([[0, 1], [-6 if s > 0.3 else -1, -1]])

    experiment = oracles.driven(coupling, lambda s: np.zeros(2), [0, 1], 60, 0.04, seen=seen)
    fit = experiment.fit(*experiment.sample(300, 0)[0])
    assert bars(fit, experiment.entropy) < 3 and unexplained(fit, experiment) < 0.1


@pytest.mark.parametrize("exact_times", [slow(False), True])
def test_a_swept_gap_is_unbiased_and_covered(exact_times):
    def rates(t):
        return 4 * np.array([[0, np.exp(4 * t - 2)], [np.exp(2 - 4 * t), 0]])

    experiment = oracles.jumping(rates, 200, exact_times)
    events = jt.systems.JumpSystem(rates).sample_events(12 * 100, 1.0)
    states = jt.systems.JumpSystem(rates).sample(12 * 100, 200, 1 / 200)
    fits = []
    for first in range(0, 1200, 100):
        rows = np.split(np.arange(len(events.states)), events.offsets[1:-1])[first : first + 100]
        own = jt.Events.from_jumps(
            [events.states[r] for r in rows], [events.starts[r] for r in rows], end=1.0
        )
        fits.append(experiment.fit(own if exact_times else states[first : first + 100]))
    found = np.array([fit.entropy for fit in fits])
    assert abs(found[:, 0].mean() - experiment.entropy) < 3 * found[:, 1].mean() / np.sqrt(12)
    assert found[:, 1].mean() < 0.2 * experiment.entropy
    # At a coverage of 95%, four misses in twelve have a chance of 0.2%.
    assert sum(bars(fit, experiment.entropy) > 2 for fit in fits) < 4


def test_two_jumps_in_a_frame_close_no_cycle():
    def rates(t):
        return np.array([[0, 4 * np.exp(3 * t - 1), 0], [4, 0, 8], [0, 8 * np.exp(1 - 3 * t), 0]])

    experiment = oracles.jumping(rates, 100, False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.ReliabilityWarning)
        fit = experiment.fit(*experiment.sample(200, 0)[0])
    assert fit.edges.tolist() == [["0", "1"], ["0", "2"], ["1", "2"]]
    assert abs(fit.edge_rates.value[1]) < 1e-3 and bars(fit, experiment.entropy) < 3


def test_an_ensemble_at_rest_is_steady_with_a_limit_that_allows_for_weak_driving():
    states = jt.systems.JumpSystem([[0, 3], [2, 0]]).sample(200, 150, 0.01)
    fit, told = (jt.jump.fit(states, 0.01, stationary=known) for known in (None, True))
    assert fit.stationary and bars(fit, 0) < 2 and fit.entropy.systematic > 2 * told.entropy.stderr
    assert "unseen transient" in fit.error_budget.keys() - told.error_budget.keys()
    limit = max(fit.rate.value, 0) + 2 * np.hypot(*fit.rate[1:])
    assert any(f"show less than {limit:.2g}" in note for note in fit.notes)


@pytest.mark.parametrize("signal", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("size", [1, 8])
def test_the_error_of_a_square_covers_it_near_zero(signal, size):
    folds, repeats = Folds.of(np.ones(16), False), 2000
    means = 4 * np.random.default_rng(0).standard_normal((16, repeats, size))
    means[..., 0] += signal
    replicas = np.tensordot(folds.members / 16, means, 1)
    rows = np.r_[folds.paired(replicas, replicas), folds.crossed(replicas, replicas)]
    errors = folds.stderr_of_square(rows)
    assert np.mean(np.abs(rows[0] - signal**2) <= 2 * errors) > 0.9 - 3 * np.sqrt(0.09 / repeats)
    # That takes bars twice as wide as the scatter where there is no signal, and no more.
    assert 0.95 < np.sqrt(np.mean(errors**2)) / rows[0].std() < (2.2 if signal < 2 else 1.3)


@pytest.mark.parametrize(
    ("truth", "breaks"),
    [
        (lambda s: 0 * s, ()),
        (lambda s: 3 * np.sin(9 * s), ()),
        (lambda s: 6.0 * ((s > 0.3) & (s < 0.5)), (30, 50)),
    ],
)
def test_a_protocol_breaks_only_where_it_must(truth, breaks):
    exact = truth(Clock(0, 1, 100).middles)
    seen = exact + np.random.default_rng(0).standard_normal(100)
    likelihood = Quadratic(np.ones((100, 1, 1)), seen[:, None])
    fits = shapes.search(Design(np.array([OFFSET]), np.ones(1), np.eye(100), lambda _: likelihood))
    assert shapes.likeliest(fits).shape.breaks == breaks
    assert (shapes.change(fits) > 3) == exact.any()
    # Each free number adds 1 / 100, and no shape here needs ten.
    assert np.mean((shapes.likeliest(fits).coefficients[:, 0] - exact) ** 2) < 0.15


def carried(way, steps):
    """A trap of stiffness 2 pulls in N(1, 2), with D = 1, for a unit of time."""
    points = np.linspace(-8, 10, 900)[:, None]
    sample = Sample(points / 4, np.zeros(1), np.zeros(1), np.ones(1))
    features = build([jt.models.Polynomial(2)], sample, 0).features
    lift, indices = affine(features), polynomials(features, 2)
    drift = np.tile(np.linalg.solve(lift.T, [0, -2.0])[:, None], (1, steps, 1, 1))
    clock = Clock(0, 1, steps)
    models = Models(clock, features, indices[:2], drift, np.ones((1, 1, 1)), None, 1)
    weights = np.exp(-((points.T - 1) ** 2) / 4)
    if way is gaussian_flow:
        flow = way(models, (lift @ [[1, 1], [1, 3]] @ lift.T)[None], points[::15])
    else:
        flow = way(models, weights / weights.sum(), points, indices, indices > 1)
    probe = values(features, np.array([[0.5]]))[0]
    return clock, flow, {name: table[0, :, :, 0] @ probe for name, table in flow.fields.items()}


@pytest.mark.parametrize("way", [gaussian_flow, grid_flow, particle_flow])
def test_every_way_to_carry_a_density_agrees_with_the_oracle(way):
    system = jt.systems.LinearSystem(-2.0, 1.0, mean=[1.0], covariance=2.0)
    errors = []
    for steps in (10, 20):
        clock, flow, fields = carried(way, steps)
        errors.append(abs((flow.amplitudes**2).sum() / steps / system.entropy(1.0) - 1))
    # The midpoint rule on a rate that falls as exp(−4t) is off by (4 / steps)² / 24 or so.
    assert errors[1] < 0.01 and errors[0] > 3 * errors[1]
    for name, found in fields.items():
        exact = [np.ravel(getattr(system, name)(jnp.array([0.5]), t))[0] for t in clock.middles]
        np.testing.assert_allclose(found, exact, atol=0.03)


@pytest.mark.slow
def test_particles_carry_two_clouds():
    system = jt.systems.two_lumps()
    x = system.sample(1300, 30, 0.01)
    fit = jt.overdamped.fit(x[:300], 0.01)
    learned, exact = fit.path_entropy(x[300:]), system.path_entropy(x[300:], 0.01)
    assert fit.settings["propagated"] > 0.5 and bars(fit, system.entropy(0.3)) < 3
    assert jt.systems.unexplained_variance(learned[:, -1], exact[:, -1]) < 0.1


@pytest.mark.slow
def test_a_resonance_of_high_quality_is_propagated():
    """The cloud swings by many times its width, which the currents' stencils cannot follow."""
    coupling = np.array([[0, 1], [-1, -0.04]])
    experiment = oracles.driven(
        lambda s: coupling, lambda s: [0, 0.4 * np.sin(20 * s)], [0, 0.04], 120, 1 / 6, seen="both"
    )
    data, truth = experiment.sample(2000, 0)
    fit = experiment.fit(*data)
    assert_agrees(fit.entropy, experiment.entropy, 0.15 * experiment.entropy)
    assert np.mean((fit.entropies - truth) ** 2) < 0.2 * truth.var()
