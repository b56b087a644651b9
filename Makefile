PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
C_FILES := $(wildcard libdibit/*.[ch] protocol/dibit_protocol/*/*.[ch])
# Installing compiles the extension, so a change to the C code installs again.
INPUTS := pyproject.toml constraints.txt hatch_build.py $(C_FILES)
# pip reads the pins from here for its build environment too.
export PIP_BUILD_CONSTRAINT := constraints.txt
# The tests start hundreds of processes, and each would compile the packages anew.
unexport PYTHONDONTWRITEBYTECODE

# Three at a time keeps two cores busy, as many tests wait for processes and timers.
PYTEST := $(BIN)/pytest --numprocesses 3 --dist worksteal
# Apart from the other packages, so that the C code is checked while those are being installed.
CLANG := .venv/clang

.PHONY: demo test test-all quick-tests slow-tests lint lint-python lint-c native bench clean

demo: .venv/installed
	@$(BIN)/dibit --version
	$(BIN)/dibit demo

test:
	@$(MAKE) --no-print-directory --jobs 3 lint quick-tests

test-all: test
	@$(MAKE) --no-print-directory slow-tests

quick-tests: .venv/collected
	$(PYTEST) -m "not slow"

slow-tests: .venv/installed-test-all
	$(PYTEST) -m slow

lint: lint-c lint-python

lint-python: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-c: $(CLANG)/installed
	PYTHONPATH=$(CLANG) $(CLANG)/bin/clang-format --dry-run --Werror $$(find libdibit protocol tests -name '*.[ch]')
	PYTHONPATH=$(CLANG) $(CLANG)/bin/clang-tidy --quiet $(filter %.c,$(C_FILES)) -- -Ilibdibit \
		-isystem "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')"

native: .venv/installed-test

# ONLY="fold encode" runs just those; `python -m benchmarks --help` lists them.
bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv build protocol/dibit_protocol/_native*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(INPUTS) | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/installed-bench: $(INPUTS) | $(BIN)/python
	$(INSTALL) --editable ".[bench]"
	touch $@

# Most of the libraries' modules are never imported, and the others are compiled on first use.
.venv/installed-test .venv/installed-test-all: .venv/installed-%: $(INPUTS) | $(BIN)/python
	REQUIRE_C=1 STRICT_C=1 $(INSTALL) --no-compile --editable ".[$*]"
	touch $@

# Compiles what the tests import once, where each worker would do it for itself. The run reports any error.
.venv/collected: .venv/installed-test
	$(BIN)/pytest --collect-only -m "not slow" >/dev/null || true
	touch $@

$(CLANG)/installed: constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --upgrade --target $(CLANG) clang-format clang-tidy
	touch $@
