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

# The next two are not part of `make test`. They install Debian packages if those are missing, which needs root.
APT_INSTALL := apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends
.PHONY: test-slurm test-openmpi

# SLURM gets a network of its own, with nothing but loopback. Its name look-ups need a second address there.
test-slurm: export PATH := $(PATH):/usr/sbin:/sbin
test-slurm: .venv/installed
	for tool in slurmctld slurmd sbatch munged ip; do command -v $$tool || { $(APT_INSTALL) slurm-wlm munge iproute2; exit; }; done
	unshare --net --uts sh -c 'hostname localhost && ip link set lo up && ip address add 127.0.0.2/8 dev lo && \
		exec $(BIN)/pytest -v tests/slurm/on_real_slurm.py'

test-openmpi: export MPI4PY_LIBMPI := libmpi.so.40
test-openmpi: export OMPI_ALLOW_RUN_AS_ROOT := 1
test-openmpi: export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
test-openmpi: export OMPI_MCA_rmaps_base_oversubscribe := 1
test-openmpi: export OMPI_MCA_btl := self,vader
test-openmpi: export OMPI_MCA_oob_tcp_if_include := lo
test-openmpi: .venv/installed
	command -v mpiexec.openmpi || { $(APT_INSTALL) openmpi-bin; }
	mpiexec.openmpi -n 3 $(BIN)/python -m pytest --only-mpi -m mpi -q -x -p no:cacheprovider
	$(BIN)/pytest -v tests/slurm/on_open_mpi.py
