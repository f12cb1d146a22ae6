"""Plain tables: which rows form a track, which columns are positions, and which way time runs."""

import numpy as np
import pandas as pd
import pytest

import jaxthermo as jt
from jaxthermo.io.readers import delimited
from tests.io.layouts import X, assert_tracks, long
from tests.io.test_tables import read

TABLE = long().drop(columns="frame")


def named(*names):
    return TABLE.assign(track=np.repeat(names, 30))


def in_given_order(data, names):
    return data.to_array()[[data.ids.index(name) for name in names]]


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize(
    "names",
    [
        ("a", "@b", "c"),
        ("#a", "%b", "//c"),
        ("#1", "#2", "#3"),
        ("1", "2", "%3"),
        ("cell", "2", "3"),
        ("x", "time", "7"),
        ("1", "ctrl", "3"),
    ],
)
def test_a_row_that_fits_is_data_whatever_its_name(names, separator):
    lines = named(*names).to_csv(index=False, sep=separator).splitlines()
    data = read("\n".join(["# made today", *lines[:40], "# lamp changed", *lines[40:]]))
    np.testing.assert_allclose(in_given_order(data, names), X)
    assert "Left out 1 lines of comments" in " ".join(data.notes)


@pytest.mark.parametrize("names", [("ctrl", "2", "3"), ("cell", "2.5", "3"), ("1", "2b", "4.5")])
def test_names_that_mix_numbers_and_text_leave_the_header_alone(names):
    table = named(*names).sort_values("time", kind="stable")
    for data in (
        read(table.to_csv(index=False)),
        read(table.rename(columns={"track": "name"}).to_csv(index=False)),
        read(table.to_csv(index=False, header=False), track=1, time=2),
    ):
        np.testing.assert_allclose(in_given_order(data, names), X)


def test_a_first_track_called_cell_is_no_header():
    text = named("cell", "2", "3")[29:].to_csv(index=False, header=False)
    assert np.diff(read(text, track=1, time=2).offsets).tolist() == [30, 30, 1]


def test_a_faulty_first_row_is_no_header():
    text = TABLE.assign(kind="Position").to_csv(index=False)
    assert_tracks(read(text.replace("\n1,0.0,40", "\n１,0.0,４０")), dt=0.5)
    with pytest.raises(jt.InputError, match="Line 2 has 'about 40"):
        read(text.replace("0.0,40", "0.0,about 40", 1))


def test_a_header_that_comes_again_after_a_short_track():
    text = TABLE[:2].to_csv(index=False) + TABLE[30:].to_csv(index=False)
    assert np.diff(read(text).offsets).tolist() == [2, 30, 30]


def test_a_row_of_numbers_that_was_commented_out_is_a_gap():
    lines = TABLE[:30].drop(columns="track").to_csv(index=False).splitlines()
    lines[5] = "#" + lines[5]
    assert read("\n".join(lines)).frames[:5].tolist() == [0, 1, 2, 3, 5]


def test_blocks_of_any_size_give_the_same(monkeypatch):
    remarks = np.where(TABLE.index % 7, "", 'seen, "twice"\nhere')
    text = TABLE.assign(remark=remarks).to_csv(index=False).replace(",\n2,", "\n\n# next\n2,", 3)
    for size in (1, 100, 10**6):
        monkeypatch.setattr(delimited, "_BLOCK", size)
        assert_tracks(read(text), dt=0.5)
        with pytest.raises(jt.InputError, match="Line 92 has 'oops'"):
            read(TABLE.to_csv(index=False) + "3,15,oops,1\n")


@pytest.mark.parametrize("later", [0, 15, 100])
@pytest.mark.parametrize("column", ["File_name", "Movie", "Well", "trial"])
def test_names_that_start_again_in_each_movie(column, later):
    table = named(1, 2, 1).assign(**{column: np.repeat(["a", "a", "b"], 30), "Condition": "ctrl"})
    table.loc[60:, "time"] += later
    assert_tracks(data := jt.read(table, clock="track"), dt=0.5, said=f"{column}:track")
    assert data.ids == jt.read(table, track=f"{column},track").ids == ("a:1", "a:2", "b:1")
    if later:
        assert f"--track {column},track" in jt.read(table, track="track").warnings[0]
    else:
        with pytest.raises(jt.InputError, match=f"--track '{column},track'"):
            jt.read(table, track="track")


