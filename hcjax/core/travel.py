"""How long a move takes. The engine, every policy and the testbed ask here."""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.links import STRAIGHT, Links


def travel_time(origin: Array, destination: Array, speed: Array, road: Array | None) -> Array:
    """Returns the time of trips between points `[..., 2]`, at speeds `[...]`. To stay takes 0."""
    return distance(origin, destination, road) / speed


def travel_steps(time: Array, transit_rate: Array) -> Array:
    """Returns the whole steps, as floats, that trips of this `time` take. Any shape."""
    # The allowance keeps a trip of exactly n steps from rounding up to n + 1.
    return jnp.ceil(jnp.minimum(time * transit_rate * (1 - 1e-6), 1e9))


def distance(here: Array, there: Array, road: Array | None = None) -> Array:
    """Returns the distance between points `[..., 2]`, or the `road`'s length where it has one."""
    squared = (here[..., 0] - there[..., 0]) ** 2 + (here[..., 1] - there[..., 1]) ** 2
    # A robot that stays goes no distance, where the root's slope is infinite.
    straight = jnp.sqrt(jnp.where(squared == 0, 0, squared))
    return straight if road is None else jnp.where(road < 0, straight, road)


def link_lengths(links: Links, position: Array, far_ends: Array | None = None) -> Array:
    """Returns each slot's length, `[rows, slots]`, or inf if no trip can start along it.

    A team that runs alone gives the positions that its neighbours sent, `[rows, slots, 2]`.
    """
    far_ends = position[links.table] if far_ends is None else far_ends
    length = distance(links.rows.spread(position), far_ends, links.length)
    return jnp.where(links.is_open, length, jnp.inf)


def direct_roads(links: Links, position: Array) -> Array:
    """Returns the length of the open link between any two teams, `[teams, teams]`, or inf."""
    own = jnp.where(jnp.eye(len(position), dtype=bool), 0, jnp.inf)
    return own.at[links.row_team[:, None], links.table].min(link_lengths(links, position))


def shortest_roads(links: Links, position: Array) -> Array:
    """Returns the shortest open road between any two teams, `[teams, teams]`, or inf if none.

    It uses Floyd-Warshall. If no link has a length of its own, every road is `STRAIGHT`.
    """
    teams, direct = len(position), direct_roads(links, position)
    roads = loops.fori_loop(0, teams, lambda k, x: jnp.minimum(x, x[:, k, None] + x[k]), direct)
    return jnp.where(jnp.any(jnp.asarray(links.length) >= 0), roads, STRAIGHT)
