"""Heat, work and all else that follows from a fit, against oracles and in their limits."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jaxthermo as jt
from benchmarks import ledger, oracles
from jaxthermo import systems
from jaxthermo.ledger.rounding import rounded
from jaxthermo.models import Polynomial
from tests.checks import assert_agrees, relative_error, slow

LINEAR = {"model": Polynomial(1)}
TURNING = np.array([[-1, -1], [1, -2]])
PROTOCOLS = {
    "quench": lambda: oracles.driven(lambda s: -4 if s > 0.5 else -1, lambda s: 0, [1], 48, 0.02),
    "inertia": lambda: oracles.driven(
        lambda s: np.array([[0, 1], [-4 if s > 0.25 else -1, -1]]),
        lambda s: np.zeros(2),
        [0, 1],
        48,
        0.05,
        seen="both",
    ),
    "well": lambda: oracles.on_grid(
        lambda x, s: 4 * x * (1 - x**2) + 6 * s - 3, (-2.6, 2.6), 48, 0.01
    ),
    "jumps": lambda: oracles.jumping(
        lambda t: 4 * np.array([[0, np.exp(3 * t - 1.5)], [np.exp(1.5 - 3 * t), 0]]), 0, True
    ),
}


@pytest.fixture(scope="module")
def beads():
    x = systems.beads().sample(1, 200_000, 0.02)[0]
    data = jt.Trajectories.from_array(x, 0.02, length_unit="µm", time_unit="s")
    return x, jt.overdamped.fit(data, temperature=300, **LINEAR)


def covers(estimate, truth):
    return (np.abs(estimate.value - truth) < 4 * np.hypot(*estimate[1:])).all()


def test_heat_in_a_fixed_well_is_the_fall_in_its_potential():
    x = systems.euler_maruyama(lambda x, t: 4 * x - 4 * x**3, 1.0, [[1.0]], 0.02, 5000, substeps=10)
    fit = jt.overdamped.fit(x, 0.02, model=jt.models.Polynomial(3), measurement_error=False)
    # Played backwards it is no fitted track, and so gets the whole fit.
    x, grid = x[:, ::-1], np.linspace(x.min(), x.max(), 2001)
    force = fit.drift(grid[:, None])[:, 0] / fit.mean_diffusion[0, 0]
    fall = np.interp(x[0, :, 0], grid, integrate.cumulative_trapezoid(force, grid, initial=0))
    np.testing.assert_allclose(fit.path_heat(x)[0], fall - fall[0], atol=1e-3)


@pytest.mark.parametrize("name", [slow(n) if n in ("well", "inertia") else n for n in PROTOCOLS])
def test_heat_and_work_of_single_paths(name, tmp_path):
    experiment = PROTOCOLS[name]()
    jt.save(experiment.fit(*experiment.sample(4000, 0)[0]), tmp_path / "fit")
    fit, (data, heat, work) = jt.load(tmp_path / "fit"), experiment.ledger(500, 1)
    table = fit.path_ledger(*data)
    last = table.groupby("track", sort=False).last()
    assert np.mean((last.heat - heat) ** 2) < 0.01 * heat.var()
    assert np.mean((last.dissipated_work - work) ** 2) < 0.03 * work.var()
    np.testing.assert_allclose(table.heat + table.system_entropy, table.entropy, atol=1e-4)
    if name == "inertia":
        with pytest.raises(jt.InputError, match="inertia"):
            _ = fit.excess
    else:
        assert covers(fit.housekeeping, 0) and fit.housekeeping.stderr < 0.02 * fit.entropy.value
        assert fit.excess.value + fit.housekeeping.value == pytest.approx(fit.entropy.value)


@pytest.mark.slow
def test_a_relaxing_rotation_has_both_excess_and_housekeeping():
    start = {"mean": np.array([2.0, 0]), "covariance": np.diag([3, 0.3])}
    experiment = oracles.driven(lambda s: TURNING, lambda s: [0, 0], [1, 2], 48, 0.02, **start)
    fit = experiment.fit(*experiment.sample(4000, 0)[0])
    assert_agrees(fit.housekeeping, experiment.housekeeping, 0.3)
    assert_agrees(fit.excess, experiment.entropy - experiment.housekeeping, 0.3)
    # No band can be narrower than that of a constant force, though shrinking may make it seem so.
    least = np.sqrt(2 * np.array([1, 2]) / (4000 * 48 * 0.02))
    assert (fit.drift_estimate(np.linspace([-1, -1], [2, 1]), 0.5).stderr > least / 2).all()
    twin = fit.simulate(4000, 48)
    assert_agrees(experiment.fit(twin).entropy, fit.entropy.value, 0.3)


def test_a_stirring_that_leaves_the_density_alone_has_no_excess():
    def coupling(s):
        return np.array([[0, -2], [2, 0]]) * (s > 0.3) - np.eye(2)

    experiment = oracles.driven(coupling, lambda s: [0, 0], [1, 1], 48, 0.02)
    fit = experiment.fit(*experiment.sample(4000, 0)[0])
    assert_agrees(fit.excess, 0, 0.05)
    assert_agrees(fit.housekeeping, experiment.entropy, 0.3)


def test_jumps_that_relax_under_a_cycle_have_both_too():
    rates, start = np.array([[0, 3, 1], [1, 0, 3], [3, 1, 0]]), [0.9, 0.05, 0.05]
    system, times = systems.JumpSystem(rates, start=start), (np.arange(100) + 0.5) / 100
    fit, kept = jt.jump.fit(system.sample_events(5000, 1.0)), []
    for t in times:
        flux = system.probabilities(t)[:, None] * rates
        forward, back = flux[[0, 1, 2], [1, 2, 0]], flux[[1, 2, 0], [0, 1, 2]]
        # On one cycle, its affinity squared over the sum of the edges' resistances.
        kept.append((3 * np.log(3)) ** 2 / (np.log(forward / back) / (forward - back)).sum())
    assert_agrees(fit.housekeeping, np.mean(kept), 0.15)
    assert covers(fit.potential(0.5), np.log(3))
    assert fit.local_rate(0.5).value.sum() == pytest.approx(system.rate(0.5), abs=4 * 0.1)
    assert_agrees(jt.jump.fit(fit.simulate(5000, len(fit.times) - 1)).entropy, fit.entropy[0], 0.15)


def test_a_steady_state_has_only_housekeeping_and_does_no_work(beads):
    x, fit = beads
    assert fit.excess == (0, 0, 0) and fit.housekeeping == fit.entropy
    assert not fit.path_dissipated_work(x[:100]).any()
    logs = systems.beads().log_density(x[:20])
    np.testing.assert_allclose(fit.path_system_entropy(x[:20])[0], logs[0] - logs, atol=0.3)


def test_free_motion_has_no_dissipated_work():
    x = systems.free_diffusion().sample(2000, 48, 0.02)
    with pytest.raises(jt.InputError, match="free"):
        jt.overdamped.fit(x, 0.02).path_dissipated_work(x)


def test_maps_and_bands_cover_the_truth(beads):
    (x, fit), system = beads, systems.beads()
    x, inverse = x[::400], np.array([1, 0.1])
    assert covers(fit.drift_estimate(x), system.drift(x))
    assert covers(fit.diffusion_estimate, np.diag([1, 10]))
    assert covers(rates := fit.local_rate(x), system.velocity(x) ** 2 @ inverse)
    assert abs(rates.value.mean() - fit.rate.value) < 4 * rates.value.std() / len(x) ** 0.5
    np.testing.assert_allclose(fit.drift_estimate(x).value, fit.drift(x), rtol=1e-3, atol=1e-4)
    assert relative_error(fit.force(x), system.drift(x) * inverse) < 4 / 4000**0.5


def test_a_temperature_gives_joules_and_piconewtons(beads):
    x, fit = beads
    assert fit.thermal_energy() == pytest.approx(4.1419e-21, rel=1e-4)
    np.testing.assert_allclose(fit.force(x[0], unit="pN"), fit.force(x[0]) * 4.1419e-3, rtol=1e-4)
    assert "pN·nm/s" in repr(fit) and "J/s" in fit._repr_html_()
    bare = jt.overdamped.fit(x[:20_000], 0.02, temperature=300, **LINEAR)
    with pytest.raises(jt.InputError, match="length unit"):
        bare.force(x[0], unit="pN")
    with pytest.raises(jt.InputError, match="temperature"):
        jt.overdamped.fit(x, 0.02, temperature=-20)


def test_a_double_well_gives_its_terms_and_its_potential():
    fit = jt.overdamped.fit(ledger.well(0, 100_000), 0.01)
    terms, x = fit.formula().terms["x"], np.linspace(-1.3, 1.3, 9)
    assert list(terms) == ["x", "x³"] and covers(terms["x"], 4) and covers(terms["x³"], -4)
    assert r"x^{3}" in fit.formula().latex
    value, *errors = fit.potential(x)
    miss = value - (x**4 - 2 * x**2)
    assert (abs(miss - miss.mean()) < 4 * np.hypot(*errors).max()).all() and errors[0].max() < 0.1


def test_a_formula_leaves_units_out_of_its_symbols(beads):
    found = replace(beads[1], coordinates=("x (µm)", "y [µm]")).formula()
    assert list(found.terms["x (µm)"]) == ["x", "y"] and "µm" not in str(found) + found.latex


def test_a_formula_is_in_the_users_units_and_place(beads):
    x = beads[0] * [1e-6, 1] + [1e-3, 0]
    terms = jt.overdamped.fit(x, 20.0, **LINEAR).formula().terms["y"]
    assert list(terms) == ["(x − 0.001)", "y"] and covers(terms["(x − 0.001)"], 1e3)


@pytest.mark.parametrize("dense", [False, True])
def test_many_coordinates_get_a_sparse_drift_only_if_it_fits(dense):
    chain, turn = systems.beads(24, 1, 6), np.random.default_rng(0).normal(0, 0.03, (24, 24))
    system = systems.LinearSystem(turn - turn.T - np.eye(24), 1.0) if dense else chain
    fit = jt.overdamped.fit(system.sample(1, 40_000, 0.05), 0.05)
    assert_agrees(fit.rate, system.rate(), 0.15)
    assert any("sparse" in text for text in fit.notes) != dense


@pytest.mark.parametrize("kind", ["random", "cooling", "every 10"])
def test_under_a_control_the_rate_is_the_heat(kind, tmp_path):
    x, centre, truth = ledger.steered(kind, 0, 100_000)
    fit = jt.overdamped.fit(x, 0.02, control=centre, **LINEAR)
    assert_agrees(fit.rate, truth, 0.1)
    assert not fit.warnings and list(fit.formula().terms["x"]) == ["λ", "x"]
    jt.save(fit, tmp_path / "fit")
    heat = jt.load(tmp_path / "fit").path_heat(x, control=centre)[0, -1]
    assert heat == pytest.approx(fit.entropy.value, abs=2 * np.hypot(*fit.entropy[1:]))
    assert ("Cooled" in fit._repr_html_()) == (truth < 0)
    for call in (fit.path_entropy, fit.path_system_entropy, fit.path_dissipated_work):
        with pytest.raises(jt.InputError, match="control"):
            call(x)


@pytest.mark.parametrize(
    ("control", "words"),
    [(lambda x: x[1:], "each frame"), (np.ones_like, "never changes"), (np.negative, "exactly")],
)
def test_a_useless_control_is_refused(beads, control, words):
    with pytest.raises(jt.InputError, match=words):
        jt.overdamped.fit(beads[0][:5000, 0], 0.02, control=control(beads[0][:5000, 0]))


def test_twins_of_steady_fits_return_the_rate(beads):
    assert_agrees(
        jt.overdamped.fit(beads[1].simulate(4, 50_000), 0.02, stationary=True, **LINEAR).rate,
        beads[1].rate.value,
        0.15,
    )
    states = np.array(["a", "b", "c"])[
        systems.JumpSystem([[0, 3, 1], [1, 0, 3], [3, 1, 0]]).sample(1, 100_000, 0.005)
    ]
    fit = jt.jump.fit(states, 0.005)
    twin = jt.jump.fit(fit.simulate(1, 100_000, seed=1), 0.005)
    assert_agrees(twin.rate, fit.rate.value, 0.2)
    assert twin.states == fit.states


def test_a_twin_that_runs_away_says_so():
    def drift(x, t):
        return (x**3 / 4 - x).clip(-2, 2)

    x = np.array(systems.euler_maruyama(drift, 0.3, np.zeros((300, 1)), 0.02, 300, seed=0))
    x[~np.logical_and.accumulate(abs(x) < 2.1, axis=1)] = np.nan
    fit = jt.overdamped.fit(x, 0.02, model=jt.models.Polynomial(3), stationary=True)
    with pytest.warns(jt.ReliabilityWarning, match="ran away"):
        fit.simulate(100, 3000)


def test_a_rate_within_its_systematic_error_gets_no_verdict(beads):
    doubtful = replace(beads[1], rate=jt.Estimate(1.0, 0.1, 2.0))
    assert "Undecided" in doubtful._repr_html_() and "Out of" in beads[1]._repr_html_()


def test_conditions_share_a_model_and_differ_by_the_truth():
    data = {
        "flat": systems.LinearSystem(-1.0, 1.0).sample(1, 100_000, 0.01),
        "wells": ledger.well(0, 100_000),
    }
    fits = jt.compare(data, 0.01).fits
    assert len({fit.model["velocity"].split(",")[0] for fit in fits.values()}) == 1
    data = {hot: systems.beads(hot=hot).sample(1, 50_000, 0.02, seed=hot) for hot in (1, 10)}
    found = jt.compare(data, 0.02, **LINEAR)
    assert_agrees(found.difference("10", "1"), 2.025, 0.3)
    assert found.table().change.tolist() == [0, found.difference("10", "1").value]


@given(st.floats(-1e12, 1e12), st.floats(1e-12, 1e12))
def test_rounding_keeps_a_number_well_within_its_error(value, error):
    body, _, power = rounded(value, error).replace("−", "-").partition("e")
    shown, bar = (float(f"{part.strip()}e{power or 0}") for part in body.strip("()").split("±"))
    assert abs(shown - value) <= max(0.17 * error, 1e-15 * abs(value)) and 0.8 < bar / error < 1.2
