"""What teams know before they talk: their own sites, robots and links."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.arguments import in_jax
from hcjax.core.instance import Instance
from hcjax.core.links import EMPTY, Rows
from hcjax.core.options import Options, linked_teams

T = TypeVar("T")


class View(Instance, kw_only=True):
    """An instance of some teams: all of a system, or just one. `robots.team` counts within them.

    A port is a slot of the neighbour table, numbered row by row. A team has a port for each
    neighbour, and one for itself. Programs combine two teams' numbers only through messages, so a
    team decides the same alone as in a view of all.

    Attributes:
      identity: The number by which the neighbour table names each of these teams, `[teams]`.
    """

    identity: Array

    @property
    def rows(self) -> Rows:
        """The teams' rows of ports."""
        return self.links.rows

    @property
    def options(self) -> Options:
        """The robots' copies of those rows."""
        return linked_teams(self.links, self.robots.team)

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

    @property
    def home_port(self) -> Array:
        """The port by which each robot stays, `[robots]`."""
        return self.own_port[self.robots.team]

    def option_rows(self, robot: Array) -> Array:
        """Returns the rows of `options`, `[rows]`, of one `robot` of each team, `[teams]`."""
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
        """Returns the port by which each robot reaches a team, `[robots]`, or else stays."""
        options = self.options
        port = options.max(jnp.where(options.leads_to(team), options.of_link(self.port), -1))
        return jnp.where(port < 0, self.home_port, port)

    def at_port(self, per_port: T, port: Array) -> T:
        """Reads arrays `[rows or 1, slots, ...]` at some ports, `[ports]`."""
        row, slot = jnp.divmod(port, self.links.table.shape[1])
        return jax.tree.map(lambda x: x[0, slot] if len(x) == 1 else x[row, slot], per_port)

    def by_team(self, values: Array) -> Array:
        """Adds the robots' `values`, `[robots, width]`, by team, to `[teams, width]`."""
        return loads.team_sum(values, self.robots.team, len(self.identity))

    def typical_robot(self, load: Array) -> Array:
        """Returns each capability's mean among those that have it, or 1, `[teams, capabilities]`.

        `load` is the teams', `[teams, capabilities + 1]`.
        """
        holders = self.by_team((self.robots.capability != 0).astype(float))
        return jnp.where(holders > 0, jnp.abs(load[:, :-1]) / jnp.maximum(holders, 1), 1)

    def by_port(self, values: Array, port: Array) -> Array:
        """Adds `values`, `[robots, width]`, at each robot's port, to `[rows, slots, width]`."""
        table = self.links.table
        return loads.team_sum(values, port, table.size).reshape(*table.shape, -1)


def whole_view(instance: Instance) -> View:
    """Returns the view of all the teams of one instance."""
    instance = in_jax(instance).replace(radio=None, events=None)
    return View(**vars(instance), identity=jnp.arange(len(instance.teams.weight)))
