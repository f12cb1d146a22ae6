"""Write tracks (paths, frames, 2) as each program does.

A writer takes a path, the tracks and dt. NaN is a lost point, for the writers in `WITH_GAPS`.
"""

import gzip
import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

X = np.random.default_rng(1).normal(size=(3, 30, 2)).cumsum(axis=1).round(3) + 40
X += 6 * np.arange(3)[:, None, None]


def assert_tracks(data, x=X, dt=1, said=""):
    np.testing.assert_allclose(data.to_array(), x, atol=1e-9)
    assert data.dt == pytest.approx(dt)
    assert said in " ".join(data.notes + data.warnings)


def long(x=X, dt=0.5):
    track, frame = np.indices(x.shape[:2]).reshape(2, -1)
    columns = {"track": track + 1, "frame": frame, "time": (frame * dt).round(12)}
    return pd.DataFrame(columns | {"x": x[..., 0].ravel(), "y": x[..., 1].ravel()}).dropna()


def plain(path, x, dt):
    long(x, dt).drop(columns="frame").to_csv(path, index=False)


def spaced_and_packed(path, x, dt):
    text = long(x, dt).sort_values("frame").to_string(index=False, float_format="%.12g")
    path.write_bytes(gzip.compress(text.encode()))


def european(path, x, dt):
    table = long(x, dt).sample(frac=1, random_state=0)
    table.to_csv(path, sep=";", decimal=",", encoding="utf-16", lineterminator="\r\n", index=False)


def dated(path, x, dt):
    table = long(x, dt)
    stamps = pd.Timestamp("2024-05-31 23:59:55") + pd.to_timedelta(table.pop("time"), "s").dt.round(
        "us"
    )
    table = table.drop(columns="frame").assign(time=stamps.dt.strftime("%d/%m/%Y %H:%M:%S.%f"))
    table.to_csv(path, index=False)


def workbook(path, x, dt):
    with path.open("wb") as file:
        long(x, dt).to_excel(file, index=False)


def parquet(path, x, dt):
    long(x, dt).to_parquet(path, index=False)


def arrays(path, x, dt):
    with path.open("wb") as file:
        np.savez(
            file, positions=x, step=50 * np.arange(x.shape[1]), time=dt * np.arange(x.shape[1])
        )


def trackpy(path, x, dt):
    table = long(x, dt).rename(columns={"track": "particle"}).drop(columns="time")
    table.set_index("frame", drop=False).to_hdf(path, key="tracks", mode="w")


def poses(x, parts=("head",), animals=True):
    levels = [["net"], [f"m{i}" for i in range(len(x))], parts, ["x", "y", "likelihood"]]
    columns = pd.MultiIndex.from_product(
        levels, names=["scorer", "individuals", "bodyparts", "coords"]
    )
    sure = np.where(np.isnan(x[..., :1]), 0.01, 0.99)
    values = np.stack(
        [np.concatenate([np.nan_to_num(x) + 3 * i, sure], 2) for i in range(len(parts))], 2
    )
    table = pd.DataFrame(values.swapaxes(0, 1).reshape(x.shape[1], -1), columns=columns)
    return table if animals else table.droplevel("individuals", axis=1)


def deeplabcut(path, x, dt):
    poses(x).to_csv(path)


def deeplabcut_hdf5(path, x, dt):
    poses(x).to_hdf(path, key="df_with_missing", format="table", mode="w")


def sleap(path, x, dt):
    with h5py.File(path, "w") as file:
        file["tracks"] = x.transpose(0, 2, 1)[:, :, None]
        file["node_names"], file["track_names"] = [b"head"], [f"track_{i}" for i in range(len(x))]


