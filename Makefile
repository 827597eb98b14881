PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
# pip would compile on one core. As it does, this passes over the few files that are not meant to be imported.
COMPILE := $(BIN)/python -W ignore -m compileall -qq -j 0 -x /tests/ .venv/lib || true
# The tests start many processes, which would each compile the package and the tests if Python kept no bytecode.
# A file's tests stay in one process, so that no other waits for the job that they share.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses $$(nproc) --maxprocesses 8 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-gpu quick lint docs

demo: .venv/.train
	$(BIN)/deepesd demo

test: .venv/.test
	$(PYTEST)

# What needs no cluster and no long training.
quick: .venv/.test
	$(PYTEST) -m "not slow"

# On a GPU node. Elsewhere its tests skip, and say why.
test-gpu: .venv/.test
	@if command -v nvidia-smi >/dev/null; then $(INSTALL) '.[gpu]'; fi
	$(BIN)/pytest tests/compute/test_gpu.py -k real-gpu -s

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.test
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "deepesd needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

.venv/.train: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes"
	$(INSTALL) '.[train]'
	@$(COMPILE)
	@touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes"
	$(INSTALL) '.[train,fetch,hpc,test,docs]'
	@$(COMPILE)
	@touch $@ .venv/.train
