PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint benchmarks

demo: .venv/.package
	$(BIN)/selfheal run ieee33-double-fault

test: compiled .venv/.test
	$(BIN)/pytest -q -n auto -m "not slow"

test-slow: compiled .venv/.dev
	$(BIN)/pytest -q -n auto -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: compiled .venv/.dev
	for name in planner misocp meshed mqtt campaign readers footprint; do \
		$(BIN)/python -m benchmarks.$$name || exit 1; \
	done

# Compiles the kernels once, so that parallel test processes do not each do it.
.PHONY: compiled
compiled: .venv/.package
	$(BIN)/selfheal run rural9-miscoordination --broker none --set grid.power_flow=sweep --json > /dev/null

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit("selfheal needs Python 3.11 or newer: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

.venv/.test .venv/.dev: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[$*]'
	touch $@
