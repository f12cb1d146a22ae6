"""Stacks, folders of images and arrays, read as movies."""

import json
import sys

import h5py
import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from scipy.io import savemat

import jaxthermo as jt
from jaxthermo.cli import main

FRAMES = np.random.default_rng(0).integers(1, 255, (40, 9, 12, 2), np.uint8)
PLANES = FRAMES.transpose(0, 3, 1, 2)


def read(path, **options):
    return jt.read(path, dynamics="movie", **options)


def assert_holds(movie, frames):
    assert movie.frames.shape == frames.shape and movie.channels == (frames.shape[-1] <= 3)
    np.testing.assert_array_equal(movie.frames[3:17], frames[3:17])
    np.testing.assert_array_equal(movie.frames, frames)


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize("byteorder", "<>")
def test_imagej_hyperstacks(compression, byteorder, tmp_path):
    about = {"axes": "TCYX", "finterval": 6.5, "unit": "\\u00B5m"}
    options = {"compression": compression, "byteorder": byteorder, "resolution": (2, 4)}
    tifffile.imwrite(
        path := tmp_path / "a.tif", PLANES.astype("u2"), imagej=True, metadata=about, **options
    )
    assert_holds(movie := read(path), FRAMES)
    assert (movie.dt, movie.time_unit, movie.spacing, movie.length_unit) == (
        6.5,
        "s",
        (0.25, 0.5),
        "µm",
    )
    assert_holds(some := read(path, every=2, coords=[2]), FRAMES[::2, ..., 1:])
    assert some.dt == 13 and read(path, dt=1).time_unit == ""


def test_ome_volumes_in_any_order_of_axes(tmp_path):
    volume = np.stack([PLANES + n for n in range(5)])
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.5}
    about = {"axes": "ZTCYX", "TimeIncrement": 20, "TimeIncrementUnit": "ms", **sizes}
    for compression in (None, "zlib"):
        tifffile.imwrite(
            path := tmp_path / f"{compression}.ome.tif",
            volume,
            metadata=about,
            compression=compression,
        )
        assert_holds(movie := read(path), volume.transpose(1, 0, 3, 4, 2))
        assert (movie.dt, movie.time_unit, movie.spacing) == (20, "ms", (0.5, 0.1, 0.1))


def test_ome_time_stamps_come_first_and_show_lost_frames(tmp_path):
    times = 0.5 * (np.arange(40) + (np.arange(40) > 20))
    about = {"axes": "TYX", "TimeIncrement": 0.1, "Plane": {"DeltaT": times.tolist()}}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", FRAMES[..., 0], metadata=about)
    assert (movie := read(path)).dt == 0.5 and "early or late" in movie.warnings[0]


