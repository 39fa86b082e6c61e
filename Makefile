# Needs only make and Python 3.11 or later. For another interpreter: make PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
CORES ?= 8
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: all environment test test-system lint benchmark pins

all: environment
	$(BIN)/snakemake --cores $(CORES)

environment: $(READY)

$(READY): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("glmmcore needs Python 3.11 or later: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-deps --requirement envs/requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

test: environment
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 -m "not system"

# Slow: installs from a wheel and from git, and runs on SLURM where that is installed.
test-system: environment
	$(BIN)/pytest --numprocesses 2 -m system

lint: environment
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakemake --lint

benchmark: environment
	$(BIN)/python -m benchmarks.speed

# After a change to the dependencies in pyproject.toml. Needs uv.
pins:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --no-header --no-annotate \
		--quiet --output-file envs/requirements.txt
	$(MAKE) envs/environment.yaml

envs/environment.yaml: envs/requirements.txt
	printf '%s\n' '# Written by `make pins` from requirements.txt.' 'name: glmmcore' \
		'channels: [conda-forge, nodefaults]' 'dependencies:' '  - python=3.11' '  - pip' '  - pip:' >$@
	sed 's/.*/      - "&"/' $< >>$@
