"""Small files that would take much memory, and formats that are named but not read."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxthermo as jt
from tests.io.layouts import X, long


def far_cell(path):
    book = openpyxl.Workbook()
    for row in [("t", "x"), *enumerate(X[0, :, 0])]:
        book.active.append(row)
    book.active["XFD1048576"] = 1
    book.save(path)


def unfilled(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**8, 2), "f8", chunks=(30, 2))[:30] = X[0]


def many_unfilled(path):
    with h5py.File(path, "w") as file:
        for index in range(60):
            file.create_dataset(f"x{index}", (10**6, 2), "f8", chunks=(30, 2))


def wide(path):
    pd.DataFrame(np.tile(X[0, :, :1], 20_000)).add_prefix("c").to_csv(path, index=False)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (far_cell, "row 1,048,576 and column 16,384"),
        (unfilled, "never filled"),
        (many_unfilled, "never filled"),
        (wide, "20,000 columns"),
        (lambda path: path.write_text("," * 5_000_000), "5,000,001 columns"),
    ],
)
def test_it_is_refused_before_memory_is_spent(write, cause, path):
    write(path)
    tracemalloc.start()
    try:
        with pytest.raises(jt.InputError, match=cause):
            jt.read(path)
        assert tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()


def test_the_manual_and_the_message_agree_on_the_most_frames():
    table = long().drop(columns="time")
    assert len(jt.read(table.assign(frame=table["frame"] + 4 * 10**15 - 29)).ids) == 3
    with pytest.raises(jt.InputError, match=r"limit of 4e\+15"):
        jt.read(table.assign(frame=table["frame"] + 4 * 10**15))
    assert "4·10¹⁵" in (Path(__file__).parents[2] / "docs/data.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"LabVIEW Measurement\t\nWriter_Version\t2\n", r"\.lvm"),
        (b'1\nLattice="9 0 0 0 9 0 0 0 9"\nAr 1.0 2.0 3.0\n', "extended XYZ"),
        (b'{"tracks": [1, 2]}', "JSON"),
        (b"ZISRAWFILE\0\0", r"\.czi"),
        (b"PQTTTR\0\0", "photons"),
    ],
)
def test_a_known_format_is_named(content, name, path):
    path.write_bytes(content)
    with pytest.raises(jt.InputError, match=f"This is .*{name}"):
        jt.read(path)


def test_btracks_hdf5_is_named(path):
    with h5py.File(path, "w") as file:
        file["objects/obj_type_1/coords"] = np.ones((30, 5))
    with pytest.raises(jt.InputError, match="btrack's HDF5"):
        jt.read(path)
