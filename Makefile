# Every target makes its own environment first. PYTHON chooses the interpreter, 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
OUT ?= .
BIN = $(VENV)/bin

.PHONY: reproduce reproduce-pde test test-deep lint bench docs gallery

reproduce: $(VENV)/.installed
	$(BIN)/hbridge reproduce --out "$(OUT)"

reproduce-pde: $(VENV)/.installed
	$(BIN)/hbridge reproduce --pde --out "$(OUT)"

# TESTS holds further arguments for pytest, such as some files.
test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile $(TESTS)

# The long studies. SEED repeats a run, and EXAMPLES (200) is the count for each property.
test-deep: $(VENV)/.installed-dev
	@seed=$(or $(SEED),$$($(BIN)/python -c "import secrets; print(secrets.randbits(32))")); \
	echo "To repeat this run: make test-deep SEED=$$seed"; \
	$(BIN)/pytest -n 2 -m deep --hypothesis-profile deep --hypothesis-seed $$seed $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks

# The manual as a site, in site/. A broken link or a page outside the navigation fails it.
docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

# The gallery's pictures, equations and values, under docs/gallery. STUDIES names some of them,
# or is --text for the equations alone.
gallery: $(VENV)/.installed-dev
	$(BIN)/python -m examples.gallery $(STUDIES)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed
