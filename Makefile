PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint bench simulate lock

setup: .venv/installed

.venv/installed: pyproject.toml requirements.lock
	@echo "Installing Python packages into .venv (once)"
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.lock
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --editable .
	@touch $@

demo: setup
	@$(BIN)/tollbook demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/python -m tests.prepare
	$(BIN)/pytest -n auto --dist worksteal

bench: setup
	$(BIN)/python -m benchmarks

simulate: setup
	$(BIN)/python -m tests.simulation 10000

lock:
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet -o requirements.lock
