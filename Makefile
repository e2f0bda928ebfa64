# Each target makes its own environment in $(VENV), from nothing but Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One thread for each test process; glibc keeps freed arrays' pages, and Python its bytecode.
TEST_ENV := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=2000000000
# The tests that compile no search and no sampler. `make quick TESTS=tests/orbit` runs others instead.
TESTS ?= tests/io --ignore tests/io/test_same_rv.py tests/plots tests/simulate tests/test_promises.py \
	$(patsubst %,tests/calibrate/test_%.py,barycentric command sky) \
	$(patsubst %,tests/orbit/test_%.py,kepler orbit_summary orbit_table peer_tables system) \
	$(patsubst %,tests/workflow/test_%.py,campaign_file campaign_keys combine latex options ownership) \
	tests/test_manual_text.py

.PHONY: demo docs notebooks reference test quick quick-tests lint pytest long bench

demo: $(VENV)/.jaxrv
	$(BIN)/jaxrv demo

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build
	@echo Open docs/_build/index.html

notebooks: $(VENV)/.docs
	$(BIN)/python docs/notebooks.py

reference: $(VENV)/.jaxrv
	$(BIN)/python docs/reference.py

test: $(VENV)/.tests
	$(MAKE) --jobs 2 --output-sync=target pytest lint docs

quick: $(VENV)/.tests
	$(MAKE) --jobs 2 --output-sync=target quick-tests lint

quick-tests: $(VENV)/.tests
	$(TEST_ENV) $(BIN)/pytest --quiet $(TESTS)

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

pytest: $(VENV)/.tests
	$(TEST_ENV) $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder --durations 12

long: $(VENV)/.tests
	$(TEST_ENV) $(BIN)/pytest -m long

bench: $(VENV)/.jaxrv
	$(BIN)/python bench/speed.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.jaxrv: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[docs]'
	touch $@ $(VENV)/.jaxrv

# uv saves a minute here, but does not read pip's settings, so pip stands by.
$(VENV)/.tests: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet uv && $(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[test]' \
		|| $(BIN)/pip install --quiet --no-compile --editable '.[test]'
	touch $@ $(VENV)/.jaxrv $(VENV)/.docs
