"""A trap's figures in the laboratory's units, and a report that is saved whatever happens."""

import json
import re
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxthermo as jt
from jaxthermo.cli import main
from jaxthermo.report import agreement, fields, pictures
from tests.checks import assert_agrees

STORED = Path(__file__).parents[1] / "stored"
DT, RADIUS, ENERGY = 1e-3, 0.5e-6, 1.380649e-23 * 300
FRICTION = 6 * np.pi * 1e-3 * RADIUS


def bead(stiffness=0.5e-6, scale=1.0, unit="m", seed=0):
    """In water, with the stiffness in N/m."""
    system = jt.systems.LinearSystem([[-stiffness / FRICTION]], 1e18 * ENERGY / FRICTION)
    x = 1e-9 * scale * system.sample(1, 60_000, DT, seed=seed).astype(float)
    return jt.Trajectories.from_array(x, DT, length_unit=unit, time_unit="s")


@cache
def trapped():
    return jt.overdamped.fit(bead(), temperature=300)


def first(estimate):
    return jt.Estimate(*(own[0] for own in estimate))


def test_a_bead_in_water_gives_its_trap_in_any_units():
    found = trapped().trap(RADIUS)
    truths = 0.5, 0.5e-6 / FRICTION / (2 * np.pi), 1e6 * FRICTION, 1e12 * ENERGY / FRICTION, 1.0
    for estimate, truth in zip(found, truths, strict=True):
        assert_agrees(first(estimate), truth, 0.05 * truth)
    in_nm = jt.overdamped.fit(bead(scale=1e9, unit="nm"), temperature=300).trap(1e9 * RADIUS)
    np.testing.assert_allclose([own.value for own in in_nm], [own.value for own in found], 1e-3)


def test_inertia_gives_the_same_kind_of_figures():
    x, v = jt.systems.LinearSystem([[0, 1], [-4, -2]], [0, 1]).sample(1, 100_000, 0.02).T[..., 0]
    data = jt.Trajectories.from_array(x, 0.02, velocities=v, length_unit="µm", time_unit="s")
    found = jt.underdamped.fit(data, temperature=300).trap()
    assert_agrees(first(found.diffusion), 1 / 4, 0.03)
    assert_agrees(first(found.stiffness), 8 * 1e18 * ENERGY, 1e18 * ENERGY)


def test_what_is_no_trap_is_refused():
    with pytest.raises(jt.InputError, match="need units"):
        replace(trapped(), length_unit="px").trap()
    free = np.random.default_rng(0).normal(size=20_000).cumsum()
    data = jt.Trajectories.from_array(free, DT, length_unit="nm", time_unit="s")
    with pytest.raises(jt.InputError, match="no trap's"):
        jt.overdamped.fit(data, temperature=300).trap()


def test_conditions_stand_side_by_side():
    beads = {"soft": bead(), "stiff": bead(1e-6, seed=1)}
    found = jt.compare(beads, temperature=300, radius=RADIUS)
    assert_agrees(first(found.difference("stiff", "soft", "stiffness")), 0.5, 0.06)
    assert_agrees(first(found.difference("stiff", "soft", "viscosity")), 0, 0.04)
    assert re.search(r"Stiffness \(pN/µm\) +0\.\d+ ± .* +[01]\.\d+ ± .* +0\.\d+ ±", str(found))
    assert found.table().loc["stiff", "stiffness_x_change"] > 0.4
    plain = jt.Comparison({n: replace(f, time_unit="") for n, f in found.fits.items()})
    assert "Diffusion (m²/time)" in str(plain)


def test_a_comparison_that_cannot_be_drawn_says_so(tmp_path, capsys, monkeypatch):
    files = [tmp_path / f"{seed}.npy" for seed in range(2)]
    for seed, file in enumerate(files):
        np.save(file, bead(seed=seed).values[:, 0])
    monkeypatch.setattr(pictures, "plot_conditions", lambda *_, **__: 1 / 0)
    main(["compare", *map(str, files), "--dt", str(DT), "--out", str(tmp_path / "out")])
    assert "could not be drawn" in "".join(capsys.readouterr())
    assert "could not be drawn" in (tmp_path / "out" / "comparison.html").read_text("utf-8")
    assert (tmp_path / "out" / "comparison.csv").read_text().count("\n") == 3


