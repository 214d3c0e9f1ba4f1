PYTHON ?= python3
VENV ?= .venv
# More for pip to install, such as 'jax==0.10.1'.
WITH ?=
# Which tests `make test` runs, by their markers.
TESTS ?= not slow and not ros2
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder
# A network namespace, so that whatever a library tries, it has no more than loopback to try it on.
OFFLINE := unshare --net $(if $(filter 0,$(shell id -u)),,--map-root-user)

.PHONY: demo docs test test-slow test-optimised test-kernels test-cuda test-ros2 lint

demo: $(VENV)/installed-core
	$(BIN)/hcjax run data/scenarios/ridge.yaml --out=out/demo --overwrite
	$(BIN)/hcjax compare

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build

test: $(VENV)/installed-test
	$(PYTEST) -m '$(TESTS)'

test-slow: $(VENV)/installed-test
	$(PYTEST) -m slow

# The other tests turn most of XLA's optimisation off, which is where it has miscompiled before.
test-optimised: $(VENV)/installed-test
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(PYTEST) -m optimised

test-kernels: $(VENV)/cuda/installed
	$(OFFLINE) $(BIN)/python -m experiments.cuda_counts --folder=$(VENV)/cuda

test-cuda: $(VENV)/cuda/installed
	$(OFFLINE) $(BIN)/python -m experiments.cuda_check --folder=$(VENV)/cuda

test-ros2: .venv-ros2/installed
	$(OFFLINE) sh -c 'ip link set lo up && .venv-ros2/bin/pytest tests/deploy/test_ros2.py'

lint: $(VENV)/installed-test $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hcjax needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# PettingZoo works on Python 3.15, though it does not say so.
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])' $(WITH)
	$(if $(filter test,$*),$(BIN)/python -m pip install --quiet --ignore-requires-python pettingzoo)
	@touch $@

# In a folder of its own, since JAX would look for a GPU if it found the plugin.
$(VENV)/cuda/installed: $(VENV)/installed-test
	$(BIN)/python -m pip install --quiet --upgrade --target $(@D) nvidia-cuda-nvcc-cu12 \
	  jax-cuda12-pjrt==$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')
	@touch $@

# These wheels are not ROS's own, and they hook every start of Python, so they get their own home.
.venv-ros2/installed: pyproject.toml
	$(PYTHON) -m venv .venv-ros2
	.venv-ros2/bin/python -m pip install --quiet --no-compile --prefer-binary --editable . pytest \
	  'ros-rclpy[fastrtps]==9.1.2' ros-std-msgs==5.5.1 ros-geometry-msgs==5.5.1 ros-nav-msgs==5.5.1
	@touch $@
