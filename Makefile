# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
SPREAD := -n auto --maxprocesses 4 --dist worksteal

.PHONY: install demo test test-cluster test-minimum test-newest lint docs

install: .venv/product

demo: .venv/product
	$(BIN)/flowcore demo demo

test: .venv/extras-test,mpich
	$(BIN)/python -m pytest $(SPREAD)

# SLURM on two hosts in namespaces of their own. It needs root, and the packages in .ci/run.
test-cluster: .venv/extras-test,mpich
	$(BIN)/python -m pytest tests/cluster

# The oldest dependencies that pyproject.toml allows, and the newest Python on this machine.
test-minimum test-newest: | $(BIN)/python
	$(BIN)/python .ci/other_versions.py $(@:test-%=%) $(SPREAD)

lint: .venv/extras-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/product
	$(BIN)/python docs/generate_reference.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/extras-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/product
