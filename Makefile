# Each target sets up what it needs in .venv. It needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

# With a GPU, JAX and CuPy are installed for its driver. Without one, CuPy still brings the CUDA compiler.
DRIVER := $(shell nvidia-smi 2> /dev/null | sed -n 's/.*CUDA[A-Z ]* Version: *\([0-9]*\).*/\1/p')
CUDA := $(if $(filter 12,$(DRIVER)),cuda12,cuda13)
DEVICES := $(if $(filter Darwin,$(shell uname)),,--editable '.[$(CUDA)]') $(if $(DRIVER),'jax[$(CUDA)]')
# The CUDA emulator needs a C++ compiler, and Zig's comes as a wheel.
COMPILER := $(if $(shell command -v c++),,ziglang)
# PyTorch is no extra, but the tests pass it tensors. Set TORCH to the wheel of its CPU build to spare a large download.
TORCH ?= torch==2.13.0
NEEDS_test := $(DEVICES) $(COMPILER) '$(TORCH)'
NEEDS_bench := $(DEVICES)

.PHONY: demo test test-slow test-all lint bench bench-all

demo: .venv/has-package
	$(BIN)/simdflow generate netgen --nodes 65536 --output .venv/demo.min
	$(BIN)/simdflow solve .venv/demo.min --progress

test: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m 'not slow'

test-slow: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

# Every test, with many more seeds and with XLA's optimisations on. It takes far longer than both.
test-all: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --all

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-bench
	$(BIN)/python bench/compare.py --output build/bench

bench-all: bench
	for name in linear convex gains assignment transport primitives papers scale mesh reading startup; do \
		$(BIN)/python bench/$$name.py || exit; \
	done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "simdflow needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]' $(NEEDS_$*)
	touch $@
