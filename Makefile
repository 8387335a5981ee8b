PYTHON ?= python3
BIN := .venv/bin
# uv leaves byte-compiling to the first import. Were that not kept, Ray could miss the time that it allows its start.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: setup run test test-system test-all lint bench

setup: .venv/.installed

# What a sweep needs.
.venv/.runtime: pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hjdist needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) jobs/install.py .venv -r requirements.txt
	$(BIN)/python -m pip install --quiet --no-index --no-deps --no-build-isolation -e .
	touch $@

# That, and the tools of the tests and checks.
.venv/.installed: .venv/.runtime requirements-dev.txt
	$(PYTHON) jobs/install.py .venv -r requirements-dev.txt
	@echo "Compiling the libraries and the built-in solvers"
	@$(BIN)/python -m compileall -qq -x '/(tests?|rllib|examples)/' .venv/lib hjdist & \
	  $(BIN)/python -c 'import hjdist; hjdist.solve(hjdist.draw(8, eves=2)); hjdist.solve(hjdist.draw(1), method="full")' & \
	  $(BIN)/python -c 'import hjdist; [hjdist.solve(hjdist.draw(8), name) for name in ("robust", "robust-exact")]' && wait
	touch $@

run: .venv/.runtime
	$(BIN)/python jobs/sweep.py $(ARGS)

# With `test-all` the slow tests join the same run, so that one core works while the other waits for a cluster.
test: setup
	$(PYTEST) $(if $(filter test-all,$(MAKECMDGOALS)),,--ignore tests/system -m 'not slow') $(ARGS)

test-system: setup
	$(PYTEST) tests/system $(ARGS)

test-all: test

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Where the peer cannot be installed, its row says so.
bench: setup
	-$(PYTHON) jobs/install.py .venv -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks.speed $(ARGS)
