PYTHON ?= python3
BIN := .venv/bin
QUICK := tests/io tests/currents/test_losses.py tests/systems tests/test_package.py tests/test_storage.py

# Python compiles only the modules that are used, which is far quicker than having pip compile all.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: cases demo pages quick slow test types

demo: .venv/installed
	$(BIN)/jaxthermo demo --out out/demo --overwrite

quick: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal $(QUICK)

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory -j 2 types cases

types: .venv/installed-dev
	$(BIN)/mypy

cases: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

slow: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

pages: .venv/installed-dev
	$(INSTALL) -e ".[browser]"
	$(BIN)/pytest -q -m browser tests/report

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	touch $@

# uv is several times quicker, but does not read pip's settings, which may be the only way to an index.
.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python -e ".[dev]" || $(INSTALL) -e ".[dev]"
	touch $@ .venv/installed
