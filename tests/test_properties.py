"""What must hold for any data: symmetries of the whole fit, and of its stages."""

import inspect
from dataclasses import replace
from functools import partial

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxthermo as jt
from jaxthermo.data.sources import as_source
from jaxthermo.dynamics import integrals
from jaxthermo.dynamics.integrals import _batch_steps
from jaxthermo.dynamics.overdamped import OVERDAMPED
from jaxthermo.options import Options
from jaxthermo.records.continuous import prepare
from jaxthermo.regression.plans import plans
from jaxthermo.solvers import moments
from jaxthermo.solvers.moments import _batch_moments, sum_moments
from jaxthermo.solvers.products import Inputs, Integrands
from jaxthermo.solvers.stream import Batch

QUADRATIC = jt.models.Polynomial(2)
few = settings(max_examples=6)
seeds = st.integers(0, 10**6)
factors = st.floats(-9, 9).map(lambda power: 10**power)


def random_paths(seed, paths=300, steps=20):
    """A stable linear system in the plane, relaxing from a random Gaussian."""
    rng = np.random.default_rng(seed)
    coupling = rng.uniform(-1, 1, (2, 2)) - 2.5 * np.eye(2)
    start = {"mean": rng.normal(size=2) * 2, "covariance": rng.uniform(2, 6, 2)}
    system = jt.systems.LinearSystem(coupling, rng.uniform(0.5, 3, 2), **start)
    return system.sample(paths, steps, 0.03, seed=seed).astype(float)


def assert_same_entropy(one, other):
    """Moments are float32 products, which leave a hundredth of the error bar to rounding."""
    assert abs(one.entropy.value - other.entropy.value) < 0.01 * one.entropy.stderr
    np.testing.assert_allclose(other.entropies, one.entropies, atol=0.01 * one.entropies.std())


@few
@given(seeds, factors, factors, factors, st.floats(-1e3, 1e3), st.permutations([0, 1]))
def test_entropy_ignores_units_a_shift_and_the_order_of_coordinates(
    seed, length, other_length, time, shift, order
):
    x = random_paths(seed)
    changed = ((x + shift) * [length, other_length])[..., order]
    assert_same_entropy(
        jt.overdamped.fit(x, 0.03, model=QUADRATIC),
        jt.overdamped.fit(changed, 0.03 * time, model=QUADRATIC),
    )


@few
@given(seeds, factors, factors, st.floats(-1e3, 1e3), st.permutations([0, 1]))
def test_so_does_the_entropy_with_inertia(seed, length, time, shift, order):
    x, v = (a.astype(float) for a in jt.systems.rotating_trap().sample(8, 500, 0.1, seed=seed))
    changed = ((x + shift) * length)[..., order], 0.1 * time, v[..., order] * length / time
    given = {"model": jt.models.Polynomial(1), "stationary": True}
    assert_same_entropy(
        jt.underdamped.fit(x, 0.1, v, **given), jt.underdamped.fit(*changed, **given)
    )


@few
@given(seeds, st.permutations(range(4)), factors)
def test_entropy_ignores_the_names_of_states_and_the_unit_of_time(seed, names, time):
    rates = np.random.default_rng(seed).uniform(0.3, 3, (4, 4))
    states = jt.systems.JumpSystem(rates, start=[0.7, 0.1, 0.1, 0.1]).sample(500, 40, 0.02)
    assert_same_entropy(
        jt.jump.fit(states, 0.02), jt.jump.fit(np.array(names)[states], 0.02 * time)
    )


@few
@given(seeds)
def test_a_saved_fit_answers_as_the_original(tmp_path_factory, seed):
    x = random_paths(seed)
    fit = jt.overdamped.fit(x, 0.03, model=QUADRATIC)
    jt.save(fit, path := tmp_path_factory.mktemp("fit") / "fit")
    loaded = jt.load(path)
    assert jt.report.summary(loaded) == jt.report.summary(fit)
    np.testing.assert_array_equal(loaded.path_entropy(x), fit.path_entropy(x))
    for name in ("drift", "velocity", "temporal_score", "diffusion"):
        np.testing.assert_array_equal(*(getattr(f, name)(x[:, 5], 0.15) for f in (loaded, fit)))


def planned(x):
    options = Options(dt=0.03, model=QUADRATIC, measurement_error=False)
    paths = prepare(as_source(x), OVERDAMPED, options)
    (plan,) = plans(paths, OVERDAMPED, options, steady=False)
    return paths, Integrands(plan.fields, plan.scheme, 2), Inputs(plan.dictionary.features)


