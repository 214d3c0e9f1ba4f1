"""Draws the features of the wider world that a distribution's settings switch on."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.events import Changes, Events
from hcjax.core.instance import Instance, Robots
from hcjax.core.links import EMPTY, STRAIGHT
from hcjax.core.mission import Settings
from hcjax.core.robot_states import present_capabilities, state_as_row
from hcjax.core.rules import RobotState
from hcjax.core.travel import distance
from hcjax.core.trees import take
from hcjax.scenarios.event_arrays import CLOSED, FAILED, SITE

_LATEST_ARRIVAL = 4


def with_features(instance: Instance, key: Array, settings: Settings) -> Instance:
    """Adds to a plain instance. `settings` lacks the features that are off."""
    mission, keys = instance.mission, jax.random.split(key, 4)
    state = jax.vmap(lambda key, x: mission.sample_robot_state(key, x, settings))(
        jax.random.split(keys[3], instance.robots.team.shape), instance.robots.capability
    )
    instance = instance.replace(robots=_robots(instance, keys[0], settings, state))
    if "detour_max" in settings:
        length = _lengths(instance, keys[1], settings["detour_max"])
        instance = instance.replace(links=instance.links.replace(length=length))
    if "surprise_steps" in settings:
        closed = jnp.zeros(instance.links.table.shape, bool)
        events = _surprises(instance, keys[2], jnp.asarray(settings["surprise_steps"], int))
        instance = instance.replace(links=instance.links.replace(closed=closed), events=events)
    return instance


def _robots(instance: Instance, key: Array, settings: Settings, state: RobotState | None) -> Robots:
    mission, robots, teams = instance.mission, instance.robots, instance.teams.valid.sum()
    keys, shape = iter(jax.random.split(key, 5)), robots.team.shape

    def some(share: str) -> Array:
        return robots.valid & (jax.random.uniform(next(keys), shape) < settings[share])

    if "pinned_share" in settings:
        robots = robots.replace(pinned=some("pinned_share"))
    if "barred_share" in settings:
        other = (robots.team + jax.random.randint(next(keys), shape, 1, teams)) % teams
        barred = some("barred_share") & (other != robots.team)
        robots = robots.replace(barred=jnp.where(barred, other, -1)[:, None])
    if "late_share" in settings:
        steps = jax.random.randint(next(keys), shape, 1, _LATEST_ARRIVAL + 1)
        robots = robots.replace(transit=jnp.where(some("late_share"), steps, 0))
    if instance.failure_chance is not None or "surprise_steps" in settings:
        robots = robots.replace(failed=jnp.zeros(shape, bool))
    if state is not None:
        rows = jax.vmap(lambda one: state_as_row(mission, one))(state)
        robots = robots.replace(state=rows, full_capability=robots.capability)
    return present_capabilities(mission, robots)


def _lengths(instance: Instance, key: Array, most: Array) -> Array:
    """Each road is longer than the straight line by a log-uniform factor, the same both ways."""
    there, position = instance.links.table, instance.teams.position
    here = jnp.arange(len(there))[:, None]

    def draw(first: Array, second: Array) -> Array:
        return jax.random.uniform(jax.random.fold_in(jax.random.fold_in(key, first), second))

    detour = most ** jnp.vectorize(draw)(jnp.minimum(here, there), jnp.maximum(here, there))
    length = detour * distance(position[here], position[there])
    return jnp.where((there == EMPTY) | (there == here), STRAIGHT, length)


def _surprises(instance: Instance, key: Array, steps: Array) -> Events:
    """A link closes for a while, two robots fail, and later the last team's work comes back."""
    step_key, link_key, robot_key = jax.random.split(key, 3)
    table, last = instance.links.table, instance.teams.valid.sum() - 1
    close, shut_for, *fail, back = jax.random.randint(step_key, (5,), 1, steps + 1)

    here = jax.random.randint(link_key, (), 0, last + 1)
    # The highest-numbered neighbour, whatever the layout of the rows.
    there = jnp.where(table[here] == here, EMPTY, table[here]).max()
    ends = [[a, (table[a] == b).argmax()] for a, b in ((here, there), (there, here))]
    when = jnp.repeat(jnp.stack([close, close + shut_for]), 2) * (there != EMPTY)
    robot = jax.random.randint(robot_key, (2, 1), 0, instance.robots.valid.sum())
    rows = {
        CLOSED: (when, jnp.array(ends * 2), jnp.arange(4) < 2),
        FAILED: (jnp.stack(fail), robot, jnp.ones(2, bool)),
    }
    site = take(instance.teams.site, last)
    worked = instance.mission.advance(site, instance.robots.capability[0])
    for name in (name for name in site if worked[name] is not site[name]):
        rows[SITE + name] = (steps + back)[None], last[None, None], site[name][None]
    changes = {path: Changes(*row, jnp.zeros(len(row[0]), bool)) for path, row in rows.items()}
    return Events(changes, jnp.array(0))
