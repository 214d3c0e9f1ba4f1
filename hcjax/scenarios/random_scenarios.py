"""Random instances, as named scenarios."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.links import link_pairs
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import take
from hcjax.io.spellings import six_digits
from hcjax.missions.members import Robot, Team
from hcjax.missions.mission_lookup import adapter_for
from hcjax.scenarios.generator import Distribution, instance_key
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
    teams, robots, adapter = instance.teams, instance.robots, adapter_for(instance.mission)
    site = {
        name: six_digits(array) if array.dtype.kind == "f" else array
        for name, array in teams.site.items()
    }
    position, weight, speed, capability = (
        six_digits(array).tolist()
        for array in (teams.position, teams.weight, robots.speed, robots.capability)
    )

    def team(t: np.integer) -> Team:
        plain = Team(f"t{t}", tuple(position[t]), (1.0, 1.0), weight[t], site=take(site, (t, ...)))
        return adapter.sampled_team(plain, take(extras, t), settings)

    def robot(r: np.integer) -> Robot:
        plain = Robot(f"r{r}", f"t{robots.team[r]}", speed[r], tuple(capability[r]))
        return adapter.sampled_robot(plain)

    return Scenario(
        teams=tuple(map(team, np.flatnonzero(teams.valid))),
        links=tuple((f"t{a}", f"t{b}") for a, b in link_pairs(instance.links)),
        robots=tuple(map(robot, np.flatnonzero(robots.valid))),
        parameters={
            name: float(f"{settings.get(name, setting.default):.6g}")
            for name, setting in adapter.parameters.items()
        },
        mission=instance.mission,
    )
