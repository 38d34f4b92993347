PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Tests and benchmarks run the `lmp` that they find, at last that of `make lammps`.
export PATH := $(PATH):$(CURDIR)/.lammps/bin

.PHONY: demo test test-cluster lammps lint docs benchmark

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup

# Needs root and Debian's packages, which it installs.
test-cluster:
	@tests/slurm/install.sh
	$(MAKE) $(VENV)/has-test $(VENV)/has-mpi
	tests/slurm/cluster.sh $(BIN)/python -m pytest tests/slurm/test_slurm.py

# Needs micromamba, and takes 2 GB.
lammps:
	test -x .lammps/bin/lmp || micromamba create --quiet --yes --prefix $(CURDIR)/.lammps \
		--override-channels --channel conda-forge "lammps=*=cpu*nompi*"

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

benchmark: $(VENV)/has-engines
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.ablation
	$(BIN)/python -m benchmarks.modes
	$(BIN)/python -m benchmarks.trust
	$(BIN)/python -m benchmarks.routes
	$(BIN)/python -m benchmarks.engines
	$(BIN)/python -m benchmarks.estimates
	$(BIN)/python -m benchmarks.fits
	$(BIN)/python -m benchmarks.control_variates
	$(BIN)/python -m benchmarks.verdicts
	$(BIN)/python -m benchmarks.joint
	$(BIN)/python -m benchmarks.burn_in
	$(BIN)/python -m benchmarks.ranks
	$(BIN)/python -m benchmarks.integrals
	$(BIN)/python -m benchmarks.multistate
	$(BIN)/python -m benchmarks.text_files
	$(BIN)/python -m benchmarks.campaigns
	$(BIN)/python -m benchmarks.performance

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("xautocorr needs Python 3.11 or newer: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

# Each extra of pyproject.toml is installed once, and again when that file changes.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
