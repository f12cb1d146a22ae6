"""What the exports of particle trackers and instruments mean."""

import sys

import numpy as np
import pandas as pd
import pytest

import jaxthermo as jt
from tests.io import layouts
from tests.io.layouts import X, assert_tracks, long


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
