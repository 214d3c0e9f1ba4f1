"""Gives each robot a copy of its team's rows of the neighbour table: its possible next teams."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.links import EMPTY, Links, Rows
from hcjax.core.trees import static, take

T = TypeVar("T")


class Options(Rows):
    """A grid `[rows, slots]` whose owners are robots. One of each robot's options is to stay.

    Attributes:
      team: Each option's team. Where `present` is false it is some harmless index.
      present: False for padding.
      link_row: The row of the neighbour table that each row copies, `[rows]`, or else None.
      overflow: True if the options did not all fit.
      slot_is_team: Whether slot `k` is always team `k`.
    """

    team: Array
    present: Array
    link_row: Any
    overflow: Array
    slot_is_team: bool = static()

    @property
    def robot(self) -> Array:
        """Each option's robot, `[rows, slots]`."""
        return jnp.broadcast_to(self.spread(jnp.arange(self.count)), self.team.shape)

    def of_team(self, per_team: T) -> T:
        """Spreads arrays `[teams, ...]` to shapes that broadcast to `[rows, slots, ...]`."""
        return take(per_team, None if self.slot_is_team else self.team)

    def of_link(self, per_link: T) -> T:
        """Gathers arrays laid out as the neighbour table to `[rows, slots]`. One row broadcasts."""
        return jax.tree.map(lambda x: x if len(x) == 1 else x[self.link_row], per_link)

    def leads_to(self, team: Array) -> Array:
        """Marks each robot's option for its `team`, `[robots]`. Returns `[rows, slots]`."""
        return self.present & (self.team == self.spread(team))

    def best_team(self, scores: Array) -> tuple[Array, Array]:
        """Returns each robot's best score and its team, each `[robots]`, from `[rows, slots]`."""
        if not self.slot_is_team:
            return self.best(scores, self.team)
        # An accelerator finds both in one pass.
        top = scores.max(axis=1)
        return top, jnp.where(top > -jnp.inf, scores.argmax(axis=1), 0)


def every_team(robots: int, teams: int) -> Options:
    """Returns options that offer every team to every robot."""
    team = jnp.broadcast_to(jnp.arange(teams), (robots, teams))
    return Options(None, robots, team, jnp.ones(team.shape, bool), None, jnp.array(False), True)


def one_team_each(team: Array) -> Options:
    """Returns options that offer each robot only its `team`, `[robots]`."""
    present = jnp.ones((len(team), 1), bool)
    return Options(None, len(team), team[:, None], present, None, jnp.array(False), False)


def linked_teams(links: Links, home: Array) -> Options:
    """Returns the options of robots whose teams are `home`, `[robots]`."""
    robots, owner, link_row, overflow = len(home), None, home, links.overflow
    if links.row_budget:
        count = jnp.diff(links.first_row)[home]
        end, row = jnp.cumsum(count), jnp.arange(links.row_budget)
        owner = jnp.repeat(jnp.arange(robots), count, total_repeat_length=links.row_budget)
        link_row = (links.first_row[home] - end + count)[owner] + row
        table = jnp.where((row < end[-1])[:, None], links.table[link_row], EMPTY)
        overflow |= end[-1] > links.row_budget
    else:
        table = links.table[home]
    team = every_team(*table.shape).team if links.slot_is_team else jnp.maximum(table, 0)
    return Options(owner, robots, team, table != EMPTY, link_row, overflow, links.slot_is_team)
