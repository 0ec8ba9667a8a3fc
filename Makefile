PYTHON ?= python3
BIN := .venv/bin
# One more than there are cores, since many tests wait for a broker or a browser.
WORKERS ?= $(shell $(PYTHON) -c "import os; print(min(os.cpu_count() + 1, 8))")
PYTEST = $(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal
BOUNDS_TESTS ?= tests/core tests/maps tests/test_fuzz.py
# OSRM and Valhalla have wheels only from Python 3.12.
BENCH_PYTHON ?= PYENV_VERSION=3.12 python3.12

.PHONY: setup demo kernels test test-bounds lint bench

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	# For one test, which is skipped without it.
	-npm install --silent --no-save --ignore-scripts --prefix .venv leaflet-routing-machine@3.2.12
	touch $@

demo: setup
	$(BIN)/streamroute demo --http 127.0.0.1:8080

# First, so that the tests' workers do not each compile the same kernels.
kernels: setup
	$(BIN)/python -m compileall -q streamroute services
	$(BIN)/streamroute warm-up

test: kernels
	$(PYTEST) $(TESTS)

# Kernels check no bounds, except in this run.
test-bounds: setup
	NUMBA_BOUNDSCHECK=1 $(BIN)/streamroute warm-up
	NUMBA_BOUNDSCHECK=1 $(PYTEST) $(BOUNDS_TESTS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv-bench/installed: pyproject.toml
	$(BENCH_PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --disable-pip-version-check --editable ".[grib]" \
		osrm-bindings pyvalhalla routingkit-cch igraph
	touch $@

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.side_by_side $(EXTRACT)
