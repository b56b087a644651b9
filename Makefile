PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
C_FILES := $(wildcard libdibit/*.[ch] protocol/dibit_protocol/*.[ch] protocol/dibit_protocol/*/*.[ch])
# Installing compiles the extension, so a change to the C code installs again.
INPUTS := pyproject.toml constraints.txt hatch_build.py $(C_FILES)
# pip reads the pins from here for its build environment too.
export PIP_BUILD_CONSTRAINT := constraints.txt

.PHONY: demo test lint lint-c native bench clean

demo: .venv/installed
	@$(BIN)/dibit --version
	$(BIN)/dibit demo

# Three at a time keeps two cores busy, as many tests wait for processes and timers.
test: lint
	$(BIN)/pytest --numprocesses 3 --dist worksteal

lint: lint-c
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-c: native
	$(BIN)/clang-format --dry-run --Werror $$(git ls-files '*.[ch]')
	$(BIN)/clang-tidy --quiet $(filter %.c,$(C_FILES)) -- -Ilibdibit \
		-isystem "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')"

# The extension, with warnings as errors.
native: .venv/installed-test
	$(BIN)/python hatch_build.py

# ONLY="fold encode" runs just those; `python -m benchmarks --help` lists them.
bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv protocol/dibit_protocol/_native*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(INPUTS) | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/installed-%: $(INPUTS) | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@
