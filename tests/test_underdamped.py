import jax
import numpy as np
import pytest

import jaxthermo as jt
from jaxthermo import systems
from jaxthermo.models import Polynomial
from tests.checks import assert_agrees, missed, relative_error, slow, warns

QUADRATIC = [Polynomial(1), Polynomial(2)]


@pytest.fixture(scope="module")
def transient():
    system = systems.underdamped_beads(mass=[2.0, 0.7], covariance=[2, 1, 0.3, 3])
    x, v = system.sample(10_000, 100, 0.01)
    return (
        system,
        x,
        jt.underdamped.fit(x, 0.01, v, model=QUADRATIC),
        system.sample(2000, 100, 0.01, seed=1),
    )


def test_path_entropy_with_and_without_velocities(transient):
    system, x, fit, fresh = transient
    exact = system.path_entropy(*fresh, 0.01)
    assert missed(fit.path_entropy(*fresh), exact) < 0.008
    assert_agrees(fit.entropy, system.entropy(1.0), 0.08)
    blind = jt.underdamped.fit(x, 0.01, model=QUADRATIC)
    assert missed(blind.path_entropy(fresh[0]), exact) < 0.02
    assert_agrees(blind.entropy, system.entropy(1.0), 0.08)
    assert not fit.warnings and not blind.warnings


@pytest.mark.parametrize("name", jt.currents.UnderdampedCurrents._fields)
def test_fields_match_the_oracle(transient, name):
    system, _, fit, fresh = transient
    x, v = fresh[0][:, 15], fresh[1][:, 15]
    learned = getattr(fit, name)(x, v, 0.15)
    assert relative_error(learned, getattr(system, name)(x, v, 0.15)) < 0.2
    np.testing.assert_allclose(jax.jit(getattr(fit, name))(np.c_[x, v], 0.15), learned, atol=1e-3)


def test_the_damping_is_learned_and_its_assumption_stated(transient):
    system, _, fit, _ = transient
    np.testing.assert_allclose(fit.damping, system.damping, atol=0.08)
    assert any("linear friction" in note for note in fit.notes)


@pytest.mark.parametrize(("dt", "allowed"), [(0.1, 0.04), slow(0.2, 0.06), slow(0.4, 0.15)])
def test_the_rotating_trap_from_positions(dt, allowed):
    fit = jt.underdamped.fit(systems.rotating_trap().sample(1, 400_000, dt)[0], dt)
    assert abs(fit.rate.value - 2 / 3) < max(allowed * 2 / 3, 4 * fit.rate.stderr)
    assert not warns(fit, "noise") and not warns(fit, "white")


@pytest.mark.parametrize("damping", [None, 0.5])
def test_equilibrium_gives_zero(damping):
    x, _ = systems.rotating_trap(0.0, mass=2.0).sample(20, 5000, 0.1)
    assert_agrees(jt.underdamped.fit(x, 0.1, damping=damping, model=QUADRATIC).rate, 0.0, 0.005)


def test_units_do_not_matter():
    x, v = (a.astype(float) for a in systems.rotating_trap().sample(1, 30_000, 0.1))
    scale = np.array([1e-6, 1e-3])[None, None]
    plain = jt.underdamped.fit(x, 0.1, v, 1.0, model=QUADRATIC)
    scaled = jt.underdamped.fit(x * scale + 3, 1e-4, v * scale * 1e3, 1e3, model=QUADRATIC)
    assert scaled.entropy.value == pytest.approx(plain.entropy.value, rel=1e-3)


@pytest.mark.slow
def test_doubtful_input_warns():
    def fit(*arguments):
        return jt.underdamped.fit(*arguments, model=Polynomial(1))

    x, v = systems.rotating_trap().sample(1, 20_000, 0.05)
    assert warns(fit(systems.record(x, noise=0.02), 0.05), "Localisation noise")
    assert warns(fit(systems.beads().sample(1, 20_000, 0.05), 0.05), "no inertia")
    assert warns(fit(x, 0.05, np.gradient(x, 0.05, axis=1)), "just differences")
    assert warns(fit(x, 0.05, 1000 * v), "units")
    with pytest.raises(jt.InputError, match="damping must be positive"):
        fit(x, 0.05, v, -1.0)
    with pytest.raises(jt.InputError, match="velocity has shape"):
        fit(x, 0.05, v[:, 1:])
