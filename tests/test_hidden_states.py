"""Records in which several states look alike."""

import functools
import itertools

import numpy as np
import pytest
from scipy import linalg

import jaxthermo as jt
from jaxthermo import systems
from jaxthermo.cli import main
from jaxthermo.statespace.hmm.dwell_lanes import DwellLikelihood, Links
from jaxthermo.statespace.hmm.lumped import LumpedProcess
from jaxthermo.statespace.hmm.model import generator, steady_state
from jaxthermo.statespace.hmm.network import Network
from tests.checks import assert_agrees, missed

RATES = np.roll(np.diag([9, 12, 9, 3]), 1, 1) + np.roll(np.diag([1, 1.5, 1, 0.3]), -1, 1)
RING, DT = systems.Lumped(systems.JumpSystem(RATES), [0, 1, 2, 1]), 0.01
CHANNEL = systems.Lumped(systems.JumpSystem([[0, 1, 0], [2, 0, 9], [0, 5, 0]]), [0, 0, 1])


@functools.cache
def ring():
    x = RING.sample(1, 300_000, DT)
    return x, jt.jump.fit(x, DT)


@functools.cache
def visible():
    """In continuous time, since the frames' rate errs in proportion to dt."""
    return 2 * RING.rate(DT / 4) - RING.rate(DT / 2)


def test_a_lumped_ring_gives_its_irreversibility_and_single_paths():
    (x, fit), fresh = ring(), RING.sample(500, 200, DT, seed=1)
    assert (fit.method, fit.states, fit.warnings) == ("hidden-states", ("0", "1", "2"), ())
    assert sorted(fit.memory.labels) == ["0", "1", "1", "2"]
    assert_agrees(fit.rate, visible(), 0.2)
    assert abs(fit.edge_rates.value.sum()) < 0.1 * visible()
    assert missed(fit.path_entropy(fresh), RING.path_entropy(fresh, DT)) < 0.03
    np.testing.assert_allclose(fit.path_entropy(x)[:, -1], fit.entropies)
    twin = RING.path_entropy(fit.simulate(200, 1000), DT)[:, -1]
    assert twin.mean() > 0.5 * visible() * 1000 * DT


def test_the_likeliest_path_tells_the_look_alikes_apart():
    memory, truth = ring()[1].memory, RING.whole.sample(3, 5000, DT, seed=2)
    labels = np.array(RING.labels)[truth]
    labels[0, 7] = -1
    path = memory.likeliest_path(labels)
    assert (
        path[0, 7] == -1
        and (np.array(memory.labels).astype(int)[path] == labels)[labels >= 0].all()
    )
    assert np.mean(path[truth == 1] == np.bincount(path[truth == 1].clip(0)).argmax()) > 0.8
    assert (
        np.bincount(path[truth == 1].clip(0)).argmax()
        != np.bincount(path[truth == 3].clip(0)).argmax()
    )


@pytest.mark.slow
def test_the_least_dissipation_lies_between_the_rate_and_the_truth_also_after_loading(tmp_path):
    jt.save(ring()[1], tmp_path / "fit.npz")
    bound = jt.load(tmp_path).dissipation()
    assert 2 * visible() < bound.value < RING.whole.rate() + 3 * bound.stderr


@pytest.mark.slow
def test_waiting_times_alone_bound_the_dissipation_above_skinner_and_dunkel():
    whole = systems.JumpSystem(np.roll(np.eye(5), 1, 1) + 0.04425 * np.roll(np.eye(5), -1, 1))
    fit = jt.jump.fit(systems.Lumped(whole, [0, 1, 1, 1, 1]).sample_events(1, 200_000))
    assert_agrees(fit.rate, 0, 1e-3)
    assert 2.21 < fit.dissipation().value < whole.rate() + 3 * fit.dissipation().stderr


