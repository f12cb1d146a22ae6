"""Steady records that hold few independent states for their many coordinates."""

import numpy as np
import pytest

import jaxthermo as jt
from jaxthermo.solvers.jackknife import Folds

pytestmark = pytest.mark.filterwarnings("ignore::jaxthermo.ReliabilityWarning")
DIM, DT, STEPS, RECORDS = 48, 0.04, 4800, 12


def scores(system, changed=lambda x, seed: x, more=0.0):
    """Each record's miss, in its statistical errors."""
    options = {"stationary": True, "instrument": False, "model": jt.models.Polynomial(1)}
    records = (changed(system.sample(1, STEPS, DT, seed=seed), seed) for seed in range(RECORDS))
    rates = [jt.overdamped.fit(x, DT, **options).rate for x in records]
    return np.array([(own.value - system.entropy(1.0) - more) / own.stderr for own in rates])


def coupled(sign):
    couplings = np.random.default_rng(0).normal(0, 0.6 / DIM**0.5, (DIM, DIM))
    couplings = (couplings + sign * couplings.T) / (1 + abs(sign))
    return jt.systems.LinearSystem(couplings - np.eye(DIM), np.ones(DIM))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [0, 1], ids=["driven", "equilibrium"])
def test_the_rate_is_not_raised_by_a_poorly_known_covariance(sign):
    assert abs(scores(coupled(sign)).mean()) < 3 / RECORDS**0.5


@pytest.mark.slow
def test_a_coordinate_that_drifts_away_keeps_its_rate():
    def with_a_runner(x, seed):
        steps = np.random.default_rng(seed).normal(20 * DT, (2 * DT) ** 0.5, (*x.shape[:2], 1))
        return np.concatenate([x, steps.cumsum(axis=1)], axis=2)

    assert abs(scores(coupled(0), with_a_runner, more=20**2).mean()) < 3 / RECORDS**0.5


def test_the_error_of_a_square_holds_for_thousands_of_coefficients():
    folds, rng, trials, size = Folds.of(np.ones(16), False), np.random.default_rng(0), 200, 4000
    found = []
    for _ in range(trials):
        replicas = (folds.members @ rng.normal(1, 2, (16, size)) / 16)[:, None]
        rows = np.r_[folds.paired(replicas, replicas), folds.crossed(replicas, replicas)][:, 0]
        found.append((rows[0] - size) / folds.stderr(rows))
    assert np.std(found) == pytest.approx(1, abs=3 / (2 * trials) ** 0.5)
