# Each target does its own set-up.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= 2.13.0
NEWEST_TORCH ?= 2.14.1
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# One build folder serves the demo and the tests, so that nothing is compiled twice.
BUILD := $(PIP) --editable . --no-build-isolation --config-settings=build-dir=$(VENV)/build
DEFINE := --config-settings=cmake.define.TORCHFT
SOURCES := pyproject.toml $(wildcard csrc/*.* csrc/*/*)

.PHONY: demo test lint docs bench sanitize gpu-check torch-sparse torch-versions lowest-versions install-check

demo: $(if $(wildcard $(VENV)/.package),$(VENV)/.package,$(VENV)/.demo)
	$(BIN)/torchft demo

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 $(ARGS)

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(filter %.h %.cpp %.cu,$(SOURCES))

docs: $(VENV)/.extra-docs
	$(BIN)/python -m bench.tables
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet
	@echo "The manual is at site/index.html."

# make bench ARGS="--device cuda", or ARGS="gram eigen" for some rows.
bench: $(VENV)/.extra-bench
	$(BIN)/python -m bench $(ARGS)

sanitize: $(VENV)/.extra-test
	.ci/sanitize $(BIN)

# The GPU path, with no GPU: the Triton kernels compiled, their PTX run on the CPU, and the tests on a simulated device.
gpu-check: $(VENV)/.extra-test $(VENV)/.extra-gpu-check
	$(BIN)/python -m tests.gpu.compile_kernels
	TORCHFT_SIMULATE=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 tests $(ARGS)

# Compiling these two takes about half an hour.
torch-sparse: $(VENV)/.extra-test
	$(PIP) setuptools wheel
	$(PIP) --no-build-isolation torch-scatter torch-sparse
	$(BIN)/python -c "import torch_sparse"
	$(BIN)/python -m pytest -q tests/domains/test_other_libraries.py

torch-versions: $(VENV)/.package
	.ci/torch-versions $(BIN) $(TORCH) $(NEWEST_TORCH)

lowest-versions: $(VENV)/.torch
	.ci/lowest-versions $(BIN)

install-check: $(VENV)/.package
	.ci/install-check $(BIN) $(TORCH)

$(VENV)/.torch:
	@echo "Making $(VENV) and installing torch $(TORCH)..."
	$(PYTHON) -m venv $(VENV)
	$(PIP) torch==$(TORCH) "scikit-build-core>=0.11" "nanobind>=2.9" cmake ninja
	touch $@

$(VENV)/.demo: $(VENV)/.torch $(SOURCES)
	@echo "Installing the other dependencies, and compiling the kernels for this processor (a minute or so)..."
	$(BUILD) $(DEFINE)_THIS_CPU=ON $(DEFINE)_CUDA=OFF
	touch $@

$(VENV)/.package: $(VENV)/.torch $(SOURCES)
	@echo "Compiling the kernels for the other instruction sets, and for CUDA if there is nvcc (a few minutes)..."
	$(BUILD) $(DEFINE)_THIS_CPU=OFF $(DEFINE)_CUDA=ON $(DEFINE)_EMULATOR=ON
	touch $@

.PRECIOUS: $(VENV)/.extra-%
$(VENV)/.extra-%: $(VENV)/.package
	$(PIP) $$($(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$*'])")
	touch $@
