PYTHON ?= python3
VENV ?= .venv
NEWEST_PYTHON ?= $(PYTHON)
PIP ?= $(@D)/bin/python -m pip
BIN := $(VENV)/bin
INSTALL = VIRTUAL_ENV=$(@D) $(PIP) install
TEST_TOOLS := hypothesis pytest pytest-xdist zstandard

.PHONY: demo test test-slow test-slow-and-examples test-long test-oldest test-newest examples docs lint

demo: $(VENV)/.installed
	$(BIN)/qrjax demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist=worksteal -m "slow and not long"

# In one run, the two share their compiled code.
test-slow-and-examples: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist=worksteal -m "(slow or example) and not long"

test-long: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist=worksteal -m long

test-oldest: $(VENV)-oldest/.installed
	$(VENV)-oldest/bin/pytest -n 2 -m "not example and not slow or oldest" --ignore tests/test_examples.py

test-newest: $(VENV)-newest/.installed
	$(VENV)-newest/bin/pytest -n 2 -m "not example and not slow or newest" --ignore tests/test_examples.py

examples: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist=worksteal -m "example and not long" tests/test_examples.py

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "qrjax needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12"; exit 2; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python .ci/lower_bounds.py > $(@D)/bounds.txt
	$(INSTALL) -r $(@D)/bounds.txt -e . $(TEST_TOOLS)
	touch $@

# Without gymnax, which holds JAX and Gymnasium below their newest releases.
$(VENV)-newest/.installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv $(@D)
	$(INSTALL) -e ".[cluster,gym]" $(TEST_TOOLS)
	touch $@
