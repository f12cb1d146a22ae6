"""Text tables and spreadsheets, as people and programs save them."""

import contextlib
import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxthermo as jt

VALUES = np.random.default_rng(0).normal(size=(3, 12, 2)).cumsum(axis=1).round(4) + 20
LONG = pd.DataFrame(
    {
        "track": np.repeat(["a", "b", "é"], 12),
        "time (s)": np.tile(np.arange(12) * 0.25, 3),
        "x (µm)": VALUES[..., 0].ravel(),
        "y (µm)": VALUES[..., 1].ravel(),
    }
)
CSV = LONG.to_csv(index=False)


def read(content, name="data.csv", **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jt.read(path, **options)


def assert_clean(data):
    np.testing.assert_allclose(data.to_array(), VALUES)
    assert (data.dt, data.ids) == (0.25, ("a", "b", "é"))


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        *(CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace("\n", "\n\n"),
        CSV.replace("\n", ",,\n"),
        CSV.replace(",", " , "),
        CSV.replace("track,time", "TRACK,Time"),
        "Experiment 7, day 2\n\nExported,2024,,\n" + CSV + ",,,\nEnd of file\n",
        "# made by us\n" + CSV + CSV.splitlines()[0] + "\n" + CSV.splitlines()[5],
        CSV + "Total,8.25,700.5,710.5\n",
        "sep=|\n" + CSV.replace(",", "|"),
        LONG.to_csv(index=False, sep=";", decimal=","),
        LONG.to_csv(index=False, sep="\t", decimal=","),
        LONG.to_csv(index=False, decimal=","),
        LONG.to_csv(quoting=1),
        LONG.sample(frac=1, random_state=0).to_csv(),
        "# track t x y\n" + LONG.to_csv(index=False, header=False, sep=" "),
        gzip.compress(CSV.encode()),
    ],
    ids=lambda content: "",
)
def test_every_way_of_saving_gives_the_same(content):
    assert_clean(read(content))


def test_workbooks_parquet_and_dataframes(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"remark": list("abcde")}).to_excel(book, sheet_name="About")
        LONG.to_excel(book, sheet_name="Spots", index=False, startrow=3, startcol=1)
    LONG.to_parquet(tmp_path / "a.parquet")
    for source in (
        tmp_path / "a.xlsx",
        tmp_path / "a.parquet",
        LONG,
        LONG.set_index(["track", "time (s)"]),
    ):
        data = jt.read(source)
        assert_clean(data)
        assert (data.length_unit, data.time_unit) == ("µm", "s")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
            "Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame\n"
            ",,,(quality),(micron),(micron),(micron),(sec),",
            "ID{n},{n},{track},1.5,{x},{y},0.0,{frame}.0,{frame}",
        ),
        (",y,x,mass,size,ep,frame,particle", "{n},{y},{x},3.{n},2.5,nan,{frame},{track}"),
        (
            "\nPosition\n ==================== \n"
            "Position X,Position Y,Unit,Category,Time,TrackID,ID,",
            "{x},{y},um,Surface,{frame},100009418{track},{n},",
        ),
        (
            " ,Track n°,Slice n°,X,Y,Distance,Velocity,Pixel Value",
            "{n},{track},{frame},{x},{y},-1,-1,7",
        ),
        (
            "Nr\tTID\tPID\tx [pixel]\ty [pixel]\tt [sec]\tI [val]",
            "{n}\t{track}\t{n}\t{x}\t{y}\t{frame}\t9",
        ),
        (" ,Trajectory,Frame,x,y,z,m0", "{n},{track},{frame},{x},{y},0,4.{n}"),
        (
            "ImageNumber,Location_Center_X,Location_Center_Y,TrackObjects_Label",
            "{frame},{x},{y},{track}",
        ),
    ],
    ids=["TrackMate", "trackpy", "Imaris", "Manual Tracking", "MTrackJ", "Mosaic", "CellProfiler"],
)
def test_trackers_exports(header, row):
    places = enumerate(np.ndindex(3, 12))
    rows = [
        row.format(n=n, track=i, frame=j + 1, x=VALUES[i, j, 0], y=VALUES[i, j, 1])
        for n, (i, j) in places
    ]
    data = read("\n".join([header, *rows]))
    np.testing.assert_allclose(data.to_array(), VALUES)
    assert data.time_unit == "frame" and "per frame" in data.warnings[0]


