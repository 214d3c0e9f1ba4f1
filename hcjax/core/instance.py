"""One padded instance. Stack instances and `vmap` to get a batch.

Each `array` here reaches exports, datasets, briefings and observations through `FIELDS`.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.events import Events
from hcjax.core.fields import Field, array, fields_of
from hcjax.core.links import Links
from hcjax.core.mission import Mission
from hcjax.core.options import linked_teams
from hcjax.core.radio import Radio
from hcjax.core.rules import Site
from hcjax.core.settings import MAX_STEPS
from hcjax.core.travel import shortest_roads, travel_time
from hcjax.core.trees import Tree, padded, static


class Teams(Tree):
    """The teams.

    Attributes:
      weight: `[teams]`.
      position: `[teams, 2]`.
      site: The mission's own arrays, each `[teams, ...]`.
      valid: False for padding, `[teams]`.
      may_be_empty: Whether it is feasible with any robots or none, `[teams]`.
    """

    weight: Array = array(float, "teams", least=0, padding=1)
    position: Array = array(float, "teams", 2)
    site: Site
    valid: Array = array(bool, "teams")
    may_be_empty: Array | None = array(bool, "teams", default=False)


class Robots(Tree):
    """The robots.

    Attributes:
      team: The index of each robot's team, `[robots]`.
      capability: What it can do just now, `[robots, capabilities]`.
      speed: `[robots]`.
      transit: Steps until the robot reaches its team, `[robots]`.
      valid: False for padding, `[robots]`.
      pinned: Whether it never moves, `[robots]`.
      barred: The teams that it never enters, padded with -1, `[robots, bars]`.
      failed: Whether it counts for nothing, `[robots]`.
      state: A number for each of the mission's `robot_keys`, `[robots, states]`.
      full_capability: Goes with `state`: what it was given, `[robots, capabilities]`.
    """

    team: Array = array(int, "robots", least=0)
    capability: Array = array(float, "robots", "capabilities")
    speed: Array = array(float, "robots", least=1e-37, padding=1)
    transit: Array = array(int, "robots", least=0)
    valid: Array = array(bool, "robots")
    pinned: Array | None = array(bool, "robots", default=False)
    barred: Array | None = array(int, "robots", "bars", default=-1, least=-1, padding=-1)
    failed: Array | None = array(bool, "robots", default=False)
    state: Array | None = array(float, "robots", "states", default=0)
    full_capability: Array | None = array(float, "robots", "capabilities", default=0)

    @property
    def working(self) -> Array:
        """Marks the robots that count: neither padding nor failed, `[robots]`."""
        return self.valid if self.failed is None else self.valid & ~self.failed


class Instance(Tree):
    """Everything that a decision or an episode depends on.

    An array of the wider world, here or in a part, is None where its feature is not in use.

    Attributes:
      mission: The rules.
      teams: The teams.
      robots: The robots.
      links: The graph.
      travel_price: What a unit of travel time takes off the objective, `lambda alpha`.
      transit_rate: Steps that a unit of travel time takes. At 0 a move is instant.
      steps_left: The steps that the episode still has, this one included.
      radio: Which messages between teams are lost, or None if all arrive.
      rule: Which rule admits moves: 0 for `hamilton`, 1 for `spare` and 2 for `open`.
      altruism: The weight of the benefit in Hamilton's rule.
      failure_chance: The chance that a robot fails after a step.
      events: What is to happen. A policy is never shown them.
      roads: Only for moves that ignore the links: their `shortest_roads`, `[teams, teams]`.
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
    rule: Array | None = array(int, default=0, least=0)
    altruism: Array | None = array(float, default=1, least=0)
    failure_chance: Array | None = array(float, default=0, least=0)
    events: Events | None = None
    roads: Array | None = None

    def travel_time(self, assignment: Array) -> Array:
        """Returns how long each robot needs to reach its team in `assignment`, `[robots]`."""
        position, robots = jnp.asarray(self.teams.position), self.robots
        road = self.road_length(assignment)
        time = travel_time(position[robots.team], position[assignment], robots.speed, road)
        return jnp.where(robots.valid, time, 0)

    def road_length(self, assignment: Array) -> Array | None:
        """Returns each robot's road to its team in `assignment`: a length or `STRAIGHT`."""
        links, home = self.links, self.robots.team
        if self.roads is not None:
            return self.roads[home, assignment]
        if links.length is None:
            return None
        options = linked_teams(links, home)
        return options.max(options.of_link(links.length), where=options.leads_to(assignment))

    def off_the_links(self) -> Self:
        """Returns the instance with `shortest_roads`, for moves between any two teams."""
        if self.links.length is None:
            return self
        return self.replace(roads=shortest_roads(self.links, self.teams.position))

    def without_events(self) -> Self:
        """Returns the instance as a policy may see it: with no scheduled events."""
        return self.replace(events=None)


