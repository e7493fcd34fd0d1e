PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test check benchmark

run: $(VENV)/.has-postgres
	$(BIN)/iabtrial serve --demo --port $(PORT)

# The tests start dozens of processes, which should not each compile the source, and spend much time waiting for them.
test: $(VENV)/.has-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 4 --dist worksteal $(if $(SLOW),,-m 'not slow')

check: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# make benchmark NAME=assign
benchmark: $(VENV)/.has-benchmark
	$(if $(NAME),,$(error Choose one from docs/measurements.md, as in: make benchmark NAME=assign))
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.$(NAME)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("iabtrial needs Python 3.11 or newer. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	$(INSTALL) --editable '.[$*]'
	@touch $@
