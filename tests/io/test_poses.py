"""Pose trackers' files, and the HDF5 files of pandas that some of them are."""

import os
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest

import jaxthermo as jt
from tests.io import layouts
from tests.io.layouts import X, assert_tracks, long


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
        {"format": "table", "complib": "blosc", "complevel": 5},
        {"complib": "blosc", "complevel": 5},
    ],
)
def test_pandas_stores_text_dates_and_indices(options, path):
    table = long().drop(columns="frame")
    # pandas 3.1 cannot write dates into a compressed store of the fixed format.
    if options.get("format") or "complib" not in options:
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
