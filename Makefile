# Each target sets up what it needs in $(VENV).
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN = $(VENV)/Scripts
else
PYTHON ?= python3
BIN = $(VENV)/bin
endif
VENV ?= .venv

.PHONY: demo test test-long lint docs benchmarks

demo: $(VENV)/.mri
	$(BIN)/mne-calderon demo --overwrite

# Two processes of one thread each beat one process of two. The tests of a file share heads.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

test-long: $(VENV)/.test
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

benchmarks: $(VENV)/.test
	for name in waiting speed scaling accuracy anatomy whole_heads subject skull regions localisation template caps bids injection sweeps dipoles paper; do $(BIN)/python -m benchmarks.$$name || exit; done

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.mri $(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
