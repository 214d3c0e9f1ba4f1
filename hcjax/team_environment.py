"""`hcjax.environment` with an agent for each team, as pure functions for `jit` and `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax import environment
from hcjax.core.arguments import in_jax
from hcjax.core.errors import InputError
from hcjax.core.instance import Instance, field_arrays
from hcjax.core.loads import team_loads
from hcjax.core.tracing import standard_numerics
from hcjax.core.transition import team_objectives
from hcjax.core.trees import take, where
from hcjax.environment import State, pool, reset

__all__ = [
    "State",
    "features",
    "observe",
    "pool",
    "reset",
    "step",
    "step_or_restart",
    "to_assignment",
]

# A team sees these only as its own slots and robots, and as offsets.
_RELATIVE = ("team_position", "team_valid", "robot_team", "robot_valid")


@standard_numerics
def observe(state: State) -> dict[str, Array]:
    """Shows each team its own site and robots, and what its neighbours tell it in one exchange.

    Args:
      state: From `reset` or `step`.

    Returns:
      Plain arrays by name, each `[teams, ...]`. The `action_mask` is `[teams, robots, slots]`.
      A team's own robots come first. Slot 0 is the team itself, and its neighbours follow.
    """
    instance, whole = in_jax(state.instance), environment.observe(state)
    (robot, held), (team, heard) = _own_robots(instance), _slots(instance, whole["links"])
    fields = [field for field in field_arrays(instance) if field.label not in _RELATIVE]
    of_teams, of_robots, of_links, shared = (
        {field.label: whole[field.label] for field in fields if field.part == part}
        for part in ("teams", "robots", "links", "")
    )
    of_teams |= {name: array for name, array in whole.items() if name.startswith("site_")}
    of_teams["team_remaining"] = whole["team_remaining"]
    of_teams["team_load"] = team_loads(instance).astype(jnp.float32)
    offset = whole["team_position"][team] - whole["team_position"][:, None]
    allowed = _own_moves(whole["action_mask"], (robot, held), (team, heard))
    return {
        "action_mask": allowed.at[..., 0].set(1),
        "team_valid": heard.astype(jnp.int8),
        "robot_valid": held.astype(jnp.int8),
        **where(heard, {**take(of_teams, team), "team_offset": offset}, 0.0),
        **where(heard, take(of_links, (jnp.arange(len(team))[:, None], team)), 0.0),
        **where(held, take(of_robots, robot), 0.0),
        **{name: jnp.broadcast_to(array, (len(team), 1)) for name, array in shared.items()},
    }


@standard_numerics
def features(state: State) -> dict[str, Array]:
    """Gives each team the rows of `environment.features` for its own robots and its slots.

    The numbers are scaled by means over the whole instance, which a team could not know by itself.

    Args:
      state: From `reset` or `step`.

    Returns:
      `team`, `robot`, `move`, `stake` and `action_mask`, each `[teams, ...]`, as `observe` orders
      the robots and the slots.
    """
    instance, whole = in_jax(state.instance), environment.features(state)
    robots, slots = _own_robots(instance), _slots(instance, environment.observe(state)["links"])
    return {
        "action_mask": _own_moves(whole["action_mask"], robots, slots).at[..., 0].set(1),
        "move": _own_moves(whole["move"], robots, slots),
        "robot": where(robots[1], whole["robot"][robots[0]], 0.0),
        **{name: where(slots[1], whole[name][slots[0]], 0.0) for name in ("team", "stake")},
    }


@standard_numerics
def step(state: State, actions: Array) -> tuple[State, Array]:
    """Has each team send its own robots, as far as the rules allow.

    Args:
      state: From `reset`, or the last `step`.
      actions: A slot for each of a team's robots, `[teams, robots]`, as `observe` orders both.

    Returns:
      The next state, and each team's share of its `reward`, `[teams]`: its weighted value, less
      the travel of the robots that it sent.
    """
    after = environment.step(state, to_assignment(state, actions))
    shares = team_objectives(in_jax(state.instance), after.instance.robots.team)
    return after, jnp.where(state.terminated, 0, shares)


@standard_numerics
def step_or_restart(
    state: State, actions: Array, pool: State, key: Array
) -> tuple[State, State, Array]:
    """Takes a `step`, and restarts an episode that has ended. `vmap` it with the `pool` shared.

    Args:
      state: From `reset` or `pool`, or the last `next`.
      actions: A slot for each of a team's robots, `[teams, robots]`, as `observe` orders both.
      pool: Starting states along a first axis.
      key: Picks one of them, and draws its random events and lost messages afresh.

    Returns:
      `next`, to go on from, and then what `step` gives: the state `reached`, and the shares.
    """
    reached, shares = step(state, actions)
    return environment.restarted(reached, pool, key), reached, shares


@standard_numerics
def to_assignment(state: State, actions: Array) -> Array:
    """Turns the teams' actions into what a policy returns, so that hcjax can score them.

    Args:
      state: From `reset` or `step`.
      actions: A slot for each of a team's robots, `[teams, robots]`, as `observe` orders both.

    Returns:
      Each robot's next team, `[robots]`. An empty slot gives -1, which the referee refuses.
    """
    instance = in_jax(state.instance)
    robot, _ = _own_robots(instance)
    team, heard = _slots(instance, environment.observe(state)["links"])
    if jnp.shape(actions) != robot.shape:
        raise InputError(f"Actions must have the shape {robot.shape}, not {jnp.shape(actions)}.")
    home, index = instance.robots.team, jnp.arange(robot.shape[1])
    slot = environment.as_indices(actions)[home, jnp.argsort(robot, axis=1)[home, index]]
    usable = (slot >= 0) & (slot < team.shape[1]) & heard[home, slot]
    return jnp.where(instance.robots.valid, jnp.where(usable, team[home, slot], -1), home)


def _own_robots(instance: Instance) -> tuple[Array, Array]:
    """Lists every robot for each team, its own first, and marks those, each `[teams, robots]`."""
    robots = instance.robots
    held = (robots.team == jnp.arange(len(instance.teams.valid))[:, None]) & robots.valid
    order = jnp.argsort(~held, axis=1, stable=True)
    return order, jnp.take_along_axis(held, order, axis=1)


def _own_moves(moves: Array, robots: tuple[Array, Array], slots: tuple[Array, Array]) -> Array:
    """Deals `[robots, teams, ...]` out as `[teams, robots, slots, ...]`, with 0 where unknown."""
    (robot, held), (team, heard) = robots, slots
    own = moves[robot[:, :, None], team[:, None]]
    return where(held[:, :, None] & heard[:, None], own, jnp.zeros_like(own))


def _slots(instance: Instance, links: Array) -> tuple[Array, Array]:
    """Returns the team in each slot, and whether it is heard, each `[teams, slots]`."""
    own, table = jnp.arange(len(links)), instance.links.table
    slots = len(links) if instance.links.row_budget else min(len(links), table.shape[1])
    rank = jnp.where(own == own[:, None], 0, 2 - links)
    team = jnp.argsort(rank, axis=1, stable=True)[:, :slots]
    heard = jnp.take_along_axis(rank, team, axis=1) < 2
    if instance.radio:
        radio = jax.tree.map(jnp.asarray, instance.radio)
        heard &= radio.delivers(instance.steps_left, jnp.array(0), team, own[:, None])
    return team, heard.at[:, 0].set(True)
