import contextlib
import csv
import json
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxthermo as jt
from jaxthermo.cli import main


def run(*words):
    main([str(word) for word in words])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
def test_the_demo_reports_estimate_beside_truth(tmp_path, capsys):
    run("demo", "--out", tmp_path, "--paths", 1000)
    assert "4.544" in capsys.readouterr().out
    entropy = summary(tmp_path)["entropy"]
    assert abs(entropy["value"] - 4.544) < 4 * entropy["stderr"]
    page = (tmp_path / "report.html").read_text()
    titles = (
        "The main figure",
        "running entropy",
        "mean ledger",
        "Local rate",
        "Spectrum",
        "theorem",
    )
    assert "<h1>Out of equilibrium" in page and all(title in page for title in titles)


@pytest.mark.slow
def test_a_wide_file_of_angles(tmp_path, capsys):
    system = jt.systems.driven_ring()
    x = system.sample(9, 2999, 0.02)[..., 0]
    np.savetxt(tmp_path / "ring.txt", np.c_[x.T, np.arange(3000) * 0.02], fmt="%.5g")
    words = (
        "fit",
        tmp_path / "ring.txt",
        "--wide",
        "--time",
        10,
        "--period",
        6.283185307,
        "--out",
        tmp_path / "out",
    )
    run(*words)
    found = summary(tmp_path / "out")
    assert abs(found["rate"]["value"] - system.rate()) < 4 * found["rate"]["stderr"]
    assert (found["format_version"], found["paths"], found["points"], found["dt"]) == (
        1,
        9,
        27_000,
        0.02,
    )
    assert found["diffusion"][0][0] == pytest.approx(1, rel=0.06) and "--wide" in found["command"]
    assert "9 tracks, 27,000 points, 0 gaps" in capsys.readouterr().out
    assert jt.load(tmp_path / "out").rate.value == found["rate"]["value"]
    assert pd.read_csv(tmp_path / "out/paths.csv").columns.tolist() == ["track", "entropy"]
    assert pd.read_csv(tmp_path / "out/rate.csv")["rate"].mean() == pytest.approx(
        found["rate"]["value"]
    )
    with pytest.raises(SystemExit, match="2"):
        run(*words, "--order", 1)
    assert summary(tmp_path / "out") == found
    run(*words, "--order", 1, "--overwrite")
    assert summary(tmp_path / "out")["settings"]["order"] == 1


@pytest.mark.slow
def test_underdamped_with_velocities(tmp_path):
    x, v = jt.systems.rotating_trap().sample(1, 10_000, 0.1)
    pd.DataFrame(np.c_[x[0], v[0]], columns=["x", "y", "vx", "vy"]).to_csv(tmp_path / "a.csv")
    run(
        "fit",
        tmp_path / "a.csv",
        "--dynamics",
        "underdamped",
        "--dt",
        0.1,
        "--damping",
        1,
        "--model",
        "polynomial:2",
        "--out",
        tmp_path,
    )
    found = summary(tmp_path)
    assert not found["settings"]["positions_only"] and found["damping"][0][0] == pytest.approx(1)
    assert abs(found["rate"]["value"] - 2 / 3) < 4 * found["rate"]["stderr"]


