"""Tables that allow two readings, and tests of the reading that was guessed."""

import numpy as np
import pandas as pd
import pytest

import jaxthermo as jt
from tests.io.layouts import X, assert_tracks, long
from tests.io.test_tables import read

RNG = np.random.default_rng(0)
TIME = np.arange(200) / 120
TRAP = 3 + 0.8 * TIME
BEAD = TRAP + 0.02 * RNG.standard_normal(200)


def bare(*columns):
    return pd.DataFrame(np.transpose(columns)).to_csv(index=False, header=False, sep=" ")


def test_a_trap_that_moves_evenly_could_be_the_clock():
    with pytest.raises(
        jt.InputError, match=r"--time 1 \(dt = 0.006667\) or --time 3 \(dt = 0.008333"
    ):
        read(bare(TRAP, BEAD, TIME))
    assert read(bare(TRAP, BEAD, TIME), time=3, coords=2).dt == pytest.approx(1 / 120)
    for columns in ((TRAP, BEAD), (np.arange(200), TRAP, BEAD)):
        with pytest.raises(jt.InputError, match=r"follows its trap.*--time.*--control"):
            read(bare(*columns))


def test_two_clocks_that_agree_are_one():
    table = pd.DataFrame({"a": TIME, "b": TIME + 100, "x": BEAD - TRAP})
    assert read(table.to_csv(index=False)).dt == pytest.approx(1 / 120)


def test_two_columns_that_could_name_the_tracks():
    table = long().drop(columns="frame").rename(columns={"track": "a"})
    swapped = table.assign(b=np.where(table["time"] < 7, table["a"], table["a"] % 3 + 1))
    with pytest.raises(jt.InputError, match="--track 'a' or --track 'b'"):
        read(swapped.to_csv(index=False))
    assert_tracks(read(table.assign(b=10 * table["a"]).to_csv(index=False)), X, 0.5)


def renumbered():
    """With an id that only counts the spots of each frame."""
    x = RNG.normal(size=(12, 30, 2)).cumsum(axis=1) + RNG.uniform(0, 300, (12, 1, 2))
    table = long(x).drop(columns="time").rename(columns={"track": "chain"})
    return table.assign(id=RNG.permuted(np.tile(np.arange(12), (30, 1)), axis=1).T.ravel()), x


def test_steps_show_that_a_name_misleads():
    table, x = renumbered()
    with pytest.raises(jt.InputError, match=r"--track 'id'.*times smaller with --track 'chain'"):
        jt.read(table)
    assert_tracks(jt.read(table, track="chain"), x)
    assert "between random points" in jt.read(table.drop(columns="chain")).warnings[0]
    assert len(jt.read(table, track="id").ids) == 12


def test_repeats_of_a_strong_protocol_are_not_taken_sideways():
    x = 50 * np.sin(np.arange(30))[:, None] + RNG.normal(size=(12, 30, 2))
    assert_tracks(jt.read(long(x)), x, 0.5)


def test_a_clock_that_leaves_its_frames_empty_is_doubted():
    sparse = pd.DataFrame({"step": RNG.integers(1, 400, 200).cumsum(), "x": BEAD})
    with pytest.raises(jt.InputError, match="of the frames empty"):
        jt.read(sparse)
    assert len(jt.read(sparse, time="step").frames) == 200
    bursts = np.add.outer(5000 * np.arange(10), np.arange(20)).ravel()
    assert len(jt.read(sparse.assign(step=bursts)).frames) == 200


@pytest.mark.parametrize("mark", ["column", "header", "order"])
@pytest.mark.parametrize("later", [0, 30, 100])
def test_ids_that_come_again_in_another_movie_are_kept_apart(mark, later):
    first, second = (long(x).drop(columns="time") for x in (X, X[::-1] + 30))
    second["frame"] += later
    if mark == "column":
        both = pd.concat([first.assign(stage=7), second.assign(stage=9)])
        text = both.sort_values(["track", "frame"]).to_csv(index=False)
    else:
        text = first.to_csv(index=False) + second.to_csv(index=False, header=mark == "header")
    data = read(text, dt=1)
    assert np.diff(data.offsets).tolist() == [30] * 6
    assert "kept apart" in " ".join(data.warnings) or "tracks of its own" in " ".join(data.notes)


def test_a_phase_within_tracks_parts_nothing():
    table = long().assign(drug=lambda own: own["frame"] >= 15).sort_values(["drug", "track"])
    assert_tracks(data := read(table.to_csv(index=False)), X, 0.5)
    assert not data.warnings


STATES = np.tile(["rest", "walk", "groom"], 10)
EDGES = np.r_[0, RNG.uniform(1, 9, 30).cumsum().round(3)]


def log(pause, words=("START", "STOP"), who="m1"):
    times = np.c_[EDGES[:-1], EDGES[1:] - pause].ravel().round(3)
    return pd.DataFrame({"a": times, "b": who, "c": STATES.repeat(2), "d": words * 30})


@pytest.mark.parametrize("pause", [0, 0.001, 0.04])
@pytest.mark.parametrize("words", [("START", "STOP"), ("on", "off")])
@pytest.mark.parametrize("names", ["a b c d", "Time Subject Behavior Status", "t who what state"])
def test_a_log_of_starts_and_stops_is_a_list_of_bouts(pause, words, names):
    table = log(pause, words).set_axis(names.split(), axis=1)
    data = read(table.to_csv(index=False), dynamics="jump")
    assert [data.labels[n] for n in data.states] == [*STATES] and len(data._jumps()) == 29
    np.testing.assert_allclose(data.starts, EDGES[:-1])
    with pytest.raises(jt.InputError, match="log of starts and stops"):
        jt.read(table)


def test_a_log_of_two_animals_with_instants_and_an_open_end():
    instant = pd.DataFrame({"a": [3.0], "b": "m1", "c": "call", "d": "POINT"})
    table = pd.concat([log(0), log(0, who="m2")[:-1], instant]).sort_values("a", kind="stable")
    data = jt.read(table.rename(columns={"b": "subject"}), dynamics="jump")
    assert np.diff(data.offsets).tolist() == [30, 29] and len(data.labels) == 3
    assert "lack their other half" in data.warnings[0]


@pytest.mark.parametrize("names", [("from", "to"), ("Time (s)", "Until (s)"), ("t_on", "t_off")])
def test_starts_and_ends_are_known_by_their_order(names):
    table = pd.DataFrame({names[0]: EDGES[:-1], names[1]: EDGES[1:], "state": STATES})
    np.testing.assert_allclose(jt.read(table, dynamics="jump").ends, EDGES[1:])


def test_a_switch_on_frames_is_no_log():
    states = np.repeat(["on", "off"] * 10, 7)
    table = pd.DataFrame(
        {"time": np.arange(140) / 10, "state": states, "run": np.arange(140) // 70}
    )
    assert jt.read(table, dynamics="jump").labels == ("off", "on")
