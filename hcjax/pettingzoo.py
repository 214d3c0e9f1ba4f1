"""A PettingZoo parallel environment over `hcjax.team_environment`: an agent for each team."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax import team_environment
from hcjax.core.errors import InputError, how_to_install
from hcjax.core.trees import where
from hcjax.environment import State
from hcjax.scenarios.generator import Distribution
from hcjax.scenarios.scenario import Scenario

try:
    from gymnasium import spaces
    from gymnasium.utils import seeding
    from pettingzoo import ParallelEnv

    from hcjax.gym_tasks import (
        METADATA,
        OneEpisode,
        Source,
        checked_action,
        dict_space,
        space_for,
        started,
        whole_observation,
    )
except ImportError as error:
    raise ImportError(
        f"hcjax.pettingzoo needs PettingZoo: {how_to_install('pettingzoo')}."
    ) from error

__all__ = ["TeamsEnv", "parallel_env"]

ByAgent = dict[str, Any]


@functools.partial(jax.jit, static_argnums=1)
def _report(state: State, scaled: bool) -> tuple[Any, ...]:
    seen = team_environment.features(state) if scaled else team_environment.observe(state)
    valid = state.instance.teams.valid
    # A team that this episode lacks sees nothing, and has only the action to stay.
    seen = where(valid, seen, jax.tree.map(jnp.zeros_like, seen)) | {
        "action_mask": seen["action_mask"]
    }
    return seen, valid, state.terminated, state.truncated


@functools.partial(jax.jit, static_argnums=1)
def _whole(state: State, scaled: bool) -> Array:
    seen = whole_observation(state, scaled)
    return jnp.concatenate([seen[name].ravel().astype(jnp.float32) for name in sorted(seen)])


@jax.jit
def _step(state: State, actions: Array) -> tuple[State, Array, Array]:
    after, shares = team_environment.step(state, actions)
    refused = jax.ops.segment_sum(
        after.refused.astype(int), state.instance.robots.team, len(shares)
    )
    return after, shares, refused


class _Slots(spaces.MultiDiscrete):
    """Samples under a mask of one array too, as PettingZoo's own tools ask it to."""

    def sample(self, mask: Any = None, *more: Any, **named: Any) -> Any:
        return super().sample(None if mask is None else tuple(mask), *more, **named)


class TeamsEnv(OneEpisode, ParallelEnv):
    """Each team sees its own region and its neighbours, and sends its own robots.

    Args:
      source: A distribution that each reset draws from, or one scenario or instance.
      max_steps: The length of an episode. By default the source's own, or else 50.
      render_mode: None, or `rgb_array` to have `render` draw the map.
      shared_reward: Whether every team earns `J`, or only its own share of it.
      flat: Whether every agent is always present, and sees a dict of `Box`es with the mask as one.
      scaled: Whether observations are `team_environment.features`, and rewards are of order one.
    """

    metadata = METADATA | {"name": "hcjax_teams_v0"}

    def __init__(
        self,
        source: Source = None,
        max_steps: int | None = None,
        render_mode: str | None = None,
        shared_reward: bool = True,
        flat: bool = False,
        scaled: bool = False,
    ) -> None:
        super().__init__(source, max_steps, render_mode, scaled)
        self._shared_reward, self._flat, drawn = shared_reward, flat, self._task.source
        shapes = _report.eval_shape(self._task.first, self._task.scaled)[0]
        teams, robots, slots = shapes["action_mask"].shape
        self._blank = np.zeros((teams, robots), np.int32)
        scenario = source if isinstance(source, Scenario) else None
        count = drawn.teams if isinstance(drawn, Distribution) else int(drawn.teams.valid.sum())
        self.possible_agents = [
            scenario.teams[team].name if scenario else f"team_{team}" for team in range(count)
        ]
        self.agents: list[str] = []

        def observation_space() -> spaces.Dict:
            own = {name: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for name, x in shapes.items()}
            space = dict_space(own, teams, flat)
            if not flat:
                # A row for each robot is the form in which `MultiDiscrete.sample` takes a mask.
                space["action_mask"] = spaces.Tuple([spaces.MultiBinary(slots)] * robots)
            return space

        whole = _whole.eval_shape(self._task.first, self._task.scaled)
        self.state_space = space_for(whole, teams, flat)
        self.observation_spaces = {name: observation_space() for name in self.possible_agents}
        actions = _Slots if flat else spaces.MultiDiscrete
        self.action_spaces = {name: actions([slots] * robots) for name in self.possible_agents}
        self._generator = seeding.np_random()[0]

    def observation_space(self, agent: str) -> spaces.Dict:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.MultiDiscrete:
        return self.action_spaces[agent]

    def state(self) -> np.ndarray:
        """Returns all that one central agent would observe, as one vector, for a critic."""
        with self._task.placed():
            return np.array(_whole(started(self._state), self._task.scaled))

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        if seed is not None:
            self._generator = seeding.np_random(seed)[0]
        self._start(self._generator)
        observations, _, _ = self._observe()
        self.agents = list(observations)
        return observations, {agent: {} for agent in self.agents}

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """A team that gives no action keeps its robots."""
        state, table = started(self._state), self._blank.copy()
        if not self.agents:
            return {}, {}, {}, {}, {}
        places = {name: team for team, name in enumerate(self.possible_agents)}
        places = {name: places[name] for name in self.agents}
        for agent, action in actions.items():
            if agent not in places:
                raise InputError(f"This episode has no agent {agent!r}.")
            table[places[agent]] = checked_action(action, self.action_spaces[agent])
        with self._task.placed():
            self._state, *counts = _step(state, table)
        (shares, refused), total = (x.tolist() for x in counts), float(self._state.reward)
        earned = [total] * len(shares) if self._shared_reward else shares
        unit = float(self._state.reward_unit) if self._task.scaled else 1
        observations, terminated, truncated = self._observe()
        self.agents = [] if terminated or truncated else self.agents
        return (
            observations,
            {name: earned[at] / unit for name, at in places.items()},
            dict.fromkeys(places, terminated),
            dict.fromkeys(places, truncated),
            {name: {"share": shares[at], "refused": refused[at]} for name, at in places.items()},
        )

    def _observe(self) -> tuple[ByAgent, bool, bool]:
        with self._task.placed():
            report = _report(started(self._state), self._task.scaled)
        arrays, valid, terminated, truncated = jax.tree.map(np.array, report)
        observations = {}
        for team in np.flatnonzero(valid | self._flat)[: len(self.possible_agents)]:
            own = {name: array[team] for name, array in arrays.items()}
            mask = own["action_mask"] if self._flat else tuple(own["action_mask"])
            observations[self.possible_agents[team]] = own | {"action_mask": mask}
        return observations, bool(terminated), bool(truncated)


parallel_env = TeamsEnv
