"""What trackers and instruments mean by their links, scores, zeros, offsets and degrees."""

import logging

import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jaxthermo as jt
from tests.io.layouts import X, assert_tracks, long


def profiled():
    """CellProfiler numbers the objects of each image afresh."""
    numbers = np.random.default_rng(0).permuted(np.tile([1, 2, 3], (30, 1)), axis=1).T
    table = long().rename(columns={"x": "Location_Center_X", "y": "Location_Center_Y"})
    return table.assign(
        ImageNumber=table["frame"] + 1,
        ObjectNumber=numbers.ravel(),
        TrackObjects_Label_20=table["track"],
        TrackObjects_ParentObjectNumber_20=np.c_[[0] * 3, numbers[:, :-1]].ravel(),
    ).drop(columns=["track", "frame", "time"])


def test_cellprofiler_links_by_parents_in_each_group():
    table = profiled().drop(columns="TrackObjects_Label_20")
    table = table.rename(columns={"ImageNumber": "Group_Index"})
    both = pd.concat([table.assign(Group_Number=1), table.assign(Group_Number=2)])
    assert_tracks(jt.read(both), np.r_[X, X])


def test_cellprofiler_daughters_are_tracks_of_their_own():
    daughter = (table := profiled())[20:30].assign(
        ObjectNumber=4, Location_Center_X=X[0, 20:, 0] + 1
    )
    daughter.iloc[1:, -1] = 4
    data = jt.read(pd.concat([table, daughter]))
    assert data.ids == ("1.1", "1.2", "1.3", "2", "3")
    assert np.diff(data.offsets).tolist() == [20, 10, 10, 30, 30]
    with pytest.raises(jt.InputError, match="lacks the objects' centres"):
        jt.read(table.iloc[:, 2:])


def test_sleaps_scores_count_only_if_asked():
    table = long().rename(columns={"frame": "frame_idx", "x": "head.x", "y": "head.y"})
    table["head.score"] = np.tile([0.3, 0.9, 0.9], 30)
    assert_tracks(jt.read(table), X)
    assert len(jt.read(table, min_likelihood=0.6).frames) == 60


def test_mtrackjs_own_file(path):
    lines = ["MTrackJ 1.5.1 Data File", "Assembly 1 FF0000"]
    for cluster, track in enumerate(X, 1):
        lines += [f"Cluster {cluster} FF0000", "Track 1 FF0000 true"]
        lines += [f"Point {n} {x} {y} 1.0 {n}.0 1.0" for n, (x, y) in enumerate(track, 1)]
    path.write_text("\n".join([*lines, "End of MTrackJ Data File"]))
    assert_tracks(jt.read(path), X)


def test_an_interval_in_frames_is_doubted(path):
    spots = "".join(f'<detection t="{t}" x="{x}" y="{y}"/>' for t, (x, y) in enumerate(X[0]))
    path.write_text(
        f'<Tracks frameInterval="0.02" timeUnits="frame"><particle>{spots}</particle></Tracks>'
    )
    assert_tracks(data := jt.read(path), X[:1], 0.02, "disagree")
    assert not data.time_unit and not jt.read(path, time_unit="s").warnings


def test_settings_beside_an_array_of_structs(path):
    tracks = [{"xy": own, "TimeStamp": np.arange(30)[:, None] / 100} for own in X]
    settings = {"Delay": 0.01, "optim": [30, -3, 0, 40, 2]}
    savemat(path, {"found": tracks, "settings": settings}, appendmat=False)
    assert_tracks(jt.read(path), X, 0.01)


@pytest.mark.parametrize("by_offset", [True, False])
def test_tdms_channels_start_at_their_own_times(by_offset, path):
    def channel(name, late):
        when = np.datetime64("2024-01-01T00:00:00", "us") + np.timedelta64(10 * late, "ms")
        start = {"wf_start_offset": late / 100} if by_offset else {"wf_start_time": when}
        return nptdms.ChannelObject("run", name, X[0, late:, 0], {"wf_increment": 0.01} | start)

    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([channel("X", 0), channel("Y", 5)])
    logger = logging.getLogger("nptdms.reader")
    before = logger.level, [*logger.filters]
    assert_tracks(jt.read(path), X[:1, 5:, [0, 0]], 0.01)
    assert (logger.level, logger.filters) == before and logger.isEnabledFor(logging.WARNING)


def test_bluelake_loses_its_beads_at_zero(path):
    distance = np.where(np.arange(30) == 12, 0, X[0, :, 0])
    with h5py.File(path, "w") as file:
        file.attrs["Bluelake version"] = "2"
        stamps = 10**18 + 5 * 10**7 * np.arange(30)
        file["Distance/Distance 1"] = np.rec.fromarrays([stamps, distance], names="Timestamp,Value")
    assert_tracks(jt.read(path), np.where(distance, distance, np.nan)[None, :, None], 0.05)


@pytest.mark.parametrize("names", [("lon", "lat"), ("location-long", "location-lat")])
@pytest.mark.parametrize("east", [11.4, 179.9997])
def test_degrees_become_metres(names, east):
    # At 45° a degree is 78,847 m to the east and 111,132 m to the north.
    degrees = (X - 40) / [78_847, 111_132] + [east, 45]
    degrees[..., 0] = (degrees[..., 0] + 180) % 360 - 180
    table = long(degrees, 3600).drop(columns="frame")
    table.columns = "tag-local-identifier" if "-" in names[0] else "animal", "timestamp", *names
    data = jt.read([table[:30], table[30:]])
    np.testing.assert_allclose(data.to_array(), X - X.mean(axis=(0, 1)), atol=1e-3)
    assert (data.length_unit, data.dt) == ("m", 3600)
    assert_tracks(jt.read(table, length_unit="deg"), degrees, 3600)
