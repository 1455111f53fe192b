PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo setup compiled test test-slow test-older lint bench validate

demo: compiled
	$(BIN)/snakemake --profile profiles/local
	@echo "The report is at $(CURDIR)/reports/demo/index.html"

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "cgn-core needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[petab,dev]'
	touch $@

# Once here, rather than in every worker at the same time.
compiled: setup
	$(BIN)/python -m compileall -q cgn_core
	$(BIN)/python -m cgn_core.warm_up

# Three workers on two cores, as the Slurm test mostly waits.
test: compiled
	$(BIN)/pytest -n 3 -m 'not slow'

test-slow: compiled
	$(BIN)/pytest -n 4 -m slow

NUMERICAL ?= tests/analysis tests/problems tests/simulation tests/solvers

# The numerical tests again, rounded as on an older processor. `-p` imports cgn_core before NumPy.
test-older: export CGN_PROCESSOR = older
test-older: setup
	$(BIN)/python -m cgn_core.warm_up
	$(BIN)/pytest -n 2 -p cgn_core -m 'not slow' $(NUMERICAL)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: compiled
	$(INSTALL) --editable '.[petab,bench]'
	$(BIN)/python -m benchmarks $(ONLY)

validate: compiled
	$(BIN)/snakemake --profile profiles/local --configfile config/studies/papers.yaml
	$(BIN)/snakemake --profile profiles/local --configfile config/studies/saddle_reset.yaml
	$(BIN)/python -m benchmarks.validation
	$(BIN)/python -m benchmarks.trust
	$(BIN)/python -m benchmarks.invariance --jobs 2
	$(BIN)/python -m benchmarks.questions
	$(BIN)/python -m benchmarks.imports
