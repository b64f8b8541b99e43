PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
LOWEST_EXTRAS ?= test,gurobi,cplex

.PHONY: demo test test-slow test-lowest lint docs benchmarks

demo: .venv/.package
	$(BIN)/selfheal run ieee33-double-fault

test: compiled .venv/.test
	$(BIN)/pytest -q -n auto -m "not slow"

test-slow: compiled .venv/.dev
	$(BIN)/pytest -q -n auto -m slow

# The quick tests with each direct dependency at its lower bound. Those releases have wheels for
# Python 3.11, so add PYTHON=python3.11 if need be, and LOWEST_EXTRAS=test where CPLEX has none.
test-lowest: $(LOWEST)/.installed
	NUMBA_CACHE_DIR="$(CURDIR)/$(LOWEST)/numba" $(LOWEST)/bin/pytest -q -m "not slow"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in site/. It is built from a copy with the repository's layout, so that a
# link to a case, a scenario or an agent works in both.
docs: .venv/.docs
	rm -rf build/manual && mkdir -p build/manual/agents
	cp -R README.md LICENSE docker-compose.yml docs cases scenarios build/manual
	cp agents/*.py agents/*.js build/manual/agents
	$(BIN)/zensical build --clean --strict

benchmarks: compiled .venv/.dev
	for name in planner misocp meshed mqtt campaign dispatch large_grid storm soak long_log report readers footprint three_phase islands gym score contingency place; do \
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

.venv/.test .venv/.docs .venv/.dev: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[$*]'
	touch $@

# Each NAME>=VERSION becomes NAME==VERSION, so bounds that exclude one another fail here.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -o '"[A-Za-z][^"]*>=[^",]*' $< | sed 's/"//; s/\[.*\]//; s/>=/==/' > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check \
		-c $(LOWEST)/bounds.txt -e '.[$(LOWEST_EXTRAS)]'
	touch $@
