"""The formats of single molecules and of molecular dynamics."""

import sys
import warnings

import numpy as np
import pytest

import jaxthermo as jt
from tests.io.layouts import assert_tracks

SIDE = 10.0
X = 5 + np.random.default_rng(0).normal(0, 0.8, (4, 40, 3)).cumsum(axis=1)
X -= np.floor(X[:, :1] / SIDE) * SIDE


@pytest.fixture
def written(tmp_path):
    """Writes two kinds of atoms, wrapped into their box, in the format of a suffix."""

    def write(suffix, topology="gro", x=X % SIDE):
        with warnings.catch_warnings(action="ignore"):
            import MDAnalysis

            universe = MDAnalysis.Universe.empty(4, trajectory=True, velocities=True)
            universe.add_TopologyAttr("names", ["C", "C", "O", "O"])
            universe.dimensions = [SIDE] * 3 + [90] * 3
            path, timing = tmp_path / f"run.{suffix}", {"dt": 0.5} if suffix == "dcd" else {}
            with MDAnalysis.Writer(str(path), 4, **timing) as writer:
                for frame, positions in enumerate(x.swapaxes(0, 1)):
                    universe.atoms.positions, universe.atoms.velocities = positions, 2 * positions
                    universe.trajectory.ts.time = 0.5 * frame
                    writer.write(universe.atoms)
            if topology:
                universe.atoms.write(tmp_path / f"run.{topology}")
        return path

    return write


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd", "ncdf"])
def test_a_trajectory_has_its_times_box_and_types(suffix, written):
    before = {*(path := written(suffix)).parent.iterdir()}
    data = jt.read(path, dynamics="particles")
    assert data.box == pytest.approx((SIDE,) * 3) and data.kinds == ("C", "C", "O", "O")
    assert (data.time_unit, data.length_unit, data.dt) == ("ps", "Å", pytest.approx(0.5))
    np.testing.assert_allclose(data.to_array(), X, atol=0.006)
    assert "2 species" in jt.read(path).warnings[0]
    assert {*path.parent.iterdir()} == before


def test_atoms_are_chosen_through_a_topology(written, tmp_path):
    path = written("trr")
    named = (tmp_path / "run.gro").rename(tmp_path / "start.gro")
    assert "--topology" in jt.read(path).warnings[0]
    data = jt.read(path, topology=named, variable="name O", dynamics="underdamped")
    np.testing.assert_allclose(data.to_array(), X[2:], atol=1e-4)
    np.testing.assert_allclose(data.velocities, 2 * (X[2:] % SIDE).reshape(-1, 3), atol=1e-4)
    with pytest.raises(jt.InputError, match="selects no atom"):
        jt.read(path, topology=named, variable="name N")
    with pytest.raises(jt.InputError, match="one snapshot"):
        jt.read(named)


def test_xyz_has_neither_times_nor_a_box(written, monkeypatch):
    path = written("xyz", None, X.round(3))
    data = jt.read(path, variable="name C")
    np.testing.assert_allclose(data.to_array(), X[:2], atol=1e-3)
    assert "per frame" in data.warnings[0]
    monkeypatch.setitem(sys.modules, "MDAnalysis", None)
    with pytest.raises(jt.InputError, match=r"\.xyz.*\[md\]"):
        jt.read(path)
    np.savetxt(path, X[0])
    assert_tracks(jt.read(path), X[:1])


def test_abf_sweeps_are_tracks(path):
    from pyabf.abfWriter import writeABF1

    current = np.random.default_rng(0).normal(size=(3, 2000)).cumsum(axis=1) / 20
    writeABF1(current, path, 20_000)
    data = jt.read(path)
    np.testing.assert_allclose(data.to_array()[..., 0], current, atol=1e-3)
    assert (data.dt, data.time_unit, data.length_unit) == (pytest.approx(5e-5), "s", "pA")


def test_qubs_file_lists_dwells(path):
    head = "Segment: {} Dwells: 3 Sampling(ms): 10 Start(ms): 0 ClassCount: 2 0.1 0.05 0.8 0.05\n"
    path.write_text("".join(head.format(n) + "0\t40\n1\t20.5\n0\t10\n\n" for n in (1, 2)))
    data = jt.read(path, dynamics="jump")
    assert (data.states.tolist(), data.time_unit) == ([0, 1, 0] * 2, "ms")
    np.testing.assert_allclose(data.ends, [40, 60.5, 70.5] * 2)
    with pytest.raises(jt.InputError, match="--dynamics jump"):
        jt.read(path)
