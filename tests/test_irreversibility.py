"""A steady, reversible ensemble has no irreversibility, whether or not a model of ours fits it."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import jaxthermo as jt
from jaxthermo import systems
from tests.checks import assert_agrees, slow

DT, PATHS, FRAMES = 0.05, 32, 1000


def with_friction(friction, seed, paths=PATHS):
    """Two coordinates in a trap that turns, under a force that depends on the speed."""

    def force(z, t):
        x, v = z[:2], z[2:]
        return jnp.r_[v, friction(v) - x + 0.3 * jnp.array([-x[1], x[0]])]

    start, diffusion = np.zeros((paths, 4)), [1e-12, 1e-12, 1, 1]
    z = systems.euler_maruyama(force, diffusion, start, DT, FRAMES + 200, substeps=10, seed=seed)
    return np.array(z[:, 200:, :2], float)


def propelled(seed):
    return with_friction(lambda v: 2 * v - v**3, seed)


def with_memory(seed):
    coupling = np.random.default_rng(seed).normal(0, 0.4, (4, 4)) - 1.5 * np.eye(4)
    x = np.array(systems.LinearSystem(coupling, [1, 2, 5, 9]).sample(PATHS, FRAMES, DT, seed=seed))
    return signal.lfilter([1], [1, -0.7], x[..., :2], axis=1)[:, 50:]


def mixed(seed):
    x = with_friction(lambda v: -v, seed)
    return x * np.random.default_rng(seed).choice([1, 3], (PATHS // 2, 1, 1)).repeat(2, axis=0)


def heavy_tails(seed):
    kicks = np.random.default_rng(seed).standard_t(3, (PATHS, FRAMES, 2))
    return signal.lfilter([1], [1, -1.7, 0.75], kicks @ [[1, 0.5], [0, 1]], axis=1)[:, 100:]


def noisy(seed):
    return systems.record(propelled(seed), noise=0.02, seed=seed)


@pytest.mark.parametrize(
    ("door", "record"),
    [
        (jt.underdamped, propelled),
        (jt.overdamped, with_memory),
        slow(jt.underdamped, with_memory),
        slow(jt.underdamped, mixed),
        slow(jt.overdamped, mixed),
        slow(jt.underdamped, heavy_tails),
        slow(jt.overdamped, heavy_tails),
        slow(jt.underdamped, noisy),
    ],
)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_half_the_tracks_played_backwards_leave_no_arrow_of_time(door, record, seed):
    x = record(seed)
    x[::2] = x[::2, ::-1]
    value, stderr, _ = door.fit(x, DT, stationary=True).irreversibility
    assert abs(value) < 4 * stderr


def test_nonlinear_friction_is_reversible_and_leads_the_printed_fit():
    def force(z, t):
        return jnp.r_[z[1], 2 * z[1] - z[1] ** 3]

    z = systems.euler_maruyama(force, [1e-12, 1], np.zeros((4, 2)), DT, 20_000, substeps=10)
    fit = jt.underdamped.fit(z[..., :1], DT, z[..., 1:])
    assert_agrees(fit.irreversibility, 0, 0.02)
    assert fit.rate.value > 5 and str(fit).splitlines()[1].startswith("  irreversibility")
    assert "friction is linear" in fit._repr_html_() and "irreversibility came" in fit._repr_html_()
    assert "irreversibility" not in str(jt.underdamped.fit(z[..., :1], DT, z[..., 1:], damping=1))


@pytest.mark.parametrize(("velocities", "noise"), [(True, 0), (False, 0), slow(False, 0.02)])
def test_under_linear_friction_it_is_the_rate(velocities, noise):
    system = systems.rotating_trap()
    x, v = system.sample(1, 100_000, DT)
    fit = jt.underdamped.fit(systems.record(x, noise=noise), DT, v if velocities else None)
    assert_agrees(fit.irreversibility, system.rate(), 0.1 * system.rate())
    assert "irreversibility" not in str(fit)


def test_without_inertia_it_is_the_rate_of_a_steady_record_alone():
    steady = jt.overdamped.fit(systems.beads().sample(1, 20_000, 0.02), 0.02)
    relaxing = systems.LinearSystem([[-4.0]], 1.0, covariance=3.0).sample(100, 40, 0.02)
    assert steady.irreversibility == steady.rate
    assert jt.overdamped.fit(relaxing, 0.02).irreversibility is None


def test_under_a_control_it_is_that_of_the_positions():
    z = systems.LinearSystem([[-1, 1], [0, -1]], [1, 4]).sample(1, 50_000, 0.02)
    fit = jt.overdamped.fit(z[..., :1], 0.02, control=z[..., 1:])
    assert_agrees(fit.rate, 2, 0.3)
    assert_agrees(fit.irreversibility, 0, 0.01)