def test_other_columns_part_tracks_only_where_they_must():
    assert_tracks(jt.read(named(1, 2, 1).assign(drug=np.repeat([5, 5, 9], 30))), dt=0.5)
    assert_tracks(jt.read(TABLE.rename(columns={"track": "worm"}).sort_values("time")), dt=0.5)
    labels = {"file": [f"{i}.tif" for i in TABLE.time], "cluster": TABLE.index // 4 % 2}
    assert_tracks(jt.read(TABLE.assign(**labels, drug=TABLE.time > 7)), dt=0.5)
    with pytest.raises(jt.InputError, match="parts of one system"):
        jt.read(named(1, 2, 1).assign(bodypart=np.repeat(["head", "head", "tail"], 30)))


@pytest.mark.parametrize(
    ("mark", "times"),
    [
        *((mark, [1, 2, 3, 4]) for mark in ("ø", "None", "", "-1", "untracked")),
        *((mark, [1, 1, 2, 2]) for mark in ("0", "-2", str(2**63 - 1))),
    ],
)
def test_spots_that_are_in_no_track(mark, times):
    rows = "".join(f"{mark},{t},{i}.5,{i}.5\n" for i, t in enumerate(times))
    assert_tracks(read(TABLE.to_csv(index=False) + rows), dt=0.5, said="4 rows that belong to no")


@pytest.mark.parametrize("rows", [[9], [0], [29], [3, 4, 5, 20], range(17, 30)])
@pytest.mark.parametrize("typed", ["Bead A", "bead  a", "beada", "bead a.", "ｂead a"])
def test_a_name_typed_another_way_fills_its_twin(typed, rows):
    table = named("bead a", "bead b", "bead c")
    table.loc[list(rows), "track"] = typed
    assert_tracks(jt.read(table), dt=0.5, said="Joined the tracks")


def test_tracks_and_states_that_are_only_named_alike_stay_apart():
    assert_tracks(jt.read(named("A", "B", "a").iloc[[*range(90)]]).aligned(), X, 0.5, "Kept apart")
    table = named("A", "B", "a")
    table.loc[60:, "time"] += 15
    assert len(jt.read(table).ids) == 3
    states = pd.DataFrame({"state": ["a", "A", "b"] * 9})
    assert jt.read(states, dynamics="jump").labels == ("A", "a", "b")
    states.loc[2, "state"] = "B"
    assert jt.read(states, dynamics="jump").labels == ("A", "a", "b")


def test_a_clock_that_starts_again_starts_a_track():
    runs = TABLE.drop(columns="track")
    titled = "".join(
        f"Run {i}\n" + runs[30 * i : 30 * i + 30].to_csv(index=False) for i in range(3)
    )
    jittered = runs.assign(time=runs.time + np.random.default_rng(0).uniform(0, 1e-4, 90))
    for text in (runs.to_csv(index=False, header=False, sep=" "), titled, jittered.to_csv()):
        data = read(text)
        np.testing.assert_allclose(data.to_array(), X)
        assert "starts again 2 times" in " ".join(data.notes)
    assert jt.read(runs, wide=True).ids == ("x:0", "x:1", "x:2", "y:0", "y:1", "y:2")
    for order in (np.r_[15:30, :15], np.r_[29:-1:-1], np.r_[:30, 10:20]):
        assert_tracks(jt.read(runs.iloc[order]), X[:1], 0.5)


def test_an_infinite_value_is_a_gap(tmp_path):
    x = X.copy()
    x[1, 7, 0] = np.inf
    np.save(tmp_path / "x.npy", x)
    text = long(x).to_csv(index=False)
    x[1, 7] = np.nan
    assert_tracks(jt.read(tmp_path / "x.npy"), x, said="1 infinite")
    for spelling in ("Inf", "-Infinity", "∞"):
        assert_tracks(read(text.replace("inf", spelling)), x, 0.5, "1 infinite")


@pytest.mark.parametrize(
    "names",
    [
        "x1 y1 x2 y2 cx cy score",
        "x1 y1 x2 y2 - - confidence",
        "x_min y_min x_max y_max - - -",
        "xmin ymin xmax ymax x_center y_center -",
        "left top right bottom - - -",
        "bb_left bb_top bb_width bb_height - - -",
        "bbox_x bbox_y bbox_w bbox_h - - -",
        "x y w h centroid_x centroid_y -",
    ],
)
def test_the_position_of_a_box_is_its_centre(names):
    names, centres = names.split(), X.reshape(-1, 2)
    size = np.random.default_rng(0).uniform(4, 9, centres.shape)
    far = size if "w" in names[2] else centres + size / 2
    table = pd.DataFrame(np.c_[centres - size / 2, far, centres, np.ones(90)], columns=names)
    table = table.drop(columns="-", errors="ignore").assign(tracking_id=TABLE.track, t=TABLE.time)
    assert_tracks(jt.read(table), dt=0.5)


def test_two_particles_are_no_box():
    table = pd.DataFrame(np.c_[X[0], X[0] + 9], columns=["x1", "y1", "x2", "y2"])
    assert jt.read(table).coordinates == ("x1", "y1", "x2", "y2")


@pytest.mark.parametrize(
    "names",
    [
        ("time (frames)", "x (px)", "time (s)", "x (µm)"),
        ("Time", "x_px", "Elapsed [s]", "x_um"),
        ("t", "position (pixels)", "Zeit (s)", "position (nm)"),
        ("step", "x_pixel", "rel_time", "x"),
    ],
)
def test_of_two_clocks_or_positions_the_calibrated_one_wins(names):
    columns = 2 * TABLE.time, 10 * TABLE.x, TABLE.time, TABLE.x
    table = pd.DataFrame(dict(zip(names, columns, strict=True))).assign(track=TABLE.track)
    data = jt.read(table.sort_values(names[0]).assign(**{"exposure (ms)": 20}))
    assert_tracks(data, X[..., :1], 0.5)
    assert not data.warnings


def test_rows_that_are_tracks(tmp_path):
    rows = pd.DataFrame(X[..., 0])
    timed = rows.set_axis(np.arange(30) / 2, axis=1).set_axis(["a", "b", "c"])
    assert_tracks(read(rows.to_csv(header=False, index=False, sep=" ")), X[..., :1], said="--axes")
    assert_tracks(read(rows.to_csv()), X[..., :1])
    assert_tracks(data := read(timed.to_csv(sep=";", decimal=",")), X[..., :1], 0.5)
    assert data.ids == ("a", "b", "c")
    timed.to_excel(tmp_path / "a.xlsx")
    assert_tracks(jt.read(tmp_path / "a.xlsx"), X[..., :1], 0.5)
    ragged = "\n".join(" ".join(map(str, x[: 30 - 9 * i])) for i, x in enumerate(X[..., 0]))
    assert np.diff(read(ragged).offsets).tolist() == [30, 21, 12]
    for axes, shape in [
        ("paths,frames", (3, 5, 1)),
        ("dim,frames", (1, 5, 3)),
        ("frames,dim", (1, 3, 5)),
        ("frames,paths", (5, 3, 1)),
    ]:
        text = rows.iloc[:, :5].to_csv(header=False, index=False)
        assert read(text, axes=axes).to_array().shape == shape
    with pytest.raises(jt.InputError, match="transpose"):
        jt.read(rows, axes="paths,frames")


def test_many_columns_along_time_stay_columns():
    x = np.random.default_rng(0).normal(size=(40, 60)).cumsum(axis=0)
    for columns in (x[:, :12], x):
        text = pd.DataFrame(columns).to_csv(header=False, index=False)
        assert read(text).values.shape == columns.shape


def test_states_are_not_taken_for_positions():
    with pytest.raises(jt.InputError, match="--dynamics jump"):
        read("state,duration\n" + "0,1.5\n1,2.25\n" * 5)
    with pytest.raises(jt.InputError, match="no jumps"):
        read("state\nA\nA\nA\n", dynamics="jump")
    assert read("state,length (ms)\n" + "0,1.5\n1,2.25\n" * 5, dynamics="jump").ends[-1] == 18.75


def test_commas_and_spaces_between_names_and_dates():
    rows = "".join(
        f"{s}, 2024-03-14 09:00:{t:02}\n" for s, t in zip("ABAB", (0, 2, 7, 9), strict=True)
    )
    events = read("state, start\n" + rows, dynamics="jump")
    assert events.starts[:3].tolist() == [0, 2, 7]


def test_rows_that_are_tracks_under_the_numbers_of_their_frames():
    for index in (True, False):
        assert_tracks(read(pd.DataFrame(X[..., 0]).to_csv(index=index)), X[..., :1])


def test_a_number_within_each_frame_is_no_track():
    with pytest.raises(jt.InputError, match="link the spots"):
        jt.read(TABLE.sort_values("time").rename(columns={"track": "ObjectNumber"}))
    (warning,) = jt.read(TABLE.sort_values("time").rename(columns={"track": "k"})).warnings
    assert "'k' was taken to name tracks" in warning


def test_runs_with_no_clock_are_parted_by_their_headers():
    runs = [pd.DataFrame(x, columns=["x", "y"]) for x in X]
    assert_tracks(read("".join(run.to_csv(index=False) for run in runs)), said="comes again 2")
    remarked = "".join("# next\n" + run.to_csv(index=False, header=False) for run in runs)
    (warning,) = read(remarked, dt=1).warnings
    assert "text in line 32 were joined" in warning


@pytest.mark.parametrize("name", ["ms", "timeSec", "hours", "Minutes"])
def test_a_column_named_by_its_unit_is_a_time(name):
    assert_tracks(jt.read(long().rename(columns={"time": name})), dt=0.5)


@pytest.mark.parametrize(
    ("names", "others"),
    [
        (["head_x", "head_y"], ["sigma_x", "y_err"]),
        (["Object_Center_0", "Object_Center_1"], ["a", "b"]),
    ],
)
def test_what_stands_beside_a_position_is_no_coordinate(names, others):
    table = TABLE.set_axis(["track", "time", *names], axis=1)
    table[others] = np.sin(table[names])
    assert_tracks(jt.read(table), dt=0.5)


def test_boxes_beside_unused_columns_and_boxes_in_doubt():
    size = 2 + np.sin(TABLE.x)
    left, top = TABLE.x - size / 2, TABLE.y - size / 2
    table = TABLE.assign(bb_left=left, bb_top=top, bb_width=size, bb_height=size, x=-1, y=-1)
    assert_tracks(jt.read(table), dt=0.5)
    table = TABLE[["track", "time"]].assign(x1=left, y1=top, x2=left + size, y2=top + size)
    assert "corners of a box" in jt.read(table).warnings[0]
    assert_tracks(jt.read(TABLE.assign(w=size, h=size)), dt=0.5, said="a box's corner")


def test_durations_that_cannot_be_read_are_not_passed_over():
    with pytest.raises(jt.InputError, match="'PT2S' under 'duration'"):
        read("state,duration\n" + "A,PT2S\nB,PT5S\n" * 5, dynamics="jump")


def test_names_come_in_natural_order():
    names = ["2", "007", "7", "10", "a", "a1", "a2b3", "a2b20", "a10", "a b", "é9", "é10"]
    for chosen in (names, names[:4]):
        table = long(X[:1].repeat(len(chosen), 0))
        assert jt.read(table.assign(track=np.repeat(chosen[::-1], 30))).ids == tuple(chosen)


@pytest.mark.parametrize("name", ["cluster", "well", "field", "level"])
def test_a_column_is_data_whatever_else_its_name_could_mean(name):
    table = pd.DataFrame({"time": np.arange(30) / 2, name: X[0, :, 0]})
    assert_tracks(jt.read(table), X[:1, :, :1], 0.5)
    states = X[0, :, 0].astype(int) % 3
    assert jt.read(table.assign(**{name: states}), dynamics="jump").values[:, 0].tolist() == [
        *states
    ]
