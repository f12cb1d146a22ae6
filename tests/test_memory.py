"""Records of which some coordinates are unseen."""

import functools

import jax
import numpy as np
import pytest
from scipy import linalg, signal, stats

import jaxthermo as jt
from jaxthermo import systems
from jaxthermo.data.sources import as_source
from jaxthermo.data.stretches import joined
from jaxthermo.statespace.discrete import Slots
from jaxthermo.statespace.memory.family import HiddenParametrisation, extended
from jaxthermo.statespace.memory.past import PastLikelihood
from jaxthermo.statespace.observations import Observations
from jaxthermo.statespace.starts import around_regression
from tests.checks import assert_agrees, missed, slow, warns

BATH, DT = systems.active_bath(), 0.05
ENDS = systems.PartlySeen(systems.LinearSystem(systems.beads(3).coupling, [0.5, 1, 12]), [0, 2])


@functools.cache
def fitted(system, frames=200_000):
    x = system.sample(1, frames, DT)
    return x, jt.overdamped.fit(x, DT)


def entry(estimate, index):
    return jt.Estimate(*(np.asarray(part)[index] for part in estimate))


def test_an_active_bath_shows_its_bound_and_with_the_stiffness_its_heat():
    fit = fitted(BATH)[1]
    assert (fit.method, fit.memory.hidden, fit.warnings) == ("memory", 1, ())
    assert fit.rate.value == 0 and fit.instrument is None
    assert_agrees(fit.dissipation(), 10 / 3, 0.25)
    assert_agrees(fit.dissipation(stiffness=1), 4, 0.25)
    assert "dissipation  at least" in repr(fit)


def test_the_active_force_has_two_readings_unless_the_stiffness_decides():
    memory = fitted(BATH)[1].memory
    (known,), (slower, faster) = memory.active_force(1.0), memory.active_force()
    assert_agrees(known.strength, 6**0.5, 0.1)
    assert_agrees(known.persistence, 0.5, 0.05)
    assert_agrees(slower.stiffness, 1, 0.3)
    assert_agrees(faster.stiffness, 2, 0.6)


def test_the_drift_is_the_mean_given_the_present_and_the_twin_has_the_memory():
    x, fit = fitted(BATH)
    assert_agrees(entry(fit.drift_estimate([1.0]), 0), -1 / 3, 0.05)
    twin = fit.simulate(100, 4000)
    for lag in (1, 10, 100):
        data, model = (np.mean((own[:, lag:] - own[:, :-lag]) ** 2) for own in (x, twin))
        assert model == pytest.approx(data, rel=4 * np.sqrt(3 * lag / x.size))


def test_units_change_nothing():
    x, fit = fitted(BATH)
    other = jt.overdamped.fit(1e-7 * x.astype(float), 1e-3 * DT)
    pairs = (
        (other.dissipation(1e14).value * 1e-3, fit.dissipation(1).value),
        (other.memory.times.value * 1e3, fit.memory.times.value),
        (other.memory.kernel([1e-3]).value * 1e-14, fit.memory.kernel([1]).value),
        (
            other.memory.active_force(1e14)[0].strength.value * 1e-7,
            fit.memory.active_force(1)[0].strength.value,
        ),
    )
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "case", ["camera", slow("short tracks with gaps"), slow("fast force"), slow("free")]
)
def test_the_heat_survives(case):
    system = systems.active_bath(24, 2 * DT) if case == "fast force" else BATH
    if case == "camera":
        x = systems.record(system.sample(1, 800_000, DT / 8), exposure=8, noise=0.15)
    elif case == "free":
        force = BATH.whole.sample(1, 1_000_000, DT / 10)[..., 1:]
        noise = np.random.default_rng(0).normal(0, (2 * DT / 10) ** 0.5, force.shape)
        x = np.cumsum(force * DT / 10 + noise, axis=1)[:, ::10]
    else:
        x = system.sample(*((1, 100_000) if case == "fast force" else (1000, 100)), DT)
        x = systems.record(x, missing=0.04 * (case != "fast force"))
    fit = jt.overdamped.fit(x, DT)
    stiffness, heat = (0, 6) if case == "free" else (1, system.dissipation(1))
    assert_agrees(fit.dissipation(stiffness), heat, 0.2 * heat)
    assert not (fit.instrument and fit.instrument.response)


