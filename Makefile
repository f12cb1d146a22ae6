PYTHON ?= python3
BIN := .venv/bin
QUICK := tests/io tests/currents tests/systems tests/test_package.py tests/test_jump.py tests/test_storage.py

.PHONY: demo pages quick slow test

demo: .venv/installed
	$(BIN)/jaxthermo demo --out out/demo --overwrite

quick: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal $(QUICK)

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

slow: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

pages: .venv/installed-dev
	$(BIN)/python -m pip install --quiet -e ".[browser]"
	$(BIN)/pytest -q -m browser tests/report

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ .venv/installed