def test_names_from_a_file_stay_text(tmp_path):
    tracks, states = ["=1+1", "<script>x</script>", "-4", "a;@b"], ["<b>$\\oops$", "+on", "off"]
    chosen = np.random.default_rng(0).integers(3, size=800)
    table = pd.DataFrame({"track": np.repeat(tracks, 200), "state": np.array(states)[chosen]})
    table.to_csv(tmp_path / "a.csv", index=False)
    run("fit", tmp_path / "a.csv", "--dynamics", "jump", "--dt", 1, "--out", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert (
        "<script>" not in page
        and "&lt;script&gt;" in page
        and "http:" not in page
        and "https:" not in page
    )
    with (tmp_path / "paths.csv").open() as file:
        assert {row["track"] for row in csv.DictReader(file)} == {"'=1+1", *tracks[1:]}
    assert summary(tmp_path)["diffusion"] is None


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--dt", "-1"], "dt must be"),
        (["--dt", "soon"], "--dt"),
        (["--dynamics", "quantum"], "dynamics must be"),
        (["--model", "polynomial"], "--model must be"),
        (["--period", "round"], "--period must be"),
        (["--damping", "1"], "no meaning"),
        (["--coords", "q"], "Choose a variable|no column"),
        (["--colour"], "No such option"),
        (["missing.csv"], "missing.csv: No such file"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(words, cause, tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=(300, 2)))
    with pytest.raises(SystemExit, match="2"):
        run("fit", tmp_path / "a.npy", "--out", tmp_path / "out", *words)
    (line,) = capsys.readouterr().err.splitlines()
    assert any(option in line for option in cause.split("|"))
    assert not (tmp_path / "out").exists()


def test_inspect_shows_what_was_read_without_jax_and_gives_a_command_that_runs(tmp_path):
    states = np.random.default_rng(0).integers(1, 3, 600).cumsum() % 3
    table = pd.DataFrame({"level": states, "dwell (ms)": 1.5 + states, "remark": "fine"})
    table.to_csv(tmp_path / "my dwells.csv", index=False)
    program = (
        "import sys, jaxthermo.cli as cli; cli.main(['inspect', 'my dwells.csv']);"
        "assert 'jax' not in sys.modules"
    )
    shown = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert "state = level" in shown and "left out: remark" in shown and "ms for time" in shown
    with contextlib.chdir(tmp_path):
        run(*shlex.split(shown.splitlines()[-1])[1:])
    assert summary(tmp_path / "results")["dynamics"] == "jump"


def test_inspect_hands_on_its_flags_and_the_files_period(tmp_path, capsys):
    rows = "".join(f"{i / 2} {np.sin(i):.4f} {np.cos(i):.4f}\n" for i in range(20))
    path = tmp_path / "COLVAR"
    path.write_text("#! FIELDS time d phi\n#! SET min_phi -1\n#! SET max_phi 1\n" + rows)
    run("inspect", path, "--every", 2)
    shown = capsys.readouterr().out
    assert "10 points, 0 gaps, 2 coordinates; dt = 1." in shown
    assert shown.endswith(" --every 2 --period none,2 --out results\n")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_file_name_that_is_not_utf8(tmp_path):
    (tmp_path / "runs").mkdir()
    for seed, name in enumerate((b"caf\xe9.npy", b"b.npy")):
        states = np.random.default_rng(seed).integers(3, size=400)
        np.save(tmp_path / "runs" / os.fsdecode(name), states)
    files = sorted((tmp_path / "runs").iterdir())
    run("fit", *files, "--dynamics", "jump", "--dt", 1, "--out", tmp_path)
    for name in ("report.html", "paths.csv"):
        assert "caf\\xe9.npy" in (tmp_path / name).read_text("utf-8")
    assert "caf\\xe9.npy'" in summary(tmp_path)["command"]
    assert jt.load(tmp_path).ids[1] == "caf\\xe9.npy:0"


def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path):
    program = """
import pathlib, jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jaxthermo.cli.cache import kept_compilations

def compute():
    jax.clear_caches()
    with kept_compilations():
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        assert jax.jit(lambda x: 2 * x)(3.0) == 6

folder = pathlib.Path("jaxthermo")
folder.write_text("a file in the folder's place")
compute()
folder.unlink()
reset_cache()
compute()
(entry,) = folder.glob("*lambda*-cache")
entry.write_bytes(entry.read_bytes()[:50])
compute()
compute()
assert entry.stat().st_size > 50
"""
    settings = {n: v for n, v in os.environ.items() if n != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=settings | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "cache" not in done.stderr, done.stderr


def _in_a_new_process(folder, preamble, *words):
    program = f"import os, sys, jaxthermo.cli as cli\n{preamble}\ncli.main(sys.argv[1:])"
    command = sys.executable, "-c", program, "fit", *words, "--dt", "0.01", "--out", "results"
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux reads in a second process.")
def test_the_rate_is_printed_before_pandas_and_matplotlib_are_imported(tmp_path):
    x = jt.systems.beads().sample(1, 2000, 0.01)[0]
    np.save(tmp_path / "a.npy", x)
    spy = """
import jaxthermo.cli.commands as commands
commands._running = lambda *_: sys.exit(f"Loaded: {({'pandas', 'matplotlib'} & {*sys.modules})}")
"""
    done = _in_a_new_process(tmp_path, spy, "a.npy", "--model", "polynomial:1")
    assert done.stderr.endswith("Loaded: set()\n")
    assert str(jt.overdamped.fit(x, 0.01, model=jt.models.Polynomial(1))) in done.stdout


@pytest.mark.parametrize(
    "fate",
    [
        "",
        "os.register_at_fork(after_in_child=lambda: os._exit(1))",
        "import multiprocessing; multiprocessing.current_process().daemon = True",
    ],
    ids=["reads", "dies", "cannot start"],
)
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux reads in a second process.")
def test_a_bad_file_gets_its_one_line_whatever_the_reading_process_does(tmp_path, fate):
    (tmp_path / "a.npy").write_text("no array")
    done = _in_a_new_process(tmp_path, fate, "a.npy")
    assert done.returncode == 2 and re.fullmatch("error: a.npy: .* damaged.*\n", done.stderr)


def test_help_loads_nothing_heavy_and_the_library_changes_no_setting():
    program = (
        "import sys, jaxthermo.cli as cli; cli.main(['fit', '--help']);"
        "assert not {'jax', 'numpy', 'pandas'} & {*sys.modules};"
        "import jax, jaxthermo as jt; before = dict(jax.config.values);"
        "[getattr(jt, name) for name in jt.__all__];"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert "--wide" in done.stdout


def test_a_column_is_the_control_and_the_folder_holds_running_values(tmp_path):
    z = jt.systems.LinearSystem([[-1, 1], [0, -1]], [1, 2]).sample(1, 20_000, 0.02)[0]
    pd.DataFrame({"y": z[:, 1], "x": z[:, 0]}).to_csv(tmp_path / "a.csv", index=False)
    flags = "--dt", 0.02, "--control", "y", "--temperature", 300, "--model", "polynomial:1"
    run("fit", tmp_path / "a.csv", *flags, "--out", tmp_path)
    found, running = summary(tmp_path), pd.read_csv(tmp_path / "running.csv")
    assert (found["coordinates"], found["settings"]["controls"]) == (["x"], ["y"])
    assert found["thermal_energy"]["pN nm"] == pytest.approx(4.142, abs=1e-3)
    assert abs(found["rate"]["value"] - 1) < 4 * found["rate"]["stderr"]
    heat = jt.load(tmp_path).path_heat(z[:, 0], control=z[:, 1])[0]
    np.testing.assert_allclose(
        running[["time", "heat"]].T, [0.02 * np.arange(20_001), heat], atol=1e-3
    )


@pytest.mark.parametrize("by", ["column", "file"])
def test_conditions_are_compared(by, tmp_path, capsys):
    tables = {}
    for dose, forward in (("0.5", 1), ("<b>", 3)):
        rates = [[0, forward, 1], [1, 0, forward], [forward, 1, 0]]
        states = jt.systems.JumpSystem(rates).sample(1, 20_000, 0.01)[0]
        tables[dose] = pd.DataFrame({"track": 1, "frame": range(20_001), "state": states})
        tables[dose].to_csv(tmp_path / f"{forward}.csv", index=False)
    pd.concat(tables, names=["dose"]).droplevel(1).to_csv(tmp_path / "all.csv")
    files = ["all.csv"] if by == "column" else ["1.csv", "3.csv"]
    flags = ["--dynamics", "jump", "--dt", 0.01, "--misread", 0, "--out", tmp_path / "out"]
    flags += ["--group", "dose"] * (by == "column")
    run("compare", *(tmp_path / name for name in files), *flags)
    table = pd.read_csv(tmp_path / "out/comparison.csv")
    assert abs(table.change[1] - 2 * np.log(3)) < 4 * table.change_stderr[1]
    assert "a difference of" in capsys.readouterr().out
    page = (tmp_path / "out/comparison.html").read_text()
    folders = [(tmp_path / "out" / link).parent for link in re.findall('href="(.*?)"', page)]
    assert [summary(own)["points"] for own in folders] == [20_001] * 2 and "<b>:" not in page
    assert summary(folders[0])["instrument"]["misread"] == 0


@pytest.mark.slow
def test_interacting_particles_from_a_table(tmp_path, capsys):
    system = jt.systems.TransverseDiscs(lambda r: 5 * (1 - r) ** 2, 1.0, 1.0, box=6.0)
    x = system.sample(np.indices((6, 6)).reshape(2, -1).T, 1500, 0.004, substeps=2)[0]
    particle, frame = np.indices(x.shape[:2]).reshape(2, -1)
    table = {"frame": frame, "particle": particle, "dye": np.array(["red", "blue"])[particle % 2]}
    places = dict(zip("xy", (x % 6).reshape(-1, 2).T, strict=True))
    pd.DataFrame(table | places).to_csv(file := tmp_path / "discs.csv", index=False)
    flags = "--dynamics", "particles", "--dt", 0.004, "--kind", "dye", "--box", "6,6"
    run("fit", file, *flags, "--out", out := tmp_path / "out")
    found, page = summary(out), (out / "report.html").read_text()
    assert abs(found["rate"]["value"] - system.rate(x[:, ::10])) < 4 * found["rate"]["stderr"]
    assert found["kinds"] == ["blue", "red"] and "of kind red" in capsys.readouterr().out
    assert all(title in page for title in ("One frame", "Repulsion", "pair correlation"))
    totals = pd.read_csv(out / "running.csv").groupby("track")["heat"].last()
    np.testing.assert_allclose(totals, jt.load(out).entropies, atol=0.01)