def test_the_command_line_quotes_the_trap_and_saves_vectors(tmp_path, capsys):
    np.savetxt(tmp_path / "bead.txt", bead().values)
    flags = f"--dt {DT} --length-unit m --time-unit s --temperature 300 --radius {RADIUS}".split()
    main(["fit", str(tmp_path / "bead.txt"), "--out", str(tmp_path), *flags, "--pictures", "svg"])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "mPa·s" in page and "mPa·s" in capsys.readouterr().out
    assert (
        page.rindex("<h2>") == page.index("<h2>Methods") and f"jaxthermo {jt.__version__}" in page
    )
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert summary["trap"]["viscosity"]["value"] == [pytest.approx(1, rel=0.05)]
    drawn = [path.read_text("utf-8") for path in (tmp_path / "pictures").iterdir()]
    assert len(drawn) == page.count("<img") and not any(
        "(m)" in own or "(m²" in own for own in drawn
    )
    jt.report.write(trapped(), tmp_path, overwrite=True, pictures="pdf")
    assert {path.read_bytes()[:4] for path in (tmp_path / "pictures").glob("*.pdf")} == {b"%PDF"}


def test_the_models_spectrum_is_smooth_and_right():
    fit = trapped()
    ax = agreement.plot_spectrum(fit, agreement.pair_of(fit), Figure().subplots())
    frequencies, power = ax.lines[1].get_data()
    kept = np.exp(-0.5e-6 / FRICTION * DT)
    exact = (
        2
        * DT
        * ENERGY
        / 0.5e-6
        * (1 - kept**2)
        / abs(1 - kept * np.exp(2j * np.pi * frequencies * DT)) ** 2
    )
    np.testing.assert_allclose(power, exact, 0.25)
    assert np.count_nonzero(np.diff(np.sign(np.diff(np.log(power), 2)))) <= 4


def test_a_dragged_trap_is_drawn_in_its_own_frame():
    centre = np.arange(20_001) * 0.02
    x = centre - 1 + jt.systems.LinearSystem([[-1.0]], 1).sample(1, 20_000, 0.02)[0, :, 0]
    fit = jt.overdamped.fit(x, 0.02, control=centre)
    ax = jt.report.plot_field(fit, "drift", Figure().subplots())
    apart, drift = ax.lines[0].get_data()
    assert ax.get_xlabel() == "x − λ" and np.ptp(apart) < 7
    np.testing.assert_allclose(drift, -apart, atol=0.7)


def test_a_ring_shows_its_tilt():
    x = np.random.default_rng(0).normal(0.04, 0.2, 100_000).cumsum()
    fit = jt.overdamped.fit(x, 0.02, period=2 * np.pi)
    ax = fields.plot_potential(fit, Figure().subplots())
    assert ax.get_title("left").startswith("Tilted")
    # Four standard errors of the mean step.
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(-4 * np.pi, rel=0.07)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.npz")), ids=lambda path: path.stem)
def test_the_methods_are_those_of_the_fit(path):
    text = jt.report.methods(fit := jt.load(path))
    assert f"jaxthermo {fit.version}," in text and "by the estimator" not in text
    assert ("in a steady state" in text) == fit.stationary
    assert ("warning" in text) == any(fit._codes) and ("hidden" in text) >= bool(fit.memory)


def test_a_saved_fit_keeps_the_version_that_made_it(tmp_path):
    jt.save(jt.load(STORED / "ring_v1.npz"), tmp_path / "old")
    jt.save(trapped(), tmp_path / "new")
    assert [jt.load(tmp_path / name).version for name in ("old", "new")] == [
        "0.1.0",
        jt.__version__,
    ]


def test_an_estimate_of_an_array_prints_its_numbers():
    text = str(jt.Estimate(np.array([1.5, np.nan]), np.array([0.1, 0.2]), np.zeros(2)))
    assert text == "[1.5 ± 0.1 (stat) ± 0 (sys), nan ± 0.2 (stat) ± 0 (sys)]"
    assert len(str(jt.Estimate(*np.ones((3, 500, 500))))) < 2000


def test_the_users_settings_change_no_picture(tmp_path):
    fit = jt.load(STORED / "ring_v1.npz")
    jt.report.write(fit, tmp_path / "plain")
    odd = {"savefig.bbox": "tight", "text.usetex": True, "figure.autolayout": True, "font.size": 40}
    with matplotlib.rc_context(odd):
        jt.report.write(fit, tmp_path / "odd")
        assert matplotlib.rcParams["font.size"] == 40
    assert len({(tmp_path / name / "figure.png").read_bytes() for name in ("plain", "odd")}) == 1


@pytest.mark.parametrize("whole", [False, True])
def test_the_numbers_are_saved_when_drawing_fails(whole, tmp_path, monkeypatch):
    fit = jt.load(STORED / "ring_v1.npz")
    if whole:
        monkeypatch.delattr(jt.report, "drawing", raising=False)
        monkeypatch.setitem(sys.modules, "jaxthermo.report.drawing", None)
    else:
        monkeypatch.setattr(pictures, "plot_field", lambda *_, **__: 1 / 0)
    with pytest.warns(jt.ReliabilityWarning, match="could not be drawn"):
        jt.report.write(fit, tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert jt.load(tmp_path).rate == fit.rate and str(fit.rate) in page
    assert ("<img" in page) != whole and "could not be drawn" in page
