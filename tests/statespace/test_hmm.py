"""Hidden Markov likelihoods against sums over all paths, with four states behind three symbols."""

from itertools import product

import numpy as np
import pytest
from scipy import linalg

import jaxthermo as jt
from benchmarks.steady import resolved
from jaxthermo._compiling import on_host
from jaxthermo.statespace.hmm import contexts, forward
from jaxthermo.statespace.hmm.model import Chain, apparent_rates, generator, next_symbol
from jaxthermo.statespace.hmm.posterior import ChainSmoother

RNG = np.random.default_rng(0)
CHAIN = Chain(RNG.uniform(0.05, 0.5, (2, 4, 4)) * (1 - np.eye(4)), RNG.dirichlet(np.ones(3), 4))
CYCLE = np.array([[0, 3, 1], [1, 0, 3], [3, 1, 0]])


def over_all_paths(symbols, start, transition):
    """Every path, and its chance together with the symbols; 3 marks a missing one."""
    paths = np.array(list(product(range(4), repeat=len(symbols))))
    shown = np.c_[CHAIN.emissions, np.ones(4)][paths, symbols].prod(axis=1)
    return paths, start[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(axis=1) * shown


@pytest.mark.parametrize("stride", [1, 2])
def test_the_next_symbol_is_that_of_all_paths(stride):
    earlier, bins = np.array([[0, 1, 2], [2, 3, 2], [3, 3, 1]]), np.array([0, 1, 1])
    usual = np.array([[3.0, 1, 2], [1, 1, 5]])
    found = on_host()(next_symbol)(bins, earlier.T, usual, stride, CHAIN)
    for context, index, chances in zip(earlier, bins, found, strict=True):
        model = CHAIN.emissions @ usual[index], linalg.expm(stride * generator(CHAIN.rates[index]))
        joint = np.array([over_all_paths([*context, last], *model)[1].sum() for last in range(3)])
        np.testing.assert_allclose(chances, joint / joint.sum(), rtol=1e-8)


def test_the_forward_and_backward_passes_are_those_of_all_paths():
    symbols, transition = np.array([0, 2, 2, 1, 0, 1]), linalg.expm(generator(CHAIN.rates[0]))
    paths, chances = over_all_paths(symbols, np.full(4, 1 / 4), transition)
    steps = np.stack([np.full((4, 4), 1 / 4), transition]), np.array([0, 1, 1, 1, 1, 1])
    beliefs, value = forward.filtered(CHAIN.emissions.T[symbols], *steps)
    assert value == pytest.approx(np.log(chances.sum()), rel=1e-5)
    exact = np.tensordot(chances, np.eye(4)[paths], 1) / chances.sum()
    np.testing.assert_allclose(forward.smoothed(beliefs, *steps), exact, atol=1e-5)
    data = jt.Trajectories.from_states(np.tile(symbols, (4000, 1)), 1.0)
    drawn = ChainSmoother(CHAIN, np.array([np.inf])).draw(data, 0).values.reshape(4000, -1)
    errors = np.sqrt(exact * (1 - exact) / 4000)
    assert np.abs((np.eye(4)[drawn].mean(axis=0) - exact) / errors).max() < 4


def test_apparent_rates_are_those_of_a_list_without_its_short_dwells():
    events = resolved(jt.systems.JumpSystem(CYCLE).sample_events(1, 20_000.0), 0.08)
    jumps = np.zeros((3, 3))
    np.add.at(jumps, (events.states[:-1], events.states[1:]), 1)
    expected = (
        apparent_rates(1.0 * CYCLE, 0.08)
        * np.bincount(events.states, events.ends - events.starts)[:, None]
    )
    assert (np.abs(jumps - expected) <= 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize("kind", ["frames", "dwells"])
def test_the_gradient_of_contexts(kind):
    if kind == "frames":
        data = jt.Trajectories.from_states(jt.systems.JumpSystem(CYCLE).sample(1, 3999, 0.05), 1.0)
        likelihood = contexts.of_frames(data, np.arange(4000) // 250, np.arange(4000) % 2)
    else:
        jumps = np.random.default_rng(0).poisson(20 * CYCLE, (16, 1, 3, 3))
        likelihood = contexts.of_dwells(1.0 * jumps, np.full((16, 1, 3), 20.0), 0.05)
    family = contexts.Parametrisation.around(likelihood.plain)
    start = family.vector(0.9, 0.3, 0.2)
    slopes = [
        (likelihood.at(family, start + step).value - likelihood.at(family, start - step).value)
        / 2e-5
        for step in 1e-5 * np.eye(len(start))
    ]
    np.testing.assert_allclose(
        likelihood.at(family, start).scores.sum(0), slopes, rtol=1e-5, atol=1e-5
    )
