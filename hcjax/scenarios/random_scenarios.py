"""Random instances, as named scenarios."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.links import link_pairs, slots_of
from hcjax.core.robot_states import full_capabilities
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import take
from hcjax.io.spellings import six_digits
from hcjax.missions.members import Robot, Team
from hcjax.missions.mission_lookup import adapter_for
from hcjax.scenarios.episode_keys import instance_key
from hcjax.scenarios.event_arrays import named_events
from hcjax.scenarios.generator import Distribution
from hcjax.scenarios.scenario import Scenario

_TEAMS_AT_ONCE = 4096


def sample_scenarios(source: Distribution, seed: int, count: int) -> Iterator[Scenario]:
    """Yields the instances of `source.batch(seed, count)`, to 6 digits."""
    size = min(count, max(1, _TEAMS_AT_ONCE // source.teams))
    for start in range(0, count, size):
        batch = source.batch(seed, size, start)
        indices = np.arange(start, start + size, dtype=np.uint32)
        details = jax.device_get(_details(source, jax.random.key(seed), indices))
        for row in range(min(size, count - start)):
            yield _scenario(take(batch, row), *take(details, row))


@jax.jit
@standard_numerics
def _details(source: Distribution, seed_key: Array, indices: Array) -> tuple[Any, ...]:
    """Draws again what an instance does not keep: its settings, and each team's extras."""

    def draw(index: Array) -> tuple[Any, ...]:
        key = instance_key(seed_key, index)
        settings, keys = source.draw_settings(key), source.site_keys(key)
        extras = adapter_for(source.mission).sample_extras
        of_team = jax.vmap(lambda key, team: extras(key, source.site_settings(settings, team)))
        return {**settings, "max_steps": source.steps}, of_team(keys, np.arange(source.teams))

    return jax.vmap(draw)(indices)


def _scenario(instance: Any, settings: Any, extras: Any) -> Scenario:
    mission, teams, robots = instance.mission, instance.teams, instance.robots
    adapter = adapter_for(mission)
    site = {
        name: six_digits(array) if array.dtype.kind == "f" else array
        for name, array in teams.site.items()
    }
    position, weight, speed = (
        six_digits(x).tolist() for x in (teams.position, teams.weight, robots.speed)
    )
    capability = six_digits(full_capabilities(robots)).tolist()
    team_names = [f"t{number}" for number in range(teams.valid.sum())]
    robot_names = [f"r{number}" for number in range(robots.valid.sum())]

    def marked(array: Any, index: int) -> bool:
        return array is not None and bool(array[index])

    def team(t: int) -> Team:
        plain = Team(
            team_names[t], tuple(position[t]), (1.0, 1.0), weight[t], site=take(site, (t, ...))
        )
        made = adapter.sampled_team(plain, take(extras, t), settings)
        return dataclasses.replace(made, may_be_empty=marked(teams.may_be_empty, t))

    def robot(r: int) -> Robot:
        plain = Robot(robot_names[r], team_names[robots.team[r]], speed[r], tuple(capability[r]))
        row = [] if robots.state is None else six_digits(robots.state[r]).tolist()
        state = dict(zip(mission.robot_keys, row, strict=False))
        barred = [] if robots.barred is None else robots.barred[r]
        return dataclasses.replace(
            adapter.sampled_robot(plain),
            pinned=marked(robots.pinned, r),
            barred=tuple(team_names[t] for t in barred if t >= 0),
            arrives_in=int(robots.transit[r]),
            state={k: x for k, x in state.items() if x or k not in mission._optional_state},
        )

    pairs, length = link_pairs(instance.links), instance.links.length
    links = tuple((team_names[a], team_names[b]) for a, b in pairs)
    lengths = (
        [] if length is None else six_digits(length[slots_of(instance.links, pairs)][0]).tolist()
    )
    return Scenario(
        teams=tuple(map(team, range(len(team_names)))),
        links=links,
        lengths=dict(zip(links, lengths, strict=False)),
        events=tuple(named_events(instance, team_names, robot_names)),
        robots=tuple(map(robot, range(len(robot_names)))),
        parameters={
            name: float(f"{settings.get(name, setting.default):.6g}")
            for name, setting in adapter.parameters.items()
        },
        mission=instance.mission,
    )
