"""An episode as a pure `reset` and `step` for reinforcement learning, fit for `jit` and `vmap`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import episode
from hcjax.core.instance import Instance, as_assignment, in_episode, in_jax
from hcjax.core.links import EMPTY
from hcjax.core.problem import make_problem
from hcjax.core.referee import referee
from hcjax.core.tracing import standard_promotion
from hcjax.core.trees import Tree
from hcjax.scenarios.generator import Distribution

__all__ = ["State", "observe", "reset", "step"]


class State(Tree):
    """An episode so far.

    Attributes:
      instance: What the next decision faces.
      steps_left: How many more steps the episode may take.
      reward: The last step's `J`.
      refused: The robots whose last action was illegal, and which stayed, `[robots]`.
      event_key: The data of the key that draws any random events. No observation shows it.
    """

    instance: Instance
    steps_left: Array
    reward: Array
    refused: Array
    event_key: Array = dataclasses.field(default_factory=lambda: jnp.zeros(2, jnp.uint32))

    @property
    def terminated(self) -> Array:
        """Whether no work is left, and none can come."""
        return ~episode.remaining(self.instance).any() & ~episode.expects_events(self.instance)

    @property
    def truncated(self) -> Array:
        """Whether the steps ran out first."""
        return (self.steps_left <= 0) & ~self.terminated


@standard_promotion
def reset(source: Distribution | Instance, key: Array, max_steps: int = 50) -> State:
    """Starts an episode.

    Args:
      source: One instance, or a distribution to draw one from.
      key: Draws the instance, any random events, and any lost messages.
      max_steps: When the episode is truncated.

    Returns:
      The first state.
    """
    instance = source.sample(key) if isinstance(source, Distribution) else source
    instance = in_episode(in_jax(instance), key).replace(steps_left=jnp.array(max_steps, int))
    links, robots = instance.links, len(instance.robots.team)
    if links.row_budget:
        # An agent may send every robot to a hub, and a folded row holds a part of its links.
        hub_rows = -(-len(instance.teams.weight) // links.table.shape[1])
        instance = instance.replace(links=links.replace(row_budget=robots * hub_rows))
    event_key = jax.random.key_data(jax.random.fold_in(key, 4))
    return State(instance, instance.steps_left, jnp.zeros(()), jnp.zeros(robots, bool), event_key)


@standard_promotion
def step(state: State, action: Array) -> State:
    """Sends each robot to a team, as far as the rules allow.

    A robot whose move is outside the mask stays. If the other moves would leave some team
    infeasible, every team applies the selection rule, releasing low robot indices first.
    Once the episode has ended, a step changes nothing and its reward is 0.

    Args:
      state: From `reset`, or the last `step`.
      action: Each robot's next team, `[robots]`.

    Returns:
      The next state, with the step's `reward` and the robots `refused`.
    """
    instance = in_jax(state.instance)
    assignment, refused = referee(
        instance, as_assignment(instance, jnp.asarray(action).astype(int), "An action")
    )
    key = episode.step_key(jax.random.wrap_key_data(state.event_key), state.steps_left)
    instance, reward = episode.step(instance, assignment, key)
    after = State(instance, state.steps_left - 1, reward, refused, state.event_key)
    ended = state.replace(reward=jnp.zeros_like(reward), refused=jnp.zeros_like(refused))
    over = state.terminated | state.truncated
    return jax.tree.map(lambda old, new: jnp.where(over, old, new), ended, after)


@standard_promotion
def observe(state: State) -> dict[str, Array]:
    """Shows an agent everything that the future depends on, chance apart.

    Args:
      state: From `reset` or `step`.

    Returns:
      Plain arrays by name, with the `action_mask`, `[robots, teams]`.
    """
    instance = state.instance
    teams, robots, links = instance.teams, instance.robots, instance.links
    problem = make_problem(instance)
    options, team_count, owner = problem.options, problem.team_count, links.row_team[:, None]
    mask = problem.allowed.astype(jnp.int8)
    linked = ((links.table != EMPTY) & (links.table != owner)).astype(jnp.int8)
    if not links.slot_is_team:
        robot = options.of_robot(jnp.arange(options.robots))
        mask = jnp.zeros((options.robots, team_count), jnp.int8).at[robot, options.team].max(mask)
        every_pair = jnp.zeros((team_count, team_count), jnp.int8)
        linked = every_pair.at[owner, links.table].max(linked, mode="drop")
    numbers = {
        "team_weight": teams.weight,
        "team_position": teams.position,
        "team_remaining": episode.remaining(instance),
        **{f"site_{name}": array for name, array in teams.site.items()},
        "robot_capability": robots.capability,
        "robot_speed": robots.speed,
        "robot_transit": robots.transit,
        "travel_price": instance.travel_price[None],
        "transit_rate": instance.transit_rate[None],
        "steps_left": state.steps_left[None],
    }
    return {
        "action_mask": mask,
        "links": linked,
        "team_valid": teams.valid.astype(jnp.int8),
        "robot_valid": robots.valid.astype(jnp.int8),
        "robot_team": robots.team,
        **{name: array.astype(jnp.float32) for name, array in numbers.items()},
    }
