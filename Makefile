# `make demo` and `make test` set everything up themselves, in .venv.
PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test lint test-serial test-mpi

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[mpich,dev]'
	touch $@

demo: .venv/installed
	rm -rf out/demo
	$(BIN)/avmpi simulate -o out/demo/patient --duration 2m
	$(BIN)/mpiexec -n 2 $(BIN)/avmpi run out/demo/patient/patient -o out/demo/result

test: lint test-serial test-mpi

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-serial: .venv/installed
	$(BIN)/pytest -m "not mpi"

# Three ranks, so that nothing divides evenly. A skipped MPI test fails: see tests/conftest.py.
test-mpi: .venv/installed
	$(BIN)/mpiexec -n 3 $(BIN)/python -m pytest --only-mpi -m mpi -q -x -p no:cacheprovider
