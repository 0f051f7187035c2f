PYTHON ?= python3
BIN := .venv/bin
FOLDERS := data engine flows schemas tasks
BENCHMARKS ?= measure realistic basic_term two_lives income_protection guarantees fund solvency \
	pipeline bonus operations surplus reading variants

.PHONY: demo test lint bench setup

demo: setup
	$(BIN)/ultimo demo

test: setup
	$(BIN)/python -m pytest -n 2 --dist loadfile

bench: setup
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	cd benchmarks && for name in $(BENCHMARKS); do \
		../$(BIN)/python $$name.py || exit 1; done

# mypy and import-linter cannot follow the package mapping, so they get a tree of links.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typecheck && mkdir -p build/typecheck/ultimo
	for path in $(FOLDERS) $(filter-out %/__pycache__,$(wildcard ultimo/*)); do \
		ln -s ../../../$$path build/typecheck/ultimo/; done
	cd build/typecheck && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache --strict -p ultimo
	cd build/typecheck && ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -d .venv || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[test,lint]"
	$(BIN)/ultimo compile
	touch $@
