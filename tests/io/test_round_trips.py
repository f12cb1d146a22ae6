"""Every layout gives back what was written, and every damaged copy a result or our own error."""

import contextlib

import numpy as np
import pytest

import jaxthermo as jt
from tests.io import layouts


def random_tracks(rng, write):
    paths = 1 if write in layouts.ONE_TRACK else rng.integers(2, 6)
    x = rng.normal(size=(paths, rng.integers(20, 50), 2)).cumsum(axis=1) * 10 ** rng.uniform(-2, 1)
    x += 100 * rng.normal(size=(paths, 1, 2))
    if write in layouts.WITH_GAPS:
        x[:, 1:-1][rng.random(x[:, 1:-1, 0].shape) < 0.1] = np.nan
        x[-1, : rng.integers(8)] = np.nan
    return x.round(6), float(rng.choice([0.004, 0.04, 0.25, 2.5, 30]))


@pytest.mark.parametrize("write", layouts.ALL)
def test_random_tracks_are_read_back(write, tmp_path):
    for seed in range(3):
        x, dt = random_tracks(np.random.default_rng([seed, layouts.ALL.index(write)]), write)
        write(tmp_path / "data", x, dt)
        data = jt.read(tmp_path / "data")
        np.testing.assert_allclose(data.to_array(), x, atol=1e-9)
        assert data.dt == pytest.approx(1 if write in layouts.UNTIMED else dt, rel=1e-9)
        assert len(data.warnings) == (write in layouts.UNTIMED)


def damaged(raw, rng):
    start = rng.integers(len(raw))
    end = start + rng.geometric(0.1)
    signs = rng.choice(list(b',;"\n\t .-e9:#<&'), rng.integers(1, 4)).astype(np.uint8).tobytes()
    noise = rng.bytes(len(raw[start:end]))
    middles = [b"", signs, noise, bytes(len(noise)), raw[start:end] * 2, None]
    middle = middles[rng.integers(len(middles))]
    return raw[:start] if middle is None else raw[:start] + middle + raw[end:]


@pytest.mark.parametrize("write", layouts.ALL)
def test_damaged_copies_give_data_or_our_own_error(write, tmp_path):
    rng, path = np.random.default_rng(layouts.ALL.index(write)), tmp_path / "data"
    write(path, layouts.X[:, :12], 0.5)
    raw = path.read_bytes()
    for _ in range(12):
        path.write_bytes(damaged(raw, rng))
        with contextlib.suppress(jt.InputError):
            assert np.isfinite(jt.read(path).values).all()