def test_plain_stacks(tmp_path):
    tifffile.imwrite(tmp_path / "slices.tif", FRAMES[..., 0], imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite(tmp_path / "shaped.tif", FRAMES[..., 0])
    for frame in FRAMES[..., 0]:
        tifffile.imwrite(tmp_path / "appended.tif", frame, append=True)
    for name in ("slices", "shaped", "appended"):
        assert_holds(movie := read(tmp_path / f"{name}.tif"), FRAMES[..., 0])
        assert movie.dt is movie.spacing is None


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_folder_is_read_in_natural_order(suffix, tmp_path):
    for index, frame in enumerate(FRAMES[..., 0]):
        imageio.imwrite(tmp_path / f"frame{index}.{suffix}", np.dstack([frame] * 3))
    (tmp_path / "notes.txt").write_text("20 frames a second")
    assert_holds(read(tmp_path), FRAMES[..., :1])
    (tmp_path / f"frame7.{suffix}").unlink()
    assert "gaps" in read(tmp_path / f"frame*.{suffix}").warnings[0]
    imageio.imwrite(tmp_path / f"frame7.{suffix}", FRAMES[0, :5, :, 0])
    with pytest.raises(jt.InputError, match=r"frame7.* of one size"):
        np.asarray(read(tmp_path).frames)


def test_a_folder_of_two_channels_is_no_sequence(tmp_path):
    for frame, channel in np.ndindex(5, 2):
        imageio.imwrite(tmp_path / f"t{frame}_c{channel}.png", FRAMES[frame, ..., channel])
    with pytest.raises(jt.InputError, match="ambiguous"):
        read(tmp_path)
    assert read(tmp_path / "*_c1.png").frames.shape == (5, 9, 12)


def test_arrays(tmp_path):
    np.save(tmp_path / "a.npy", PLANES)
    np.savez(tmp_path / "a.npz", movie=FRAMES, dt=0.5, mask=FRAMES[0, ..., 0])
    savemat(tmp_path / "a.mat", {"movie": FRAMES.transpose(1, 2, 3, 0)})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cell/movie", data=FRAMES, compression="gzip").attrs["dt"] = 0.5
    for name in ("a.npy", "a.npz", "a.h5"):
        assert_holds(movie := read(tmp_path / name), FRAMES)
        assert movie.dt == (None if name == "a.npy" else 0.5)
    with pytest.raises(jt.InputError, match=r"ambiguous.*--axes"):
        read(tmp_path / "a.mat")
    assert_holds(read(tmp_path / "a.mat", axes="y,x,channels,frames"), FRAMES)


def test_a_kymograph_in_one_image_needs_its_axes(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", FRAMES[:, 0, :, 0].T, resolution=(2, 3))
    with pytest.raises(jt.InputError, match="ambiguous"):
        read(path)
    assert_holds(read(path, axes="x,frames"), FRAMES[:, 0, :, 0])


@pytest.mark.parametrize("kept", [0.001, 0.2, 0.35])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_stack_that_is_cut_off_is_refused(kept, compression, tmp_path, capfd):
    about = {"axes": "TCYX"}
    tifffile.imwrite(
        path := tmp_path / "a.tif", PLANES, imagej=True, metadata=about, compression=compression
    )
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(jt.InputError, match="cannot be read"):
        np.asarray(read(path).frames)
    assert not capfd.readouterr().err


def test_other_mistakes_are_named(tmp_path, monkeypatch):
    tifffile.imwrite(path := tmp_path / "a.tif", FRAMES[..., 0])
    (tmp_path / "a.avi").write_bytes(b"RIFF")
    for call, words in (
        (lambda: jt.read(path), "--dynamics movie"),
        (lambda: read(tmp_path / "a.avi"), "export it"),
        (lambda: read(tmp_path / "b.tif"), "No such file"),
        (lambda: read(path, track="id"), "no meaning for a movie"),
        (lambda: read(path, axes="frames,x"), "--axes must"),
        (lambda: read(path, coords=[1]), "has none"),
    ):
        with pytest.raises(jt.InputError, match=words):
            call()
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(jt.InputError, match=r"\[movies\]"):
        read(path)


@pytest.mark.slow
def test_the_command_fits_a_stack_under_a_mask(tmp_path, capsys):
    medium = jt.systems.coupled_fields((12, 12), 2.0)
    counts = (2000 + 200 * medium.sample(2000, 0.02)).astype("u2").transpose(0, 3, 1, 2)
    about = {"axes": "TCYX", "finterval": 0.02, "unit": "um"}
    tifffile.imwrite(
        path := tmp_path / "a.tif", counts, imagej=True, metadata=about, resolution=(1, 1)
    )
    imageio.imwrite(tmp_path / "mask.png", np.tile(255 * (np.arange(12) < 9), (12, 1)).astype("u1"))
    main(["inspect", str(path), "--dynamics", "movie"])
    assert "2,001 frames of 12 × 12" in capsys.readouterr().out
    flags = ["--dynamics", "movie", "--periodic", "--mask", tmp_path / "mask.png"]
    main(list(map(str, ["fit", path, *flags, "--out", tmp_path / "out"])))
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["method"], summary["time_unit"], summary["spacing"]) == ("medium", "s", [1, 1])
    assert abs(summary["rate"]["value"] - 0.75 * medium.rate()) < 4 * summary["rate"]["stderr"]
    assert len((tmp_path / "out/running.csv").read_text().splitlines()) == 2002
