"""Fits under jit, vmap and grad give what they give outside."""

import threading
import warnings
from dataclasses import replace
from functools import cache

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxthermo as jt
from jaxthermo import systems
from jaxthermo._errors import warn, withheld
from jaxthermo._runtime import fitting
from jaxthermo.solvers.gradient import call_size
from tests import test_particles
from tests.checks import slow

LINEAR = {"model": jt.models.Polynomial(1), "instrument": False}


def assert_close(found, expected):
    """To single precision, of the largest value."""
    chex.assert_equal_shape([found, expected])
    np.testing.assert_allclose(found, expected, atol=3e-4 * np.abs(expected).max() + 1e-6)


@cache
def relaxing():
    x = systems.paper_beads().sample(2050, 20, 0.01)
    return jt.overdamped.fit(x[50:], 0.01, **LINEAR), [x[:50]]


@cache
def ring():
    x = np.random.default_rng(0).normal(0.05, 0.2, (21, 2000, 1)).cumsum(axis=1) % (2 * np.pi)
    return jt.overdamped.fit(x[1:], 0.01, period=2 * np.pi, stationary=True), [x[:1, :300]]


@cache
def inertial(measured=True):
    x, v = systems.rotating_trap().sample(12, 2000, 0.05)
    fit = jt.underdamped.fit(x[2:], 0.05, v[2:] if measured else None, stationary=True, **LINEAR)
    return fit, [x[:2, :200], v[:2, :200]][: 1 + measured]


def from_positions():
    return inertial(False)


def reduced():
    x = systems.beads().sample(11, 3000, 0.02) @ np.random.default_rng(0).normal(size=(2, 20))
    return jt.overdamped.fit(x[1:], 0.02, stationary=True), [x[:1, :200]]


@pytest.mark.parametrize("case", [relaxing, ring, inertial, from_positions, reduced])
def test_running_totals(case):
    fit, paths = case()
    paths = [own.copy() for own in paths]
    paths[0][0, 7:9] = np.nan
    for total in (fit.path_entropy, fit.path_heat, fit.path_system_entropy):
        assert_close(jax.jit(total)(*paths), total(*paths))
    assert_close(jax.vmap(fit.path_heat)(*paths)[:, 0], fit.path_heat(*paths))
    assert_close(jax.jit(lambda: fit.path_heat(*paths))(), fit.path_heat(*paths))

    def last(x):
        return fit.path_entropy(x, *paths[1:])[0, -1]

    slope, nudge = jax.grad(last)(paths[0]), np.zeros_like(paths[0])
    nudge[0, 3, 0] = 0.01
    chex.assert_tree_all_finite(slope)
    change = (last(paths[0] + nudge) - last(paths[0] - nudge)) / 0.02
    assert slope[0, 3, 0] == pytest.approx(change, abs=0.02 * float(abs(slope).max()))


def test_the_dissipated_work_and_a_control():
    fit, (x,) = relaxing()
    assert_close(jax.jit(fit.path_dissipated_work)(x), fit.path_dissipated_work(x))
    trap, x = np.moveaxis(systems.LinearSystem([[-1, 0], [1, -1]], 1).sample(9, 3000, 0.02), 2, 0)
    fit = jt.overdamped.fit(x[1:, :, None], 0.02, control=trap[1:, :, None], **LINEAR)
    assert_close(
        jax.jit(fit.path_heat)(x[0], control=trap[0]), fit.path_heat(x[0], control=trap[0])
    )


@pytest.mark.parametrize("case", [relaxing, inertial])
@pytest.mark.parametrize("name", ["force", "local_rate", "drift_estimate", "velocity"])
def test_fields(case, name):
    fit, paths = case()
    field, points, t = getattr(fit, name), [own[0, :6] for own in paths], np.linspace(0.02, 0.1, 6)
    expected = field(*points, t)
    for found in (jax.jit(field)(*points, t), jax.vmap(field)(*points, t)):
        jax.tree.map(assert_close, found, expected)
    jax.tree.map(assert_close, jax.jit(lambda: field(*points, t))(), expected)
    slope = jax.grad(lambda x: jax.tree.leaves(field(x, *points[1:], t))[0].sum())(points[0])
    assert np.isfinite(slope).all() and slope.any()


def test_the_force_is_the_slope_of_the_potential():
    fit = jt.overdamped.fit(
        systems.LinearSystem([[-1.0]], 1).sample(1, 20_000, 0.02), 0.02, **LINEAR
    )
    slope = jax.jit(jax.grad(lambda x: fit.potential(x).value))(1.0)
    assert -slope == pytest.approx(fit.force(1.0)[0], rel=0.02)


