# Needs only make and Python 3.11 to 3.14. For another interpreter: make PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
CORES ?= 8
BIN := $(VENV)/bin
# A run needs no linters, so `make` alone installs less than `make environment`.
TO_RUN := $(VENV)/.runs
TO_DEVELOP := $(VENV)/.ready

# Neither make nor Snakemake can use such a path.
ifneq ($(words $(abspath $(VENV))),1)
$(error The whole path of the environment "$(VENV)" has a space in it. Try: make VENV=/a/path/without/spaces)
endif

# Every rule is a new process, which should find its modules compiled.
export UV_COMPILE_BYTECODE ?= 1
unexport PYTHONDONTWRITEBYTECODE

# uv is the faster, but does not read pip's settings. So pip takes over where a site's mirror needs them.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps $(1) \
	|| $(BIN)/python -m pip install --quiet --no-deps $(1)

.PHONY: all environment test test-system lint docs benchmark pins

all: $(TO_RUN)
	$(BIN)/snakemake --cores $(CORES)

environment: $(TO_DEVELOP)

$(TO_RUN): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 15) or sys.exit("make needs Python 3.11 to 3.14: try make PYTHON=python3.13")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	-$(BIN)/python -m pip install --quiet --constraint envs/development.txt uv
	$(call install,--requirement envs/requirements.txt --editable .)
	touch $@

$(TO_DEVELOP): $(TO_RUN) envs/development.txt
	$(call install,--requirement envs/development.txt)
	touch $@

# The tests' processes take every core, so threads of BLAS would only wait on each other.
test test-system: export OPENBLAS_NUM_THREADS = 1

test: environment
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not system"

# The slow tier: long computations, whole runs, installs and schedulers. Some of its tests mostly wait.
test-system: environment
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m system

lint: environment
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakemake --lint

docs: environment
	$(BIN)/mkdocs build --strict

benchmark: environment
	$(BIN)/python -m benchmarks.speed

# After a change to the dependencies in pyproject.toml.
PIN := $(BIN)/uv pip compile pyproject.toml --universal --python-version 3.11 --no-header --no-annotate --quiet
pins:
	$(PIN) --extra dev --output-file envs/development.txt
	$(PIN) --constraint envs/development.txt --output-file envs/requirements.txt
	$(MAKE) envs/environment.yaml

envs/environment.yaml: envs/requirements.txt
	printf '%s\n' '# Written by `make pins` from requirements.txt.' 'name: glmmcore' \
		'channels: [conda-forge]' 'dependencies:' '  - python=3.11' '  - pip' '  - pip:' >$@
	sed 's/.*/      - "&"/' $< >>$@
