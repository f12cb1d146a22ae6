"""Every example in the manual runs, as does every experiment's quick preset."""

import json
import re
import runpy
import sys
from pathlib import Path

import pytest

from tests.checks import slow

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
LONG = (
    "estimators.md",
    "getting-started.md",
    "examples.md",
    "extending.md",
    "ledger.md",
    "particles.md",
    "movies.md",
    "coordinates.md",
)
SCRIPTS = sorted({path.stem for path in (ROOT / "experiments").glob("*.py")} - {"beads", "harness"})


@pytest.mark.parametrize(
    "page",
    [slow(n) if n in LONG else n for n in TEXTS if "```python" in TEXTS[n] and n != "jax.md"],
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", TEXTS[page], re.S)), {})
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


@pytest.mark.slow
def test_the_papers_experiment_runs_from_public_pieces():
    exec("\n".join(re.findall(r"```python\n(.*?)```", TEXTS["jax.md"], re.S)), found := {})
    work = (found["force"] * (found["end"] - found["start"])).sum((0, 2))
    exact = found["system"].path_entropy(found["fresh"], found["dt"])[:, -1]
    # The paper's networks reach 0.007 on six times the steps, and the score is needed for that.
    assert found["missed"] < min(0.03, found["jt"].systems.unexplained_variance(work, exact))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.slow
def test_experiments_write_their_numbers_and_figure_and_resume(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script, "--out", str(tmp_path)])
    runpy.run_module(f"experiments.{script}")
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.json")}
    assert written and all(
        json.loads(p.read_text()) and p.with_suffix(".png").exists() for p in written
    )
    runpy.run_module(f"experiments.{script}")
    assert written == {path: path.stat().st_mtime_ns for path in written}
