# Each target but gpu does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
TORCH := torch==2.13.0
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile
SLOW := simulation or libraries or slow
# Tests start many processes, and each would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: quickstart test test-slow test-devices test-all gpu lint

quickstart: .venv/base.done
	$(BIN)/python tutorials/quickstart.py

test: .venv/dev.done
	$(PYTEST) -m "not ($(SLOW))"

test-slow: .venv/dev.done
	$(PYTEST) -m "$(SLOW)"

test-devices: .venv/dev.done
	$(PYTEST) -rs --accelerator simulated tests/devices

test-all: test-devices
	$(PYTEST)

# It sets nothing up, since .venv has the CPU's torch. It uses that of $(PYTHON).
gpu:
	PYTHONPATH=. $(PYTHON) -m pytest -q -rs --accelerator real tests/devices
	PYTHONPATH=. $(PYTHON) benchmarks/gpu.py

lint: .venv/dev.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/base.done: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q $(TORCH) -e .
	touch $@

.venv/dev.done: .venv/base.done
	$(BIN)/python -m pip install -q --no-compile $(TORCH) -e ".[dev]"
	$(BIN)/python -m pip install -q --no-compile --no-deps torchcfm  # the test needs none of its solvers
	touch $@
