PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-all lint examples bench gpu-plan docs lock test-oldest test-newest
QUICK := -q -n 2 --dist loadfile -m 'not manual and not slow'

run: .venv/.base
	$(BIN)/jaxq dimension examples/uplink.toml --loss 1e-9

test: .venv/.dev
	$(BIN)/pytest $(QUICK)

test-all: test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

examples: .venv/.dev
	cd examples && for name in finite_buffer stair_wave waiting_time reserve multiplexer correlation shaping conjecture frontier measured new_law new_source budget; do ../$(BIN)/python $$name.py || exit 1; done
	$(BIN)/pytest -q -n 2 -m manual

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs build/docs

lock:
	uv pip compile --quiet --universal --python-version 3.11 --upgrade --no-header --no-annotate \
		--extra dev --extra docs --extra dask pyproject.toml -o constraints.txt

test-oldest:
	uv venv --quiet --clear --python 3.11 build/oldest
	uv pip install --quiet --python build/oldest --resolution lowest-direct --editable '.[dev]'
	build/oldest/bin/pytest $(QUICK)

test-newest:
	uv venv --quiet --clear --python '>=3.13' build/newest
	uv pip install --quiet --python build/newest --editable '.[dev]'
	build/newest/bin/pytest $(QUICK)

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py

gpu-plan: .venv/.cuda
	PYTHONPATH=.venv/cuda JAX_PLATFORMS=cpu XLA_FLAGS=--xla_gpu_cuda_data_dir=$(CURDIR)/.venv/cuda/nvidia/cu13 $(BIN)/python benchmarks/gpu_plan.py

# In a folder of its own, so that nothing else sees the plugin.
.venv/.cuda: .venv/.base
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/pip install --quiet --disable-pip-version-check --upgrade --target .venv/cuda \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version 'nvidia-cuda-nvcc==13.*'
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxq needs Python 3.11 or newer: set PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.bench: .venv/.base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[bench]'
	@touch $@

.venv/.dev .venv/.docs: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[$*]'
	@touch $@
