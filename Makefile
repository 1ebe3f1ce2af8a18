# Each target sets up what it needs in .venv. It needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

# With a GPU, JAX and CuPy are installed for its driver. Without one, CuPy still brings the CUDA compiler.
DRIVER := $(shell nvidia-smi 2> /dev/null | sed -n 's/.*CUDA[A-Z ]* Version: *\([0-9]*\).*/\1/p')
CUDA := $(if $(filter 12,$(DRIVER)),cuda12,cuda13)
DEVICES := $(if $(filter Darwin,$(shell uname)),,--editable '.[$(CUDA)]') $(if $(DRIVER),'jax[$(CUDA)]')
# The virtual GPU needs a C++ compiler, and Zig's comes as a wheel.
COMPILER := $(if $(shell command -v c++),,ziglang)
# PyTorch is no extra, but the tests pass it tensors. Set TORCH to the wheel of its CPU build to spare a large download.
# PyPI's later wheels pin CUDA 13's toolkit, which cannot be installed beside CUDA 12's.
TORCH ?= torch==$(if $(filter cuda12,$(CUDA)),2.10.0,2.13.0)
NEEDS_test := $(DEVICES) $(COMPILER) '$(TORCH)'
NEEDS_bench := $(DEVICES) '$(TORCH)'

.PHONY: demo test test-slow test-oldest test-all lint gpu gpu-virtual bench bench-all

demo: .venv/has-package
	$(BIN)/simdflow generate netgen --nodes 65536 --output .venv/demo.min
	$(BIN)/simdflow solve .venv/demo.min --progress

test: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --all-packages -m 'not slow'

test-slow: .venv/has-test .venv/has-xla-for-gpu
	$(BIN)/pytest -q -n auto --maxprocesses 4 --all-packages -m slow $(SLOW_FLAGS)

# The quick tests that reach Numba's kernels. The older Numba has a folder and a cache of its own.
test-oldest: .venv/has-test .venv/has-oldest-numba
	PYTHONPATH=$(CURDIR)/.venv/oldest-numba NUMBA_CACHE_DIR=$(CURDIR)/.venv/oldest-numba/cache \
		$(BIN)/pytest -q -n auto --maxprocesses 4 --all-packages -m 'not slow' \
		-k 'not (jax or cupy or cuda or device or torch or graphs or fusion)' \
		tests/kernels tests/methods tests/solver tests/proof tests/formats tests/analysis

# Every test, with many more seeds and with XLA's optimisations on. It takes far longer than both.
test-all: .venv/has-test .venv/has-xla-for-gpu
	$(BIN)/pytest -q -n auto --maxprocesses 4 --all-packages --all

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# It installs nothing, so it runs on a machine with no network. It takes .venv's Python if there is one.
gpu:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) bench/device.py

gpu-virtual: .venv/has-test
	$(BIN)/python bench/device.py --virtual --only checks --backends cupy --minutes 30
	$(BIN)/python bench/device.py --scale 0.002 --backends numba jax --minutes 15 --limit 60 segments functions matrices small conjugate quadratic_grid

bench: .venv/has-bench
	$(BIN)/python bench/real.py --output build/bench
	$(BIN)/python bench/fresh.py --output build/bench
	$(BIN)/python bench/compare.py --output build/bench

# Every table of the manual that needs no GPU. Set ROADS to some TNTP networks, to time those too.
bench-all: bench
	$(BIN)/python bench/commodities.py $(ROADS)
	-$(BIN)/python bench/compiles.py
	for name in interfaces plans scenarios training clouds startup papers convex gains scale mesh; do \
		$(BIN)/python bench/$$name.py || exit; \
	done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "simdflow needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# XLA's compiler for CUDA, in a folder of its own: beside JAX, it would look for a GPU in every process.
.venv/has-xla-for-gpu: .venv/has-test
ifeq ($(shell uname),Linux)
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	$(BIN)/python -m pip install --quiet --upgrade --target .venv/xla-for-gpu \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version 'cuda-toolkit[nvcc]==13.*'
endif
	touch $@

# pyproject.toml names the oldest Numba, which brings an older NumPy.
.venv/has-oldest-numba: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --upgrade --target .venv/oldest-numba \
		numba==$$(sed -n 's/.*"numba>=\([0-9.]*\),.*/\1/p' pyproject.toml).0
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]' $(NEEDS_$*)
	touch $@
