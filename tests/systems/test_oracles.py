import jax.numpy as jnp
import numpy as np
import pytest

import jaxthermo as jt
from jaxthermo import systems


def assert_mean(samples, expected, bias=0.0):
    error = np.std(samples) / np.sqrt(len(samples))
    assert abs(np.mean(samples) - expected) < 4 * error + bias


@pytest.mark.parametrize(
    ("system", "rate"),
    [
        (systems.beads(2, 1, 10), 2.025),
        (systems.beads(5, 1, 10), 0.629817),
        (systems.beads(5, 1, 2), 0.0408369),
        (systems.beads(3, 2, 2), 0.0),
        (systems.rotating_trap(), 2 / 3),
        (systems.rotating_trap(0.0, mass=3.0), 0.0),
        (systems.flashing_ratchet(3.0), 0.992735),
        (systems.driven_ring(2.0, 0.0, 0.5), 8.0),
    ],
)
def test_steady_rates(system, rate):
    assert system.rate(0.3) == pytest.approx(rate, rel=5e-5, abs=1e-12)


@pytest.mark.parametrize(
    ("start", "entropy"), [("sigma1", 4.54399), ("sigma2", 18.49518), ("steady", 0.0245022)]
)
def test_entropy_of_the_papers_runs(start, entropy):
    assert systems.paper_beads(start).entropy(0.6) == pytest.approx(entropy, rel=1e-5)


def test_entropy_of_bit_erasure():
    assert systems.bit_erasure().entropy(1.0) == pytest.approx(1.60, abs=0.01)


def test_mixture_scores_are_derivatives_of_the_log_density():
    system, x, h = systems.two_lumps(), np.random.default_rng(0).normal(size=(7, 2)), 1e-5
    in_time = (system.log_density(x, 0.2 + h) - system.log_density(x, 0.2 - h)) / (2 * h)
    step = np.array([h, 0])
    in_space = (system.log_density(x + step, 0.2) - system.log_density(x - step, 0.2)) / (2 * h)
    np.testing.assert_allclose(system.temporal_score(x, 0.2), in_time, rtol=1e-5)
    np.testing.assert_allclose(system.spatial_score(x, 0.2)[:, 0], in_space, rtol=1e-5)


def test_grid_agrees_with_the_lyapunov_oracle():
    linear = systems.LinearSystem(-1.0, 0.7, mean=[1.0], covariance=0.3)
    grid = systems.GridSystem(
        lambda x, t: -x, 0.7, (-5, 6), start=lambda x: np.exp(-((x - 1) ** 2) / 0.6)
    )
    x = np.linspace(-1, 2, 9)[:, None]
    for name in ("log_density", "velocity", "temporal_score", "drift", "diffusion"):
        expected = getattr(linear, name)(x, 0.3)
        np.testing.assert_allclose(getattr(grid, name)(x, 0.3), expected, atol=3e-3)
    assert grid.rate(0.3) == pytest.approx(linear.rate(0.3), rel=1e-3)


@pytest.mark.parametrize("system", [systems.two_lumps(), systems.bit_erasure()])
def test_path_entropy_averages_to_the_integrated_rate(system):
    x = system.sample(3000, 100, 0.005, seed=1)
    assert_mean(system.path_entropy(x, 0.005)[:, -1], system.entropy(0.5))


def test_underdamped_path_entropy_averages_to_the_integrated_rate():
    system = systems.underdamped_beads(mass=[2, 0.5], covariance=[2, 1, 0.3, 3])
    x, v = system.sample(8000, 100, 0.01)
    assert_mean(system.path_entropy(x, v, 0.01)[:, -1], system.entropy(1.0))


def test_exact_sampler_has_no_step_error():
    system = systems.paper_beads("sigma2")
    x = system.sample(20_000, 2, 0.5)[:, -1]
    assert_mean(x[:, 0] * x[:, 1], system.moments(1.0)[1][0, 1])
    assert len(np.unique(x[:, 0])) > 19_900


def test_euler_maruyama_is_ito_and_of_first_order():
    # Under dx = −x dt + √(2x²/4) dW each Euler step multiplies the mean by exactly 1 − h.
    for substeps in (1, 4):
        x = systems.euler_maruyama(
            lambda x, t: -x, lambda x, t: x**2 / 4, np.ones((20_000, 1)), 0.5, 2, substeps=substeps
        )
        assert_mean(x[:, -1, 0], (1 - 0.5 / substeps) ** (2 * substeps))


def test_euler_maruyama_passes_time_and_keeps_every_nth():
    x = systems.euler_maruyama(
        lambda x, t: jnp.full(1, t), 0.0, [[0.0]], 0.1, 10, substeps=100, keep_every=5
    )
    np.testing.assert_allclose(x[0, :, 0], [0, 0.125, 0.5], atol=1e-3)


def test_underdamped_simulator_reaches_equipartition():
    start = np.zeros((4000, 1))
    _, v = systems.underdamped_langevin(
        lambda x, t: -x, start, start, 0.5, 30, mass=2, friction=3, temperature=5, substeps=100
    )
    assert_mean(2 * v[:, -1, 0] ** 2, 5.0)


def test_gillespie_follows_time_dependent_rates():
    def rates(t):
        return np.array([[0, 1 + 4 * t, 0.5], [1, 0, 2], [2, 0.5 + t, 0]])

    system = systems.JumpSystem(rates, start=[0.7, 0.2, 0.1])
    assert_mean(system.sample(8000, 10, 0.1)[:, -1] == 1, system.probabilities(1.0)[1])
    entropies = system.path_entropy(system.sample_events(8000, 1.0), [0.0, 1.0])
    assert_mean(entropies[:, 1], system.entropy(1.0))
    assert_mean(np.exp(-entropies[:, 1]), 1.0)
    np.testing.assert_allclose(entropies[:, 0], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: systems.LinearSystem(1.0, 1.0), "no steady state"),
        (lambda: systems.beads().sample(1, 10, -1.0), "dt"),
        (lambda: systems.euler_maruyama(lambda x, t: x**3, 1.0, [[9.0]], 1.0, 20), "diverged"),
        (lambda: systems.euler_maruyama(lambda x, t: x, -1.0, [[0.0]], 1.0, 2), "negative"),
        (lambda: systems.JumpSystem([[0, -1], [1, 0]]).rate(), "negative"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(jt.InputError, match=cause):
        call()
