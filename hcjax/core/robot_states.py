"""What becomes of robots themselves: their own states, and their failures."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.instance import Instance, Robots
from hcjax.core.rules import RobotState, Rules, Site
from hcjax.core.trees import take, where

AT_WORK, ON_THE_ROAD, SPENT, FAILED = range(4)
# No instance has so many teams, so the key for failures is no team's key for its events.
_FAILURES = 2**31 - 1


def state_by_name(mission: Rules, row: Array) -> RobotState:
    """Names the entries of one robot's state, `[states]`."""
    return dict(zip(mission.robot_keys, row, strict=True))


def state_as_row(mission: Rules, state: RobotState) -> Array:
    """Stacks one robot's named state into `[states]`, in the order of `robot_keys`."""
    return jnp.stack([jnp.asarray(state[name], float) for name in mission.robot_keys])


def has_states(instance: Instance) -> Array | bool:
    """Says whether the robots' states can matter. Optional ones that are all 0 cannot."""
    mission, state = instance.mission, instance.robots.state
    if state is None:
        return False
    return bool(mission.robot_keys.keys() - set(mission._optional_state)) | state.any()


def advance_state(mission: Rules, row: Array, site: Site) -> Array:
    """Returns one robot's state, `[states]`, after a step at this site."""
    return state_as_row(mission, mission.advance_robot(state_by_name(mission, row), site))


def advance_states(instance: Instance) -> Robots:
    """Returns the robots once those that are at their teams have worked for a step."""
    mission, robots = instance.mission, instance.robots
    if robots.state is None:
        return robots
    advance = functools.partial(advance_state, mission)
    state = jax.vmap(advance)(robots.state, take(instance.teams.site, robots.team))
    return robots.replace(state=where(robots.working & (robots.transit == 0), state, robots.state))


def robot_draws(key: Array, robots: int) -> Array:
    """Returns uniform numbers, `[robots]`. A draw depends on the index, not the padding."""
    draw = jax.vmap(lambda robot: jax.random.uniform(jax.random.fold_in(key, robot)))
    return draw(jnp.arange(robots))


def draw_failures(instance: Instance, key: Array) -> Robots:
    """Returns the robots after a step's failures."""
    robots = instance.robots
    if instance.failure_chance is None or robots.failed is None:
        return robots
    draws = robot_draws(jax.random.fold_in(key, _FAILURES), len(robots.team))
    fails = draws < instance.failure_chance
    return robots.replace(failed=robots.failed | (robots.valid & fails))


def present_capabilities(mission: Rules, robots: Robots) -> Robots:
    """Makes each robot's `capability` what its state allows, and 0 if it has failed."""
    capability = robots.capability
    if robots.state is not None:
        allowed = jax.vmap(lambda row, x: mission.robot_capability(state_by_name(mission, row), x))
        capability = allowed(robots.state, robots.full_capability).astype(capability.dtype)
    if robots.failed is not None:
        capability = where(robots.failed, jnp.zeros_like(capability), capability)
    return robots.replace(capability=capability)


def full_capabilities(robots: Robots) -> Array:
    """Returns the robots' nominal capabilities, whatever their state, `[..., capabilities]`."""
    return robots.capability if robots.full_capability is None else robots.full_capability


def robot_status(robots: Robots) -> Array:
    """Returns `AT_WORK`, `ON_THE_ROAD`, `SPENT` or `FAILED` for each robot, `[robots]`."""
    status = jnp.where(robots.transit > 0, ON_THE_ROAD, AT_WORK).astype(jnp.int8)
    if robots.full_capability is not None:
        spent = robots.full_capability.any(axis=1) & ~robots.capability.any(axis=1)
        status = jnp.where(spent & (robots.transit == 0), SPENT, status)
    return jnp.where(robots.working, status, FAILED)
