"""Simulations' outputs: periodic boxes, restarts and columns that are no coordinates."""

import h5py
import numpy as np
import pytest

import jaxthermo as jt
from tests.io import layouts
from tests.io.layouts import X, assert_tracks


@pytest.mark.parametrize("names", ["xu yu", "xsu ysu", "x y ix iy", "xs ys ix iy", "x y", "xs ys"])
def test_lammps_positions_are_unwrapped(names, path):
    x = X * [3, 2]
    layouts.lammps(path, x, None, f"{names} vx vy")
    data = jt.read(path, dynamics="underdamped")
    # With no flags, nothing says in which image an atom starts.
    start = 0 if "u" in names or "i" in names else layouts.wrapped(x[:, :1])[1] @ layouts.BOX
    assert np.ptp(layouts.wrapped(x)[1], axis=1).any()
    assert_tracks(data, x - start, 100, "rates are per step")
    np.testing.assert_allclose(data.velocities, 2 * x.reshape(-1, 2))
    assert data.time_unit == "step" and jt.read(path, dt=0.005).dt == 0.5


def test_lammps_restarts_and_stops(path):
    layouts.lammps(path, X + 5, 0.5, steps=range(20))
    early = path.read_text().split("ITEM: TIME\n")[18:]
    layouts.lammps(path, X, 0.5)
    parts = path.read_text().split("ITEM: TIME\n")
    path.write_text("ITEM: TIME\n".join([*parts[:18], *early, *parts[18:]])[:-30])
    assert_tracks(jt.read(path), X[:, :29], 0.5, "restart")
    layouts.lammps(path, X, 0.5, steps=[*range(0, 30, 3), 29])
    assert_tracks(jt.read(path), X[:, ::3], 1.5, "off the usual interval")


def test_h5md_ids_groups_and_boxes(path):
    layouts.h5md(path, X, 0.25, images=False)
    start = layouts.wrapped(X[:, :1])[1] @ layouts.BOX
    assert_tracks(jt.read(path), X - start, 0.25, "crossings")
    ids = np.random.default_rng(0).permuted(np.tile([0, 1, 2], (30, 1)), axis=1)
    with h5py.File(path, "r+") as file:
        group = file.create_group("particles/mixed")
        group["position/value"], group["id/value"] = X[ids, np.arange(30)[:, None]], ids
        group["position/step"] = group["id/step"] = 10 * np.arange(30)
    with pytest.raises(jt.InputError, match="beads, mixed with --variable"):
        jt.read(path)
    assert_tracks(jt.read(path, variable="mixed"), dt=10, said="per step")


def test_plumed_restarts_biases_and_periods(path):
    def rows(x, frames):
        top = "#! FIELDS time d phi metad.bias metad.rct\n#! SET min_phi -pi\n#! SET max_phi pi\n"
        return top + "".join(f" {i / 5:f} {x[i, 0]} {x[i, 1]} {i} {i}\n" for i in frames)

    overrun = np.r_[X[0, :17], X[1, 17:]]
    path.write_text(rows(overrun, range(20))[:-9] + rows(X[0], range(16, 30)))
    data = jt.read(path)
    assert_tracks(data, X[:1], 0.2, "--period none,6.28318530718")
    assert len(data.warnings) == 1 and "metad.bias" in data.warnings[0]
    path.write_text(rows(X[0], range(30)) + rows(X[1], range(30)))
    assert_tracks(jt.read(path), X[:2], 0.2, "starts again")


def test_xvg_units_sets_and_other_graphs(path):
    layouts.xvg(path, X, 1)
    data = jt.read(path)
    assert (data.time_unit, data.length_unit, data.coordinates) == ("ps", "nm", ("1 X", "1 Y"))
    sets = ("".join(f"{i * 2} {value}\n" for i, value in enumerate(axis)) for axis in X[0].T)
    path.write_text("@TYPE xy\n" + "&\n".join(sets) + "&\n")
    assert_tracks(jt.read(path), X[:1], 2)
    path.write_text('@    xaxis  label "r (nm)"\n' + layouts.rows_of(X, 1))
    with pytest.raises(jt.InputError, match="no time"):
        jt.read(path)


