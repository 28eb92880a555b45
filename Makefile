PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_OPTIONS := -n auto --maxprocesses 4 --dist worksteal -q -rfEs
# Tracing and compiling allocate without pause, and these settings of glibc's save a tenth of that.
ALLOCATOR := PYTHONMALLOC=malloc MALLOC_TOP_PAD_=100000000 GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=2000
PYTEST := $(ALLOCATOR) $(BIN)/python -m pytest $(PYTEST_OPTIONS)
# What a new version of JAX, NumPyro or ArviZ is likeliest to break.
SUBSET := tests/test_properties.py tests/test_public_interface.py tests/test_memory.py \
	tests/test_devices.py tests/stored tests/operators tests/numpyro/test_kernel.py \
	tests/inference/test_log_likelihood.py tests/inference/fitting/test_endings.py \
	tests/inference/nested/test_infer.py tests/inference/test_factors.py \
	tests/formulas/test_reading.py \
	tests/inference/test_first_answer.py tests/inference/test_host_limits.py tests/cholesky/test_host.py

.PHONY: demo test test-slow test-manual test-all test-subset test-lowest lint site bench bench-methods

demo: $(VENV)/.plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow and not manual"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow or manual"

test-manual: $(VENV)/.dev
	$(PYTEST) -m manual

test-all: $(VENV)/.dev
	$(PYTEST)

test-subset: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(SUBSET)

# Old versions call what their own dependencies have since deprecated.
test-lowest: .venv-lowest/.lowest
	.venv-lowest/bin/python -m pytest $(PYTEST_OPTIONS) -W ignore::DeprecationWarning -m lowest \
		tests/fields tests/formulas tests/test_plot.py tests/domains/test_rasters.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

site: $(VENV)/.dev
	$(BIN)/zensical build --strict --clean

# DATA is the folder of real data; see docs/performance.md.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(DATA)

bench-methods: $(VENV)/.bench
	$(BIN)/python -m benchmarks.ellam $(DATA)
	$(BIN)/python -m benchmarks.car
	$(BIN)/python -m benchmarks.areal $(DATA)
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.advice
	$(BIN)/python -m benchmarks.coasts $(DATA)
	$(BIN)/python -m benchmarks.space_time
	$(BIN)/python -m benchmarks.sums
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

.venv-lowest/.lowest: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet . pytest pytest-xdist $$($(PYTHON) .ci/lowest.py)
	touch $@

# One stamp for each extra of the package.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
