"""Judges the teams that a user has put together, before anything runs."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.links import round_up
from hcjax.core.rules import RobotState, Rules, Site, notice_changes
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import take


class TeamsAtStart(NamedTuple):
    """The teams' loads, `[teams, capabilities]`, and what the mission says of them, `[teams]`."""

    load: np.ndarray
    feasible: np.ndarray
    value: np.ndarray
    remaining: np.ndarray

    @property
    def usable(self) -> np.ndarray:
        work = np.isfinite(self.remaining) & (self.remaining >= 0)
        return self.feasible & np.isfinite(self.value) & work

    def complaint(self, mission: Rules, team: int | np.integer, label: str = "this team") -> str:
        """Says why a team is not usable."""
        if not self.feasible[team]:
            verdict = "feasible refuses"
        elif np.isfinite(self.value[team]):
            verdict = f"remaining returned {self.remaining[team]:g} for"
        else:
            verdict = f"value returned {self.value[team]} for"
        load = self.load[team].tolist()
        return f"{type(mission).__name__}.{verdict} {label}, whose load is {load}."


@standard_numerics
def judge_start(
    mission: Rules,
    site: Site,
    teams: int,
    home: np.ndarray,
    capability: np.ndarray,
    exempt: np.ndarray | None = None,
) -> TeamsAtStart:
    """Returns each team's load, and whether the mission accepts it.

    `site` is `[teams, ...]`, `home` is `[robots]` and `capability` is `[robots, capabilities]`.
    The teams that are `exempt`, `[teams]`, count as feasible.
    """
    notice_changes(mission, samplers=False)
    load = np.zeros((teams, capability.shape[1]))
    np.add.at(load, home, capability)
    padded = take((site, load), np.minimum(np.arange(round_up(teams)), teams - 1))
    start = TeamsAtStart(load, *take(jax.device_get(_judge(mission, *padded)), slice(teams)))
    return start if exempt is None else start._replace(feasible=start.feasible | exempt[:teams])


@standard_numerics
def capability_in(
    mission: Rules, state: Mapping[str, np.ndarray], capability: np.ndarray
) -> np.ndarray:
    """Returns what robots can do, `[robots, capabilities]`, given their state, each `[robots]`."""
    notice_changes(mission, samplers=False)
    robots = len(capability)
    padded = take((dict(state), capability), np.minimum(np.arange(round_up(robots)), robots - 1))
    return np.asarray(_capability(mission, *padded), float)[:robots]


@functools.partial(jax.jit, static_argnums=0)
def _capability(mission: Rules, state: RobotState, capability: Array) -> Array:
    return jax.vmap(mission.robot_capability)(state, capability)


@functools.partial(jax.jit, static_argnums=0)
def _judge(mission: Rules, sites: Site, loads: Array) -> tuple[Array, ...]:
    def judge(site: Site, load: Array) -> tuple[Array, ...]:
        feasible = jnp.asarray(mission.feasible(site, load), bool)
        return feasible, mission.value(site, load), mission.remaining(site)

    return jax.vmap(judge)(sites, loads)
