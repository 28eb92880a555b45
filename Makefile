PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -q -rfEs

.PHONY: demo test test-manual test-all lint bench bench-methods

demo: $(VENV)/.plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow and not manual"

test-manual: $(VENV)/.dev
	$(PYTEST) -m manual

test-all: $(VENV)/.dev
	$(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# DATA is the folder of real data; see docs/performance.md.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(DATA)

bench-methods: $(VENV)/.bench
	$(BIN)/python -m benchmarks.ellam $(DATA)
	$(BIN)/python -m benchmarks.car
	$(BIN)/python -m benchmarks.areal $(DATA)
	$(BIN)/python -m benchmarks.meshes
	$(BIN)/python -m benchmarks.meshes $(DATA)/airs_co2/airs_2003_05.csv.gz
	$(BIN)/python -m benchmarks.simpson
	$(BIN)/python -m benchmarks.draws
	$(BIN)/python -m benchmarks.cox $(DATA)/bei
	$(BIN)/python -m benchmarks.error_bars $(DATA)/spd
	$(BIN)/python -m benchmarks.probing
	$(BIN)/python -m benchmarks.aune

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of the package.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
