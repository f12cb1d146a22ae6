import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxthermo.models.dictionary import Candidate, Dictionary
from jaxthermo.models.splines import TimeBasis
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.exact import leave_one_out, solve, summed
from jaxthermo.solvers.held_out import Choice, HeldOut
from jaxthermo.solvers.jackknife import Folds


@given(st.integers(1, 9), st.integers(1, 4), st.integers(1, 3), st.sampled_from([0.0, 30.0]))
def test_the_banded_solve_equals_a_dense_one(size, features, blocks, stretch):
    rng, times = np.random.default_rng(size), np.arange(40.0)
    roots = rng.normal(size=(2, 40, blocks, features, 8))
    targets, weights = rng.normal(size=(2, 40, blocks, features, 2)), rng.uniform(1, 2, (2, 40))
    sums = summed(Equations(roots @ roots.swapaxes(3, 4), targets, weights, times), np.ones((1, 2)))
    basis = TimeBasis(size, stretch)(times)
    theta = solve(sums, basis, np.zeros(features)).coefficients[0]
    matrix = np.einsum("ts,tu,tfg->sfug", basis, basis, sums.gram[0, :, -1]).reshape(
        size * features, -1
    )
    right = np.einsum("ts,tfo->sfo", basis, sums.targets[0, :, -1]).reshape(-1, 2)
    dense = np.tensordot(basis, np.linalg.solve(matrix, right).reshape(size, features, 2), 1)
    np.testing.assert_allclose(theta[:, -1], dense, atol=1e-4)


@pytest.mark.parametrize("share", [1.0, 0.1])
def test_fields_scored_together_or_by_fold_have_the_losses_of_a_plain_refit(share):
    rng, times = np.random.default_rng(0), np.arange(9.0)
    roots, weights = rng.normal(size=(16, 9, 1, 3, 8)), rng.uniform(1, 2, (16, 9))
    gram, choice = roots @ roots.mT, Choice(0, TimeBasis(4), 0.01)
    fields = [Equations(gram, rng.normal(size=(16, 9, 1, 3, n)), weights, times) for n in (2, 1)]
    dictionary = Dictionary(None, (Candidate("", "", np.arange(3)),), np.ones(3, bool))
    scores, groups = HeldOut(fields, dictionary, share), np.arange(16) // 4
    np.testing.assert_allclose(scores.by_fold(choice).sum(axis=0), scores.total(choice))
    for place, own in enumerate(fields):
        sums = summed(own, groups != np.arange(4)[:, None])
        theta = solve(sums, choice.basis(times), np.full(3, 0.01)).coefficients
        moved, theta = theta - theta.mean(axis=0), theta[groups]
        loss = (weights * (theta * (gram @ theta / 2 - own.targets)).sum(axis=(2, 3, 4))).sum()
        noise = (moved * (sums.gram @ moved)).sum() * 2 / 3
        assert scores.total(choice)[place] == pytest.approx(loss - (1 - share) * noise)


@pytest.mark.parametrize("adjoin", [False, True])
def test_pairing_uses_only_folds_that_are_apart(adjoin):
    values, members = np.random.default_rng(0).normal(size=(16, 3)), leave_one_out(16)
    replicas = members @ values / members.sum(axis=1, keepdims=True)
    distance = np.abs(np.subtract.outer(np.arange(16), np.arange(16)))
    apart = np.minimum(distance, 16 - distance) > adjoin
    value = Folds.of(np.ones(16), adjoin).paired(replicas, replicas)[0]
    assert value == pytest.approx((values @ values.T)[apart].mean())
