import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import jaxthermo as jt
from jaxthermo import systems
from tests.checks import assert_agrees, missed, relative_error, slow, warns

RELAXING = systems.flashing_ratchet(1.5, start=[0.05, 0.05, 0.6, 0.1, 0.1, 0.1])


def test_the_steady_ratchet_from_events():
    system = systems.flashing_ratchet(3.0)
    fit = jt.jump.fit(system.sample_events(1, 100_000))
    assert_agrees(fit.rate, 0.992735, 0.02)
    assert fit.edge_rates.value.sum() == pytest.approx(fit.rate.value)
    assert (fit.order, fit.dt, fit.warnings, len(fit.edges)) == (None, None, (), 9)
    np.testing.assert_allclose(fit.probabilities(), system.probabilities(), rtol=0.06)
    assert fit.jump_rates()[1, 0] == pytest.approx(np.exp(1.5), rel=0.03)


@pytest.mark.parametrize("exact_times", [False, True])
def test_path_entropy_of_the_relaxing_ratchet(exact_times):
    fresh = RELAXING.sample_events(2000, 1.0, seed=1)
    if exact_times:
        fit = jt.jump.fit(RELAXING.sample_events(20_000, 1.0))
        running = fit.path_entropy(fresh)
    else:
        fit = jt.jump.fit(RELAXING.sample(20_000, 200, 0.005), 0.005)
        running = fit.path_entropy(RELAXING.sample(2000, 200, 0.005, seed=1))
    assert missed(running, RELAXING.path_entropy(fresh, fit.times)) < 0.02
    assert np.abs(running[:, 0]).max() < 1e-9
    assert_agrees(fit.entropy, RELAXING.entropy(1.0), 0.05)
    assert relative_error(fit.temporal_score(0.1), RELAXING.temporal_score(0.1)) < 0.15


def test_rates_that_change_in_time():
    def rates(t):
        return np.array([[0, 1 + 6 * t, 1], [1, 0, 3], [2, 1, 0]])

    system = systems.JumpSystem(rates)
    fit = jt.jump.fit(system.sample_events(20_000, 1.0))
    assert_agrees(fit.entropy, system.entropy(1.0), 0.05)
    assert fit.jump_rates(0.8)[0, 1] == pytest.approx(5.8, rel=0.06)
    p = system.probabilities(0.8)
    assert fit.forces(0.8)[0] == pytest.approx(np.log(5.8 * p[0] / p[1]), abs=0.08)


def test_higher_orders_recover_missed_jumps():
    ring = systems.JumpSystem(np.array([[0, 2, 1], [1, 0, 2], [2, 1, 0]]))
    fit = jt.jump.fit(ring.sample(1, 400_000, 0.08)[0], 0.08, instrument=False)
    assert fit.rate_by_order[1].value < 0.65 * np.log(2)
    assert_agrees(fit.rate, np.log(2), 0.1)
    assert warns(fit, "Dwells are too short")


@pytest.mark.parametrize("potential", [0.0, 1.5])
@pytest.mark.parametrize("sampled", [False, slow(True)])
def test_error_bars_cover_the_truth(potential, sampled):
    system = systems.flashing_ratchet(potential)
    if sampled:
        fits = [jt.jump.fit(path, 0.02) for path in system.sample(60, 40_000, 0.02)]
    else:
        fits = [jt.jump.fit(system.sample_events(1, 2000, seed=seed)) for seed in range(60)]
    rates = np.array([fit.rate for fit in fits])
    # Of 60 intervals that each cover 95%, more than 9 miss once in a thousand trials.
    assert np.sum(np.abs(rates[:, 0] - system.rate()) > 2 * rates[:, 1]) <= 9
    slack = 4 * rates[:, 0].std() / np.sqrt(60) + rates[:, 2].mean() * bool(potential)
    assert abs(rates[:, 0].mean() - system.rate()) < slack


def test_labels_equal_integers_and_gaps_invent_no_jump():
    states = systems.flashing_ratchet(1.0).sample(1, 20_000, 0.02)[0]
    names = np.array(list("abcdef"))[states]
    assert jt.jump.fit(names, 0.02).rate == jt.jump.fit(states, 0.02).rate
    fit = jt.jump.fit(np.tile([0, 0, 1, 1, 0, -1, 2, 2, 3, 2, -1], 50), 1.0)
    assert fit.edges.tolist() == [["0", "1"], ["2", "3"]]
    assert warns(fit, "disconnected: no jumps link 2, 3")


def test_a_jump_with_no_reverse_gives_a_finite_lower_bound():
    fit = jt.jump.fit(np.repeat(np.arange(300) % 3, 20), 0.05)
    assert warns(fit, "lower bounds") and warns(fit, "0 → 1")
    assert fit.rate.value == pytest.approx(np.log(200), rel=0.05)
    assert np.isfinite(fit.entropies).all()


def test_counts_give_the_log_ratio():
    counts = np.array([[0, 2000, 1000], [1000, 0, 2000], [2000, 1000, 0]])
    fit = jt.jump.fit(jt.Counts.from_matrix(sparse.csr_array(counts), 1500.0, paths=2))
    assert_agrees(fit.rate, np.log(2), 0.1)
    np.testing.assert_allclose(fit.forces(), np.log([2, 0.5, 2]), rtol=1e-4)
    with pytest.raises(jt.InputError, match="without occupancy"):
        fit.probabilities()
    assert jt.jump.fit(
        jt.Counts.from_matrix([[0, 500], [500, 0]], 10.0)
    ).rate.value == pytest.approx(0, abs=1e-6)


def test_hidden_states_are_suspected():
    system = systems.JumpSystem(np.array([[0, 5, 0], [5, 0, 0.3], [0, 0.2, 0]]))
    states = system.sample(1, 200_000, 0.02)[0].clip(0, 1)
    assert warns(jt.jump.fit(states, 0.02, hidden=0), "hidden states")
    assert jt.jump.fit(states, 0.02).memory.hidden == 1


def test_ten_thousand_states_need_no_square_table():
    ring = np.arange(10_000)
    rates = sparse.coo_array(
        (np.repeat([2.0, 1.0], 10_000), (np.r_[ring, ring], np.r_[ring + 1, ring - 1] % 10_000))
    )
    events = systems.JumpSystem(rates).sample_events(5000, 60.0)
    tracemalloc.start()
    fit = jt.jump.fit(events, stationary=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10_000**2 / 2
    # The logarithm of a count n is biased by 1/2n, and each edge has about 30 reverse jumps.
    assert fit.rate.value == pytest.approx(np.log(2), abs=4 * fit.rate.stderr + 1 / 30)


@pytest.mark.parametrize(
    ("states", "settings", "cause"),
    [
        (np.zeros(100, int), {}, "No jump"),
        (np.linspace(0, 1, 100), {}, "whole numbers"),
        (np.full(100, -1), {}, "missing"),
        (np.array([0, 1, 0]), {}, "too few"),
        (np.arange(100) % 2, {"dt": -1}, "dt must be"),
        (np.arange(100) % 2, {"model": jt.models.Polynomial(1)}, "Table"),
        (np.array([[0, 20, 9], [11, 0, 25], [21, 8, 0]]), {}, "matrix of counts"),
        (jt.Events.from_dwells([0, 1] * 50, [1.0] * 100), {"order": 2}, "no stencil"),
    ],
)
def test_bad_input_names_its_cause(states, settings, cause):
    with pytest.raises(jt.InputError, match=cause):
        jt.jump.fit(states, **{"dt": 0.1} | settings)
