"""Interacting particles: the physics of the fit, and what it refuses."""

from functools import cache

import chex
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxthermo as jt
from jaxthermo import systems
from jaxthermo.data.neighbours import pairs_within, shortest
from jaxthermo.interactions import moments
from tests.checks import assert_agrees, relative_error, slow, warns

COUNT, BOX, DT, SETTLING = 48, 8.0, 0.005, 200
KINDS = np.arange(COUNT) % 2
WAYS = np.linspace(0.3, 1.2, 10)[:, None] * [[0.6, 0.8]]


def potential(r):
    return 4 * (1 - r / 1.2) ** 2.5 * (r < 1.2)


def push(apart):
    r = jnp.linalg.norm(apart)
    return -10 * jnp.maximum(1 - r / 1.2, 0) ** 1.5 * apart / r


def settled(system, frames=2000, dt=DT, dim=2, box=BOX, **settings):
    start = np.random.default_rng(0).uniform(0, box, (COUNT, dim))
    found = system.sample(start, SETTLING + frames, dt, substeps=4, **settings)
    x, directions, heat = (own[:, SETTLING:] for own in found)
    return x, directions, (heat[:, -1] - heat[:, 0]) / frames / dt


def discs(twist):
    return systems.TransverseDiscs(lambda r: potential(jnp.minimum(r, 1.199)), 1.2, twist, box=BOX)


@cache
def twisted(twist=1.0):
    x = settled(discs(twist), 3000)[0]
    return x, jt.particles.fit(x, DT, box=BOX), discs(twist).rate(x[:, ::10])


def test_transverse_discs_give_their_exact_rate_and_law():
    _, fit, rate = twisted()
    assert_agrees(fit.rate, rate, 0.1 * rate)
    assert not fit.warnings and fit.method == "particle-heat" and fit.irreversibility == fit.rate
    r = np.linalg.norm(WAYS, axis=1)
    law, slope = fit.pair_law(r), 4 * 2.5 / 1.2 * (1 - r / 1.2).clip(0) ** 1.5
    for found, truth in ((law.repulsion, slope), (law.transverse, slope)):
        assert relative_error(found.value, truth) < 4 * relative_error(truth + found.stderr, truth)
    assert relative_error(law.potential.value, potential(r.clip(max=1.2))) < 0.1
    assert not law.nonreciprocal.value.any()
    assert abs(fit.mean_diffusion - 1) < 4 * np.hypot(*fit.diffusion_estimate[1:])


def test_each_particles_heat_is_the_true_forces_and_adds_up_on_the_map():
    x, fit, _ = twisted()
    learned, exact = fit.path_heat(x), discs(1.0).path_heat(x[:, :1001])
    parts = (np.diff(own[:, :1001:50]).ravel() for own in (learned, exact))
    assert systems.unexplained_variance(*parts) < 0.03
    np.testing.assert_allclose(learned[:, -1], fit.entropies, atol=1e-2)
    assert fit.heat_map.value.sum() == pytest.approx(fit.entropies.sum() / (3000 * DT))


def test_reversed_time_reverses_the_heat():
    x, fit, _ = twisted()
    forwards, backwards = (fit.path_heat(own)[:, -1] for own in (x[:, :200], x[:, 199::-1]))
    np.testing.assert_allclose(forwards, -backwards, atol=1e-3)


def test_equilibrium_has_a_force_and_no_heat():
    _, fit, _ = twisted(0.0)
    assert_agrees(fit.rate, 0, 0.1)
    assert fit.pair_law(0.5).repulsion.value > 0 and not fit.pair_law(0.5).transverse.value


def test_units_order_and_wrapping_change_nothing_and_compile_nothing():
    (x, fit, _), before = twisted(), moments._of_slab._cache_size()
    other = jt.particles.fit(1e-6 * (x[::-1] % BOX), 10 * DT, box=1e-6 * BOX)
    assert 10 * other.rate.value == pytest.approx(fit.rate.value, abs=0.1 * fit.rate.stderr)
    assert moments._of_slab._cache_size() == before


