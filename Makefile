.PHONY: env demo test test-offline test-checked test-files test-viewers test-pdal test-nodes test-launch check-install lint benchmark docs picture kernels

BIN := .venv/bin
# Beside a real ROS 2, pytest is apt's, and .venv has no command of that name.
PYTEST := $(BIN)/python -m pytest -q
KERNEL_TESTS := test/core test/registration test/test_odometry.py
# These run with the kernels' tests, which then take about as long as all the other parts together.
OTHER_HALF := test/cli test/common/test_interrupts.py test/mapping test/pipeline test/test_estimate.py test/tracking/test_hard_places.py test/tracking/test_several_lidars.py
FILE_TESTS := test/test_packaging.py test/files test/sensors
VIEWER_TESTS := test/viewers
WITHOUT_PDAL := --ignore test/viewers/test_pdal.py
NODE_TESTS := test/nodes --ignore test/nodes/test_launch.py
# The tests start Python over and over, and without bytecode each start would compile the package again.
unexport PYTHONDONTWRITEBYTECODE
# Message packages that a real ROS 2 lacks are built into .venv, and ROS loads their libraries by name.
ifdef ROS_DISTRO
export LD_LIBRARY_PATH := $(CURDIR)/.venv/lib$(if $(LD_LIBRARY_PATH),:$(LD_LIBRARY_PATH))
endif

env: .venv/ready

.venv/ready: setup.py requirements.txt tools/make_env.sh tools/apt_install.sh tools/requirements.txt $(shell find tools/wheel_ros -name '*.py' -o -name '*.txt')
	tools/make_env.sh

demo: env
	$(BIN)/python -m slict2_ros.simulation.demo demo_output

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Two parts run at a time, but the tests that must keep up with a clock have the machine to themselves.
test: env
	$(MAKE) -j2 -O --no-print-directory test-checked lint test-offline test-viewers test-pdal test-files test-nodes
	$(PYTEST) $(NODE_TESTS) -m real_time
ifeq ($(shell command -v ros2),)
	@echo "Not run: make test-launch, which needs the ros2 command of a full ROS 2."
else
	$(MAKE) --no-print-directory test-launch
endif

test-offline:
	NUMBA_NUM_THREADS=1 $(PYTEST) --ignore test/nodes $(addprefix --ignore ,$(KERNEL_TESTS) $(OTHER_HALF) $(FILE_TESTS) $(VIEWER_TESTS))

# numba checks no bounds unless asked, so the kernels' tests run a second time with that on.
test-checked: env
	NUMBA_BOUNDSCHECK=1 $(PYTEST) $(KERNEL_TESTS)
	$(PYTEST) $(KERNEL_TESTS) $(OTHER_HALF)

test-files: env
	$(PYTEST) $(FILE_TESTS)

test-viewers: env
	tools/get_browser.sh
ifeq ($(ROS_DISTRO),humble)
	@echo "Not run: test_rerun.py, since Rerun needs a newer numpy than Humble's."
	$(PYTEST) $(VIEWER_TESTS) $(WITHOUT_PDAL) --ignore test/viewers/test_rerun.py
else
	$(PYTEST) $(VIEWER_TESTS) $(WITHOUT_PDAL)
endif

# Debian has no PDAL, so unless one is installed it comes from conda-forge.
test-pdal: env
ifeq ($(shell command -v pdal || command -v micromamba),)
	@echo "Not run: make test-pdal, which needs pdal or micromamba."
else
	command -v pdal || [ -x .venv/pdal/bin/pdal ] || micromamba create -y -q -p $(CURDIR)/.venv/pdal -c conda-forge libpdal-core
	PATH="$$PATH:$(CURDIR)/.venv/pdal/bin" $(PYTEST) test/viewers/test_pdal.py
endif

test-nodes: env
	$(PYTEST) $(NODE_TESTS) -m "not real_time"

test-launch: env
	$(PYTEST) test/nodes/test_launch.py

check-install:
	python3 tools/check_install.py humble
	python3 tools/check_install.py jazzy
	python3 tools/check_install.py kilted

benchmark: env
	$(BIN)/python -m pip install -q --disable-pip-version-check -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks $(ONLY)

kernels: env
	$(BIN)/python tools/kernel_list.py

docs: env
	$(BIN)/python tools/reference_pages.py

picture: env
	$(BIN)/python tools/front_picture.py
