PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
MAMBA ?= micromamba
IMAGE_ENV ?= .gadgetron-env

.PHONY: demo benchmark test test-gadgetron-versions lint

demo: $(VENV)/.installed
	$(BIN)/holdstill demo

benchmark: $(VENV)/.installed
	$(BIN)/python benchmarks/stacks.py restless severe calm --stacks 4

test: $(VENV)/.developing
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

test-gadgetron-versions: $(IMAGE_ENV)/.developing
	OMP_NUM_THREADS=1 $(IMAGE_ENV)/bin/pytest -q -n auto --maxprocesses 4 $(TESTS)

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

$(IMAGE_ENV)/.developing: pyproject.toml .ci/gadgetron-image.yml
	$(MAMBA) create -q -y -p $(abspath $(IMAGE_ENV)) -f .ci/gadgetron-image.yml
	HDF5_DIR=$(abspath $(IMAGE_ENV)) $(IMAGE_ENV)/bin/python -m pip install -q --no-build-isolation --no-binary h5py h5py==3.7.0
	$(IMAGE_ENV)/bin/python -m pip install -q -e ".[dev]" h5py==3.7.0 numpy==1.26.4 scipy==1.13.1 \
		ismrmrd==1.14.0 gadgetron==1.4.1 xsdata==24.5 pyfftw==0.13.1
	touch $@
