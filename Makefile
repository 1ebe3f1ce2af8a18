# Each target sets up what it needs in .venv. It needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint bench

demo: .venv/has-package
	$(BIN)/simdflow generate netgen --nodes 65536 --output .venv/demo.min
	$(BIN)/simdflow solve .venv/demo.min --progress

test: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4

test-all: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --all

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-bench
	$(BIN)/python bench/compare.py
	$(BIN)/python bench/startup.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "simdflow needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