def test_pose_trackers_lost_points_and_animals():
    def rows(tracks):
        for frame in range(12):
            cells = [f"{x},{y},{0.1 if frame == 4 else 0.99}" for x, y in VALUES[tracks, frame]]
            yield f"{frame}," + ",".join(cells)

    top, last = "scorer" + ",net" * 6, "coords" + ",x,y,likelihood" * 2
    single = read(
        "\n".join(
            [top, "bodyparts" + ",head" * 3 + ",tail" * 3, last, *rows([0, 1]), "12" + ",0" * 6]
        )
    )
    assert single.coordinates == ("head x", "head y", "tail x", "tail y")
    assert single.frames.tolist() == [0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11]
    animals = "individuals" + ",ann" * 3 + ",bo" * 3
    several = read("\n".join([top, animals, "bodyparts" + ",head" * 6, last, *rows([0, 1])]))
    assert several.ids == ("ann", "bo")
    np.testing.assert_allclose(several.to_array()[:, 5:], VALUES[:2, 5:])


def test_wide_tables():
    columns = pd.DataFrame(VALUES[..., 0].T).assign(t=np.arange(12) * 0.25)
    bare = read(columns.to_csv(index=False, header=False, sep=" "), wide=True, time=4)
    np.testing.assert_allclose(bare.to_array(), VALUES[..., :1])
    assert (bare.ids, bare.dt) == (("1", "2", "3"), 0.25)
    np.testing.assert_allclose(
        read(columns.to_csv(index=False), wide=True).to_array(), VALUES[..., :1]
    )
    paired = pd.DataFrame(
        VALUES.swapaxes(0, 1).reshape(12, 6), columns=["X1", "Y1", "X2", "Y2", "X3", "Y3"]
    )
    np.testing.assert_allclose(
        read(paired.to_csv(index_label="Frame"), wide=True).to_array(), VALUES
    )


def test_several_files_are_one_ensemble(tmp_path):
    for name, step in (("a", 1), ("b", 1), ("c", 2)):
        LONG.assign(**{"time (s)": LONG["time (s)"] * step}).to_csv(tmp_path / f"{name}.csv")
    assert jt.read([tmp_path / "a.csv", tmp_path / "b.csv"]).ids[2:4] == ("a.csv:é", "b.csv:a")
    with pytest.raises(jt.InputError, match=r"c\.csv has a dt of 0\.5"):
        jt.read([tmp_path / "a.csv", tmp_path / "c.csv"])


def test_ids_stay_exact():
    names = ["007", "7", "9007199254740992", "9007199254740993"]
    text = "track,frame,x\n" + "".join(f"{n},{f},{f}.{len(n)}1\n" for n in names for f in range(3))
    assert sorted(read(text).ids) == names


def test_zero_padding_is_a_gap_but_a_start_at_the_origin_is_not():
    x = VALUES[0].copy() - VALUES[0, 0]
    x[8:] = 0
    assert jt.read(pd.DataFrame(x, columns=["x", "y"])).frames.tolist() == list(range(8))