@pytest.mark.parametrize("steady", [True, False])
def test_jumps(steady):
    rates = np.array([[0, 3, 1], [1, 0, 3], [3, 1, 0]])
    states = systems.JumpSystem(rates, start=None if steady else [1, 0, 0]).sample(3010, 40, 0.01)
    fit = jt.jump.fit(10 + states[10:], 0.01, stationary=steady, instrument=False)
    # So short a path has its twin among the fitted ones, which would get its fold's fields.
    fit, fresh = replace(fit, _fitted=None), 10 + states[:10]
    fresh[0, 5] = -1
    for total in (fit.path_entropy, fit.path_heat, fit.path_system_entropy):
        assert_close(jax.jit(total)(fresh), total(fresh))
    assert_close(jax.vmap(fit.path_heat)(fresh)[:, 0], fit.path_heat(fresh))
    t = 0.2 if steady else (fit._learned.times[3] + fit._clock[0]) * fit._clock[1]
    for field in (fit.forces, fit.probabilities, fit.local_rate, fit.potential):
        jax.tree.map(assert_close, jax.jit(field)(t), field(t))
    assert np.isfinite(jax.grad(lambda t: jnp.sum(fit.forces(t)))(0.123))


def discs():
    x, fit, _ = test_particles.twisted()
    return fit, x[:, :30], {}


def swimmers():
    system = systems.ParticleSystem(
        lambda apart, *_: test_particles.push(apart),
        1.2,
        [0.5, 1.0],
        own=lambda x, kind, way: 2 * way,
        box=8.0,
        rotational_diffusion=1.0,
    )
    x, ways, _ = test_particles.settled(system, kinds=test_particles.KINDS)
    more = {"kinds": test_particles.KINDS, "heading": np.arctan2(ways[..., 1], ways[..., 0])}
    fit = jt.particles.fit(x, test_particles.DT, box=8.0, **more)
    return fit, x[:, :30], more | {"heading": more["heading"][:, :30]}


def masses():
    system = systems.ParticleSystem(
        lambda apart, *_: test_particles.push(apart), 1.2, 1.0, box=8.0, damping=1.0
    )
    x = test_particles.settled(system, dt=0.02)[0]
    return jt.particles.fit(x, 0.02, box=8.0, inertia=True), x[:, :30], {}


@pytest.mark.parametrize("case", [discs, slow(swimmers), slow(masses)])
def test_the_heats_of_particles(case):
    fit, x, more = case()
    assert_close(jax.jit(lambda x: fit.path_heat(x, **more))(x), fit.path_heat(x, **more))
    chex.assert_tree_all_finite(jax.grad(lambda x: fit.path_heat(x, **more)[:, -1].sum())(x))
    ways = test_particles.WAYS
    assert_close(jax.jit(jax.vmap(fit.pair_force))(ways), fit.pair_force(ways))
    chex.assert_tree_all_finite(jax.vmap(jax.jacrev(fit.pair_force))(ways))


def test_a_medium():
    frames = systems.coupled_fields(16, 2.0).sample(4000, 0.02)
    fit = jt.movies.fit(frames[100:], 0.02, channels=True, periodic=True)
    for total in (fit.path_entropy, fit.path_heat):
        assert_close(jax.jit(total)(frames[:100]), total(frames[:100]))
    chex.assert_tree_all_finite(jax.grad(lambda x: fit.path_entropy(x)[-1])(frames[:100]))


def test_what_cannot_be_traced_says_why():
    x = systems.beads().sample(1, 20_000, 0.02)
    x += 0.3 * np.random.default_rng(0).standard_normal(x.shape)
    fit = jt.overdamped.fit(x, 0.02)
    with pytest.raises(jt.InputError, match=r"undoes its instrument.*instrument=False"):
        jax.jit(fit.path_entropy)(x)
    for call in (fit.path_ledger, lambda x: jt.overdamped.fit(x, 0.02)):
        with pytest.raises(jt.InputError, match="Call it outside"):
            jax.jit(call)(x)
    assert_close(jax.jit(fit.force)(x[0, :5]), fit.force(x[0, :5]))


def test_fits_that_overlap_in_two_threads_leave_nothing_behind():
    begun, ended = threading.Event(), threading.Event()

    def threads():
        return {own["filepath"]: own["num_threads"] for own in threadpool_info()}

    def later():
        with fitting(), withheld():
            begun.set()
            ended.wait(20)

    with threadpool_limits(2, "blas"):
        before = threads(), [*warnings.filters]
        with fitting(), withheld():
            (thread := threading.Thread(target=later)).start()
            begun.wait(20)
        with pytest.warns(jt.ReliabilityWarning):
            warn("heard", 1)
        ended.set()
        thread.join()
        assert (threads(), warnings.filters) == before


@pytest.mark.parametrize("backend", ["cpu", "gpu", "tpu"])
def test_every_host_trains_some_networks(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    size = call_size(64, 4, 1)
    assert all(range(host * size, 64, 4 * size) for host in range(4))
