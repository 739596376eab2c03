# Each target creates the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint docs notebooks bench

demo: $(VENV)/.plot $(VENV)/.pandas
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 -m "slow and not optimised"
	$(BIN)/python -m pytest -n 2 -m optimised --optimise

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.dev
	ls -r notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 python notebooks/execute.py

bench: $(VENV)/.bench .venv-particles/.ready .venv-statsforecast/.ready
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# Two peers need environments of their own: particles has NumPy 1, and statsforecast pandas 2.
.venv-%/.ready:
	python3 -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet $*
	touch $@
