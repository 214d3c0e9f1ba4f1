"""Gymnasium environments over `hcjax.environment`. Importing this registers `Allocation-v0`."""

import functools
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
from hcjax.core.trees import take, where
from hcjax.evaluation.frames import FramePainter
from hcjax.runtime import devices
from hcjax.runtime.launches import Launch, launch_all, per_item
from hcjax.runtime.tiling import Tiling, with_layout
from hcjax.scenarios.generator import Distribution
from hcjax.scenarios.scenario import Scenario

try:
    import gymnasium
    from gymnasium.utils import seeding
    from gymnasium.vector.utils import batch_space

    from hcjax import gym_tasks
    from hcjax.gym_tasks import METADATA, OneEpisode, Source, checked_action, started
except ImportError as error:
    raise ImportError(f"hcjax.gym needs Gymnasium: {how_to_install('gym')}.") from error

__all__ = ["AllocationEnv", "AllocationVectorEnv"]

Observation = dict[str, np.ndarray]

# Episodes end a few at a time. A CPU's launch draws so many new ones, and a core so many at once.
_RESTARTED_AT_ONCE, _DRAWN_AT_ONCE = 128, 8


def _report(state: environment.State, scaled: bool) -> tuple[Any, ...]:
    seen, ends = gym_tasks.whole_observation(state, scaled), (state.terminated, state.truncated)
    return seen, state.scaled_reward if scaled else state.reward, *ends, state.refused


_step_one, _report_one = jax.jit(environment.step), jax.jit(_report, static_argnums=1)


@functools.cache
def _report_many(scaled: bool) -> Launch:
    return per_item(lambda state: (_report(state, scaled), state.steps_done))


Upcoming = tuple[environment.State, Array]
"""An environment's next episode, and the data of the key that is to draw its chance."""


@per_item
def _draw_many(seed: Array, source: Distribution | Instance, max_steps: int) -> Upcoming:
    key = jax.random.key(seed)
    chance = jax.random.key_data(environment.chance_key(source, key))
    return environment.first_state(source, key, max_steps), chance


@per_item
def _step_many(
    state: environment.State, action: Array, ended: Array, upcoming: Upcoming
) -> environment.State:
    """Gymnasium shows an episode's end, and restarts only at the step after it."""
    state = state.replace(steps_left=jnp.where(ended, 0, state.steps_left))
    pool, key = take(upcoming[0], None), jax.random.wrap_key_data(upcoming[1])
    return where(ended, *environment.step_or_restart(state, action, pool, key))


@per_item
def _restart_many(state: environment.State, wanted: Array, upcoming: Upcoming) -> environment.State:
    return where(wanted, environment.with_chance(*upcoming), state)


@jax.jit
def _put(states: Upcoming, rows: Array, fresh: Upcoming) -> Upcoming:
    return jax.tree.map(lambda old, new: old.at[rows].set(new), states, fresh)


class AllocationEnv(OneEpisode, gymnasium.Env[Any, np.ndarray]):
    """One agent gives every robot its next team. The reward is `J`.

    Args:
      source: A distribution that each reset draws from, or one scenario or instance.
      max_steps: The length of an episode. By default the source's own, or else 50.
      render_mode: None, or `rgb_array` to have `render` draw the map.
      flat: Whether every array of an observation has a `Box`, as most libraries want.
      scaled: Whether observations are `environment.features`, and rewards are of order one.
    """

    metadata = METADATA

    def __init__(
        self,
        source: Source = None,
        max_steps: int | None = None,
        render_mode: str | None = None,
        flat: bool = False,
        scaled: bool = False,
    ) -> None:
        super().__init__(source, max_steps, render_mode, scaled)
        self.action_space = self._task.action_space
        self.observation_space = self._task.observation_space(flat)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._start(self.np_random)
        observation, *_, info = self._transition()
        return observation, info

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        action = checked_action(action, self._task.action_space)
        with self._task.placed():
            self._state = _step_one(started(self._state), action)
        return self._transition()

    def action_masks(self) -> np.ndarray:
        """Returns the mask as `[robots * teams]` booleans, as masking learners ask for it."""
        return self._transition()[0]["action_mask"].ravel().astype(bool)

    def _transition(self) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        with self._task.placed():
            report = jax.tree.map(np.array, _report_one(started(self._state), self._task.scaled))
        observation, reward, terminated, truncated, refused = report
        info = {"action_mask": observation["action_mask"].copy(), "refused": refused}
        return observation, float(reward), bool(terminated), bool(truncated), info


