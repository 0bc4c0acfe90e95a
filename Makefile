.PHONY: env demo test test-offline test-checked lint benchmark docs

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

# The first two halves run side by side. The node's tests are in real time, so they have the machine to themselves.
test: env
	$(MAKE) -j2 -O --no-print-directory test-offline test-checked
	$(BIN)/pytest -q test/ros

test-offline:
	NUMBA_NUM_THREADS=1 $(BIN)/pytest -q --ignore test/ros --ignore test/core --ignore test/test_packaging.py

# numba checks no bounds unless asked, so the kernels' tests run a second time with that on.
test-checked: lint
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q test/core
	$(BIN)/pytest -q test/core test/test_packaging.py

benchmark: env
	$(BIN)/python -m pip install -q --disable-pip-version-check -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks $(ONLY)

docs: env
	$(BIN)/python tools/reference_pages.py