def test_an_elastic_medium_dissipates_nothing_and_gives_its_moduli():
    fit = fitted(systems.viscoelastic_bead(4, 1))[1]
    assert any("elastic" in note for note in fit.notes) and abs(fit.dissipation().value) < 1e-9
    with pytest.warns(jt.ReliabilityWarning, match="elastic"):
        assert abs(fit.dissipation(stiffness=1).value) < 1e-9
    assert_agrees(entry(fit.memory.kernel([1.0]), (0, 0, 0)), 4 / np.e, 0.2)
    storage, loss = fit.memory.moduli([1.0], radius=1 / (6 * np.pi))
    assert_agrees(entry(storage, 0), 2, 0.2)
    assert_agrees(entry(loss, 0), 3, 0.2)
    with pytest.raises(jt.InputError, match="no active force"):
        fit.memory.active_force(1)


def test_two_beads_of_three_give_their_irreversibility_and_single_paths(tmp_path):
    (x, fit), fresh = fitted(ENDS), ENDS.sample(500, 100, DT, seed=1)
    assert_agrees(fit.rate, ENDS.rate(), 0.04)
    assert_agrees(fit.dissipation(), ENDS.dissipation(), 0.1)
    assert missed(fit.path_entropy(fresh), ENDS.path_entropy(fresh, DT)) < 0.02
    jt.report.write(fit, tmp_path, stiffness=[2, 2])
    loaded, table = jt.load(tmp_path), fit.path_ledger(fresh[:2])
    np.testing.assert_allclose(loaded.path_entropy(x)[:, -1], fit.entropies, rtol=1e-4)
    np.testing.assert_allclose(table.system_entropy, fit.path_system_entropy(fresh[:2]).ravel())
    assert loaded.dissipation(2) == fit.dissipation(2)
    assert "Memory kernel" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "settings", [{"hidden": 0}, slow({"instrument": False}), slow({"order": 2})]
)
def test_the_search_can_be_turned_off(settings):
    x = fitted(BATH)[0][:, :50_000]
    with pytest.warns(jt.ReliabilityWarning):
        assert jt.overdamped.fit(x, DT, **settings).memory is None
    assert jt.overdamped.fit(x, DT, **settings | {"hidden": 1}).memory.hidden == 1


def test_without_memory_only_the_stiffness_reveals_a_slow_force():
    """Its spread is twice the thermal one, so the heat is κD(1 − ½)."""
    fit = jt.overdamped.fit(systems.LinearSystem(-0.5, 1.0).sample(1, 400_000, DT), DT)
    assert fit.memory is None and fit.dissipation() == fit.rate
    assert_agrees(fit.dissipation(stiffness=1), 0.5, 0.05)


def test_a_switching_diffusion_is_named_and_gives_no_bound():
    rng = np.random.default_rng(0)
    diffusivity = np.where(np.cumsum(rng.random(100_000) < 0.02) % 2, 0.3, 3.0)
    x = np.cumsum(diffusivity * 0.02 + np.sqrt(2 * diffusivity * 0.02) * rng.normal(size=100_000))
    with pytest.warns(jt.ReliabilityWarning):
        fit = jt.overdamped.fit(x, 0.02)
    assert fit._codes == ("switching-diffusion",)
    with pytest.warns(jt.ReliabilityWarning, match="D is not constant"):
        assert fit.dissipation(stiffness=0) == fit.rate


@pytest.mark.slow
def test_more_coordinates_than_the_record_shows_are_a_warning():
    with pytest.warns(jt.ReliabilityWarning):
        fit = jt.overdamped.fit(systems.LinearSystem(-1.0, 1.0).sample(1, 30_000, DT), DT, hidden=2)
    assert warns(fit, "as many hidden") and np.isfinite([*fit.rate, *fit.dissipation()]).all()


def test_bad_input_is_named():
    x, fit = fitted(BATH)
    for stiffness, words in (
        (-1, "negative"),
        ([1, 2], "stiffness must be one"),
        (np.nan, "finite"),
    ):
        with pytest.raises(jt.InputError, match=words):
            fit.dissipation(stiffness)
    for hidden, frames in ((50, 5000), (3, 400), (-1, 400), (1.5, 400)):
        with pytest.raises(jt.InputError, match=r"[Hh]idden"):
            jt.overdamped.fit(x[:, :frames], DT, hidden=hidden)
    with pytest.raises(jt.InputError, match="steady"):
        jt.overdamped.fit(systems.two_lumps().sample(500, 30, 0.01), 0.01, hidden=1)


@pytest.mark.slow
def test_with_inertia_the_irreversibility_allows_for_the_memory():
    unit, zero, force = np.eye(2), np.zeros((2, 2)), np.array([[-0.4, 1.0], [-1.0, -0.4]])
    coupling = np.block([[zero, unit, zero], [-unit, -unit, unit], [zero, zero, force]])
    system = systems.PartlySeen(systems.LinearSystem(coupling, np.repeat([0, 1, 2], 2)), [0, 1])
    fit = jt.underdamped.fit(system.sample(1, 100_000, 0.08), 0.08)
    assert fit.memory.hidden == 2 and fit.dissipation() == fit.irreversibility
    assert_agrees(fit.irreversibility, system.rate(), 0.1 * system.rate())
    assert np.isfinite(fit.simulate(2, 50)).all()
    with pytest.raises(jt.InputError, match="overdamped"):
        fit.dissipation(1.0)


@pytest.mark.slow
def test_the_twin_of_an_active_double_well_has_its_density_and_spectrum():
    rng, z, states = np.random.default_rng(0), np.zeros((2, 50)), []
    for _ in range(16_000):
        drift = np.stack([z[0] - z[0] ** 3 + z[1], -z[1]])
        z = z + 0.01 * drift + np.sqrt(0.02 * np.array([[0.2], [0.5]])) * rng.normal(size=z.shape)
        states.append(z)
    x, force = np.transpose(states[1000::4], (1, 2, 0))
    fit = jt.overdamped.fit(x[..., None], 0.04)
    twin, bound = fit.simulate(200, x.shape[1])[..., 0], fit.dissipation()
    # The record holds about a thousand independent positions.
    assert stats.ks_2samp(x.ravel(), twin.ravel()).statistic < 1.95 / 1000**0.5
    data, model = (signal.welch(own, nperseg=256)[1].mean(axis=0)[2:-1] for own in (x, twin))
    np.testing.assert_allclose(model, data, rtol=4.5 * np.sqrt(256 / x.size))
    heat = np.mean(force * (x - x**3 + force)) / 0.2
    assert bound.value < heat + 3 * np.hypot(*bound[1:]) < 2 * heat + 1
    np.testing.assert_allclose(fit.path_entropy(x[..., None])[:, -1], fit.entropies, atol=0.02)


def test_the_three_frame_current_errs_at_first_order():
    """Its mean needs only the covariances of three frames, which six points can have exactly."""
    system, errors = BATH.whole, []
    for dt in (0.02, 0.01):
        lagged = [(system.transition(dt * lag)[0] @ system.moments()[1])[0, 0] for lag in range(3)]
        root = np.linalg.cholesky(linalg.toeplitz(lagged)) * 3**0.5
        with jax.enable_x64():
            currents = [jt.currents.three_frame_current(*own[:, None], dt) for own in root.T]
            errors.append(np.mean([own.weights[0] for own in currents]) / dt - 3)
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.05)


def test_the_likelihood_of_short_tracks_is_the_dense_gaussians_and_has_its_gradient():
    x = BATH.sample(400, 4, 0.3).astype(float)
    block = joined(as_source(x).blocks())
    record = Observations(block, np.arange(2000) // 5 % 16, np.zeros(1, bool), False, 0)
    likelihood, plain = PastLikelihood.of(record, Slots(False, True)), around_regression(record)
    family = HiddenParametrisation.like(plain, extended(plain.centre, 0.3, 0))
    parameters = family.start + 0.2 * family.among("drift_matrix", "loadings", "noise")
    model, found = family.model(parameters), likelihood.at(family, parameters)
    spread = linalg.solve_continuous_lyapunov(model.drift_matrix, -2 * model.diffusion)
    lagged = [(linalg.expm(lag * model.drift_matrix) @ spread)[1, 1] for lag in range(5)]
    covariance, y = linalg.toeplitz(lagged) + model.noise * np.eye(5), x[..., 0] - x.mean()
    firsts = stats.norm(0, covariance[0, 0] ** 0.5).logpdf(y[:, 0])
    assert found.value == pytest.approx(
        np.sum(stats.multivariate_normal(cov=covariance).logpdf(y) - firsts)
    )
    step = (
        1e-5
        * family.among("drift_matrix", "loadings", "diffusion", "noise")
        * np.arange(len(parameters))
    )
    ahead, behind = (likelihood.at(family, parameters + sign * step).value for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(found.scores.sum(axis=0) @ step, rel=1e-4)
