# Each target creates the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The newest JAX needs Python 3.12 or later.
NEWEST_PYTHON ?= $(firstword $(shell command -v python3.14 || command -v python3.13 || command -v python3.12) $(PYTHON))

# Every test is in one of three sets: the quick ones, the slow ones, and those between.
QUICK = quick and not slow
SLOW = slow and not ci
BETWEEN = not ($(QUICK)) and not ($(SLOW)) and not cuda
PYTEST = -m pytest -n 2 --dist loadgroup --durations 5
# These run on other versions too. Between them, they use every dependency and each of JAX's
# interfaces that the package builds on.
VERSIONS = tests/test_package.py tests/verbs/test_sweep.py tests/compiler/test_programs.py \
	tests/labels/test_frames.py tests/labels/test_cells.py \
	tests/interop/test_storage.py tests/interop/test_plotting.py tests/cuda/test_kernels.py
INTERFACES = tests/compiler/test_hazards.py tests/engine/test_routes.py tests/verbs/test_jax_modes.py \
	tests/verbs/test_captured_values.py tests/verbs/test_user_code.py tests/verbs/test_differential.py \
	tests/engine/test_shortcuts.py tests/runtime/test_autodiff.py tests/engine/test_derivatives.py \
	tests/learning/test_implicit.py tests/compiler/test_populations.py
ON_NEWEST = $(VERSIONS) $(INTERFACES)

.PHONY: demo test test-more test-slow test-lowest test-newest test-cuda test-all lint docs notebooks bench

demo: $(VENV)/.plot
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "$(QUICK)"

test-more: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m "$(BETWEEN) and not optimised"
	$(BIN)/python $(PYTEST) -m "$(BETWEEN) and optimised" --optimise --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m "$(SLOW) and not optimised"
	$(BIN)/python $(PYTEST) -m "$(SLOW) and optimised" --optimise --dist worksteal

# An old matplotlib calls names that today's pyparsing has deprecated.
test-lowest: .venv-lowest/.ready
	.venv-lowest/bin/python $(PYTEST) $(VERSIONS) -W ignore::pyparsing.PyparsingDeprecationWarning

test-newest: .venv-newest/.ready
	.venv-newest/bin/python $(PYTEST) $(ON_NEWEST)

# It needs Linux, but no GPU. It runs on JAX 0.11.
test-cuda: .venv-cuda/.ready
	JAX_PLATFORMS=cpu .venv-cuda/bin/python $(PYTEST) -m "cuda or not cuda" --assemble tests/cuda --dist worksteal

# Here the newest versions get every test that is not slow.
test-all: ON_NEWEST = tests
test-all: lint docs test test-more test-lowest test-newest test-slow test-cuda notebooks

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.dev
	ls -r notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 python notebooks/execute.py

bench: $(VENV)/.bench .venv-particles/.ready .venv-statsforecast/.ready
	if nvidia-smi --list-gpus >/dev/null 2>&1; then $(BIN)/python -m pip install --quiet "jax[cuda12]"; fi
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-lowest/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/constraints.txt --editable ".[test]"
	touch $@

.venv-newest/.ready: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable ".[test]"
	touch $@

.venv-cuda/.ready: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable ".[test-cuda]"
	touch $@

# Two peers need environments of their own: particles has NumPy 1, and statsforecast pandas 2.
.venv-%/.ready:
	python3 -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet $*
	touch $@
