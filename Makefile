PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo benchmark test lint

demo: $(VENV)/.installed
	$(BIN)/holdstill demo

benchmark: $(VENV)/.installed
	$(BIN)/python benchmarks/stacks.py restless severe calm --stacks 4

test: $(VENV)/.developing
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q "$(TORCH)" -e ".[twix]"
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/pip install -q "$(TORCH)" -e ".[dev]"
	touch $@
