PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: setup run test test-system test-all lint bench

setup: .venv/.installed

.venv/.installed: pyproject.toml requirements.txt requirements-dev.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hjdist needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r requirements-dev.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation -e .
	@echo "Compiling the built-in solver"
	@$(BIN)/python -c 'import hjdist; hjdist.solve(hjdist.draw(8), "robust")'
	touch $@

run: setup
	$(BIN)/python jobs/sweep.py $(ARGS)

test: setup
	$(PYTEST) --ignore tests/system $(ARGS)

test-system: setup
	$(PYTEST) tests/system $(ARGS)

test-all: test test-system

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: setup
	$(BIN)/python -m benchmarks.speed $(ARGS)
