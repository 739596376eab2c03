# Each target creates the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Between them, these tests use every dependency.
LOWEST = tests/test_package.py tests/verbs/test_sweep.py tests/compiler/test_programs.py \
	tests/labels/test_frames.py tests/labels/test_cells.py \
	tests/interop/test_storage.py tests/interop/test_plotting.py tests/cuda/test_threads.py

.PHONY: demo test test-slow test-lowest test-cuda lint docs notebooks bench

demo: $(VENV)/.plot
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "slow and not optimised"
	$(BIN)/python -m pytest -n 2 --dist worksteal -m optimised --optimise

# An old matplotlib calls names that today's pyparsing has deprecated.
test-lowest: .venv-lowest/.ready
	.venv-lowest/bin/python -m pytest -n 2 --dist worksteal $(LOWEST) \
		-W ignore::pyparsing.PyparsingDeprecationWarning

# It needs Linux, but no GPU.
test-cuda: .venv-cuda/.ready
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m pytest -n 2 --dist worksteal -m "cuda or not cuda" --assemble tests/cuda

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

.venv-cuda/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable ".[test-cuda]"
	touch $@

# Two peers need environments of their own: particles has NumPy 1, and statsforecast pandas 2.
.venv-%/.ready:
	python3 -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet $*
	touch $@
