"""Folders and patterns, memory and progress."""

import subprocess
import sys
import time

import numpy as np
import pytest

import jaxthermo as jt
from jaxthermo import _progress
from jaxthermo.io.readers import ensemble, memory
from tests.io import layouts
from tests.io.layouts import X


def test_a_folder_or_pattern_is_read_in_natural_order(tmp_path):
    for number, x in zip((1, 2, 10), X, strict=True):
        layouts.long(x[None])[["time", "x", "y"]].to_csv(tmp_path / f"run{number}.csv")
        layouts.trackpy(tmp_path / f"run{number}.h5", x[None], 1)
        (tmp_path / f"day{number}").mkdir()
        np.save(tmp_path / f"day{number}/bead{number}.npy", x[:, 0])
    for name in ("README.txt", ".DS_Store", "._run1.csv", "plot.png"):
        (tmp_path / name).write_text("Not data")
    for source in (tmp_path, tmp_path / "run*.csv", str(tmp_path / "*.csv")):
        data = jt.read(source)
        np.testing.assert_allclose(data.to_array(), X)
        assert data.ids == ("run1.csv:0", "run2.csv:0", "run10.csv:0") and not data.warnings
    np.testing.assert_allclose(jt.read(tmp_path / "*/*.npy").to_array(), X[..., :1])
    (tmp_path / "other.txt").write_text("1\n2\n")
    with pytest.raises(jt.InputError, match="choose with a pattern"):
        jt.read(tmp_path)
    for path in tmp_path.glob("*.h5"):
        path.unlink()
    assert "other.txt" in jt.read(tmp_path).warnings[0]
    (tmp_path / "run3.csv").write_text("")
    with pytest.raises(jt.InputError, match=r"run3\.csv: The file holds no data"):
        jt.read(tmp_path)
    with pytest.raises(jt.InputError, match="none matches"):
        jt.read(tmp_path / "*.mat")


@pytest.mark.parametrize("write", layouts.ALL)
def test_every_reader_asks_for_its_memory(write, tmp_path, monkeypatch):
    write(tmp_path / "data", X, 0.5)
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "free_memory", lambda: 500)
    with pytest.raises(jt.InputError, match="GB of memory"):
        jt.read(tmp_path / "data")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on a process's memory")
def test_under_a_cap_a_file_is_read_or_refused(tmp_path):
    rows = "".join(f"@,{frame},{frame % 7}.25,{frame % 11}.5\n" for frame in range(1000))
    for name, tracks in (("small", 200), ("large", 6000)):
        body = "".join(rows.replace("@", str(track)) for track in range(tracks))
        (tmp_path / name).write_text("track,frame,x,y\n" + body)
    program = """
import resource, psutil, jaxthermo as jt
jt.read("small")
cap = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
print(jt.read("small"))
jt.read("large")
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert "points=200000" in done.stdout
    assert "InputError: large: Reading the file needs" in done.stderr


def test_a_slow_read_shows_progress_on_a_terminal(tmp_path, monkeypatch, capsys):
    layouts.plain(tmp_path / "data", X, 0.5)
    opened, early = ensemble.open_source, []

    def busy(*arguments):
        deadline = time.monotonic() + 20
        while "Reading" not in "".join(early) and time.monotonic() < deadline:
            time.sleep(0.02)
            early.append(capsys.readouterr().err)
        return opened(*arguments)

    monkeypatch.setattr(ensemble, "open_source", busy)
    monkeypatch.setattr(_progress, "_DELAY", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert len(jt.read(tmp_path / "data").ids) == 3
    assert "Reading" in "".join(early)
