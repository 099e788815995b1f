PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs test-large test-stress test-firefox test-install test-slurm test-container

demo: .venv/.installed
	$(BIN)/ours-neuro demo demo-output

# Three workers keep two cores busy, since many tests wait for a queue or another process.
test: .venv/.test-installed
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/.test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs-installed
	$(BIN)/sphinx-build -qW docs build/docs

test-large: .venv/.test-installed
	$(BIN)/pytest -n 2 -m large

test-stress: .venv/.test-installed
	$(BIN)/pytest -n 2 -m stress

test-firefox: .venv/.test-installed
	$(BIN)/python -m pip install --quiet -e '.[firefox]'
	$(BIN)/pytest -m firefox tests/report/test_firefox.py

test-install:
	tests/deployment/test_install.sh
	tests/deployment/test_oldest.sh

test-slurm: .venv/.test-installed
	tests/deployment/with_slurm.sh $(BIN)/pytest -m slurm tests/deployment

test-container: .venv/.installed
	tests/deployment/test_container.sh

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	$(BIN)/python -m compileall -q ours_neuro
	touch $@

.venv/.test-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[test]'
	$(BIN)/python -m compileall -q ours_neuro
	touch $@ .venv/.installed

.venv/.docs-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	touch $@