@few
@given(seeds, st.integers(1, 299))
def test_moments_add_over_chunks(seed, cut):
    x = jt.systems.record(random_paths(seed), missing=0.01, seed=seed)
    paths, *rest = planned(x)

    def summed(chunk):
        found = sum_moments(replace(paths.stream, source=as_source(chunk)), *rest)
        return jax.tree.map(lambda sums: sums.sum(axis=0), found)

    added = jax.tree.map(np.add, summed(x[:cut]), summed(x[cut:]))
    # Each of the 6,000 terms is of order 1, and is rounded to float32.
    chex.assert_trees_all_close(added, summed(x), rtol=1e-5, atol=6000 * 1e-6)


@pytest.mark.parametrize("by_frame", [False, True])
def test_wide_moments_equal_their_definition(by_frame):
    x = jt.systems.beads(13).sample(40, 20, 0.03)
    paths = prepare(as_source(x), OVERDAMPED, options := Options(dt=0.03, model=QUADRATIC))
    (plan,) = plans(paths, OVERDAMPED, options, steady=False)
    features, z = plan.dictionary.features, paths.stream.chart.standardise(x[:, :20])
    batch = Batch(z[None], np.zeros((1, 20), np.float32), np.zeros(1, int))
    integrands = Integrands(plan.fields, plan.scheme, 13)
    found = _batch_moments(integrands, paths.stream.states, by_frame, Inputs(features), batch)
    found = jax.tree.map(lambda sums: np.asarray(sums[0]).sum(axis=0), found)
    w = np.asarray(features(z.reshape(-1, 13).T), float).T.reshape(40, 20, -1)
    (w, later), step = (w[:, :16], w[:, 3:19]), z[:, 3:19] - z[:, :16]
    for sums, left, right in (
        (found.gram[0], w, w),
        (found.currents["drift"][2], w, step),
        (found.currents["velocity"][2], (w + later) / 2, step),
    ):
        np.testing.assert_allclose(sums, np.einsum("pti,ptj->ij", left, right), atol=0.01)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_moments_of_a_tile_have_their_shapes_and_values(self):
        paths, integrands, inputs = planned(random_paths(0))
        values = np.random.default_rng(0).normal(size=(1, 7, 20, 2)).astype(np.float32)
        batch = Batch(values, np.zeros((1, 20), np.float32), np.zeros(1, int))
        plain = inspect.unwrap(_batch_moments)
        found = self.variant(partial(plain, integrands, paths.stream.states, False))(inputs, batch)
        chex.assert_shape(found.gram, (1, 1, 1, 6, 6))
        chex.assert_shape([found.currents["drift"], found.currents["velocity"]], (1, 1, 4, 6, 2))
        chex.assert_shape(found.currents["temporal_score"], (1, 1, 4, 6, 1))
        steps = np.diff(values[0, :, :17], axis=1).reshape(-1, 2)
        chex.assert_trees_all_close(found.spread[0, 0, 0], steps.T @ steps, rtol=1e-4)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_fits_fields_have_their_shapes_and_values(self):
        x = random_paths(0)
        fit, points = jt.overdamped.fit(x, 0.03, model=QUADRATIC), x[:3, :4]
        shapes = {"drift": (2,), "velocity": (2,), "temporal_score": (), "diffusion": (2, 2)}
        for name, shape in shapes.items():
            found = self.variant(getattr(fit, name))(points, 0.1)
            chex.assert_shape(found, (3, 4, *shape))
            chex.assert_trees_all_close(found, getattr(fit, name)(points, 0.1), atol=1e-4)


@pytest.mark.parametrize("door", ["overdamped", "underdamped"])
def test_a_new_number_of_paths_is_not_traced_again(door, monkeypatch):
    x = jt.systems.rotating_trap().sample(700, 40, 0.1)[0]
    settings = {"model": jt.models.Polynomial(1), "stationary": True, "instrument": False}
    fit = partial(getattr(jt, door).fit, dt=0.1, **settings)
    chex.clear_trace_counter()
    for module, kernel in ((moments, _batch_moments), (integrals, _batch_steps)):
        # With inertia, the drift's moments are also taken of the paths played backwards.
        passes = 2 if (door, module) == ("underdamped", moments) else 1
        once = chex.assert_max_traces(inspect.unwrap(kernel), n=passes)
        static = range(3 if module is moments else 2)
        monkeypatch.setattr(module, kernel.__name__, jax.jit(once, static_argnums=static))
    assert [fit(x[:count]).paths for count in (100, 333, 700)] == [100, 333, 700]
