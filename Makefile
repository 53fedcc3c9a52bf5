PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-extended test-all lint docs bench gpu-check

demo: $(VENV)/has-examples
	$(BIN)/python examples/demo.py $(ARGS)

test: $(VENV)/has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not extended"

MARKS ?= extended
test-extended: $(VENV)/has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "$(MARKS)"

test-all: $(VENV)/has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal --whole-tables

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxmc

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/first_calls.py
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/scaling.py

DOCS_VENV ?= .venv-docs
docs:
	$(MAKE) $(DOCS_VENV)/has-docs VENV=$(DOCS_VENV)
	NO_MKDOCS_2_WARNING=1 $(DOCS_VENV)/bin/mkdocs build --strict

# XLA's GPU compiler needs no GPU. Its plugin is large, so it gets an environment of its own.
GPU_VENV ?= .venv-gpu
gpu-check:
	$(MAKE) $(GPU_VENV)/has-gpu-check VENV=$(GPU_VENV)
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python benchmarks/gpu_check.py $(ARGS)

# has-EXTRA marks that the environment holds the package with that extra.
$(VENV)/has-%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("jaxmc needs Python 3.11 or later: set PYTHON=" if sys.version_info < (3, 11) else 0)'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
