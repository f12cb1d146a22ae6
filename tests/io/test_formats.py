"""What each program's own format means."""

import os
import pickle
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jaxthermo as jt
from tests.io import layouts
from tests.io.layouts import X, long


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def assert_tracks(data, x=X, dt=1, said=""):
    np.testing.assert_allclose(data.to_array(), x, atol=1e-9)
    assert data.dt == pytest.approx(dt)
    assert said in " ".join(data.notes + data.warnings)


def test_mtrackj_numbers_tracks_within_clusters():
    table = long().assign(CID=lambda t: 1 + (t.track == 3), TID=lambda t: 2 - t.track % 2)
    table = table.assign(PID=table.frame + 1, t=table.time + 15 * (table.track == 3))
    data = jt.read(table[["CID", "TID", "PID", "x", "y", "t"]], clock="track")
    assert_tracks(data, dt=0.5, said="MTrackJ")
    assert data.ids == ("1:1", "1:2", "2:1")


def test_btrack_follows_cells_and_not_their_mothers_or_its_own_predictions():
    table = long().rename(columns={"track": "ID", "frame": "t"}).drop(columns="time")
    table = table.assign(parent=1, root=1, state=5, dummy=(table.ID == 3) & (table.t // 3 == 4))
    x = X.copy()
    x[2, 12:15] = np.nan
    assert_tracks(jt.read(table), x, said="3 rows marked 'dummy'")
    assert_tracks(jt.read(table.drop(columns="root")), x, said="plain table")


@pytest.mark.parametrize("objects", ["", "Nuclei_"])
def test_cellprofiler_labels_end_in_a_setting_and_start_again_in_each_movie(objects):
    rows = long()
    own = {"Location_Center_X": rows.x, "Location_Center_Y": rows.y, "AreaShape_Center_X": 1.5}
    own |= {"TrackObjects_Label_50": 2 - rows.track % 2, "TrackObjects_Lifetime_50": rows.frame + 1}
    table = pd.DataFrame({objects + name: column for name, column in own.items()})
    table = table.assign(
        ImageNumber=rows.frame + 30 * (rows.track == 3), ObjectNumber=rows.frame % 3
    )
    assert_tracks(jt.read(table, clock="track"), said="CellProfiler")


def test_imaris_has_a_time_in_seconds_or_an_index():
    rows = long()
    table = pd.DataFrame({"Position X": rows.x, "Position Y": rows.y, "Unit": "um"})
    table = table.assign(Category="Spot", Time=rows.frame + 1, Parent=rows.track, ID=rows.index)
    assert_tracks(jt.read(table), said="per frame")
    timed = table.drop(columns="Time").assign(
        **{"Birth [s]": rows.frame, "Death [s]": rows.frame + 1}
    )
    data = jt.read(timed)
    assert (data.dt, data.time_unit, data.length_unit, data.warnings) == (1, "s", "um", ())


def test_clampfit_state_is_a_flag():
    dwells = np.tile([2.0, 5, 3], 6)
    table = pd.DataFrame({"Trace": 1, "Search": 1, "Category": np.arange(18) % 3, "State": "A"})
    table["Dwell Time (ms)"] = dwells
    data = jt.read(table, dynamics="jump")
    assert data.states.tolist() == [0, 1, 2] * 6 and (data.ends - data.starts == dwells).all()
    table.loc[4, "State"] = "S"
    assert len(jt.read(table, dynamics="jump")._jumps()) == 15
    for other in (table.assign(Category=1), table.drop(columns="Search")):
        with pytest.raises(jt.InputError, match="--coords"):
            jt.read(other, dynamics="jump")


def test_pylake_kymographs_are_read_in_calibrated_units(path):
    rows = long(dt=0.07)
    names = "track index;time (pixels);coordinate (pixels);time (seconds);position (um);counts (3)"
    numbers = np.c_[rows.track, rows.frame, 10 * rows.x, rows.time, rows.x, rows.frame % 7]
    np.savetxt(path, numbers, delimiter=";", header=f"Exported with pylake v1.2.0\n{names}")
    assert_tracks(jt.read(path), X[..., :1], 0.07, "Pylake")
    turned = pd.DataFrame(numbers, columns=names.split(";")).iloc[:, ::-1]
    assert_tracks(jt.read(turned), X[..., :1], 0.07, "Pylake")


@pytest.mark.parametrize("part", ["cell", "time", "frame", "v", "x", "score", "h", "1"])
def test_a_body_part_may_have_any_name(part, path):
    layouts.poses(X[:1], [part], animals=False).to_csv(path)
    assert_tracks(jt.read(path), X[:1], said="DeepLabCut")


def test_poses_that_were_saved_again(path):
    layouts.poses(X).to_csv(path, index=False)
    assert_tracks(jt.read(path), said="DeepLabCut")
    lines = layouts.poses(X).to_csv().splitlines()
    path.write_text("\n".join("{2},{0}".format(*line.partition(",")) for line in lines))
    assert_tracks(jt.read(path), said="DeepLabCut")
    with pytest.raises(jt.InputError, match="a body part twice"):
        jt.read(layouts.poses(X, ["head", "head"]))


def test_animals_and_their_parts_may_be_called_by_numbers(path):
    layouts.poses(X, ["1"]).rename(columns={"m0": "1", "m1": "2", "m2": "3"}).to_csv(path)
    assert_tracks(jt.read(path), said="DeepLabCut")


def test_body_parts_are_chosen_for_every_animal(path):
    table = layouts.poses(X, ["head", "tail"])
    table.to_hdf(path, key="df_with_missing")
    assert jt.read(path).coordinates == ("head x", "head y", "tail x", "tail y")
    assert_tracks(jt.read(path, coords="tail"), X + 3)
    assert_tracks(jt.read(table, coords="head x"), X[..., :1])
    table.loc[:, pd.IndexSlice[:, :, "tail", "likelihood"]] = 0.1
    assert_tracks(jt.read(table), said="Left out tail")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"format": "table"},
        {"format": "table", "data_columns": True},
        {"complib": "blosc", "complevel": 5},
    ],
)
def test_pandas_stores_text_dates_and_indices(options, path):
    table = long().drop(columns="frame")
    table["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table.time, "s")
    table["track"] = np.array(["", "a", "b", "é"], object)[table.track]
    kinds = [table, table.set_index(["track", "time"]), table.astype({"track": "category"})]
    for kind in kinds[: 3 if "format" in options else 2]:
        kind.to_hdf(path, key="day/tracks", mode="w", **options)
        assert_tracks(data := jt.read(path), dt=0.5)
        assert data.ids == ("a", "b", "é")


def test_pandas_tables_are_joined_by_frame_or_chosen(path):
    for frame, rows in long(X[:, :11]).groupby("frame"):
        rows.to_hdf(path, key=f"Frame_{frame}")
    assert_tracks(jt.read(path), X[:, :11], 0.5)
    long().to_hdf(path, key="first", mode="w")
    long(2 * X).to_hdf(path, key="second")
    with pytest.raises(jt.InputError, match="first, second with --variable"):
        jt.read(path)
    assert_tracks(jt.read(path, variable="second"), 2 * X, 0.5)


def test_a_pickle_in_a_pandas_file_runs_nothing(path, tmp_path):
    class Folder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    layouts.trackpy(path, X, 1)
    with h5py.File(path, "r+") as file:
        file["tracks/axis0"].attrs["name"] = np.bytes_(pickle.dumps(Folder(), 0))
    assert_tracks(jt.read(path))
    assert not (tmp_path / "made").exists()


def test_sleap_in_any_order_of_axes_and_with_corrections(path):
    with h5py.File(path, "w") as file:
        file["tracks"] = np.stack([X, X + 3], axis=2).swapaxes(0, 1)
        file["tracks"].attrs["dims"] = '["frame", "track", "node", "xy"]'
        file["node_names"] = ["head", "tail"]
    assert_tracks(jt.read(path), np.concatenate([X, X + 3], axis=2))
    x = X.copy()
    x[1, 4] = 7, 8
    layouts.sleap_project(path, X, 1, corrected=[(1, 4, (7, 8))])
    assert_tracks(jt.read(path), x)
    rows = long().set_axis(["track", "frame_idx", "head.score", "head.x", "head.y"], axis=1)
    rows["head.score"] = 0.9
    rows.loc[90] = 2, 4, np.nan, 7, 8
    assert_tracks(jt.read(rows), x, said="SLEAP")


def test_a_damaged_heap_of_hdf5_is_refused_before_it_can_hang(path):
    layouts.sleap(path, X, 1)
    raw = path.read_bytes()
    at = raw.index(b"GCOL") + 16
    path.write_bytes(raw[:at] + bytes(16) + raw[at + 16 :])
    with pytest.raises(jt.InputError, match="heap of texts"):
        jt.read(path)


def test_sleap_tables():
    rows = long()[["frame", "track", "x", "y"]]
    rows = rows.set_axis(["frame_idx", "track", "head.x", "head.y"], axis=1)
    assert_tracks(jt.read(rows.assign(**{"head.score": 0.9})), said="SLEAP")
    slots = [
        rows[30 * i : 30 * i + 30].set_index("frame_idx").add_prefix(f"inst{i}.") for i in (0, 1)
    ]
    with pytest.raises(jt.InputError, match="a row for each instance"):
        jt.read(pd.concat(slots, axis=1))


@pytest.mark.parametrize(("column", "value"), [("likelihood", 0.1), ("y", np.nan)])
def test_a_part_that_is_seldom_seen_earns_a_warning(column, value):
    table = layouts.poses(X, ["head", "tail"])
    table.loc[10:, pd.IndexSlice[:, :, "tail", column]] = value
    assert "Only 30 of 90 points" in jt.read(table).warnings[0]
    assert not jt.read(table, coords="head", dt=1).warnings


def test_trackmate_filters_and_divisions(path):
    layouts.trackmate(path, X, 0.5, hidden=[1])
    assert_tracks(data := jt.read(path), X[::2], 0.5, "1 tracks that TrackMate's filters hide")
    assert (data.ids, data.length_unit, data.time_unit) == (("0", "2"), "µm", "sec")
    x = X[:2].copy()
    x[1, :10] = np.nan
    layouts.trackmate(
        path, x, 0.5, hidden=[1], links=[(9, 40), *((i, i + 1) for i in range(40, 59))]
    )
    data = jt.read(path)
    assert data.ids == ("0.1", "0.2", "0.3") and np.diff(data.offsets).tolist() == [10, 20, 20]
    path.write_text('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><TrackMate/>')
    with pytest.raises(jt.InputError, match="entities"):
        jt.read(path)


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


def test_bluelake_channels(path):
    layouts.bluelake(path, X, 1 / 78125)
    assert_tracks(data := jt.read(path), X[:1], 1 / 78125, "Distance/Distance 1")
    assert (data.length_unit, data.time_unit) == ("pN", "s")
    assert_tracks(jt.read(path, coords="Force 1z"), -X[:1, :, :1], 1 / 78125)
    assert_tracks(jt.read(path, coords="Distance 1"), X[:1, ::2, :1], 1 / 15)
    with pytest.raises(jt.InputError, match="not sampled together"):
        jt.read(path, coords="Force 1x,Distance 1")


def test_tdms_groups_and_its_extra(path, monkeypatch):
    layouts.tdms(path, X, 0.001)
    assert_tracks(data := jt.read(path, variable="run 1", coords="Y"), X[1:2, :, 1:], 0.001)
    assert (data.length_unit, data.time_unit) == ("V", "s")
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(jt.InputError, match=r"extra \[tdms\]"):
        jt.read(path)


def cell(items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


TIMES = np.arange(30) / 2


@pytest.mark.parametrize(
    "content",
    [
        {"tracks": cell([np.c_[TIMES, x].T for x in X])},
        {"tracks": cell([{"t": TIMES, "pos": x, "length": 30} for x in X])},
        {"tracks": cell([{"pos": {"x": x[:, 0], "y": x[:, 1]}, "dt": 0.5} for x in X])},
        {"movies": cell([cell([np.c_[TIMES, x] for x in some]) for some in (X[:2], X[2:])])},
        {"run": {"x": cell(X[..., 0]), "y": cell(X[..., 1]), "t": cell([TIMES] * 3)}},
        {"xy": X.reshape(-1, 2), "particle": long().track.to_numpy(), "time": np.tile(TIMES, 3)},
        {"x": X, "frame": np.arange(30), "time_s": TIMES},
    ],
)
def test_matlab_cells_and_structs(content, path):
    savemat(path, content, appendmat=False)
    assert_tracks(jt.read(path), dt=0.5)


def test_short_tracks_in_structs_keep_their_axes(path):
    x = X.copy()
    x[0, 1:], x[1, 2:] = np.nan, np.nan
    layouts.spot_on(path, x, 0.5)
    assert_tracks(jt.read(path), x, 0.5)


def test_u_track_branches_and_matrices(path):
    numbers = np.concatenate([X, np.zeros((3, 30, 1)), np.ones((3, 30, 5))], axis=2).reshape(3, -1)
    events = np.array([[1, 1, 1, np.nan]])
    for content in (
        {"tracksFinal": {"tracksCoordAmpCG": numbers, "seqOfEvents": events}},
        {"trackedFeatureInfo": numbers},
    ):
        savemat(path, content, appendmat=False)
        assert_tracks(jt.read(path), said="u-track")


@pytest.mark.parametrize(("place", "byte"), [(176, 0), (176, 14), (177, 99), (145, 8)])
def test_a_mat_file_with_a_wrong_tag_is_refused(place, byte, path):
    savemat(path, {"x": X[0], "y": X[1]}, appendmat=False)
    raw = bytearray(path.read_bytes())
    raw[place] = byte
    path.write_bytes(raw)
    with pytest.raises(jt.InputError, match=r"cannot be read \(an array"):
        jt.read(path, variable="x")


def test_older_and_textual_mat_files(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"x": X[0, :, 0], "y": X[0, :, 1], "t": TIMES}, format="4")
    assert_tracks(jt.read(path), X[:1], 0.5)
    np.savetxt(path, np.c_[TIMES, X[0]], fmt="%16.7e")
    assert_tracks(jt.read(path), X[:1], 0.5)
    rows = "".join(f" {a} {b}\n" for a, b in X[0])
    matrix = f"# name: pos\n# type: matrix\n# rows: 30\n# columns: 2\n{rows}"
    path.write_text(f"# Created by Octave\n# name: dt\n# type: scalar\n0.5\n\n\n{matrix}")
    assert_tracks(jt.read(path), X[:1], 0.5)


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
