"""Lays out every robot's possible next teams, and hides which layout is in use."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.links import EMPTY, Links
from hcjax.core.trees import Tree, static, take

T = TypeVar("T")


class Options(Tree):
    """A grid of `[rows, slots]` options. Each row belongs to a robot, and one option is to stay.

    Attributes:
      team: Each option's team. Where `present` is false it is some harmless index.
      present: False for padding.
      owner: Each row's robot, `[rows]`, or None when row `r` is robot `r`.
      overflow: True if the options did not all fit.
      robots: The number of robots.
      slot_is_team: Whether slot `k` is always team `k`.
    """

    team: Array
    present: Array
    owner: Array | None
    overflow: Array
    robots: int = static()
    slot_is_team: bool = static()

    def of_robot(self, per_robot: T) -> T:
        """Spreads arrays `[robots, ...]` to `[rows, 1, ...]`."""
        rows = slice(None) if self.owner is None else self.owner
        return take(per_robot, (rows, None))

    def of_team(self, per_team: T) -> T:
        """Spreads arrays `[teams, ...]` to shapes that broadcast to `[rows, slots, ...]`."""
        return take(per_team, None if self.slot_is_team else self.team)

    def robot_max(self, values: Array) -> Array:
        """Returns each robot's greatest value, `[robots]`, from `[rows, slots]`."""
        by_row = values.max(axis=1)
        if self.owner is None:
            return by_row
        return jax.ops.segment_max(by_row, self.owner, self.robots)

    def best(self, scores: Array) -> tuple[Array, Array]:
        """Returns each robot's best score and its team, each `[robots]`, from `[rows, slots]`.

        Ties go to the lowest team index, whatever the layout.
        """
        top = self.robot_max(scores)
        lowest = jnp.iinfo(jnp.int32).min + 1
        team = -self.robot_max(jnp.where(scores == self.of_robot(top), -self.team, lowest))
        return top, jnp.where(top > -jnp.inf, team, 0)

    def pick(self, values: Array, team: Array) -> Array:
        """Returns each robot's value for `team`, `[robots]`, or -inf if that is no option."""
        chosen = self.present & (self.team == self.of_robot(team))
        return self.robot_max(jnp.where(chosen, values, -jnp.inf))


def every_team(robots: int, teams: int) -> Options:
    """Returns options that offer every team to every robot."""
    team = jnp.broadcast_to(jnp.arange(teams), (robots, teams))
    return Options(team, jnp.ones(team.shape, bool), None, jnp.array(False), robots, True)


def linked_teams(links: Links, home: Array) -> Options:
    """Returns the options of robots whose teams are `home`, `[robots]`."""
    robots = len(home)
    if not links.row_budget:
        team = links.table[home]
        if links.slot_is_team:
            return every_team(*team.shape).replace(present=team != EMPTY, overflow=links.overflow)
        return Options(jnp.maximum(team, 0), team != EMPTY, None, links.overflow, robots, False)

    count = jnp.diff(links.first_row)[home]
    end = jnp.cumsum(count)
    row = jnp.arange(links.row_budget)
    owner = jnp.repeat(jnp.arange(robots), count, total_repeat_length=links.row_budget)
    team = links.table[(links.first_row[home] - end + count)[owner] + row]
    present = (team != EMPTY) & (row < end[-1])[:, None]
    overflow = links.overflow | (end[-1] > links.row_budget)
    return Options(jnp.maximum(team, 0), present, owner, overflow, robots, False)
