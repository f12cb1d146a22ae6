import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxthermo.models.splines import TimeBasis
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.exact import leave_one_out, solve, summed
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


@pytest.mark.parametrize("adjoin", [False, True])
def test_pairing_uses_only_folds_that_are_apart(adjoin):
    values, members = np.random.default_rng(0).normal(size=(16, 3)), leave_one_out(16)
    replicas = members @ values / members.sum(axis=1, keepdims=True)
    distance = np.abs(np.subtract.outer(np.arange(16), np.arange(16)))
    apart = np.minimum(distance, 16 - distance) > adjoin
    value = Folds.of(np.ones(16), adjoin).paired(replicas, replicas)[0]
    assert value == pytest.approx((values @ values.T)[apart].mean())
