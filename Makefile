# Each target does its own set-up.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= 2.13.0
NEWEST_TORCH ?= 2.14.1
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
SOURCES := pyproject.toml $(wildcard csrc/*.* csrc/*/*)

.PHONY: demo test lint docs bench sanitize gpu-check torch-sparse torch-versions install-check

demo: $(VENV)/.package
	$(BIN)/torchft demo

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 $(ARGS)

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.package
	$(BIN)/python -m docs.reference

# make bench ARGS="--device cuda", or ARGS="gram eigen" for some rows.
bench: $(VENV)/.extra-bench
	$(BIN)/python -m bench $(ARGS)

sanitize: $(VENV)/.extra-test
	.ci/sanitize $(BIN)

# The GPU path, with no GPU: the Triton kernels compiled and interpreted, and the tests on a simulated device.
gpu-check: $(VENV)/.extra-test $(VENV)/.extra-gpu-check
	$(BIN)/python -m tests.gpu.compile_kernels
	TORCHFT_SIMULATE=1 TRITON_INTERPRET=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 tests $(ARGS)

# Compiling these two takes about half an hour.
torch-sparse: $(VENV)/.extra-test
	$(PIP) setuptools wheel
	$(PIP) --no-build-isolation torch-scatter torch-sparse
	$(BIN)/python -c "import torch_sparse"
	$(BIN)/python -m pytest -q tests/domains/test_other_libraries.py

torch-versions: $(VENV)/.package
	.ci/torch-versions $(BIN) $(TORCH) $(NEWEST_TORCH)

install-check: $(VENV)/.package
	.ci/install-check $(BIN) $(TORCH)

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(PIP) torch==$(TORCH)
	touch $@

$(VENV)/.package: $(VENV)/.torch $(SOURCES)
	$(PIP) --editable . --config-settings=cmake.define.TORCHFT_EMULATOR=ON
	touch $@

.PRECIOUS: $(VENV)/.extra-%
$(VENV)/.extra-%: $(VENV)/.package
	$(PIP) $$($(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$*'])")
	touch $@