@pytest.mark.parametrize(
    ("legends", "taken"),
    [(["1", "1 ref", "1 dX"], ("1",)), (["a X", "a Y", "a"], ("a X", "a Y"))],
)
def test_xvg_leaves_out_a_pulls_reference_and_a_vectors_length(legends, taken, path):
    top = "".join(f'@ s{i} legend "{name}"\n' for i, name in enumerate(legends))
    path.write_text(top + "".join(f"{i} {a} {b} {c}\n" for i, (a, b, c) in enumerate(X[..., 0].T)))
    assert jt.read(path).coordinates == taken


def test_times_rounded_in_print_are_no_restarts(path):
    x = X[..., :1].reshape(1, -1, 1)
    rows = [f"{0.0004 * i:.3f} {value}\n" for i, value in enumerate(x.ravel())]
    path.write_text("#! FIELDS time d\n" + "".join(rows))
    data = jt.read(path)
    np.testing.assert_allclose(data.to_array(), x)
    assert data.dt == pytest.approx(0.0004, rel=1e-3)
    rows = [f"{i / 2} {value}\n" * (1 + (i % 9 == 0)) for i, value in enumerate(x.ravel())]
    path.write_text("#! FIELDS time d\n" + "".join(rows))
    assert_tracks(jt.read(path), x, 0.5, "10 records that a restart wrote again")


def dump(steps, points, boxes, names="x y"):
    head = "ITEM: TIMESTEP\n{}\nITEM: NUMBER OF ATOMS\n1\nITEM: BOX BOUNDS xy xz yz pp pp pp\n"
    return "".join(
        f"{head.format(step)}{min(tilt, 0)} {4 + max(tilt, 0)} {tilt}\n0 4 0\n0 4 0\n"
        f"ITEM: ATOMS id {names}\n1 {x} {y}\n"
        for step, (x, y), tilt in zip(steps, points, boxes, strict=True)
    )


def test_a_sheared_box_that_flips_makes_no_leap(path):
    tilts = (0.1 + 0.2 * np.arange(30) + 2) % 4 - 2
    x = np.c_[1.5 + np.arange(30) / 99, 3.55 + 0.1 * np.arange(30)]
    wrapped = x - np.where(x[:, 1:] > 4, [tilts[5], 4], 0)
    path.write_text(dump(range(30), wrapped, tilts))
    assert_tracks(jt.read(path), x[None])


def test_a_clock_that_is_reset_opens_a_run(path):
    path.write_text(dump([*range(20), *range(10)], X[0], [0] * 30, "xu yu"))
    assert np.diff(jt.read(path).offsets).tolist() == [20, 10]
    with pytest.raises(jt.InputError, match="each run its own file"):
        jt.read(path, dynamics="particles")


def test_a_simulation_keeps_its_zeros_and_drops_its_own_outputs(path):
    d = np.where(np.arange(30) // 4 == 3, 0, X[0, :, 0])
    names = "time d m.bias m.maxbias m.novel a.d_min d"
    columns = np.c_[np.arange(30) / 5, d, X[1], X[2], d]
    np.savetxt(path, columns, header=f"FIELDS {names}", comments="#! ")
    assert_tracks(jt.read(path), d[None, :, None], 0.2, "biased")


def test_gromacs_angles_come_without_their_average(path):
    head = '@ title "Average Angle: a"\n@ xaxis label "Time (\\xm\\f{}s)"\n'
    head += '@ yaxis label "Angle (degrees)"'
    np.savetxt(path, np.c_[np.arange(30) / 2, X[0].mean(axis=1), X[0]], header=head, comments="")
    assert_tracks(data := jt.read(path), X[:1], 0.5, "--period 360,360")
    assert data.time_unit == "µs"
