PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-xla contract lint docs notebooks

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m 'not slow' $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m slow $(ARGS)

test-xla: $(VENV)/.dev
	JOPT_NATIVE=0 $(BIN)/python -m pytest -q -n 2 --dist loadgroup -m 'not slow' tests/contract

contract: $(VENV)/.core
	$(BIN)/python -m pip install -q --upgrade jax jaxlib 'llvmlite==0.45.*' flatbuffers pytest pytest-xdist
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup tests/contract tests/native \
		-k 'not (same_dtype or without_jit or export or mesh or many_random)'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@
