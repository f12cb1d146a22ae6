import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxthermo as jt
from jaxthermo.io.schema import RECORDS

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("path", sorted(STORED.glob("*.npz")), ids=lambda path: path.stem)
def test_stored_files_give_what_they_gave(path, tmp_path):
    expected, fit = EXPECTED[path.stem.split("_v")[0]], jt.load(path)
    given = {name: np.array(values) for name, values in expected.get("given", {}).items()}
    for name in expected.keys() & {"entropy", "heat"}:
        found = getattr(fit, f"path_{name}")(np.array(expected["path"]), **given)
        np.testing.assert_allclose(found, expected[name], rtol=1e-4, atol=1e-5)
    summary = jt.report.summary(fit)
    assert all(summary[key] == value for key, value in expected["summary"].items())
    assert (fit.method == "unknown") == (path.stem[-1] in "123")
    assert np.linalg.norm([*fit.error_budget.values()]) == pytest.approx(np.hypot(*fit.rate[1:]))
    jt.save(fit, tmp_path / "again")
    assert jt.report.summary(jt.load(tmp_path / "again")) == summary


def test_every_record_of_the_schema_is_in_a_stored_file():
    trees = "".join(np.load(path)["tree"].tobytes().decode() for path in STORED.glob("*.npz"))
    # A user's own features are code, which only the test that gives them again can supply.
    assert RECORDS.keys() - set(re.findall(r'"kind": "(\w+)"', trees)) == {"custom_features"}


@settings(max_examples=15)
@given(
    st.lists(
        st.text(min_size=1).filter(lambda s: "\0" not in s), min_size=3, max_size=3, unique=True
    ),
    st.floats(1e-9, 1e9),
)
def test_any_fit_round_trips(tmp_path_factory, names, dt):
    states = np.array(names, object)[np.random.default_rng(0).integers(3, size=(3, 200))]
    fit = jt.jump.fit(jt.Trajectories.from_states(states, dt, ids=names))
    jt.save(fit, path := tmp_path_factory.mktemp("fit") / "fit")
    loaded = jt.load(path)
    assert jt.report.summary(loaded) == jt.report.summary(fit) and loaded.ids.tolist() == names
    np.testing.assert_array_equal(loaded.path_entropy(states), fit.path_entropy(states))


@given(st.floats(0, 0.999), st.booleans())
def test_damage_never_changes_a_result_in_silence(tmp_path_factory, place, truncate):
    original = STORED / "overdamped_v1.npz"
    raw, path = bytearray(original.read_bytes()), tmp_path_factory.mktemp("fit") / "fit"
    raw[int(place * len(raw))] ^= 0x55
    path.write_bytes(raw[: int(place * len(raw))] if truncate else raw)
    try:
        assert jt.report.summary(jt.load(path)) == jt.report.summary(jt.load(original))
    except jt.InputError as error:
        assert "damaged" in str(error)


def test_own_features_are_given_again_and_recognised(tmp_path):
    x, own = jt.systems.beads().sample(1, 5000, 0.02)[0], jt.models.Custom(lambda x: x)
    fit = jt.overdamped.fit(x, 0.02, model=own)
    jt.report.write(fit, tmp_path)
    loaded = jt.load(tmp_path, model=own)
    np.testing.assert_array_equal(loaded.path_entropy(x), fit.path_entropy(x))
    with pytest.raises(jt.InputError, match="your own Custom"):
        jt.load(tmp_path)
    for other in (lambda x: x**3, lambda x: x[:1]):
        with pytest.raises(jt.InputError, match="not the model"):
            jt.load(tmp_path, model=jt.models.Custom(other))


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", tree=np.frombuffer(b'{"format_version": 999}', np.uint8))
    with pytest.raises(jt.InputError, match="upgrade"):
        jt.load(tmp_path / "new.npz")


def test_nothing_is_overwritten_or_left_half_written(tmp_path, monkeypatch):
    fit, path = jt.load(STORED / "jump_v1.npz"), tmp_path / "fit"
    path.write_text("earlier")
    with pytest.raises(jt.InputError, match="exists already"):
        jt.save(fit, path)

    def interrupt(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez_compressed", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jt.save(fit, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"
