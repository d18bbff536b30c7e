PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo check test lint docs install dist check-wheel check-install

demo: .venv/.installed
	$(BIN)/unfolded demo

check: lint
	$(BIN)/pytest --numprocesses 2 -m "not slow"

test: lint
	$(BIN)/pytest --numprocesses 2

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

install: .venv/.installed

dist: .venv/.installed-dev
	rm -rf build dist
	$(BIN)/python -m build . >/dev/null

check-wheel: dist
	PYTHON=$(PYTHON) bash scripts/check_install.sh wheel

check-install: dist
	PYTHON=$(PYTHON) bash scripts/check_install.sh wheel sdist git

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(INSTALL) --editable '.[dev]'
	touch $@
