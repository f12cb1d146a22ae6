"""Time and memory of reading a large table, against PyArrow's parse of the same file.

Run `python -m benchmarks.reading [rows]`.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import jaxthermo as jt
from benchmarks.tools import heading, in_new_process, row

FRAMES = 1000
# For each layout: its columns, the one that it is sorted by, and its delimiter and decimal mark.
LAYOUTS = {
    "track, time, x, y": (["track", "time", "x", "y"], "track", ",."),
    "track, frame, x, y": (["track", "frame", "x", "y"], "track", ",."),
    "the same, sorted by frame": (["track", "frame", "x", "y"], "frame", ",."),
    "the same, in no order": (["track", "frame", "x", "y"], "x", ",."),
    "the same, in tracks of ten frames": (["particle", "frame", "x", "y"], "track", ",."),
    "names, two clocks, decimal commas": (["name", "frame", "time", "x", "y"], "track", ";,"),
    "time, x, between spaces": (["t", "x"], "track", " ."),
}


def write(path, rows, columns, key, marks):
    track, frame = np.divmod(np.arange(rows), FRAMES)
    x, y = np.random.default_rng(0).normal(0, 0.2, (2, rows // FRAMES, FRAMES)).cumsum(axis=2)
    table = pd.DataFrame({"track": track, "frame": frame, "x": x.ravel(), "y": y.ravel()})
    table = table.assign(time=frame * 0.02, t=table.index * 0.02).round(5)
    table["particle"] = table.index // 10
    table["name"] = pd.Categorical(track).rename_categories("bead {}".format)
    table = table.sort_values(key, kind="stable")[columns]
    table.to_csv(path, sep=marks[0], decimal=marks[1], index=False)


def seconds(path, marks, repeats=5):
    """The least time of each, taken in turns, and on one thread as `read` is."""
    options = (
        csv.ReadOptions(use_threads=False),
        csv.ParseOptions(delimiter=marks[0]),
        csv.ConvertOptions(decimal_point=marks[1]),
    )

    def timed(function, *arguments):
        began = time.perf_counter()
        function(path, *arguments)
        return time.perf_counter() - began

    turns = [(timed(csv.read_csv, *options), timed(jt.read)) for _ in range(repeats)]
    return np.min(turns, axis=0).tolist()


def peak(path):
    """The most bytes that reading adds to a process that has only imported it, as Linux tells."""

    def status(name):
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(name))

    read, before = jt.read, status("VmRSS")
    read(path)
    return status("VmHWM") - before


def main(rows=4_000_000):
    print(f"{rows:,} rows, PyArrow {pa.__version__}")
    heading("Table", "MB", "PyArrow (s)", "`read` (s)", "Ratio", "Peak memory over size")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "tracks.csv"))
        for name, (columns, key, marks) in LAYOUTS.items():
            write(path, rows, columns, key, marks)
            size = Path(path).stat().st_size
            parse, read = in_new_process("benchmarks.reading", "seconds", path, marks)
            held = in_new_process("benchmarks.reading", "peak", path)
            row(name, size / 1e6, parse, read, read / parse, held / size)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
