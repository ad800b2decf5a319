PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PYTEST := $(BIN)/python -m pytest -q --dist worksteal
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow test-all lint docs bench

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) -e ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/python -m tpc_lightning fit --config quickstart

test: $(INSTALLED)
	$(PYTEST) -n 2 -m "not slow"

test-slow: $(INSTALLED)
	$(PYTEST) -n 3 -m slow # one more than the cores, as many of these tests wait

test-all: $(INSTALLED)
	$(PYTEST) -n 2 --render

lint: $(INSTALLED) docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(INSTALLED)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ONLY)
