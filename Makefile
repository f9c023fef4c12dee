PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Two workers, each with one BLAS thread. The processes that tests start reuse bytecode.
PYTEST = OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n 2

.PHONY: example test test-slow lint docs refresh-docs test-formulaic test-oldest check-install

example: $(VENV)/with-examples
	$(BIN)/python examples/epilepsy_trial.py

test: $(VENV)/with-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/with-test
	$(PYTEST) -m slow

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/with-docs
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/html

refresh-docs: $(VENV)/with-test
	$(BIN)/python tests/pages.py

# The engine is statsmodels' setting, so it can touch only formulas and what statsmodels does.
test-formulaic: $(VENV)/with-test
	SM_FORMULA_ENGINE=formulaic $(PYTEST) -m "not slow" tests/data tests/results tests/saving

# The lower bounds in pyproject.toml, as pins. They need Python 3.11.
test-oldest:
	mkdir -p build
	grep -v '^requires' pyproject.toml | sed -n 's/.*"\([a-z]*\)>=\([0-9.]*\)".*/\1==\2/p' > build/oldest.txt
	echo 'pyarrow<18' >> build/oldest.txt  # the tests' pyarrow must accept NumPy 1
	$(MAKE) test test-slow VENV=.venv-oldest PINS="-c build/oldest.txt"

check-install: $(VENV)/with-dev
	$(BIN)/python .ci/check_install.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Python compiles the few modules that are used, in far less time than pip would all of them.
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile $(PINS) -e ".[$*]"
	touch $@