def sleap_project(path, x, dt, corrected=()):
    """`corrected` holds (track, frame, position) of a person's labels."""
    kinds = [(name, "i8") for name in ("instance_type", "skeleton", "track", "point_id_start")]
    point = [("x", "f8"), ("y", "f8"), ("visible", "?")]
    frames, instances, predicted = [], [], []
    for frame in range(x.shape[1]):
        first = len(instances)
        for track, position in enumerate(x[:, frame]):
            instances.append((1, 0, track, len(predicted)))
            predicted.append((*np.nan_to_num(position), not np.isnan(position[0]), 0.9))
        instances += [(0, 0, t, i) for i, (t, f, _) in enumerate(corrected) if f == frame]
        frames.append((0, frame, first, len(instances)))
    about = {"nodes": [{"name": "unused"}, {"name": "head"}], "skeletons": [{"nodes": [{"id": 1}]}]}
    with h5py.File(path, "w") as file:
        file.create_group("metadata").attrs.update(json=np.bytes_(json.dumps(about)), format_id=1.2)
        names = ("video", "frame_idx", "instance_id_start", "instance_id_end")
        file["frames"] = np.array(frames, [(name, "u8") for name in names])
        file["instances"] = np.array(instances, kinds)
        file["pred_points"] = np.array(predicted, [*point, ("score", "f8")])
        file["points"] = np.array([(*position, True) for *_, position in corrected], point)
        file["tracks_json"] = np.bytes_([json.dumps([0, f"track_{i}"]) for i in range(len(x))])


def trackmate(path, x, dt, hidden=(), links=()):
    """`links` are further edges of track 0, between rows of `long`."""
    table = long(x, dt)
    spots = [
        f'<Spot ID="{r.Index}" FRAME="{r.frame}" POSITION_T="{r.time}" POSITION_X="{r.x}" '
        f'POSITION_Y="{r.y}" POSITION_Z="0.0" VISIBILITY="1">1.0 2.0</Spot>'
        for r in table.itertuples()
    ]
    tracks = []
    for number, (_, rows) in enumerate(table.groupby("track")):
        pairs = [*zip(rows.index[1:], rows.index, strict=False), *(() if number else links)]
        edges = "\n".join(f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}" />' for a, b in pairs)
        tracks.append(f'<Track name="Track_{number}" TRACK_ID="{number}">{edges}</Track>')
    shown = [f'<TrackID TRACK_ID="{i}" />' for i in range(len(x)) if i not in hidden]
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<TrackMate version="7.11.1">']
    lines += ['<Model spatialunits="µm" timeunits="sec">', "<AllSpots>", *spots, "</AllSpots>"]
    lines += ["<AllTracks>", *tracks, "</AllTracks>", "<FilteredTracks>", *shown]
    path.write_text("\n".join([*lines, "</FilteredTracks></Model></TrackMate>"]), "utf-8")


def trackmate_tracks(path, x, dt):
    lines = [f'<Tracks nTracks="3" spaceUnits="micron" frameInterval="{dt}" timeUnits="s">']
    for _, rows in long(x, dt).groupby("track"):
        spots = (
            f'<detection t="{r.frame}" x="{r.x}" y="{r.y}" z="0.0" />' for r in rows.itertuples()
        )
        lines += ["<particle>", *spots, "</particle>"]
    path.write_text("\n".join([*lines, "</Tracks>"]))


def structs(path, fields, rows):
    array = np.empty(len(rows), [(name, object) for name in fields[1:]])
    array[:] = rows
    savemat(path, {fields[0]: array}, appendmat=False, oned_as="column")


def spot_on(path, x, dt):
    tracks = [rows for _, rows in long(x, dt).groupby("track")]
    rows = [
        (r[["x", "y"]].to_numpy(), r["frame"].to_numpy() + 1, r["time"].to_numpy()) for r in tracks
    ]
    structs(path, ["trackedPar", "xy", "Frame", "TimeStamp"], rows)


def u_track(path, x, dt):
    rows = []
    for track in x:
        first, last = np.flatnonzero(np.isfinite(track[:, 0]))[[0, -1]]
        numbers = np.c_[track, 0 * track[:, 0], np.ones((len(track), 5))][first : last + 1]
        events = np.array([[first + 1, 1, 1, np.nan], [last + 1, 2, 1, np.nan]])
        rows.append((numbers.reshape(1, -1), events))
    structs(path, ["tracksFinal", "tracksCoordAmpCG", "seqOfEvents"], rows)


BOX, CORNER = np.array([[17.0, 0], [4, 19]]), np.array([-2.0, 30])


