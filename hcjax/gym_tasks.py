"""What the Gymnasium and PettingZoo environments share. None of it is public."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium
import jax
import numpy as np
from gymnasium import spaces
from jax import Array

from hcjax import environment
from hcjax.core.errors import InputError
from hcjax.core.instance import Instance, option_count
from hcjax.core.settings import MAX_STEPS
from hcjax.evaluation.frames import FramePainter
from hcjax.gym_workers import leave_accelerators_to_the_learner, require_usable_jax
from hcjax.runtime import devices
from hcjax.scenarios.generator import Distribution, distribution
from hcjax.scenarios.padding import to_instance
from hcjax.scenarios.scenario import Scenario

Source = Distribution | Scenario | Instance | None

METADATA = {"render_modes": ["rgb_array"], "render_fps": 2}


def start_episode(
    source: Distribution | Instance, seed: Array, max_steps: int
) -> environment.State:
    return environment.reset(source, jax.random.key(seed), max_steps)


start_one = jax.jit(start_episode)


def whole_observation(state: environment.State, scaled: bool) -> dict[str, Array]:
    return environment.features(state) if scaled else environment.observe(state)


class Task(NamedTuple):
    source: Distribution | Instance
    max_steps: int
    scaled: bool
    first: environment.State
    shapes: dict[str, jax.ShapeDtypeStruct]

    @property
    def action_space(self) -> spaces.MultiDiscrete:
        robots, teams = self.shapes["action_mask"].shape
        return spaces.MultiDiscrete([teams] * robots)

    def placed(self, count: int = 1) -> contextlib.AbstractContextManager[Any]:
        """Runs so many environments where they are quickest."""
        require_usable_jax()
        return devices.suited_to(count * option_count(self.first.instance))

    def observation_space(self, flat: bool) -> spaces.Dict:
        return dict_space(self.shapes, self.shapes["action_mask"].shape[1], flat)


def make_task(source: Source, max_steps: int | None, render_mode: str | None, scaled: bool) -> Task:
    leave_accelerators_to_the_learner()
    if not isinstance(source, Source):
        raise InputError(
            f"source must be a distribution, a scenario or an instance, not {source!r}. "
            "Read a file with hcjax.load_scenario."
        )
    if render_mode not in (None, "rgb_array"):
        raise InputError(f"render_mode must be None or 'rgb_array', not {render_mode!r}.")
    steps = source.steps if isinstance(source, Distribution) else MAX_STEPS.default
    steps = source.parameters["max_steps"] if isinstance(source, Scenario) else steps
    steps = steps if max_steps is None else max_steps
    if complaint := MAX_STEPS.complaint(steps):
        raise InputError(f"max_steps {complaint}.")
    return _prepare(source, int(steps), bool(scaled))


@functools.lru_cache(8)
def _prepare(source: Source, max_steps: int, scaled: bool) -> Task:
    """But for a scenario it only traces, so a process may still fork. Copies share the result."""
    if isinstance(source, Scenario):
        require_usable_jax()
        source = to_instance(source, len(source.teams), len(source.robots))
    source = distribution() if source is None else source
    first = jax.eval_shape(start_one, source, np.uint32(0), max_steps)
    shapes = jax.eval_shape(lambda state: whole_observation(state, scaled), first)
    return Task(source, max_steps, scaled, first, shapes)


class OneEpisode:
    """The state of an environment that plays one episode at a time."""

    def __init__(
        self, source: Source, max_steps: int | None, render_mode: str | None, scaled: bool
    ) -> None:
        self._task, self.render_mode = (
            make_task(source, max_steps, render_mode, scaled),
            render_mode,
        )
        self._painter = FramePainter(source if isinstance(source, Scenario) else None)
        self._state: environment.State | None = None

    @property
    def instance(self) -> Instance:
        """The current instance, which any hcjax policy can decide for."""
        return started(self._state).instance

    def render(self) -> Any:
        """Returns the map as `[height, width, 3]` bytes, if the render mode asks for it."""
        return self._painter.paint(self.instance) if self.render_mode else None

    def _start(self, generator: np.random.Generator) -> None:
        with self._task.placed():
            self._state = start_one(self._task.source, next_seed(generator), self._task.max_steps)
        self._painter.restart()


def next_seed(generator: np.random.Generator) -> np.uint32:
    return np.uint32(generator.integers(2**31))


def started(state: environment.State | None) -> environment.State:
    if state is None:
        raise gymnasium.error.ResetNeeded("Call reset first.")
    return state


def checked_action(action: Any, space: spaces.MultiDiscrete, *batch: int) -> np.ndarray:
    array = np.asarray(action)
    fits = array.dtype.kind in "iu" and array.shape == (*batch, *space.nvec.shape)
    if not (fits and ((array >= 0) & (array < space.nvec)).all()):
        raise InputError(f"An action names a team for each robot, and must lie in {space}.")
    return array.astype(np.int32)


def dict_space(shapes: Mapping[str, Any], teams: int, flat: bool) -> spaces.Dict:
    """Returns the space of observations with these shapes and types. `flat` has only boxes."""
    return spaces.Dict({name: space_for(array, teams, flat) for name, array in shapes.items()})


def space_for(array: jax.ShapeDtypeStruct, teams: int, flat: bool) -> spaces.Space[Any]:
    if array.dtype == np.float32:
        largest = float(np.finfo(np.float32).max)
        return spaces.Box(-largest, largest, array.shape)
    is_flag = array.dtype == np.int8
    if flat:
        return spaces.Box(0, 1 if is_flag else teams, array.shape, array.dtype.type)
    if is_flag:
        return spaces.MultiBinary(array.shape)
    return spaces.MultiDiscrete(np.full(array.shape, teams), dtype=array.dtype)
