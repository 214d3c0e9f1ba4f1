"""One padded instance. Stack instances and `vmap` to get a batch.

Each `array` here reaches exports, datasets, briefings and observations through `FIELDS`.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.fields import Field, array, fields_of
from hcjax.core.links import Links
from hcjax.core.mission import Mission
from hcjax.core.radio import Radio
from hcjax.core.rules import Site
from hcjax.core.settings import MAX_STEPS
from hcjax.core.travel import travel_time
from hcjax.core.trees import Tree, static


class Teams(Tree):
    """The teams.

    Attributes:
      weight: `[teams]`.
      position: `[teams, 2]`.
      site: The mission's own arrays, each `[teams, ...]`.
      valid: False for padding, `[teams]`.
    """

    weight: Array = array(float, "teams", least=0, padding=1)
    position: Array = array(float, "teams", 2)
    site: Site
    valid: Array = array(bool, "teams")


class Robots(Tree):
    """The robots.

    Attributes:
      team: The index of each robot's team, `[robots]`.
      capability: `[robots, capabilities]`.
      speed: `[robots]`.
      transit: Steps until the robot reaches its team, `[robots]`.
      valid: False for padding, `[robots]`.
    """

    team: Array = array(int, "robots", least=0)
    capability: Array = array(float, "robots", "capabilities")
    speed: Array = array(float, "robots", least=1e-37, padding=1)
    transit: Array = array(int, "robots", least=0)
    valid: Array = array(bool, "robots")


class Instance(Tree):
    """Everything that a decision or an episode depends on.

    Attributes:
      mission: The rules.
      teams: The teams.
      robots: The robots.
      links: The graph.
      travel_price: What a unit of travel time takes off the objective, `lambda alpha`.
      transit_rate: Steps that a unit of travel time takes. At 0 a move is instant.
      steps_left: The steps that the episode still has, this one included.
      radio: Which messages between teams are lost, or None if all arrive.
    """

    mission: Mission = static()
    teams: Teams
    robots: Robots
    links: Links
    travel_price: Array = array(float, least=0)
    transit_rate: Array = array(float, least=0)
    steps_left: Array = array(
        int,
        default=MAX_STEPS.default,
        least=1,
        default_factory=lambda: np.array(MAX_STEPS.default, np.int32),
    )
    radio: Radio | None = None

    def travel_time(self, assignment: Array) -> Array:
        """Returns how long each robot needs to reach its team in `assignment`, `[robots]`."""
        position, robots = jnp.asarray(self.teams.position), self.robots
        time = travel_time(position[robots.team], position[assignment], robots.speed)
        return jnp.where(robots.valid, time, 0)


FIELDS = (*fields_of("teams", Teams), *fields_of("robots", Robots), *fields_of("", Instance))


def field_arrays(instance: Instance) -> dict[Field, Any]:
    """Returns the array of each field that the instance has."""
    return {field: found for field in FIELDS if (found := field.of(instance)) is not None}


def assemble(mission: Mission, site: Site, links: Links, arrays: Mapping[Field, Any]) -> Instance:
    """Undoes `field_arrays`."""

    def part(name: str) -> dict[str, Any]:
        return {field.name: found for field, found in arrays.items() if field.part == name}

    teams, robots = Teams(site=site, **part("teams")), Robots(**part("robots"))
    return Instance(mission, teams, robots, links, **part(""))


def in_episode(instance: Instance, key: Array | None) -> Instance:
    """Draws the messages that are lost in the episode with this key."""
    radio = instance.radio
    return instance.replace(radio=radio.in_episode(key)) if radio and key is not None else instance