class AllocationVectorEnv(gymnasium.vector.VectorEnv[Any, np.ndarray, np.ndarray]):
    """Many `AllocationEnv`s as one batch on the device. An episode that ends restarts next step.

    Args:
      num_envs: How many.
      source: A distribution that each reset draws from, or one scenario or instance.
      max_steps: The length of an episode. By default the source's own, or else 50.
      render_mode: None, or `rgb_array` to have `render` draw the maps.
      flat: Whether every array of an observation has a `Box`, as most libraries want.
      max_episode_steps: Truncates as Gymnasium's `TimeLimit` does, unseen by the agent.
      scaled: Whether observations are `environment.features`, and rewards are of order one.
    """

    # Gymnasium 1.0 has no such enumeration, and always restarts at the next step.
    _MODES = getattr(gymnasium.vector, "AutoresetMode", None)
    metadata = METADATA | {"autoreset_mode": _MODES and _MODES.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        source: Source = None,
        max_steps: int | None = None,
        render_mode: str | None = None,
        flat: bool = False,
        max_episode_steps: int | None = None,
        scaled: bool = False,
    ) -> None:
        self._task = gym_tasks.make_task(source, max_steps, render_mode, scaled)
        self._time_limit = COUNT.high if max_episode_steps is None else max_episode_steps
        for name, number in {"num_envs": num_envs, "max_episode_steps": self._time_limit}.items():
            if complaint := COUNT.complaint(number):
                raise InputError(f"{name} {complaint}.")
        self.num_envs, self.render_mode = int(num_envs), render_mode
        self.single_action_space = self._task.action_space
        self.single_observation_space = self._task.observation_space(flat)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        scenario = source if isinstance(source, Scenario) else None
        self._painters = [FramePainter(scenario) for _ in range(self.num_envs)]
        self._generators = [seeding.np_random()[0] for _ in range(self.num_envs)]
        self._states: environment.State | None = None
        self._ended = np.zeros(self.num_envs, bool)
        # Each environment's pool holds its own next episode, so that a seed alone decides it.
        self._upcoming: Any = None
        self._drawn = np.zeros(self.num_envs, bool)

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
        count, mask = self.num_envs, (options or {}).get("reset_mask")
        seeds: Any = seed
        if not isinstance(seed, Sequence):
            seeds = [None if seed is None else seed + i for i in range(count)]
        if len(seeds) != count:
            raise InputError(f"seed must be one number, or a list of {count}.")
        wanted = np.ones(count, bool) if mask is None else np.asarray(mask)
        if wanted.dtype != bool or wanted.shape != (count,):
            raise InputError(f"reset_mask must be {count} booleans, one for each environment.")
        wanted = wanted | (self._states is None)
        for row in np.flatnonzero(wanted).tolist():
            if seeds[row] is not None:
                self._generators[row], self._drawn[row] = seeding.np_random(seeds[row])[0], False
        upcoming = self._take_upcoming(wanted)
        self._states = upcoming[0] if self._states is None else self._states
        self._states = self._on_all(_restart_many, wanted, upcoming)
        observation, *_, info = self._transition()
        return observation, info

    def step(
        self, actions: np.ndarray
    ) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = checked_action(actions, self._task.action_space, self.num_envs)
        self._states = self._on_all(
            _step_many, actions, self._ended, self._take_upcoming(self._ended)
        )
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
        if isinstance(found, np.ndarray | Instance):
            return tuple(take(found, index) for index in range(self.num_envs))
        return found if isinstance(found, tuple) else (found,) * self.num_envs

    get_attr = call

    def _on_all(self, launch: Launch, *more: Any) -> Any:
        """Applies `launch` to every state, and leaves the results on the device."""
        with self._task.placed(self.num_envs):
            tiling = with_layout(Tiling(self.num_envs, self.num_envs), self.instance)
            return launch(tiling, np.ones(self.num_envs, bool), (self._states, *more))

    def _take_upcoming(self, wanted: np.ndarray) -> Upcoming:
        """Returns all the next episodes, of which those `wanted` are about to be used."""
        with self._task.placed(self.num_envs):
            if (wanted & ~self._drawn).any():
                # An accelerator draws many as quickly as one, so it fills every empty pool.
                self._draw(np.flatnonzero(~self._drawn & (wanted | (not devices.on_cpu()))))
        self._drawn &= ~wanted
        for row in np.flatnonzero(wanted):
            self._painters[row].restart()
        return self._upcoming

    def _draw(self, rows: np.ndarray) -> None:
        seeds = np.array([gym_tasks.next_seed(self._generators[row]) for row in rows])
        self._drawn[rows], size = True, self.num_envs
        tiling = Tiling(size, size, layout="long sums")
        if devices.on_cpu():
            size = min(size, _RESTARTED_AT_ONCE)
            tiling = tiling.replace(chunk=size).with_block(_DRAWN_AT_ONCE)
        shared = self._task.source, self._task.max_steps
        fresh = launch_all(_draw_many, tiling, (seeds,), *shared)
        if self._upcoming is None:
            self._upcoming = jax.device_put(take(fresh, np.zeros(self.num_envs, int)))
        for first in range(0, len(rows), size):
            some = np.minimum(first + np.arange(size), len(rows) - 1)
            self._upcoming = _put(self._upcoming, rows[some], take(fresh, some))

    def _transition(self) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        report, played = jax.tree.map(np.array, self._on_all(_report_many(self._task.scaled)))
        observation, reward, terminated, truncated, refused = report
        truncated |= played >= self._time_limit
        self._ended = terminated | truncated
        info = {"action_mask": observation["action_mask"].copy(), "refused": refused}
        info |= {f"_{key}": np.ones(self.num_envs, bool) for key in info}
        return observation, reward.astype(float), terminated, truncated, info


gymnasium.register(
    "Allocation-v0", "hcjax.gym:AllocationEnv", vector_entry_point="hcjax.gym:AllocationVectorEnv"
)
