"""NumPy, MATLAB and HDF5 files."""

import contextlib

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jaxthermo as jt

X = (
    np.random.default_rng(0).normal(size=(7, 40, 2)).cumsum(axis=1)
    + 10 * np.arange(7)[:, None, None]
)
TIMES = np.arange(40) * 0.5


def save_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (1, 2, 0), (0, 2, 1), (2, 1, 0)])
def test_the_order_of_axes_is_recognised_or_given(order, tmp_path):
    np.save(tmp_path / "x.npy", X.transpose(order))
    axes = ",".join(np.array(["paths", "frames", "dim"])[list(order)])
    np.testing.assert_array_equal(jt.read(tmp_path / "x.npy", axes=axes).to_array(), X)
    if order != (2, 1, 0):
        np.testing.assert_array_equal(jt.read(tmp_path / "x.npy").to_array(), X)


def test_variables_in_every_container(tmp_path):
    np.savez(tmp_path / "a.npz", beads=X, t=TIMES)
    savemat(tmp_path / "b.mat", {"run": {"x": X[..., 0].T, "y": X[..., 1].T, "dt": 0.5}})
    save_mat73(tmp_path / "c.mat", pos=X.transpose(0, 2, 1)[None], time=TIMES[None])
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file.create_dataset("day/positions", data=X).attrs["dt"] = 0.5
    cells = np.empty(7, object)
    cells[:] = [np.c_[TIMES, path] for path in X]
    savemat(tmp_path / "e.mat", {"tracks": cells})
    structs = np.array([(TIMES, *path.T) for path in X], [(name, object) for name in "txy"])
    savemat(tmp_path / "f.mat", {"tracks": structs})
    np.savez(
        tmp_path / "g.npz",
        id=np.repeat(range(7), 40),
        t=np.tile(TIMES, 7),
        x=X[..., 0].ravel(),
        y=X[..., 1].ravel(),
    )
    for path in sorted(tmp_path.iterdir()):
        data = jt.read(path)
        np.testing.assert_array_equal(data.to_array(), X, err_msg=path.name)
        assert data.dt == 0.5


def test_options_name_variables(tmp_path):
    np.savez(tmp_path / "a.npz", first=X, second=2 * X, clock=TIMES)
    with pytest.raises(jt.InputError, match=r"Choose a variable.*first \(7, 40, 2\)"):
        jt.read(tmp_path / "a.npz")
    data = jt.read(
        tmp_path / "a.npz", dynamics="underdamped", coords="first", velocity="second", time="clock"
    )
    np.testing.assert_array_equal(data.velocities, 2 * data.values)
    assert data.dt == 0.5


def test_matrices_and_vectors(tmp_path):
    for name, array, options, shape in [
        ("one", X[0, :, 0], {}, (1, 40, 1)),
        ("plane", X[0], {}, (1, 40, 2)),
        ("rows", X[..., 0], {}, (7, 40, 1)),
        ("brief", X.reshape(-1, 4, 2).repeat(3, axis=2), {}, (70, 4, 6)),
        ("wide", np.c_[X[..., 0].T, TIMES], {"wide": True, "time": 8}, (7, 40, 1)),
        ("states", (X[..., 0] // 4 % 3).astype(int), {"dynamics": "jump"}, (7, 40, 1)),
    ]:
        np.save(tmp_path / f"{name}.npy", array)
        assert jt.read(tmp_path / f"{name}.npy", **options).to_array().shape == shape, name


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([X[0], X[1, :5]], object))
    np.savez(tmp_path / "b.npz", x=np.array([X[0], X[1, :5]], object))
    for path in tmp_path.iterdir():
        with pytest.raises(jt.InputError, match="pickled"):
            jt.read(path)


def test_damaged_files_give_our_own_error(tmp_path):
    np.save(tmp_path / "a.npy", X)
    np.savez_compressed(tmp_path / "a.npz", x=X)
    savemat(tmp_path / "a.mat", {"x": X})
    save_mat73(tmp_path / "b.mat", x=X)
    pd.DataFrame(X[0]).to_excel(tmp_path / "a.xlsx")
    pd.DataFrame(X[0], columns=["x", "y"]).to_parquet(tmp_path / "a.parquet")
    for path in list(tmp_path.iterdir()):
        whole = path.read_bytes()
        for length in (0, 5, 150, len(whole) // 2):
            path.write_bytes(whole[:length])
            with pytest.raises(jt.InputError):
                jt.read(path)
        path.write_bytes(whole[:-40] + bytes(40))
        with contextlib.suppress(jt.InputError):
            jt.read(path)
