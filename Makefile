PYTHON ?= python3
BIN := .venv/bin
# One thread each: two test workers are faster than two threads on these small networks.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest

.PHONY: demo test test-slow test-slurm test-gpu test-floors lint bench

demo: .venv/base.stamp
	$(BIN)/rfdistill run out=runs/demo

test: .venv/dev.stamp
	$(PYTEST) -n 2 --dist loadfile -m "not slow and not slurm and not gpu"

test-slow: .venv/dev.stamp
	$(PYTEST) -n 2 --dist worksteal -m slow

test-slurm: .venv/dev.stamp
	$(PYTEST) -m slurm

test-gpu: .venv/dev.stamp
	$(BIN)/pytest -m gpu

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/bench.stamp
	$(BIN)/python -m scripts.bench $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/%.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
