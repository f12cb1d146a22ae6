"""Tests spend most of their time compiling, so they compile cheaply, and each program once."""

import gc
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np
import pytest
from hypothesis import settings

import jaxthermo as jt
from jaxthermo._runtime import make_room_to_compile

_CHEAP_COMPILING = "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false"

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
gc.set_threshold(100_000)
os.environ["MPLBACKEND"] = "agg"


def pytest_configure(config):
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        _keep_to_own_cores(int(worker[2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"]))
        return
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    # The command line keeps compilations; tests must not leave theirs in the user's cache.
    os.environ["XDG_CACHE_HOME"] = os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
    if "XLA_FLAGS" not in os.environ and _xla_accepts(_CHEAP_COMPILING):
        os.environ["XLA_FLAGS"] = _CHEAP_COMPILING


def _xla_accepts(flags):
    """XLA aborts on a flag that its version does not know."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    trial = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    return trial.returncode == 0


def _keep_to_own_cores(worker, workers):
    """Otherwise each worker's idle threads spin on the others' cores."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[worker::workers] or cores)


@pytest.fixture(autouse=True)
def _examples_start_with_the_usual_imports_in_an_empty_folder(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(jt=jt, np=np)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture(autouse=True, scope="module")
def _compiled_code_stays_within_the_mappings_that_linux_allows():
    """Fits see to that themselves, and simulators do not."""
    make_room_to_compile()
