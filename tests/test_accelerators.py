"""Every compiled kernel lowers for CUDA and TPU, without float64."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CASES = [
    *("losses", "medium", "many_states", "pairs", "lumped", "mixed", "movie, beads"),
    *("ring of states, raw trace", "ratchet, networks", "cycle, camera", "two beads of three"),
    *("trap, velocities", "erasure", "relaxing", "lumps"),
]


def kernels():
    for path in (ROOT / "jaxthermo").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            marks = " ".join(map(ast.unparse, getattr(node, "decorator_list", ())))
            if re.search(r"jax\.jit|compiled", marks):
                yield f"{module}.{node.name}"


@pytest.mark.slow
def test_every_kernel_lowers(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tests.lowering", *CASES],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert not done.returncode, done.stderr
    assert len(wanted := {*kernels()}) > 40 and not wanted - {*done.stdout.split()}
