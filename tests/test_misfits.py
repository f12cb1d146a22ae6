"""What a model lacks is supplied, or else named once and covered by the errors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxthermo as jt
from benchmarks import flawed, flaws
from benchmarks.flaws import Shape
from jaxthermo import systems
from jaxthermo.data.sources import as_source
from jaxthermo.dynamics.overdamped import OVERDAMPED
from jaxthermo.misfits import channels, tracks
from jaxthermo.models import Polynomial
from jaxthermo.options import Options
from jaxthermo.records.continuous import prepare
from tests.checks import assert_agrees, missed, relative_error, slow, warns

DT = 0.02
TURNING = np.array([[-1, -1.5], [1.5, -1]])
CORRELATED = np.array([[1, 0.5], [0.5, 1]])
TRAP = systems.LinearSystem(TURNING, 1.0)


def flawed_trap(flaw, shape=(20, 2000, DT), coupling=TURNING, diffusion=CORRELATED):
    trap = systems.LinearSystem(coupling, diffusion)

    def sample(paths, steps, dt, seed):
        return trap.sample(paths, steps, dt, seed=seed)

    friction, linear = np.linalg.inv(diffusion), (coupling, diffusion)
    system = flaws.System(sample, trap.rate(), (), friction=friction, linear=linear)
    return flaw(system, Shape(*shape), np.random.default_rng(0))


@pytest.fixture(scope="module")
def washboard():
    system = systems.driven_ring(2.0, 3.0, 1.0)
    return np.array(system.sample(4, 30_000, DT, substeps=4), float), system


@pytest.mark.parametrize(("wells", "period"), [(6, 2 * np.pi), slow(40, 2 * np.pi), (1, None)])
def test_a_drift_that_repeats_is_followed(washboard, wells, period):
    x, system = washboard
    fit = jt.overdamped.fit(x / wells, DT, period=period)
    assert_agrees(fit.rate, system.rate(), 0.15 * system.rate())
    assert not fit.warnings and any("repeats in space" in note for note in fit.notes)
    some = x[0, :3000]
    assert relative_error(wells * fit.drift(some / wells), system.drift(some)) < 0.15


@pytest.mark.parametrize("period", [2 * np.pi, slow(None)])
def test_vortices_are_found_in_a_box_and_without_one(period):
    def force(x, t):
        sines, cosines = jnp.sin(4 * x), jnp.cos(4 * x)
        return 6 * sines * cosines[::-1] * np.array([1, -1])

    start = np.random.default_rng(0).uniform(0, 2 * np.pi, (4, 2))
    x = systems.euler_maruyama(force, 1.0, start, 0.004, 15_000, substeps=8)
    fit = jt.overdamped.fit(x, 0.004, period=period)
    assert_agrees(fit.rate, 18, 2)
    assert not fit.warnings


def test_a_curved_flow_gets_larger_models_or_a_warning():
    system = flawed.units(np.random.default_rng(0))
    x = system.sample(4, 15_000, 0.05, 1)
    fit, given = (jt.overdamped.fit(x, 0.05, model=model) for model in (None, Polynomial(1)))
    assert fit.method == "curved" and not fit.warnings
    assert_agrees(fit.rate, system.rate, 0.1 * system.rate)
    assert given._codes == ("model-too-smooth",) and given.rate.value < 0.9 * fit.rate.value
    assert_agrees(given.rate, system.rate, system.rate)


@pytest.mark.parametrize(("paths", "frames", "scatter"), [(20, 2000, 30), (1000, 400, 0.5)])
def test_tracks_about_their_own_centres_share_a_law(paths, frames, scatter):
    centres = scatter * np.random.default_rng(0).standard_normal((2, paths, 1, 2))
    x, fresh = (np.array(TRAP.sample(paths, frames, DT, seed=seed), float) for seed in (0, 1))
    fit = jt.overdamped.fit(x + centres[0], DT)
    assert_agrees(fit.rate, 4.5, 0.35)
    assert fit.stationary and not fit.warnings
    found = fit.by_path()[["centre of x", "centre of y"]]
    assert np.std(found - centres[0, :, 0], axis=0).max() < 3 * np.sqrt(0.62 / (frames * DT))
    assert missed(fit.path_entropy(fresh + centres[1]), TRAP.path_entropy(fresh, DT)) < 0.1
    slope = fit.drift(centres[0, 0] + np.eye(2) / 2) - fit.drift(centres[0, 0] - np.eye(2) / 2)
    assert relative_error(slope.T, TURNING) < 0.1
    if scatter > 1:
        assert relative_error(fit.drift(x[0] + centres[0, 0]), x[0] @ TURNING.T) < 0.3


@pytest.mark.parametrize("turn", [3, 6, 12])
def test_a_resonance_under_noise_is_no_filter(turn):
    x = systems.LinearSystem([[-0.1, -turn], [turn, -0.1]], 1.0).sample(1, 40_000, 0.05)
    seen = systems.record(x, noise=0.4)
    plain, smoothed = (
        channels.smoothing(prepare(as_source(own), OVERDAMPED, Options(dt=0.05)))
        for own in (seen, ndimage.uniform_filter1d(seen, 5, axis=1))
    )
    assert plain is None and smoothed


@pytest.mark.slow
def test_many_slow_coordinates_at_rest_show_no_curvature():
    ring = np.roll(np.eye(64), 1, 0)
    x = systems.LinearSystem(5 * (ring + ring.T) - 11 * np.eye(64), 1.0).sample(1, 40_000, 0.01)
    fit = jt.overdamped.fit(x, 0.01)
    assert not fit.warnings
    assert_agrees(fit.rate, 0, 1)


@pytest.mark.slow
def test_a_long_chain_whose_folds_each_see_few_shapes_shows_no_curvature():
    chain = systems.beads(32)
    fit = jt.overdamped.fit(chain.sample(1, 300_000, 0.01, seed=1), 0.01)
    assert not fit.warnings
    assert_agrees(fit.rate, chain.rate(), 0.05)


@pytest.mark.slow
def test_a_force_that_lasts_for_much_of_a_track_gives_it_no_centre():
    bath = systems.active_bath(12.0, 3.0, 1.0)
    fit = jt.overdamped.fit(bath.sample(1000, 199, 0.1), 0.1)
    assert fit.memory and "centre of x" not in fit.by_path()
    assert_agrees(fit.dissipation(1.0), bath.dissipation(1.0), 0.1 * bath.dissipation(1.0))


def test_tracks_in_different_wells_keep_their_places():
    start = np.repeat([[-2.0], [2.0]], 4, axis=0)
    x = systems.euler_maruyama(lambda x, t: 4 * x - x**3, 0.3, start, DT, 4000, substeps=4)
    assert "centre of x" not in jt.overdamped.fit(x, DT, stationary=True).by_path()


def test_tracks_that_turn_the_other_way_get_their_own_rates():
    x = np.array(TRAP.sample(40, 1000, DT))
    x[::2, :, 1] *= -1
    fit = jt.overdamped.fit(x, DT)
    own = fit.by_path().rate
    assert fit._codes == ("unlike-tracks",) and warns(fit, f"own rates is {own.mean():.3g}")
    assert abs(fit.rate.value) < 4 * fit.rate.stderr and abs(own.mean() - 4.5) < 4 * own.sem()
    assert fit.rate.systematic == pytest.approx(
        own.mean() - fit.rate.value, abs=2 * fit.rate.stderr
    )


@pytest.mark.parametrize(("frames", "noise"), [(100, 0), (40, 0.1), (40, 0.3)])
def test_repeats_differ_only_if_their_laws_do(frames, noise):
    system = systems.LinearSystem(3 * TURNING, [1, 4], covariance=[6, 0.5])
    x = np.array(systems.record(system.sample(4000, frames, 0.01), noise=noise))
    mixed = np.where(np.arange(len(x))[:, None, None] % 2, x, x * [1, -1])
    alike, unlike = (
        tracks.difference(prepare(as_source(own), OVERDAMPED, Options(dt=0.01)))
        for own in (x, mixed)
    )
    assert alike == 0 < unlike


@pytest.mark.parametrize("noise", [0, slow(0.1)])
def test_each_track_has_its_own_diffusion(noise):
    strengths = np.repeat([1, 3], 10)
    x = TRAP.sample(20, 2000, DT) * np.sqrt(strengths)[:, None, None]
    found = jt.overdamped.fit(systems.record(x, noise=noise), DT).by_path().diffusion
    # Each is a mean of 4,000 squares, of which the noise makes up to a third.
    np.testing.assert_allclose(found, strengths, rtol=4 * 1.5 * np.sqrt(2 / 4000))


def test_blur_and_noise_that_nearly_cancel_are_undone():
    x = TRAP.sample(3000, 160, 0.0125)[:, 1:].reshape(3000, 20, 8, 2).mean(axis=2)
    assert_agrees(jt.overdamped.fit(systems.record(x, noise=0.2), 0.1).rate, 4.5, 0.3)


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        (flaws.search_range, "Long steps are missing"),
        (flaws.clipped, "clipped"),
        (flaws.dropped_frames, "dropped"),
        (flaws.smoothed, "smoothed"),
        (flaws.late_channel, "y seems to be read later than x"),
        (flaws.joined, "end to end"),
    ],
)
def test_damaged_steps_are_named_and_covered(flaw, words):
    record = flawed_trap(flaw)
    fit = jt.overdamped.fit(record.data, DT)
    assert fit._codes == record.codes[:1] and warns(fit, words)
    for found, truth in ((fit.rate, record.rate), (fit.diffusion_estimate, CORRELATED)):
        assert (abs(found.value - truth) < 3 * np.hypot(*found[1:])).all()


def test_a_periodic_protocol_is_named_with_a_period_that_cuts_its_cycles():
    record = flawed_trap(flaws.breathing, (1, 60_000, DT), -np.eye(2), np.eye(2))
    fit = jt.overdamped.fit(record.data, DT)
    assert fit._codes == record.codes
    assert_agrees(fit.rate, record.rate, 2 * record.rate)
    period = float(fit.warnings[0].split("--cycle ")[1].rstrip(")."))
    cycles = jt.overdamped.fit(jt.Trajectories.from_array(record.data, DT).cycles(period))
    assert_agrees(cycles.rate, record.rate, 0.3 * record.rate)


@pytest.mark.parametrize("way", [lambda t: 0.3 * t, lambda t: 30 * np.sin(t / 100)])
def test_a_trap_that_travels_far_is_dragged(way):
    times, still = 0.1 * np.arange(25_001), systems.LinearSystem([[-1.0]], 1.0)
    x = still.sample(1, 25_000, 0.1) + way(times)[None, :, None]
    fit, truth = jt.overdamped.fit(x, 0.1), np.mean((np.diff(way(times)) / 0.1) ** 2)
    assert_agrees(fit.rate, truth, 0.05 * truth)
    assert not fit.warnings and any("dragged" in note for note in fit.notes)
    assert fit.entropies[0] == pytest.approx(2500 * truth, rel=0.1)
    assert fit.path_entropy(x)[0, -1] == pytest.approx(fit.entropies[0], rel=1e-3)


@pytest.mark.parametrize(
    ("dt", "frequency", "doubted"), [(0.002, 50, False), (0.002, 31, False), (0.02, 1.3, True)]
)
def test_a_line_is_in_the_error_unless_it_must_be_hum(dt, frequency, doubted):
    x = systems.LinearSystem(-np.eye(2) * (50 if frequency == 50 else 3), 1.0).sample(1, 60_000, dt)
    size = np.sqrt(dt) * np.sin(2 * np.pi * frequency * dt * np.arange(60_001))[None, :, None]
    fit = jt.overdamped.fit(x + size, dt)
    assert fit._codes == ("line-removed",) * doubted
    driven = dt * (2 * np.pi * frequency) ** 2
    assert fit.error_budget.get("hum or a drive", 0) == pytest.approx(driven * doubted, rel=0.4)


def test_a_weak_slow_force_is_memory():
    rng = np.random.default_rng(0)
    force = 0.15 * rng.choice([-1, 1], 200).repeat(300)
    x = (force + rng.standard_normal(len(force))).cumsum()
    assert_agrees(jt.overdamped.fit(x, 1.0).dissipation(), 2 * 0.15**2, 0.01)
    fit = jt.overdamped.fit(x, 1.0, hidden=0)
    assert fit._codes == ("memory",)
    assert_agrees(fit.rate, 2 * 0.15**2, 0.1)


@pytest.mark.parametrize("paths", [1, 5, 40])
@pytest.mark.parametrize("flow", [0, 1])
def test_free_motion_warns_of_nothing(paths, flow):
    for seed in range(3):
        steps = np.random.default_rng(seed).normal(
            flow * DT, np.sqrt(2 * DT), (paths, 40_000 // paths, 2)
        )
        fit = jt.overdamped.fit(steps.cumsum(axis=1) + 1000 * steps[:, :1] * (paths > 8), DT)
        assert not fit.warnings
        assert_agrees(fit.rate, 2 * flow, 0.3)


def test_a_result_of_zero_is_no_ceiling_on_dissipation():
    x = systems.beads(2, 1, 1).sample(1, 20_000, DT)
    both, one = (jt.overdamped.fit(own, DT) for own in (x, x[..., :1]))
    two = jt.jump.fit(systems.JumpSystem([[0, 3], [2, 0]]).sample(1, 20_000, 0.01), 0.01)
    assert "These coordinates show less than" in both.notes[-1] + both._repr_html_()
    for fit in (one, two):
        assert "could not have shown" in fit.notes[-1] and "less than" not in fit._repr_html_()


def ring(states, paths, frames, dt, start=None, seed=0):
    """Rates 3 and 1, which dissipate 2 log 3."""
    rng = np.random.default_rng(seed)
    hops = rng.poisson(3 * dt, (paths, frames)) - rng.poisson(dt, (paths, frames))
    first = rng.integers(states, size=(paths, 1)) if start is None else start
    return (hops.cumsum(axis=1) + first) % states


def test_two_jumps_in_a_frame_are_no_one_way_edge():
    fit = jt.jump.fit(ring(8, 40, 10_000, 0.005), 0.005)
    assert not fit.warnings and not any("reverse" in note for note in fit.notes)


@pytest.mark.parametrize(("count", "near"), [(30, True), slow(100, True), slow(40, False)])
def test_misreadings_of_many_states_are_undone(count, near):
    rng, states = np.random.default_rng(1), ring(count, 40, 10_000, 0.005)
    slips = rng.choice([-1, 1] if near else np.arange(1, count), states.shape)
    fit = jt.jump.fit((states + slips * (rng.random(states.shape) < 0.01)) % count, 0.005)
    assert_agrees(fit.rate, 2 * np.log(3), 0.2)
    assert not fit.warnings and fit.instrument.misread == pytest.approx(0.01, rel=0.1)


def test_a_limit_that_turns_a_correction_off_is_named():
    states = ring(300, 10, 30_000, 0.01)
    fit = jt.jump.fit((states + (np.random.default_rng(1).random(states.shape) < 0.01)) % 300, 0.01)
    assert fit._codes == ("uncorrected-states",) and warns(fit, "at most 200 states")
    x = systems.record(systems.underdamped_beads(9).sample(1, 5000, 0.05)[0], noise=0.02)
    assert warns(jt.underdamped.fit(x, 0.05, model=Polynomial(1)), "at most 8 recorded coordinates")


@pytest.mark.parametrize(
    ("count", "start", "uneven"), [(8, 0, False), (8, 0, True), (3, None, False)]
)
def test_joined_runs_of_jumps_are_named(count, start, uneven):
    runs = ring(count, 60, 500, 0.01, start)
    lengths = np.random.default_rng(0).integers(200, 500, 60) if uneven else [500] * 60
    fit = jt.jump.fit(np.concatenate([run[:n] for run, n in zip(runs, lengths, strict=True)]), 0.01)
    assert fit._codes == ("joined-runs",) and warns(fit, "every 5 of time") != uneven
    assert_agrees(fit.rate, 2 * np.log(3), 1.5)


def test_permuted_labels_are_named():
    states = ring(3, 20, 10_000, 0.01)
    truth = jt.jump.fit(states, 0.01, order=1).rate.value
    states[::2] = 2 - states[::2]
    fit = jt.jump.fit(states, 0.01)
    own = fit.by_path().rate
    assert fit._codes == ("unlike-tracks",) and abs(own.mean() - truth) < 4 * own.sem()


def test_a_periodic_drive_of_jumps_is_named():
    rng, push = np.random.default_rng(0), np.sin(2 * np.pi * np.arange(200_000) / 700)
    hops = rng.poisson(0.02 * np.exp(push)) - rng.poisson(0.02 * np.exp(-push))
    fit = jt.jump.fit(hops.cumsum() % 5, 0.01)
    assert fit._codes == ("periodic-protocol",)
    assert float(fit.warnings[0].split("--cycle ")[1].rstrip(").")) == pytest.approx(7, rel=1e-3)
    assert_agrees(fit.rate, np.mean(8 * push * np.sinh(push)), 6)


@pytest.mark.slow
def test_a_huge_graph_takes_fewer_folds_and_keeps_its_rate(monkeypatch):
    states = ring(8, 40, 10_000, 0.005)
    monkeypatch.setattr(jt.solvers.jump_fields.Graph, "is_huge", True)
    fit = jt.jump.fit(states, 0.005)
    assert_agrees(fit.rate, 2 * np.log(3), 0.4)
    np.testing.assert_allclose(fit.path_entropy(states)[:, -1], fit.entropies)
