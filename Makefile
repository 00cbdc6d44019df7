PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
ARGS ?=

.PHONY: run test test-long lint bench pins

run: $(VENV)/installed
	$(BIN)/panel serve meldapp/app.py --address 127.0.0.1 --index app $(ARGS)

test: $(VENV)/installed
	$(BIN)/pytest -n 2 --dist loadgroup $(ARGS)

test-long: $(VENV)/installed
	$(BIN)/pytest -m long $(ARGS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.speed $(ARGS)

pins: $(VENV)/installed
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --no-header --no-annotate -o .ci/constraints.txt

$(VENV)/installed: pyproject.toml .ci/constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c .ci/constraints.txt -e '.[dev]'
	touch $@