def test_states_and_events():
    sampled = read("Time;State\n0;open\n0,5;open\n1;\n1,5;shut\n2;shut\n", dynamics="jump")
    assert (sampled.labels, sampled.frames.tolist(), sampled.dt) == (
        ("open", "shut"),
        [0, 1, 3, 4],
        0.5,
    )
    assert read("state\nA\nA\nB\n", dynamics="jump").values[:, 0].tolist() == [0, 0, 1]
    dwells = read("Level,Dwell Time (ms)\n1,2.5\n0,1\n,\n1,4\n", dynamics="jump")
    assert (dwells.ends.tolist(), dwells.time_unit) == ([2.5, 3.5, 7.5], "ms")
    named = read("Level,Dwell\n1,2.5\n0,1\n1,4\n", dynamics="jump", time="Dwell")
    assert named.ends.tolist() == dwells.ends.tolist()
    entries = read("t,state\n0,a\n0.3,b\n1.7,a\n1.8,c\n", dynamics="jump")
    assert entries.starts.tolist() == [0, 0.3, 1.7, 1.8]
    events = read(
        "Level,State,Event St.,Event end,Dwell Time,Freq\n1,A,13.14,14.19,1.05,N/A\n"
        "0,AB,14.19,15.03,0.84,N/A\n0,AB,14.19,15.03,0.84,N/A\n,,,,,\n1,A,90.5,92.25,1.75,3\n",
        dynamics="jump",
    )
    assert events.states.tolist() == [1, 0, 1] and events._jumps().tolist() == [0]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CSV + "b,0.5,1.5,2.5\n", {}, "Track b has two different points in frame 2"),
        (CSV + "b,3,oops,2.5\n", {}, "Line 38 has 'oops' under 'x"),
        (LONG.assign(**{"x (µm)": "1.5 µm"}).to_csv(), {}, "1.5 µm"),
        ("t,state\nabout 0,a\n1,a\n2,b\n3,b\n4,a\n", {"dynamics": "jump"}, "about 0"),
        (CSV + "b,3,1,5,2,5\n", {}, "Line 38 has more cells"),
        (CSV, {"coords": "x,q"}, "no column 'q'"),
        (CSV, {"coords": "x", "time": "x"}, "two meanings"),
        ("t x y\n0 1.5 2.5\n1 3.5\n2 1.5 2.5\n3 1.1 2.2\n", {}, "Line 3 has 2 cells"),
        ("1,5\n1,25\n0,75\n1,5\n", {}, "one number or two"),
        ("t\tx\n0\t1,234\n1\t1,250\n2\t1,300\n", {}, "--decimal"),
        (
            LONG.assign(track=np.repeat([1, 2, 3], 12)).to_csv(header=False, index=False),
            {},
            "--track",
        ),
        ("", {}, "no data"),
        ("track,t,x\n", {}, "no rows"),
        (b"\x80\x04\x95 pickled", {}, "pickle"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_what_is_wrong_or_ambiguous_is_named(content, options, cause):
    with pytest.raises(jt.InputError, match=cause):
        read(content, **options)


@settings(max_examples=60)
@given(
    st.lists(
        st.text("abcXYZé_ 12", min_size=1, max_size=5).map(str.strip).filter(bool),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (";", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.floats(-9, 9),
    st.integers(0, 2**32 - 1),
)
def test_any_table_round_trips(names, dialect, encoding, exponent, seed):
    rng, dt = np.random.default_rng(seed), 1.1 * 10**exponent
    x = rng.normal(size=(len(names), 15, 2)) * 10**-exponent
    x[:, 3:-1][rng.random((len(names), 11)) < 0.2] = np.nan
    track, frame = np.indices(x.shape[:2]).reshape(2, -1)
    table = pd.DataFrame(
        {
            "Track": np.array(names)[track],
            "t": frame * dt,
            "X": x[..., 0].ravel(),
            "Y": x[..., 1].ravel(),
        }
    )
    text = (
        table.dropna()
        .sample(frac=1, random_state=seed)
        .to_csv(index=False, sep=dialect[0], decimal=dialect[1])
    )
    data = read(text.encode(encoding))
    np.testing.assert_array_equal(data.to_array(), x[[names.index(name) for name in data.ids]])
    assert data.dt == pytest.approx(dt, rel=1e-9)


@settings(max_examples=300)
@given(
    st.integers(0, len(CSV)),
    st.integers(0, 400),
    st.binary(max_size=6) | st.text(',;"\n\t.-e9:#', max_size=6).map(str.encode),
    st.sampled_from(["overdamped", "jump"]),
)
def test_damage_gives_data_or_our_own_error(place, lost, inserted, dynamics):
    raw = (
        CSV.encode()
        if dynamics == "overdamped"
        else LONG.round().to_csv(index=False, header=["track", "dwell", "state", "y"]).encode()
    )
    with contextlib.suppress(jt.InputError):
        assert read(raw[:place] + inserted + raw[place + lost :], dynamics=dynamics).ids
