PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
EXTRAS := dask,matlab,parquet,plot,postgres,dev

.PHONY: install run test acceptance lint bench pins

install: .venv/installed

run: install
	$(BIN)/jodest serve

test: install
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile

# Also needs nginx, PostgreSQL, Chromium and docker-compose; .ci/run installs them on Debian.
acceptance: .venv/installed-acceptance
	$(BIN)/pytest --quiet -m acceptance --numprocesses 2 --dist loadfile --durations 10

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY="radar http" runs just those modules.
bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

# Moves every pin to the newest release that pyproject.toml allows. Run it on the oldest supported Python.
pins:
	$(PYTHON) -m venv --clear .venv-pins
	.venv-pins/bin/python -m pip install --quiet --editable '.[$(EXTRAS),acceptance,bench]' --editable clients/python
	.venv-pins/bin/python -m pip freeze --exclude-editable > constraints.txt
	rm -r .venv-pins

.venv/installed: pyproject.toml clients/python/pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Jodest needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable '.[$(EXTRAS)]' --editable clients/python
	$(BIN)/python -m compileall -q service clients/python/src
	$(BIN)/python -c 'from jodest.builtin import compile_kernels; compile_kernels("examples")'
	touch $@

.venv/installed-%: .venv/installed
	$(PIP) --editable '.[$*]'
	touch $@
