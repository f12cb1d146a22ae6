import os
import tempfile

import jax
import numpy as np
import pytest
from hypothesis import settings

import jaxthermo as jt

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

os.environ["MPLBACKEND"] = "agg"
# The command line keeps compilations; tests must not leave theirs in the user's cache.
_cache = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _cache.name


@pytest.fixture(autouse=True)
def _examples_start_with_the_usual_imports_in_an_empty_folder(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(jt=jt, np=np)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
