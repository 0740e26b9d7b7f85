PYTHON ?= python3
BIN := .venv/bin

.PHONY: test lint

.venv/tested: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

test: .venv/tested
	$(BIN)/pytest --numprocesses auto

lint: .venv/tested
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
