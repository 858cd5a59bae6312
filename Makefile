PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
BIN := $(VENV)/bin

.PHONY: demo test check docs installs lowest

demo: $(VENV)/.installed
	$(BIN)/python scripts/demo.py demo

test: $(VENV)/.installed
	sh scripts/with-screen $(BIN)/python -m pytest --numprocesses $(JOBS) --dist loadgroup $(ARGS)

check: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/npe2 validate napari.yaml

docs: $(VENV)/.installed
	$(BIN)/mkdocs build --strict

installs:
	PYTHON=$(PYTHON) sh scripts/check-install

# The second install adds the tools for testing, and leaves what the first one chose.
lowest: $(VENV)/.installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-lowest
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest --resolution lowest-direct --editable ".[all]"
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest --editable ".[dev]"
	sh scripts/with-screen $(VENV)-lowest/bin/python -m pytest --numprocesses $(JOBS) --dist loadgroup $(ARGS)

# Debian's own Python comes without the part of venv that installs pip.
$(VENV)/.installed: pyproject.toml napari.yaml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || sh scripts/install-packages python3-venv
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