class TestUnderJax(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_pair_force_is_odd(self):
        force = self.variant(twisted()[1].pair_force)
        chex.assert_shape(force(WAYS), WAYS.shape)
        chex.assert_trees_all_close(force(WAYS), -force(-WAYS))
        chex.assert_tree_all_finite(jax.jacobian(force)(WAYS[0]))


@pytest.mark.slow
def test_the_law_of_coarse_frames_follows_the_trapezoid_rule():
    """At half a relaxation time it is 2% low, where the second order's stencil is 6% low."""
    x = systems.LinearSystem(-np.eye(2), 1.0).sample(COUNT, 4000, 0.5)
    error = (COUNT * 4000 * 0.5) ** -0.5
    for order, stiffness in ((1, 2 * (1 - np.exp(-0.5))), (2, 4 * np.tanh(0.25))):
        fit = jt.particles.fit(x, 0.5, order=order)
        slope = np.trace(fit.own_drift(np.eye(2)) - fit.own_drift(-np.eye(2))) / 4
        assert abs(slope + stiffness) < 4 * error


def test_tracks_from_different_times_feel_nothing():
    x, rng = twisted()[0], np.random.default_rng(0)
    fit = jt.particles.fit([np.roll(own, rng.integers(3000), 0) for own in x], DT, box=BOX)
    assert fit.cutoff == 0 and not fit.pair_force(WAYS).any()


def test_the_ordinary_door_names_this_one():
    x = twisted()[0]
    assert warns(jt.overdamped.fit(x % BOX, DT, period=BOX), "particles.fit")


def test_the_twin_dissipates_as_the_data_do():
    fit = twisted()[1]
    rate = discs(1.0).rate(fit.simulate(1000)[:, ::10])
    assert abs(rate - twisted()[2]) < 4 * fit.rate.stderr


def test_a_saved_fit_and_a_record_on_disk_give_the_same(tmp_path):
    x, fit, _ = twisted()
    jt.save(fit, tmp_path / "fit")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = x
        assert jt.particles.fit(file["x"], DT, box=BOX).rate == fit.rate
    np.testing.assert_array_equal(jt.load(tmp_path / "fit").path_heat(x), fit.path_heat(x))


def through_a_window(x, rng):
    return np.where((abs(x % BOX - BOX / 2) < 3.5).all(axis=2, keepdims=True), x % BOX, np.nan)


def with_gaps(x, rng):
    return np.where(rng.random((*x.shape[:2], 1)) < 0.05, np.nan, x)


def noisy(x, rng):
    return x + rng.normal(0, 0.04, x.shape)


def joined(x, rng):
    return np.concatenate([own[rng.permutation(COUNT)] for own in np.array_split(x, 12, 1)], 1)


@pytest.mark.parametrize("flaw", [slow(through_a_window), with_gaps, noisy, joined])
def test_flawed_records_keep_their_rate(flaw):
    x, _, rate = twisted()
    box = None if flaw is through_a_window else BOX
    fit = jt.particles.fit(flaw(x, np.random.default_rng(0)), DT, box=box)
    assert_agrees(fit.rate, rate, 0.2 * rate)
    assert fit.measurement_error == (flaw is noisy) and len(fit.warnings) == (flaw is joined)
    assert fit.noise == pytest.approx(0.04 * (flaw is noisy), rel=0.1)


@pytest.mark.slow
def test_motion_blur_is_corrected():
    x = settled(discs(1.0), 8000, DT / 4)[0][:, 1:]
    fit = jt.particles.fit(x.reshape(COUNT, -1, 4, 2).mean(axis=2), DT, box=BOX)
    assert_agrees(fit.rate, rate := discs(1.0).rate(x[:, ::20]), 0.2 * rate)
    assert fit.measurement_error and fit.mean_diffusion == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_network_learns_the_pair_law():
    x, splines, rate = twisted()
    fit = jt.particles.fit(x, DT, box=BOX, model=jt.models.MLP((16, 16)))
    assert_agrees(fit.rate, rate, 0.1 * rate)
    assert 0 < relative_error(fit.pair_force(WAYS), splines.pair_force(WAYS)) < 0.15


@pytest.mark.slow
def test_positions_that_were_unwrapped_need_their_box():
    fit = jt.particles.fit(twisted()[0], DT)
    assert fit.method == "particle-bound" and warns(fit, "need their box")


@pytest.mark.parametrize(("dim", "box"), [slow(1, 50.0), slow(3, 4.0)])
def test_one_kind_chases_the_other(dim, box):
    system = systems.ParticleSystem(
        lambda apart, kinds, _: push(apart) * (1 + 0.8 * (kinds[0] - kinds[1])), 1.2, box=box
    )
    x, _, heats = settled(system, 4000, dim=dim, box=box, kinds=KINDS)
    fit = jt.particles.fit(x, DT, np.array(["a", "b"])[KINDS], box=box)
    assert_agrees(fit.rate, heats.mean(), 0.3 * heats.mean())
    found, truth = fit.pair_law(0.7, ("b", "a")).nonreciprocal, 8 * (1 - 0.7 / 1.2) ** 1.5
    assert_agrees(found, truth, 0.3 * truth)


@pytest.mark.slow
def test_the_hot_kind_takes_up_heat():
    system = systems.ParticleSystem(lambda apart, *_: push(apart), 1.2, [0.4, 2.0], box=BOX)
    x, _, heats = settled(system, 4000, kinds=KINDS)
    fit = jt.particles.fit(x, DT, KINDS, box=BOX)
    for kind, found in enumerate(zip(*fit.kind_heat, strict=True)):
        truth = heats[kind == KINDS].mean()
        assert_agrees(jt.Estimate(*found), truth, 0.3 * abs(truth))
    assert fit.kind_heat.value[1] < 0 < fit.rate.value
    np.testing.assert_allclose(fit.mean_diffusion, [0.4, 2.0], rtol=0.03)


@pytest.mark.slow
def test_swimmers_align_and_unseen_headings_are_named():
    system = systems.ParticleSystem(
        lambda apart, *_: push(apart),
        1.2,
        own=lambda x, kind, heading: 4 * heading,
        box=BOX,
        rotational_diffusion=1.5,
        torque=lambda apart, kinds, both: jnp.linalg.norm(push(apart)) / 5 * both[1],
    )
    x, headings, heats = settled(system, 4000)
    fit = jt.particles.fit(x, DT, heading=np.arctan2(*headings.T[::-1]).T, box=BOX)
    assert_agrees(fit.rate, heats.mean(), 0.05 * heats.mean())
    assert fit.rotational_diffusion.value == pytest.approx(1.5, rel=0.03)
    assert_agrees(fit.pair_law(0.6).terms["polar"], 2 * 0.5**1.5, 0.3)
    np.testing.assert_allclose(fit.own_drift([1.0, 1.0], direction=[0.0, 1.0]), [0, 4], atol=0.3)
    assert warns(jt.particles.fit(x, DT, box=BOX), "unseen heading")


def flock(thrust):
    return systems.ParticleSystem(
        lambda apart, kinds, v: (
            push(apart) + thrust * jnp.sum(push(apart) ** 2) / 300 * (v[1] - v[0])
        ),
        1.2,
        0.7,
        own=lambda x, kind, v: thrust * v * jnp.exp(-(v @ v) / 4),
        box=BOX,
        damping=1.0,
    )


@pytest.mark.parametrize(
    ("thrust", "noise", "dt", "precision"),
    [slow(3, 0, 0.02, 0.2), slow(3, 0.0004, 0.01, 1), slow(0, 0, 0.02, 0.2)],
)
def test_an_inertial_flock_from_its_positions(thrust, noise, dt, precision):
    """Noise takes faster frames, since its correction magnifies the time step's error."""
    x, _, heats = settled(flock(thrust), round(60 / dt), dt)
    x = x + np.random.default_rng(0).normal(0, noise, x.shape)
    fit = jt.particles.fit(x, dt, box=BOX, inertia=True, damping=1.0)
    assert_agrees(fit.rate, heats.mean() * (thrust > 0), precision)
    assert fit.measurement_error == (noise > 0) and not fit.warnings
    if not thrust:
        assert_agrees(fit.irreversibility, 0, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_velocities_that_outlast_a_stretch_of_time_are_no_transient(seed):
    x = settled(flock(0), 4500, 0.01, seed=seed)[0][:, 500:]
    fit = jt.particles.fit(x, 0.01, box=BOX, inertia=True, damping=1.0)
    assert fit.stationary and not fit.warnings
    assert_agrees(fit.rate, 0, 0.1)


@pytest.mark.slow
def test_a_hot_gas_that_cools_is_not_steady():
    rng = np.random.default_rng(0)
    start, velocities = rng.uniform(0, BOX, (COUNT, 2)), rng.normal(0, 3, (COUNT, 2))
    x = flock(0).sample(start, 1000, 0.01, directions=velocities)[0]
    fit = jt.particles.fit(x, 0.01, box=BOX, inertia=True, damping=1.0)
    assert fit.method == "particle-bound" and fit._codes == ("not-steady",)
    assert fit.rate_curve.value[0] > 10 * fit.rate_curve.value[-8:].mean()


@pytest.mark.slow
def test_a_friction_that_varies_with_the_place_is_no_pair_force():
    """The crowd is thin where the friction is high, so that neighbours would tell of it."""
    system = systems.ParticleSystem(
        lambda apart, kinds, v: 0 * apart, 0.1, own=lambda x, kind, v: -x - x @ x * v, damping=0.3
    )
    start = np.random.default_rng(0).normal(size=(COUNT, 2))
    x = system.sample(start, 3000, 0.02, substeps=4)[0]
    fit = jt.particles.fit(x[:, SETTLING:], 0.02, inertia=True)
    assert fit.cutoff == 0 and "friction that varies" in fit.model["velocity"]


@pytest.mark.slow
def test_a_cloud_that_spreads_gets_a_bound_against_time():
    free = np.random.default_rng(0).normal(0, 0.1, (1000, 200, 2)).cumsum(axis=1)
    fit = jt.particles.fit(free + np.random.default_rng(1).normal(0, 0.5, (1000, 1, 2)), DT)
    assert fit.method == "particle-bound" and warns(fit, "lower bound") and fit.cutoff == 0
    # Each axis gains ½ log of the ratio of its variances.
    truth = np.log((0.26 + 2 * 199 * DT) / 0.26)
    assert_agrees(fit.entropy, truth, 0.3 * truth)
    assert fit.rate_curve.value[0] > 3 * fit.rate_curve.value[-4:].mean()


@pytest.mark.slow
def test_conditions_are_compared():
    found = jt.compare({t: twisted(t)[0] for t in (0.0, 1.0)}, DT, dynamics="particles", box=BOX)
    assert_agrees(found.difference("1.0", "0.0"), twisted()[2], 0.1 * twisted()[2])


@given(st.integers(0, 99), st.lists(st.sampled_from([0.0, 3.0, 5.0]), min_size=1, max_size=3))
def test_the_tree_lists_every_pair_of_a_frame_once(seed, box):
    rng, box = np.random.default_rng(seed), np.array(box)
    x, frames = rng.uniform(-9, 9, (60, len(box))), rng.integers(3, size=60)
    near = np.linalg.norm(shortest(x[None] - x[:, None], box), axis=2) < 1.4
    wanted = np.argwhere(np.triu(near & (frames == frames[:, None]), 1))
    found = pairs_within(x, 1.4, box, frames)
    assert sorted(np.c_[found.first, found.second].tolist()) == wanted.tolist()


WALKS = np.random.default_rng(0).normal(0, 0.05, (30, 40, 2)).cumsum(axis=1)
X = WALKS + np.random.default_rng(1).uniform(0, 6, (30, 1, 2))
CROWD = np.random.default_rng(2).normal(size=(3000, 20, 1))
TAKING_TURNS = np.where(np.arange(40)[:, None] // 20 == np.arange(2)[:, None, None], X[:2], np.nan)


@pytest.mark.parametrize(
    ("x", "settings", "words"),
    [
        ([X[0], X[1, :20]], {}, "no common clock"),
        (TAKING_TURNS, {}, "no common clock"),
        (jt.Trajectories.from_array(X, DT).aligned(), {}, "common clock"),
        (X, {"box": 6, "cutoff": 3.1}, "over half the box"),
        (np.r_[X, X[:1]], {}, "0 and 30 are at one place"),
        (X, {"kinds": [0, 1]}, "kinds has shape"),
        (X, {"kinds": range(30)}, "limit of 8"),
        (X, {"heading": np.zeros(30)}, "heading has shape"),
        (X, {"heading": 2 + 0 * X}, "length is not 1"),
        (CROWD, {"cutoff": 9}, "over the limit"),
        (X, {"box": [6, 6, 6]}, "box must be"),
        (X, {"damping": 1}, "inertia=True"),
        (X[:, :9], {}, "too few frames"),
        (X[0], {}, "must be .particles, frames, dim"),
        ((2 * WALKS + X) % 6, {}, "periodic box of about"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(x, settings, words):
    with pytest.raises(jt.InputError, match=words):
        jt.particles.fit(x, DT, **settings)
