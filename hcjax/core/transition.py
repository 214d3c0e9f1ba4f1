"""One step, in its three parts: robots move, those that are there work, and events follow."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.arguments import as_assignment, in_jax
from hcjax.core.instance import Instance
from hcjax.core.options import linked_teams
from hcjax.core.radio import as_key
from hcjax.core.robot_states import advance_states, draw_failures, present_capabilities
from hcjax.core.rules import Site
from hcjax.core.tracing import standard_numerics
from hcjax.core.travel import travel_steps
from hcjax.core.trees import PyTree, changed, flatten

State = dict[str, Array]
"""The arrays of an instance that a step changes, by their paths."""


@standard_numerics
def step(instance: Instance, assignment: Array, key: Array | None = None) -> tuple[Instance, Array]:
    """Moves the robots, and lets the mission run for one step. Fit for `jit` and `vmap`.

    Args:
      instance: One instance.
      assignment: Each robot's next team, `[robots]`. It is not checked against the mask.
      key: Draws the random events and failures that follow the work. With None, there are none.

    Returns:
      The next instance, and the step's `J`.
    """
    instance = in_jax(instance)
    return transition(instance, as_assignment(instance, assignment), key)


def transition(instance: Instance, assignment: Array, key: Array | None) -> tuple[Instance, Array]:
    """Returns the next instance and `J`, unchecked. Unchanged arrays stay the same objects."""
    moved, time = move(instance, jnp.asarray(assignment, int))
    worked, values = work(moved)
    objective = values.sum() - instance.travel_price * time.sum()
    overflow = linked_teams(instance.links, instance.robots.team).overflow
    return follow_events(worked, key), jnp.where(overflow, jnp.nan, objective)


def move(instance: Instance, assignment: Array) -> tuple[Instance, Array]:
    """Returns the instance with robots sent to `assignment`, and their travel times, `[robots]`."""
    robots, time = instance.robots, instance.travel_time(assignment)
    steps = travel_steps(time, instance.transit_rate).astype(robots.transit.dtype)
    robots = robots.replace(team=assignment, transit=robots.transit + steps)
    return instance.replace(robots=robots), time


def work(
    instance: Instance,
    advance: Callable[[Site, Array], Site] | None = None,
    load: Array | None = None,
) -> tuple[Instance, Array]:
    """Returns the instance after a step of work, and each team's `w F`, `[teams]`.

    `advance` may replace the mission's, for all the teams at once. The testbed measures its own.
    `load` may replace the `working_load`, for an instance that leaves some robots out.
    """
    mission, teams = instance.mission, instance.teams
    load = working_load(instance) if load is None else load
    advance = advance or jax.vmap(mission.advance)
    robots = present_capabilities(mission, advance_states(instance))
    after = instance.replace(
        teams=teams.replace(site=_pass_on(instance, advance(teams.site, load[:, :-1]))),
        robots=robots.replace(transit=jnp.maximum(robots.transit - 1, 0)),
        steps_left=jnp.maximum(instance.steps_left - 1, 1),
    )
    return after, loads.weighted_values(mission, teams, load)


def working_load(instance: Instance) -> Array:
    """Returns the load of the robots that have arrived, `[teams, capabilities + 1]`."""
    robots = instance.robots
    return loads.team_sum(loads.at_work(robots), robots.team, len(instance.teams.weight))


def _pass_on(instance: Instance, site: Site) -> Site:
    """Returns the sites, `[teams, ...]`, once each has passed its effects to its neighbours."""
    mission, count = instance.mission, len(instance.teams.valid)
    passed = jax.vmap(mission.pass_to_neighbours, axis_size=count)(site)
    if not passed:
        return site
    passed = jax.tree.map(instance.links.sum_over_neighbours, passed)
    return jax.vmap(mission.take_from_neighbours)(site, passed)


def follow_events(instance: Instance, key: Array | None) -> Instance:
    """Applies random events and failures, if there is a `key`, and then the scheduled events."""
    if key is not None:
        teams = instance.teams.replace(site=_draw_sites(instance, key))
        instance = instance.replace(teams=teams, robots=draw_failures(instance, key))
    if instance.events is not None:
        instance, events = instance.events.happen(instance)
        instance = instance.replace(events=events)
    if instance.robots.failed is None:
        return instance
    return instance.replace(robots=present_capabilities(instance.mission, instance.robots))


def _draw_sites(instance: Instance, key: Array) -> Site:
    """Returns the sites after random events. A draw depends on the index, not the padding."""
    teams, happen = instance.teams, instance.mission.random_event
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(teams.valid)))

    def on_team(key: Array, site: Site, valid: Array) -> Site:
        new = happen(key, site)
        return {
            k: old if new[k] is old else jnp.where(valid, new[k], old) for k, old in site.items()
        }

    return jax.vmap(on_team)(keys, teams.site, teams.valid)


def state_of(instance: Instance, take_step: Callable[[Instance], Instance]) -> State:
    """Returns by path the arrays of `instance` that `take_step` changes, found by tracing it."""
    paths: list[str] = []
    jax.eval_shape(lambda before: paths.extend(changed(before, take_step(before))), instance)
    return state_like(paths, instance)


def state_like(paths: Iterable[str], instance: PyTree) -> State:
    arrays = flatten(instance)
    return {path: arrays[path] for path in paths}


def step_key(episode_key: Array | None, steps_done: Array | int) -> Array | None:
    """Returns the key of a step's events, from the episode's key or its data, `[2]`."""
    return None if episode_key is None else jax.random.fold_in(as_key(episode_key), steps_done)


def team_objectives(instance: Instance, assignment: Array) -> Array:
    """Splits a step's `J` among the teams, `[teams]`. Each pays for the robots that it sends."""
    moved, time = move(instance, assignment)
    values = work(moved)[1]
    sent = loads.team_sum(time[:, None], instance.robots.team, len(values))[:, 0]
    return values - instance.travel_price * sent


def remaining(instance: Instance) -> Array:
    """Returns each team's work left, `[teams]`, and 0 for padding."""
    teams = instance.teams
    return jnp.where(teams.valid, jax.vmap(instance.mission.remaining)(teams.site), 0)


def expects_events(instance: Instance) -> Array:
    """Says whether chance can still change any team's site."""
    teams = instance.teams
    expected = jax.vmap(instance.mission.expects_events, axis_size=len(teams.valid))(teams.site)
    return (expected & teams.valid).any()


def expects_failures(instance: Instance) -> Array:
    """Says whether a robot can still fail by chance."""
    chance = 0.0 if instance.failure_chance is None else instance.failure_chance
    return (instance.robots.working & (chance > 0)).any()


def expects_work(instance: Instance) -> Array:
    """Says whether chance, or one of the instance's own events, can still change a site."""
    events = instance.events
    return expects_events(instance) | (events is not None and events.pending("teams/site"))
