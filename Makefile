PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-devices test-examples lint docs site bench test-lowest compile-a100

demo: .venv/plot.installed
	$(BIN)/cpbackend detect cpbackend/datasets/jobs.csv --plot demo.png

test: .venv/test.installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto -m "not slow"

test-slow: .venv/test.installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto -m slow

test-devices: .venv-devices/installed
	OMP_NUM_THREADS=1 .venv-devices/bin/pytest --devices -n auto tests

test-examples: .venv-examples/installed
	.venv-examples/bin/python -W error::RuntimeWarning -m docs.generate --check

lint: .venv/test.installed .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv-examples/installed
	.venv-examples/bin/python -m docs.generate

site: .venv/site.installed
	rm -rf build/site build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning -c docs/site -d build/doctrees . build/site
	@echo "Open build/site/index.html"

bench: .venv/bench.installed
	for script in bench/speed_*.py; do $(BIN)/python -m bench.$$(basename $$script .py) || exit; done

test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct -e ".[test]"
	.venv-lowest/bin/pytest -n auto

compile-a100:
	$(PYTHON) -m venv .venv-a100
	.venv-a100/bin/python -m pip install --quiet . jax==0.10.2 jax-cuda13-plugin==0.10.2 nvidia-cuda-nvcc
	.venv-a100/bin/python -m bench.compile_a100

$(BIN)/python:
	$(PYTHON) -m venv .venv

# CUDA's libraries take gigabytes, so they are fetched only where there is a GPU.
.venv-devices/installed: pyproject.toml
	$(PYTHON) -m venv .venv-devices
	extras=$$($(PYTHON) -c "from tests.emulation import has_gpu; print('test-devices' + ',cuda12' * has_gpu())") \
	  && .venv-devices/bin/python -m pip install --quiet --editable ".[$$extras]"
	touch $@

# One of the packages with data brings a build of CVXPY that would overwrite the tests' own.
.venv-examples/installed: pyproject.toml
	$(PYTHON) -m venv .venv-examples
	.venv-examples/bin/python -m pip install --quiet --editable ".[examples]"
	touch $@

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
