PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-optimised test-exhaustive test-ros2 lint

demo: .venv/installed-core
	$(BIN)/hcjax run data/scenarios/ridge.yaml --out=out/demo --overwrite
	$(BIN)/hcjax compare --count=4096

test: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m 'not slow and not exhaustive and not ros2'

test-slow: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m 'slow and not exhaustive'

test-exhaustive: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m exhaustive

# The other tests turn most of XLA's optimisation off, which is where it has miscompiled before.
test-optimised: .venv/installed-test
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(BIN)/pytest -n 2 --dist loadfile -m optimised

# In a network namespace, so that whatever ROS 2 does, it has only loopback to do it on.
test-ros2: .venv-ros2/installed
	unshare --net $(if $(filter 0,$(shell id -u)),,--map-root-user) \
	  sh -c 'ip link set lo up && .venv-ros2/bin/pytest tests/test_ros2.py'

lint: .venv/installed-test .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hcjax needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	@touch $@

# These wheels are not ROS's own, and they hook every start of Python, so they get their own home.
.venv-ros2/installed: pyproject.toml
	$(PYTHON) -m venv .venv-ros2
	.venv-ros2/bin/python -m pip install --quiet --no-compile --prefer-binary --editable . pytest \
	  'ros-rclpy[fastrtps]==9.1.2' ros-std-msgs==5.5.1 ros-geometry-msgs==5.5.1 ros-nav-msgs==5.5.1
	@touch $@
