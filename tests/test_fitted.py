"""No fitted track is scored by fields that have seen it, however it is given again."""

import numpy as np
import pandas as pd
import pytest

import jaxthermo as jt
from jaxthermo import systems
from tests.checks import slow

DT = 0.02


def beads(paths=20, frames=1000):
    return np.array(systems.beads().sample(paths, frames, DT), float)


def quench():
    return systems.LinearSystem(-4 * np.eye(1), 1.0, covariance=3.0).sample(100, 40, DT)


def with_leaps():
    x = beads()
    x[::3, 500:] += 40
    return x


def jumps(paths, frames):
    return systems.flashing_ratchet(1.5).sample(paths, frames, DT / 4)


@pytest.mark.parametrize(
    ("door", "record"),
    [
        (jt.overdamped, beads),
        (jt.overdamped, lambda: beads(3, 8000)),
        (jt.overdamped, quench),
        (jt.overdamped, with_leaps),
        (jt.overdamped, lambda: systems.record(beads(), missing=0.1, pixel=0.2)),
        (jt.overdamped, lambda: beads() + 20 * np.arange(20)[:, None, None]),
        (jt.overdamped, lambda: systems.record(beads(), noise=0.2)),
        slow(jt.overdamped, lambda: systems.record(beads(3, 8000), noise=0.2)),
        (jt.underdamped, lambda: systems.rotating_trap().sample(20, 1000, DT)[0]),
        (jt.jump, lambda: jumps(20, 5000)),
        (jt.jump, lambda: jumps(3, 30_000)),
    ],
)
def test_running_totals_end_at_the_entropies(door, record, tmp_path):
    fit = door.fit(x := record(), DT)
    jt.save(fit, tmp_path / "fit")
    # Float32 sums differ with their order.
    slack = 1e-3 * np.abs(fit.entropies).mean()
    for own, some in ((fit, np.s_[:]), (jt.load(tmp_path / "fit"), [2, 1])):
        np.testing.assert_allclose(
            own.path_entropy(x[some])[:, -1], fit.entropies[some], atol=slack
        )


@pytest.fixture(scope="module")
def contour():
    links = np.roll(np.eye(32), 1, axis=0)
    system = systems.LinearSystem(5 * (links + links.T) - 11 * np.eye(32), 1.0)
    x = np.array(system.sample(1, 20_000, 0.01))[0]
    return x, jt.overdamped.fit(x, 0.01)


def test_paths_at_equilibrium_gain_nothing_from_having_been_fitted(contour):
    x, fit = contour
    # Each of 496 circulations adds a product of two noises, of variance 8.
    bar = 4 * np.sqrt(8 * 496)
    assert abs(fit.path_entropy(x)[0, -1]) < bar and abs(fit.path_heat(x)[0, -1]) < bar
    assert abs(fit.path_entropy(x[5003:15_000].astype(float))[0, -1]) < bar
    assert fit.path_entropy(x * 1.001)[0, -1] > 2 * bar


def test_other_tracks_get_the_whole_fit_in_any_company():
    x = beads(40)
    fit = jt.overdamped.fit(x[:20], DT)
    mixed = fit.path_entropy(x[[30, 4, 31]])[:, -1]
    np.testing.assert_allclose(mixed[[0, 2]], fit.path_entropy(x[30:32])[:, -1], rtol=1e-4)
    assert mixed[1] == pytest.approx(fit.entropies[4], rel=1e-4)


def test_the_tables_agree(tmp_path):
    fit = jt.overdamped.fit(beads(), DT)
    jt.report.write(fit, tmp_path)
    running, paths = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("running", "paths"))
    np.testing.assert_allclose(running.groupby("track").entropy.last(), paths.entropy, rtol=1e-3)
