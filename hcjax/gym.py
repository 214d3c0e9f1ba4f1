"""Gymnasium environments over `hcjax.environment`. Importing this registers `Allocation-v0`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax import environment
from hcjax.core.errors import InputError, how_to_install
from hcjax.core.instance import Instance
from hcjax.core.settings import COUNT
from hcjax.core.trees import take
from hcjax.evaluation.frames import FramePainter
from hcjax.runtime.batches import bound
from hcjax.runtime.chunks import launch_all
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.forks import require_usable_jax
from hcjax.runtime.plans import Plan, fitted
from hcjax.runtime.queues import each_row
from hcjax.scenarios.scenario import Scenario

try:
    import gymnasium
    from gymnasium.utils import seeding
    from gymnasium.vector.utils import batch_space

    from hcjax.gym_tasks import (
        METADATA,
        Source,
        checked_action,
        make_task,
        next_seed,
        start_episode,
        start_one,
        started,
    )
except ImportError as error:
    raise ImportError(f"hcjax.gym needs Gymnasium: {how_to_install('gym')}.") from error

__all__ = ["AllocationEnv", "AllocationVectorEnv"]

Observation = dict[str, np.ndarray]

# Episodes end a few at a time. A launch draws so many new ones, and a CPU core so many at once.
_RESTARTED_AT_ONCE, _DRAWN_AT_ONCE = 128, 8


def _report(state: environment.State) -> tuple[Any, ...]:
    ends = state.terminated, state.truncated
    return environment.observe(state), state.reward, *ends, state.refused


_step_one, _report_one = jax.jit(environment.step), jax.jit(_report)


@tuned_jit
def _start_many(
    plan: Plan, real: Array, seeds: Array, source: Any, max_steps: int
) -> environment.State:
    return each_row(lambda seed: start_episode(source, seed, max_steps), plan, real, seeds)


@tuned_jit
def _step_many(plan: Plan, states: environment.State, actions: Array) -> environment.State:
    real = jnp.ones(plan.rows, bool)
    return each_row(lambda row: environment.step(*row), plan, real, (states, actions))


@tuned_jit
def _report_many(plan: Plan, states: environment.State) -> tuple[Any, ...]:
    return each_row(_report, plan, jnp.ones(plan.rows, bool), states)


@jax.jit
def _put(states: environment.State, rows: Array, fresh: environment.State) -> environment.State:
    return jax.tree.map(lambda old, new: old.at[rows].set(new), states, fresh)


class AllocationEnv(gymnasium.Env[Any, np.ndarray]):
    """One agent gives every robot its next team. The reward is `J`.

    Args:
      source: A distribution that each reset draws from, or one scenario or instance.
      max_steps: When an episode is truncated. By default the source's own, or else 50.
      render_mode: None, or `rgb_array` to have `render` draw the map.
    """

    metadata = METADATA

    def __init__(
        self, source: Source = None, max_steps: int | None = None, render_mode: str | None = None
    ) -> None:
        self._task, self.render_mode = make_task(source, max_steps, render_mode), render_mode
        self.action_space = self._task.action_space
        self.observation_space = self._task.observation_space
        self._painter = FramePainter(source if isinstance(source, Scenario) else None)
        self._state: environment.State | None = None

    @property
    def instance(self) -> Instance:
        """The current instance, which any hcjax policy turns into an action."""
        return started(self._state).instance

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        require_usable_jax()
        super().reset(seed=seed)
        self._state = start_one(self._task.source, next_seed(self.np_random), self._task.max_steps)
        self._painter.restart()
        observation, *_, info = self._transition()
        return observation, info

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        action = checked_action(action, self._task.action_space)
        self._state = _step_one(started(self._state), action)
        return self._transition()

    def render(self) -> Any:
        """Returns the map as `[height, width, 3]` bytes, if the render mode asks for it."""
        return self._painter.paint(self.instance) if self.render_mode else None

    def action_masks(self) -> np.ndarray:
        """Returns the mask as `[robots * teams]` booleans, as masking learners ask for it."""
        return self._transition()[0]["action_mask"].ravel().astype(bool)

    def _transition(self) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        report = jax.tree.map(np.array, _report_one(started(self._state)))
        observation, reward, terminated, truncated, refused = report
        info = {"action_mask": observation["action_mask"].copy(), "refused": refused}
        return observation, float(reward), bool(terminated), bool(truncated), info


class AllocationVectorEnv(gymnasium.vector.VectorEnv[Any, np.ndarray, np.ndarray]):
    """Many `AllocationEnv`s as one batch on the device. An episode that ends restarts next step.

    Args:
      num_envs: How many.
      source: A distribution that each reset draws from, or one scenario or instance.
      max_steps: When an episode is truncated. By default the source's own, or else 50.
      render_mode: None, or `rgb_array` to have `render` draw the maps.
    """

    # Gymnasium 1.0 has no such enumeration, and always restarts at the next step.
    metadata = METADATA | {
        "autoreset_mode": getattr(
            getattr(gymnasium.vector, "AutoresetMode", None), "NEXT_STEP", None
        )
    }

    def __init__(
        self,
        num_envs: int = 1,
        source: Source = None,
        max_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        if complaint := COUNT.complaint(num_envs):
            raise InputError(f"num_envs {complaint}.")
        self._task, self.render_mode = make_task(source, max_steps, render_mode), render_mode
        self.num_envs = int(num_envs)
        self.single_action_space = self._task.action_space
        self.single_observation_space = self._task.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        scenario = source if isinstance(source, Scenario) else None
        self._painters = [FramePainter(scenario) for _ in range(self.num_envs)]
        self._generators = [seeding.np_random()[0] for _ in range(self.num_envs)]
        self._states: environment.State | None = None
        self._ended = np.zeros(self.num_envs, bool)

    @property
    def instance(self) -> Instance:
        """The current instances as a batch, which `hcjax.decide_batch` turns into actions."""
        return started(self._states).instance

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Seeds environment `i` with `seed + i`, as Gymnasium's own vector environments do."""
        require_usable_jax()
        count, mask = self.num_envs, (options or {}).get("reset_mask")
        seeds = (
            seed
            if isinstance(seed, Sequence)
            else [None if seed is None else seed + i for i in range(count)]
        )
        if len(seeds) != count:
            raise InputError(f"seed must be one number, or a list of {count}.")
        rows = np.arange(count) if mask is None or self._states is None else np.flatnonzero(mask)
        for row in rows.tolist():
            if seeds[row] is not None:
                self._generators[row] = seeding.np_random(seeds[row])[0]
        self._restart(rows)
        observation, *_, info = self._transition()
        return observation, info

    def step(
        self, actions: np.ndarray
    ) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = checked_action(actions, self._task.action_space, self.num_envs)
        self._states = _step_many(self._plan(), self._states, actions)
        self._restart(np.flatnonzero(self._ended))
        return self._transition()

    def render(self) -> Any:
        """Returns each map as `[height, width, 3]` bytes, if the render mode asks for it."""
        if not self.render_mode:
            return None
        batch = jax.device_get(self.instance)
        return tuple(painter.paint(take(batch, row)) for row, painter in enumerate(self._painters))

    def action_masks(self) -> np.ndarray:
        """Returns the masks as `[num_envs, robots * teams]` booleans."""
        return self._transition()[0]["action_mask"].reshape(self.num_envs, -1).astype(bool)

    def call(self, name: str, *arguments: Any) -> tuple[Any, ...]:
        """Returns a method's result, or an attribute, for each environment."""
        found = getattr(self, name)
        found = found(*arguments) if callable(found) else found
        batched = isinstance(found, np.ndarray | Instance)
        rows = range(self.num_envs)
        return (
            found
            if isinstance(found, tuple)
            else tuple(take(found, x) if batched else found for x in rows)
        )

    get_attr = call

    def _plan(self) -> Plan:
        return fitted(Plan(self.num_envs, self.num_envs), self.instance)

    def _restart(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        size = min(self.num_envs, _RESTARTED_AT_ONCE)
        start = bound(_start_many, self._task.source, self._task.max_steps)
        seeds = np.array([next_seed(self._generators[row]) for row in rows])
        plan = Plan(size, size, layout="long rows").at_width(_DRAWN_AT_ONCE)
        fresh = launch_all(start, plan, seeds)
        if self._states is None:
            self._states = jax.device_put(take(fresh, np.zeros(self.num_envs, int)))
        for first in range(0, len(rows), size):
            some = np.minimum(first + np.arange(size), len(rows) - 1)
            self._states = _put(self._states, rows[some], take(fresh, some))
        for row in rows:
            self._painters[row].restart()

    def _transition(self) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        report = jax.tree.map(np.array, _report_many(self._plan(), self._states))
        observation, reward, terminated, truncated, refused = report
        self._ended = terminated | truncated
        info = {"action_mask": observation["action_mask"].copy(), "refused": refused}
        info |= {f"_{key}": np.ones(self.num_envs, bool) for key in info}
        return observation, reward.astype(float), terminated, truncated, info


gymnasium.register(
    "Allocation-v0", "hcjax.gym:AllocationEnv", vector_entry_point="hcjax.gym:AllocationVectorEnv"
)
