"""The kinds, headings and box of interacting particles."""

import h5py
import numpy as np
import pandas as pd
import pytest

import jaxthermo as jt
from tests.io import layouts
from tests.io.layouts import X

TRACK, FRAME = np.indices(X.shape[:2]).reshape(2, -1)
ANGLES = np.random.default_rng(0).uniform(-np.pi, np.pi, len(TRACK))


def table(**columns):
    found = {"frame": FRAME, "id": TRACK, "x": X[..., 0].ravel(), "y": X[..., 1].ravel()}
    return pd.DataFrame(found | columns).sample(frac=1, random_state=0)


def read(source, **flags):
    return jt.read(source, dynamics="particles", dt=1, **flags)


@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ({"type": TRACK % 2, "heading": ANGLES}, {}),
        ({"dye": TRACK % 2, "a (deg)": np.degrees(ANGLES)}, {"kind": "dye", "heading": "a (deg)"}),
        ({"species": TRACK % 2, "c": np.cos(ANGLES), "s": np.sin(ANGLES)}, {"heading": "c,s"}),
    ],
)
def test_a_table_names_kinds_and_headings(columns, flags, path):
    table(**columns).to_csv(path, index=False)
    data = read(path, **flags)
    np.testing.assert_allclose(data.to_array(), X)
    angles = data.headings if data.headings.ndim == 1 else np.arctan2(*data.headings.T[::-1])
    np.testing.assert_allclose(angles, ANGLES)
    assert data.kinds == ("0", "1", "0") and data.velocities is None


def test_doubtful_kinds_are_refused():
    with pytest.raises(jt.InputError, match="changes its kind"):
        read(table(kind=FRAME % 2))
    with pytest.raises(jt.InputError, match="name one with --kind"):
        read(table(type=TRACK % 2, species=TRACK))
    with pytest.raises(jt.InputError, match="add --dynamics particles"):
        jt.read(table(dye=TRACK), kind="dye")


def test_lammps_gives_its_box_and_types(path):
    lines = []
    for frame, places in enumerate(X.swapaxes(0, 1)):
        lines += ["ITEM: TIMESTEP", frame, "ITEM: NUMBER OF ATOMS", 3, "ITEM: BOX BOUNDS pp ff pp"]
        lines += ["-20 20", "-30 30", "-0.5 0.5", "ITEM: ATOMS id type xu yu z"]
        lines += [f"{n + 1} {1 + n // 2} {x} {y} 0" for n, (x, y) in enumerate(places)]
    path.write_text("".join(f"{line}\n" for line in lines))
    data = read(path)
    np.testing.assert_allclose(data.to_array(), X)
    assert (data.box, data.kinds, data.warnings) == ((40, None), ("1", "1", "2"), ())
    layouts.lammps(path, X, 0.5)
    with pytest.raises(jt.InputError, match="upright box"):
        read(path)


def test_h5md_gives_its_box_and_species(path):
    layouts.h5md(path, X, 1.0)
    with h5py.File(path, "r+") as file:
        group = file["particles/beads"]
        del group["box/edges"], group["image"]
        group["position/value"][...] = X.swapaxes(0, 1)
        group["box/edges"], group["species"] = [400.0, 500.0], [7, 3, 7]
    data = read(path)
    np.testing.assert_allclose(data.to_array(), X)
    assert (data.box, data.kinds, data.warnings) == ((400, 500), ("7", "3", "7"), ())