def test_a_label_whose_short_dwells_were_dropped_hides_no_states():
    x = systems.JumpSystem([[0, 1, 3], [3, 0, 1], [1, 3, 0]]).sample(1, 60_000, 0.06)[0].copy()
    edges = np.flatnonzero(np.diff(x)) + 1
    for first, stop in itertools.pairwise(edges):
        if x[first] == 1 and stop - first < 3:
            x[first:stop] = x[first - 1]
    fit = jt.jump.fit(x, 0.06)
    assert fit.memory is None and fit._codes == ("hidden-states",)
    assert 4 * fit.rate.stderr < fit.rate.value < 2 * np.log(3)


@pytest.mark.slow
def test_a_jump_chain_is_rated_for_each_step():
    sites = systems.flashing_ratchet(1.5).sample_events(1, 100_000).states % 3
    assert_agrees(jt.jump.fit(sites, 1.0, order=1, hidden=3).rate, 0.0416, 0.002)


@pytest.mark.slow
def test_states_hide_behind_the_levels_of_a_noisy_trace():
    x = ring()[0]
    fit = jt.jump.fit(x + np.random.default_rng(0).normal(0, 0.2, x.shape), DT)
    assert_agrees(fit.rate, visible(), 0.2)


def test_a_scheme_gives_its_rates_from_a_file_of_dwells(tmp_path):
    events = CHANNEL.sample_events(1, 5000)
    rows = (
        f"{['shut', 'open'][s]},{t:.9g}"
        for s, t in zip(events.states, events.ends - events.starts, strict=True)
    )
    (file := tmp_path / "dwells.csv").write_text("\n".join(["state,dwell", *rows]))
    scheme = "C1(shut) - C2(shut), C2 - open"
    main(
        ["fit", str(file), "--dynamics", "jump", "--scheme", scheme, "--out", str(tmp_path / "out")]
    )
    fit = jt.load(tmp_path / "out")
    assert fit.memory.states == ("C1", "C2", "open") and fit.dissipation().value < 1e-4
    assert (abs(fit.memory.rates.value - CHANNEL.whole.rates) <= 4 * fit.memory.rates.stderr).all()
    assert "C1 → C2" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"scheme": "A(0) - B(0), C(1)"}, "not connected"),
        ({"scheme": "A(0) - B(7)"}, "label 7"),
        ({"scheme": "A(0) - B(0)"}, "no state that shows as 1"),
        ({"scheme": "A(0) - - B(1)"}, "chains of states"),
        ({"scheme": "0 - 1", "hidden": 1}, "only one"),
        ({"hidden": 40}, "can show at most"),
    ],
)
def test_bad_input_is_named(settings, words):
    with pytest.raises(jt.InputError, match=words):
        jt.jump.fit(CHANNEL.sample_events(1, 500), **settings)


def test_the_likelihood_and_the_likeliest_path_are_those_of_all_paths():
    network, labels = Network(0.05 * RATES, np.array(RING.labels)), [0, 0, 1, 1, 1, 2, 1]
    step, steady = linalg.expm(generator(network.rates)), steady_state(network.rates)
    paths = np.array(
        [*itertools.product(*(np.flatnonzero(network.labels == own) for own in labels))]
    )
    chances = steady[paths[:, 0]] * step[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    events = jt.Events._from_samples(jt.Trajectories.from_states(labels))
    likelihood = DwellLikelihood.of(events, np.zeros(4, int), "frames", 1, 64)
    links, parameters = Links.of(network)
    found = likelihood.at(links, parameters)
    assert found.value == pytest.approx(np.log(chances.sum() / steady[0]), rel=1e-5)
    ahead, behind = (
        likelihood.at(links, parameters + h * np.arange(8)).value for h in (2e-3, -2e-3)
    )
    assert (ahead - behind) / 4e-3 == pytest.approx(
        found.scores.sum(axis=0) @ np.arange(8), rel=2e-3
    )
    process = LumpedProcess(network._replace(rates=network.rates[None]), "frames", 1.0)
    np.testing.assert_array_equal(process.likeliest(events), paths[chances.argmax()])
