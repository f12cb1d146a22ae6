"""MATLAB's and Octave's files."""

import numpy as np
import pytest
from scipy.io import savemat

import jaxthermo as jt
from tests.io import layouts
from tests.io.layouts import X, assert_tracks, long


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
