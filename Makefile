.PHONY: env demo test lint benchmark docs

BIN := .venv/bin

env: .venv/ready

.venv/ready: setup.py tools/make_env.sh tools/requirements.txt $(shell find tools/wheel_ros -name '*.py' -o -name '*.txt')
	tools/make_env.sh

demo: env
	$(BIN)/python -m slict2_ros.simulation.demo demo_output

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# numba checks no bounds unless asked, so the kernels' tests run a second time with that on.
test: lint
	$(BIN)/pytest -q
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q test/core

benchmark: env
	$(BIN)/python -m pip install -q --disable-pip-version-check -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks $(ONLY)

docs: env
	$(BIN)/python tools/reference_pages.py
