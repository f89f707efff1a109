PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Installing compiles nothing. Without a cache, every process would take ten seconds longer to start.
unexport PYTHONDONTWRITEBYTECODE
# Tests run side by side, and BLAS threads that wait for a busy core can be ten times slower.
test proofs examples: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test proofs lint examples notebooks docs bench

demo: $(VENV)/.core
	$(BIN)/sparsescan demo --out out/demo --overwrite

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(TESTS)

# The long statistical checks. SPARSESCAN_SEEDS=10 repeats the calibrations on ten seeds.
proofs: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m proofs

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the code in the manual, and the notebooks.
examples: $(VENV)/.dev
	$(BIN)/python -m pytest -m examples
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py

# Runs the notebooks, and stores their new pictures.
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py --store

# Builds the site into out/site. It runs no example, and needs no network once installed.
docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env -c docs -d out/doctrees . out/site

# Needs bart, and downloads the example scans. It rewrites the tables in docs/.
bench: $(VENV)/.dev
	for name in mri support echoes series costs diagnostics resolution; do $(BIN)/python benchmarks/$$name.py || exit; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sparsescan needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[all,dev]'
	touch $@ $(VENV)/.core

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[docs]'
	touch $@ $(VENV)/.core
