PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/plot.installed
	$(BIN)/cpbackend detect cpbackend/datasets/employment.csv --method locate

test: .venv/test.installed
	$(BIN)/pytest -n auto

lint: .venv/test.installed .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
