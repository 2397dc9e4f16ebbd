PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint examples bench

run: .venv/.base
	$(BIN)/jaxq dimension examples/uplink.toml --loss 1e-9

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

examples: .venv/.dev
	cd examples && for name in finite_buffer stair_wave waiting_time reserve multiplexer correlation shaping conjecture frontier measured; do ../$(BIN)/python $$name.py || exit 1; done
	$(BIN)/pytest -q -n 2 -m manual

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py

.venv/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxq needs Python 3.11 or newer: set PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: .venv/.base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
