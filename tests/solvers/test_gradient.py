import chex
import flax.linen as nn
import numpy as np
import optax
import pytest

import jaxthermo as jt
from benchmarks.curved import sheared_cycles
from jaxthermo import systems
from jaxthermo.diagnosis import curvature
from jaxthermo.models import MLP, Polynomial
from jaxthermo.regression import plans
from jaxthermo.solvers.gradient import Examples, train
from tests.checks import assert_agrees, missed, relative_error

SMALL = {"hidden": (24, 24), "batch_size": 512, "patience": 3}


class Cubic(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.outputs)(x) + nn.Dense(self.outputs)(
            x * (x**2).mean(-1, keepdims=True)
        )


def only_linear(monkeypatch):
    monkeypatch.setattr(plans, "default_models", lambda sample: [Polynomial(1)])
    monkeypatch.setattr(curvature, "enlarged_models", lambda sample: [Polynomial(1)])


def drift_loss(network, data, examples):
    x, velocities = (part[examples] for part in data)
    return (network(x) * (network(x) / 2 - velocities)).sum(axis=1)


def test_each_slice_learns_its_own_drift_in_parallel():
    """No input tells the time, so a network for all slices could learn only their mean."""
    rng, count, dt, stiffness = np.random.default_rng(0), 120_000, 0.1, np.array([0.5, 1.5, 3.5])
    x, slices = rng.standard_normal((count, 1), np.float32), rng.integers(3, size=count)
    steps = -stiffness[slices, None] * x * dt + np.sqrt(2 * dt) * rng.standard_normal(x.shape)
    examples = Examples(slices, rng.integers(2, size=count), rng.random(count) < 0.2)
    model, module = MLP(optimizer=optax.sgd(0.5)), nn.Dense(1)
    params = train(model, module, 1, drift_loss, (x, np.float32(steps / dt)), examples, 0)
    learned = -params["params"]["kernel"][..., 0, 0]
    chex.assert_shape(learned, (2, 3))
    # A slice moves only while its 1,024 validating steps surely gain, and they fix its stiffness
    # to √(2D / (dt × 1024)) = 0.14.
    np.testing.assert_allclose(learned, [stiffness] * 2, atol=6 * 0.14)


@pytest.mark.slow
def test_parallel_slices_are_no_worse_than_the_papers_recipe(tmp_path, monkeypatch):
    """The exact solver is given no squares, so the networks must find the temporal score."""
    only_linear(monkeypatch)
    system = systems.LinearSystem([[-2, 1], [1, -2]], [1, 2], covariance=[6, 3])
    x, fresh = system.sample(3000, 6, 0.03), system.sample(1000, 6, 0.03, seed=1)
    truth = system.path_entropy(fresh, 0.03)
    parallel = jt.overdamped.fit(x, 0.03, model=MLP(**SMALL), stationary=False)
    assert parallel.method == "network" and " adds to " in parallel.model["temporal_score"]
    monkeypatch.undo()
    recipe = jt.overdamped.fit(x, 0.03, model=MLP.paper(), order=1)
    assert (
        missed(parallel.path_entropy(fresh), truth)
        < missed(recipe.path_entropy(fresh), truth)
        < 0.2
    )
    assert_agrees(parallel.entropy, system.entropy(0.18), 4 * truth[:, -1].std() / np.sqrt(3000))
    jt.save(parallel, tmp_path / "fit")
    np.testing.assert_array_equal(
        jt.load(tmp_path / "fit").path_entropy(fresh), parallel.path_entropy(fresh)
    )


def test_any_module_and_optimiser_add_what_the_exact_solver_lacks(tmp_path, monkeypatch):
    only_linear(monkeypatch)
    x, _, rate = sheared_cycles(1, 16, 4000, 0)
    model = MLP(module=Cubic, optimizer=optax.adam(0.02), batch_size=256)
    fit = jt.overdamped.fit(x, 0.01, model=model, stationary=True, instrument=False)
    assert_agrees(fit.rate._replace(systematic=0), rate, 1.5)
    assert fit.model["velocity"] == f"{model!r} adds to Polynomial(degree=1)"
    assert 0 < fit.error_budget["training"] < rate / 4 and any(
        "networks learned" in n for n in fit.notes
    )
    jt.save(fit, tmp_path / "fit")
    with pytest.raises(jt.InputError, match="your own"):
        jt.load(tmp_path / "fit")
    loaded = jt.load(tmp_path / "fit", model=MLP(module=Cubic))
    np.testing.assert_array_equal(loaded.velocity(x[0, :500]), fit.velocity(x[0, :500]))


@pytest.mark.slow
def test_networks_that_find_nothing_leave_the_default_fit():
    x = systems.beads().sample(1, 50_000, 0.03)[0]
    plain, fit = (jt.overdamped.fit(x, 0.03, model=model) for model in (None, MLP(**SMALL)))
    assert fit.rate == plain.rate and "adds nothing" in fit.model["velocity"]
    assert fit.method == plain.method


@pytest.mark.slow
@pytest.mark.parametrize(("cycles", "model"), [(5, None), (10, None), (7, MLP(**SMALL))])
def test_a_cubic_flow_is_followed_with_networks_or_without(cycles, model):
    x, _, rate = sheared_cycles(cycles, 20, 10_000, 0)
    fit = jt.overdamped.fit(x, 0.01, stationary=True, model=model)
    assert_agrees(fit.rate, rate, 0.05 * rate)
    assert not fit.warnings


@pytest.mark.slow
def test_underdamped_networks_from_positions():
    system = systems.rotating_trap()
    x, v = system.sample(1, 60_000, 0.1)
    fit = jt.underdamped.fit(x, 0.1, model=MLP(**SMALL))
    assert_agrees(fit.rate, 2 / 3, 0.1)
    x, v = x[0, ::100], v[0, ::100]
    assert relative_error(fit.acceleration(x, v), system.acceleration(x, v)) < 0.15


@pytest.mark.slow
def test_a_network_for_the_diffusion():
    x = systems.beads().sample(1, 60_000, 0.01)[0]
    fit = jt.overdamped.fit(np.sinh(x / 3), 0.01, diffusion=MLP(**SMALL))
    assert_agrees(fit.rate, 2.025, 0.4)
    learned = fit.diffusion(np.sinh(x[::100] / 3))[:, 1, 1]
    assert relative_error(learned / np.cosh(x[::100, 1] / 3) ** 2, 10 / 9) < 0.15


@pytest.mark.slow
def test_jump_networks_agree_with_the_oracle():
    system = systems.flashing_ratchet(1.5, start=[0.05, 0.05, 0.6, 0.1, 0.1, 0.1])
    fit = jt.jump.fit(system.sample_events(20_000, 1.0), model=MLP(**SMALL))
    fresh = system.sample_events(1000, 1.0, seed=1)
    assert missed(fit.path_entropy(fresh), system.path_entropy(fresh, fit.times)) < 0.05
    assert_agrees(fit.entropy, system.entropy(1.0), 0.08)
