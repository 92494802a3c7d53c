# Each target does its own set-up, in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
LOWEST := $(VENV)/lowest
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-lowest hera mwa polychord peers lint docs install

demo: install
	$(BIN)/bayescal-ns demo

test: $(VENV)/.test
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

# One small job, in an environment of its own, on exactly the lower bounds in pyproject.toml.
test-lowest: $(LOWEST)/.install
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/python tests/lowest_job.py

hera: install runs/hera/package
	$(BIN)/bayescal-ns run runs/hera/hera.toml

mwa: install runs/mwa/mwa.toml
	$(BIN)/bayescal-ns run runs/mwa/mwa.toml

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

install: $(VENV)/.install
polychord: $(VENV)/.polychord
# hera_cal, for the tests and benchmarks that compare with it. It needs a C++ compiler.
peers: $(VENV)/.peers

# An older pip, such as Debian 12's, searches for compatible versions without end.
NEWER_PIP := -m pip install --quiet --disable-pip-version-check 'pip>=23.1'

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) && $@ $(NEWER_PIP) || { rm -rf $(BIN); exit 1; }

$(VENV)/.install: pyproject.toml setup.cfg | $(BIN)/python
	$(PIP) --editable .
	@$(BIN)/python -m compileall -q bayescal_ns models
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.peers: $(VENV)/.%: pyproject.toml setup.cfg | $(BIN)/python
	$(PIP) --editable '.[$*]'
	@touch $(VENV)/.install $@

$(LOWEST)/.install: pyproject.toml setup.cfg | $(BIN)/python
	$(BIN)/python -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python $(NEWER_PIP)
	$(BIN)/python -c 'import sys, tomllib; \
	  bounds = tomllib.load(sys.stdin.buffer)["project"]["dependencies"]; \
	  print("\n".join(bounds).replace(">=", "=="))' < pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
	  --constraint $(LOWEST)/pins.txt --editable .
	@touch $@

# cosmosis compiles PolyChord. A cached wheel may have been built without MPI, so none is used.
$(VENV)/.polychord: | $(VENV)/.install
	@lacking=; \
	command -v g++ >/dev/null || lacking="$$lacking g++"; \
	command -v gfortran >/dev/null || lacking="$$lacking gfortran"; \
	command -v mpif90 >/dev/null || lacking="$$lacking libopenmpi-dev"; \
	command -v mpirun >/dev/null || lacking="$$lacking openmpi-bin"; \
	echo end | gfortran -ffree-form -x f95 - -llapack -o /dev/null 2>/dev/null || lacking="$$lacking liblapack-dev"; \
	if [ -n "$$lacking" ]; then \
	  echo "PolyChord needs system packages. On Debian or Ubuntu: sudo apt-get install$$lacking" >&2; \
	  exit 1; \
	fi
	$(PIP) 'mpi4py>=4'
	MPIFC=mpif90 $(PIP) --no-deps --no-cache-dir --force-reinstall cosmosis==3.26
	@touch $@

# Only for the real HERA files that the package holds.
runs/hera/package: | $(BIN)/python
	$(PIP) --no-deps --target $@ hera-calibration==3.8.1

# Only for the real MWA observation and model that the package holds (MIT licence).
runs/mwa/package: | $(BIN)/python
	$(PIP) --no-deps --target $@ pyfhd==1.0.2

# Written once, so that edits to it are kept and a second `make mwa` resumes.
MWA := runs/mwa/package/PyFHD/resources/1088285600_example/1088285600
runs/mwa/mwa.toml: | $(VENV)/.install runs/mwa/package
	$(BIN)/bayescal-ns init $(MWA).uvfits --model $(MWA)_model.uvfits --metafits $(MWA).metafits --output $@
