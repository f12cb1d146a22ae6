import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxthermo as jt
from benchmarks.exact_moments import error_of_minimiser, windows
from jaxthermo import currents
from jaxthermo.currents.schemes import FromPositions, NoiseImmune, Scheme

LINE = jt.systems.LinearSystem(-1.0, 0.7, mean=[0.5], covariance=2.0)
FIELDS = {
    "drift": currents.drift_current,
    "velocity": currents.velocity_current,
    "temporal_score": currents.score_current,
    "diffusion": currents.diffusion_current,
}
SCHEMES = [kind(9, True) for kind in (Scheme, NoiseImmune, FromPositions)]
SCHEMES.append(NoiseImmune(9, True, spare=True))
HEAVY = jt.systems.UnderdampedSystem(
    -1.5, mass=2.0, friction=1.4, temperature=0.8, mean=[0.3, -0.2], covariance=[2.0, 0.9]
)


def assert_converges(error_at, order):
    coarse, fine = error_at(0.02), error_at(0.01)
    assert fine < 1e-10 or np.log2(coarse / fine) > order - 0.25
    assert fine < 10 * 0.03**order


def test_weights_are_the_known_ones():
    weights = [weight for *_, weight in currents.forward(4).terms]
    np.testing.assert_allclose(weights, [4, -3, 4 / 3, -1 / 4])
    assert currents.centred().terms == ((0, 1, 1), (0, 2, -0.5), (1, 1, 1))
    np.testing.assert_allclose([w for *_, w in currents.noise_immune(2).terms], [-2.5, 4, -1.5])


@given(st.integers(1, 7), st.sampled_from(SCHEMES))
def test_every_stencil_has_unit_slope_and_immune_ones_ignore_a_constant(order, scheme):
    immune = scheme.corrects_noise
    for stencil in scheme.stencils(order):
        assert sum(lag * weight for _, lag, weight in stencil.terms) == pytest.approx(1)
        assert not immune or abs(sum(weight for *_, weight in stencil.terms)) < 1e-6


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize(
    "stencil",
    [*map(currents.forward, (1, 2, 3, 4)), currents.centred(), currents.noise_immune(2)],
    ids=lambda stencil: f"order{stencil.order}-width{stencil.width}-at{stencil.anchor}",
)
def test_overdamped_error_falls_at_the_declared_order(name, stencil):
    def truth(x):
        return getattr(LINE, name)(x, 0.3)

    assert_converges(
        lambda dt: error_of_minimiser(LINE, FIELDS[name], stencil, dt, 0.3, truth), stencil.order
    )


@pytest.mark.parametrize("stencil", Scheme(4, True).stencils(3)[:3])
def test_stencils_for_a_records_end_keep_their_order_even_for_the_drift(stencil):
    assert_converges(
        lambda dt: error_of_minimiser(LINE, currents.drift_current, stencil, dt, 0.3, LINE.drift), 3
    )


@pytest.mark.parametrize("name", currents.UnderdampedCurrents._fields)
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("positions_only", [False, True])
def test_underdamped_error_falls_at_the_declared_order(name, order, positions_only):
    spread = HEAVY.diffusion([0.0], [0.0])
    every = currents.underdamped_currents(HEAVY.damping, spread, positions_only=positions_only)
    stencil = (currents.from_positions if positions_only else currents.forward)(order)

    def truth(z):
        return getattr(HEAVY, name)(z[:, :1], z[:, 1:], 0.3)

    current, system = getattr(every, name), HEAVY.phase_space
    assert_converges(lambda dt: error_of_minimiser(system, current, stencil, dt, 0.3, truth), order)


def printed_estimates(dt):
    """The paper's second-order formulas from positions, for w = v, each over its true value."""
    system = jt.systems.UnderdampedSystem(-1.5, mass=2.0, friction=1.4, temperature=0.8)
    z, weights = windows(system.phase_space, currents.forward(3), dt, 0.0)
    x = z[..., 0]
    v = np.diff(x, axis=1) / dt
    w, one, two = v[:, 0], v[:, 1] - v[:, 0], v[:, 2] - v[:, 0]
    power, gamma, spread = weights @ w**2, 0.7, 1.4 * 0.8 / 4
    shared = 2 * w * one - w * two / 2
    carried = -gamma * w * (2 * (x[:, 1] - x[:, 0]) - (x[:, 2] - x[:, 0]) / 2)
    return {
        "noise": 1.5 * weights @ (2 * one**2 - two**2 / 2) / dt / (2 * spread),
        "force": weights @ (shared - one**2 / 2 + two**2 / 8) / dt / power / -gamma,
        "other force": weights @ (shared - one**2 / 4) / dt / power / -gamma,
        # At equilibrium u_irr is zero, so these are compared with the friction instead.
        "velocity": 1 + weights @ (carried + 1.5 * one**2 - 0.375 * two**2) / dt / power / gamma,
        "other velocity": 1 + weights @ (carried + 0.75 * one**2) / dt / power / gamma,
    }


def test_the_papers_second_order_formulas_from_positions_do_not_converge():
    coarse, fine = printed_estimates(0.004), printed_estimates(0.002)
    assert fine["noise"] == pytest.approx(0.75, abs=0.005)
    for name in ("force", "other force", "velocity"):
        assert abs(fine[name] - 1) > 0.05
        assert fine[name] == pytest.approx(coarse[name], abs=0.005)
    slope = np.log2((coarse["other velocity"] - 1) / (fine["other velocity"] - 1))
    assert slope == pytest.approx(1, abs=0.1)
