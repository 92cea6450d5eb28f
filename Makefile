PYTHON ?= python3
BIN := .venv/bin
# One thread each: two test workers are faster than two threads on these small networks.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest
# The tests start many processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE
QUICK := -n 2 --dist loadfile -m "not slow and not slurm and not gpu and not lerobot"
FLOORS := .venv/floors
LEROBOT := .venv/lerobot

.PHONY: demo test test-slow test-slurm test-gpu test-lerobot gpu-check test-floors lint bench

demo: .venv/base.stamp
	$(BIN)/rfdistill run out=runs/demo
	@echo "Next, improve that teacher as it was trained, for 4 network calls:"
	@echo "  $(BIN)/rfdistill improve teacher.path=runs/demo/teacher eval.nfe=4 improve.budget=150000 out=runs/demo-improved"

test: .venv/dev.stamp
	$(PYTEST) $(QUICK)

test-slow: .venv/dev.stamp
	$(PYTEST) -n 2 --dist worksteal -m slow

test-slurm: .venv/dev.stamp
	$(PYTEST) -m slurm

test-gpu: .venv/dev.stamp
	$(BIN)/pytest -m gpu

# LeRobot's pins hold torch and diffusers back, so it has an environment of its own.
test-lerobot: .venv/dev.stamp
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(LEROBOT)
	$(BIN)/uv pip install --quiet --python $(LEROBOT) --editable ".[lerobot,test]"
	OMP_NUM_THREADS=1 $(LEROBOT)/bin/pytest -m lerobot tests/models/formats/test_policy.py

gpu-check: .venv/dev.stamp
	$(BIN)/python -m scripts.gpu_check $(ARGS)

# The oldest release of each dependency that pyproject.toml allows.
test-floors: .venv/dev.stamp
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(FLOORS)
	$(BIN)/uv pip install --quiet --python $(FLOORS) --resolution lowest-direct --editable ".[test]"
	OMP_NUM_THREADS=1 $(FLOORS)/bin/pytest $(QUICK)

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