_PARTS = {"teams": Teams, "robots": Robots, "links": Links, "": Instance}
FIELDS = tuple(field for part, owner in _PARTS.items() for field in fields_of(part, owner))


def model_terms(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Returns an instance's own scalars, from settings that lack the features that are off."""
    step = settings.get("time_step", 1)
    terms: dict[str, Any] = {key: settings[key] for key in ("rule", "altruism") if key in settings}
    if "failure_rate" in settings:
        terms["failure_chance"] = 1 - (1 - settings["failure_rate"]) ** step
    price = settings["cost_weight"] * settings["cost_scale"]
    return terms | {"travel_price": price, "transit_rate": settings["travel_takes_time"] / step}


def axis_sizes(instance: Instance) -> dict[str, int]:
    """Returns the length of each axis that the fields name, for one instance or a batch."""
    robots, (rows, slots) = instance.robots, instance.links.table.shape[-2:]
    return {
        "teams": instance.teams.valid.shape[-1],
        "robots": robots.valid.shape[-1],
        "capabilities": robots.capability.shape[-1],
        "bars": 1 if robots.barred is None else robots.barred.shape[-1],
        "states": len(instance.mission.robot_keys),
        "rows": rows,
        "slots": slots,
    }


def option_shape(batch: Instance) -> tuple[int, int]:
    """Returns the rows and slots of each instance's options, padding included."""
    return batch.links.row_budget or batch.robots.team.shape[-1], batch.links.table.shape[-1]


def option_count(batch: Instance) -> int:
    """Counts each instance's options."""
    return math.prod(option_shape(batch))


def all_options(batch: Instance) -> int:
    """Counts the options of all the instances in a batch, or of one instance."""
    return math.prod(batch.robots.team.shape[:-1]) * option_count(batch)


def field_arrays(instance: Instance) -> dict[Field, Any]:
    """Returns the array of each field that the instance has."""
    return {field: found for field in FIELDS if (found := field.of(instance)) is not None}


def assemble(mission: Mission, site: Site, links: Links, arrays: Mapping[Field, Any]) -> Instance:
    """Builds an instance from the arrays of its fields, as `field_arrays` returns them."""

    def part(name: str) -> dict[str, Any]:
        return {field.name: found for field, found in arrays.items() if field.part == name}

    teams, robots = Teams(site=site, **part("teams")), Robots(**part("robots"))
    return Instance(mission, teams, robots, links.replace(**part("links")), **part(""))


def with_fields(instance: Instance, wanted: Iterable[Field], bars: int = 1) -> Instance:
    """Adds missing `wanted` fields at their defaults, and pads `barred` to `bars`, on the host."""
    arrays, sizes = field_arrays(instance), axis_sizes(instance) | {"bars": bars}
    for field in wanted:
        if field not in arrays:
            fill = instance.robots.capability if field.name == "full_capability" else field.default
            arrays[field] = np.full(field.shape(sizes), fill, field.dtype)
        elif "bars" in field.axes:
            arrays[field] = padded(arrays[field].T, bars, field.padding).T
    whole = assemble(instance.mission, instance.teams.site, instance.links, arrays)
    return whole.replace(radio=instance.radio, events=instance.events)


def in_episode(instance: Instance, key: Array | None) -> Instance:
    """Returns the instance with its lost messages drawn from the episode's `key`."""
    radio = instance.radio
    return instance.replace(radio=radio.in_episode(key)) if radio and key is not None else instance
