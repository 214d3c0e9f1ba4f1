"""Ways to place and link teams: regular ones, and at random."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.mission import Settings
from hcjax.core.trees import take
from hcjax.scenarios.families import LAYOUTS

# The distance between neighbours, over the setting `spacing`.
_PITCH = 2 / 3
# A team considers links to this many earlier teams, the nearest. By default about 20 are in range.
_NEAREST = 48
_FOLD = 16
_MOST_ATTEMPTS = 10_000


def arrange(layout: Array, scattered: Array, count: Array, spacing: Array) -> tuple[Array, Array]:
    """Lays out the first `count` teams.

    Args:
      layout: An index into `LAYOUTS`. It is traced, so that all layouts share one program.
      scattered: Random positions, `[teams, 2]`.
      count: How many teams are real.
      spacing: The setting.

    Returns:
      The positions, and up to two earlier teams that each is linked to or -1, each `[teams, 2]`.
    """
    index, pitch = jnp.arange(len(scattered)), _PITCH * spacing
    none = jnp.full_like(index, -1)
    turn = 2 * jnp.pi / jnp.maximum(count, 2)
    radius = pitch / (2 * jnp.sin(turn / 2))
    width = jnp.ceil(jnp.sqrt(count)).astype(index.dtype)
    row, column = jnp.divmod(index, width)
    closing = jnp.where((index == count - 1) & (count > 2), 0, -1)
    choices = {
        "scattered": (*scattered.T, none, none),
        "star": (*scattered.T, jnp.zeros_like(index), none),
        "line": (pitch * index, 0.0 * index, index - 1, none),
        "ring": (
            radius * jnp.cos(turn * index),
            radius * jnp.sin(turn * index),
            index - 1,
            closing,
        ),
        "grid": (pitch * column, pitch * row, jnp.where(column > 0, index - 1, -1), index - width),
    }
    columns = [jnp.stack(column) for column in zip(*map(choices.__getitem__, LAYOUTS), strict=True)]
    x, y, *earlier = take(columns, layout)
    neighbour, own = jnp.stack(earlier, axis=1), index[:, None]
    real = (neighbour >= 0) & (neighbour < own) & (own < count)
    return jnp.stack([x, y], axis=1), jnp.where(real, neighbour, -1)


def _top_k(values: Array, k: int) -> tuple[Array, Array]:
    """Is `lax.top_k` of `[n]`. A long array's best lie in the `k` columns with the best peaks."""
    if len(values) < 2 * _FOLD * k:
        return jax.lax.top_k(values, k)
    folded = jnp.pad(values, (0, -len(values) % _FOLD), constant_values=-jnp.inf).reshape(_FOLD, -1)
    columns = jax.lax.top_k(functools.reduce(jnp.maximum, folded), k)[1]
    best, place = jax.lax.top_k(folded[:, columns].ravel(), k)
    return best, place // k * folded.shape[1] + columns[place % k]


def scatter_teams(
    key: Array, settings: Settings, count: Array, teams: int
) -> tuple[Array, Array, Array]:
    """Places teams one by one, and links each to earlier ones.

    Returns the positions, `[teams, 2]`, and each team's nearest earlier teams with whether it is
    linked to them, each `[teams, nearest]`.
    """
    side = settings["spacing"] * jnp.sqrt(count)
    nearest = min(teams, _NEAREST)

    def place(placed: Array, row: Any) -> tuple[Array, Any]:
        index, point_key, link_draws = row

        def squared_distance(point: Array) -> Array:
            return (placed[0] - point[0]) ** 2 + (placed[1] - point[1]) ** 2

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            attempts = state[0] + 1
            point = side * jax.random.uniform(jax.random.fold_in(point_key, attempts), (2,))
            crowded = squared_distance(point).min() < settings["separation"] ** 2
            return attempts, point, crowded & (attempts < _MOST_ATTEMPTS)

        start = (jnp.array(0), jnp.zeros(2), index < count)
        point = loops.while_loop(lambda state: state[2], attempt, start)[1]
        closeness, neighbour = _top_k(-squared_distance(point), nearest)
        in_range = -closeness <= settings["link_radius"] ** 2
        linked = (jnp.arange(nearest) == 0) | (
            in_range & (link_draws < settings["link_probability"])
        )
        linked &= (neighbour < index) & (index < count)
        return placed.at[:, index].set(point), (neighbour, linked)

    point_key, link_key = jax.random.split(key)
    link_draws = jax.random.uniform(link_key, (teams, _NEAREST))[:, :nearest]
    rows = (jnp.arange(teams), jax.random.split(point_key, teams), link_draws)
    placed, links = loops.scan(place, jnp.full((2, teams), math.inf), rows)
    return placed.T, links[0], links[1]