def wrapped(x):
    """Shares of the tilted box, and image flags."""
    shares = (x - CORNER) @ np.linalg.inv(BOX)
    return shares % 1, shares // 1


def lammps(path, x, dt, names="xs ys ix iy", steps=None):
    shares, images = wrapped(x)
    forms = {"{}u": x, "{}s": shares, "{}su": shares + images, "i{}": images}
    forms |= {"{}": CORNER + shares @ BOX, "v{}": 2 * x}
    columns = {form.format(a): v[..., i] for form, v in forms.items() for i, a in enumerate("xy")}
    lines = []
    for frame in range(x.shape[1]) if steps is None else steps:
        atoms = np.random.default_rng(frame).permutation(np.flatnonzero(x[:, frame, 0] > -np.inf))
        lines += ["ITEM: TIME", f"{frame * dt:.12g}"] if dt else []
        lines += ["ITEM: TIMESTEP", str(100 * frame), "ITEM: NUMBER OF ATOMS", str(len(atoms))]
        lines += ["ITEM: BOX BOUNDS xy xz yz pp pp pp", "-2 19 4", "30 49 0", "-0.5 0.5 0"]
        lines.append(f"ITEM: ATOMS id {names}")
        for atom in atoms:
            cells = (f"{columns[name][atom, frame]:.15g}" for name in names.split())
            lines.append(f"{atom + 1} {' '.join(cells)} ")
    path.write_text("\n".join(lines) + "\n")


def h5md(path, x, dt, images=True):
    shares, flags = wrapped(x)
    with h5py.File(path, "w") as file:
        file.create_group("h5md").attrs["version"] = [1, 1]
        group = file.create_group("particles/beads")
        group["box/edges"] = BOX
        group["box"].attrs["boundary"] = ["periodic"] * 2
        group["position/value"] = (CORNER + shares @ BOX).swapaxes(0, 1)
        group["position/step"], group["position/time"] = 50, dt
        if images:
            group["image/value"] = np.nan_to_num(flags).swapaxes(0, 1).astype(int)
            group["image/step"] = group["position/step"]


def tdms(path, x, dt):
    from nptdms import ChannelObject, TdmsWriter

    about = {"wf_increment": dt, "unit_string": "V"}
    with TdmsWriter(path) as writer:
        for run, track in enumerate(x):
            axes = zip("XY", track.T.copy(), strict=True)
            writer.write_segment([ChannelObject(f"run {run}", *axis, about) for axis in axes])


def bluelake(path, x, dt):
    with h5py.File(path, "w") as file:
        file.attrs["Bluelake version"] = "2.5"
        for name, values in {"1x": x[0, :, 0], "1y": x[0, :, 1], "1z": -x[0, :, 0]}.items():
            channel = file.create_dataset(f"Force HF/Force {name}", data=values)
            channel.attrs.update({"Sample rate (Hz)": 1 / dt, "Start time (ns)": 16 * 10**17})
        slow = [(16 * 10**17 + 66_666_667 * i, value) for i, value in enumerate(x[0, ::2, 0])]
        file["Distance/Distance 1"] = np.array(slow, [("Timestamp", "i8"), ("Value", "f8")])


def rows_of(x, dt):
    return "".join(f" {i * dt:.12g} {a} {b}\n" for i, (a, b) in enumerate(x[0]))


def plumed(path, x, dt):
    path.write_text("#! FIELDS time d1 d2\n" + rows_of(x, dt))


def xvg(path, x, dt):
    top = '# gmx\n@    xaxis  label "Time (ps)"\n@    yaxis  label "Position (nm)"\n@TYPE xy\n'
    path.write_text(top + '@ s0 legend "1 X"\n@ s1 legend "1 Y"\n' + rows_of(x, dt))


ONE_TRACK = [bluelake, plumed, xvg]
UNTIMED = [trackpy, deeplabcut, deeplabcut_hdf5, sleap, sleap_project, u_track]
WITH_GAPS = [plain, spaced_and_packed, european, dated, workbook, parquet, arrays, *UNTIMED]
WITH_GAPS += [trackmate, trackmate_tracks, spot_on, lammps, h5md, tdms]
ALL = WITH_GAPS + ONE_TRACK
