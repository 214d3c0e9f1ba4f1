"""What teams know before they talk, and the layout of their links."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.instance import Instance, Robots, Teams, in_jax
from hcjax.core.links import EMPTY, Links
from hcjax.core.options import linked_teams
from hcjax.core.rules import Rules
from hcjax.core.trees import Tree, static, take

T = TypeVar("T")


class Rows(Tree):
    """A grid `[rows, slots]` whose rows belong to teams, or to robots.

    Attributes:
      owner: Each row's owner, `[rows]`, or None when row `k` is owner `k`'s only one.
      count: The number of owners.
    """

    owner: Array | None
    count: int = static()

    def spread(self, per_owner: T) -> T:
        """Spreads arrays `[owners, ...]` to `[rows, 1, ...]`."""
        return take(per_owner, (slice(None) if self.owner is None else self.owner, None))

    def sum(self, values: Array) -> Array:
        """Adds `[rows, slots, ...]` by owner, to `[owners, ...]`."""
        by_row = values.sum(axis=1)
        if self.owner is None:
            return by_row
        return jax.ops.segment_sum(by_row, self.owner, self.count)

    def max(self, values: Array) -> Array:
        """Returns each owner's greatest value, `[owners]`, from `[rows, slots]`."""
        by_row = values.max(axis=1)
        if self.owner is None:
            return by_row
        return jax.ops.segment_max(by_row, self.owner, self.count)

    def best(self, scores: Array, label: Array) -> tuple[Array, Array]:
        """Returns each owner's best score, and its lowest label, from `[rows, slots]`."""
        top = self.max(scores)
        lowest = jnp.iinfo(label.dtype).min + 1
        first = -self.max(jnp.where(scores == self.spread(top), -label, lowest))
        return top, jnp.where(top > -jnp.inf, first, 0)


class View(Tree):
    """Some teams, each with its own site, robots and links: all of a system, or just one.

    A port is a slot of `links.table`, numbered row by row. A team has a port for each neighbour,
    and one for itself. Programs never combine two teams' numbers except through messages, so a
    team decides the same in any company.

    Attributes:
      mission: The rules.
      teams: The teams.
      identity: The number by which `links.table` names each of these teams, `[teams]`.
      robots: Their robots. `robots.team` counts within `teams`.
      links: Their rows of the graph.
      travel_price: As in an instance.
      transit_rate: As in an instance.
      steps_left: As in an instance.
    """

    mission: Rules = static()
    teams: Teams
    identity: Array
    robots: Robots
    links: Links
    travel_price: Array
    transit_rate: Array
    steps_left: Array

    @property
    def rows(self) -> Rows:
        """The teams' rows of ports."""
        return Rows(self.links.row_team if self.links.row_budget else None, len(self.identity))

    @property
    def port(self) -> Array:
        """Each port's number, `[rows, slots]`."""
        return jnp.arange(self.links.table.size).reshape(self.links.table.shape)

    @property
    def is_own(self) -> Array:
        """Marks each team's port to itself, `[rows, slots]`."""
        return self.links.table == self.rows.spread(self.identity)

    @property
    def is_link(self) -> Array:
        """Marks the ports to neighbours, `[rows, slots]`."""
        return (self.links.table != EMPTY) & ~self.is_own

    @property
    def own_port(self) -> Array:
        """Each team's port to itself, `[teams]`."""
        return self.rows.max(jnp.where(self.is_own, self.port, 0))

    def robot_rows(self) -> tuple[Rows, Array, Array]:
        """Gives each robot a copy of its team's rows.

        Returns the copies, the row that each is a copy of, and whether it is in use, `[copies]`.
        """
        home, links = self.robots.team, self.links
        if not links.row_budget:
            return Rows(None, len(home)), home, self.robots.valid
        copies = linked_teams(links.replace(table=jnp.arange(len(links.table))[:, None]), home)
        return Rows(copies.owner, len(home)), copies.team[:, 0], copies.present[:, 0]

    def copies_of(self, robot: Array) -> Array:
        """Returns which copy each row is, `[rows]`, for one robot of each team, `[teams]`."""
        links = self.links
        if not links.row_budget:
            return robot
        count = jnp.diff(links.first_row)[self.robots.team]
        offset = (jnp.cumsum(count) - count)[robot] - links.first_row[:-1]
        return offset[links.row_team] + jnp.arange(len(links.table))

    def teams_at(self, port: Array) -> Array:
        """Returns the team that each robot's port leads to, `[robots]`. Padding stays."""
        home = self.identity[self.robots.team]
        return jnp.where(self.robots.valid, self.links.table.ravel()[port], home)

    def ports_to(self, team: Array) -> Array:
        """Returns the port by which each robot reaches a team, `[robots]`."""
        copies, row, used = self.robot_rows()
        leads_there = used[:, None] & (self.links.table[row] == copies.spread(team))
        port = copies.max(jnp.where(leads_there, self.port[row], -1))
        return jnp.where(port < 0, self.own_port[self.robots.team], port)

    def at_port(self, per_port: T, port: Array) -> T:
        """Reads arrays `[rows or 1, slots, ...]` at some ports, `[ports]`."""
        row, slot = jnp.divmod(port, self.links.table.shape[1])
        return jax.tree.map(lambda x: x[0, slot] if len(x) == 1 else x[row, slot], per_port)

    def by_team(self, values: Array) -> Array:
        """Adds the robots' `values`, `[robots, width]`, by team, to `[teams, width]`."""
        return loads.team_sum(values, self.robots.team, len(self.identity))

    def row_max(self, values: Array, row: Array) -> Array:
        """Returns each port's greatest value, `[rows, slots]`, over copies of `row`, `[copies]`."""
        return jax.ops.segment_max(values, row, len(self.links.table))

    def by_port(self, values: Array, port: Array) -> Array:
        """Adds `values`, `[robots, width]`, at each robot's port, to `[rows, slots, width]`."""
        table = self.links.table
        return loads.team_sum(values, port, table.size).reshape(*table.shape, -1)


def whole_view(instance: Instance) -> View:
    """Returns the view of all the teams of one instance."""
    instance = in_jax(instance)
    return View(
        mission=instance.mission,
        teams=instance.teams,
        identity=jnp.arange(len(instance.teams.weight)),
        robots=instance.robots,
        links=instance.links,
        travel_price=instance.travel_price,
        transit_rate=instance.transit_rate,
        steps_left=instance.steps_left,
    )


def choose(mask: Array, chosen: T, other: Any) -> T:
    """Is `where` over two pytrees, whose arrays have `mask`'s axes first. `other` may be 0.0."""

    def one(first: Array, second: Array | float) -> Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (first.ndim - mask.ndim)), first, second)

    if isinstance(other, float):
        return jax.tree.map(lambda first: one(first, other), chosen)
    return jax.tree.map(one, chosen, other)
