"""An episode as a pure `reset` and `step` for reinforcement learning, fit for `jit` and `vmap`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import transition
from hcjax.core.arguments import as_assignment, in_jax
from hcjax.core.instance import Instance, field_arrays, in_episode
from hcjax.core.links import EMPTY
from hcjax.core.problem import make_problem
from hcjax.core.referee import referee
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import Tree, where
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
        return ~transition.remaining(self.instance).any() & ~transition.expects_work(self.instance)

    @property
    def truncated(self) -> Array:
        """Whether the steps ran out first."""
        return (self.steps_left <= 0) & ~self.terminated


@standard_numerics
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


@standard_numerics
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
    proposal = as_assignment(instance, jnp.asarray(action).astype(int), "An action")
    assignment, refused = referee(instance, proposal)
    key = transition.step_key(state.event_key, state.steps_left)
    instance, reward = transition.step(instance, assignment, key)
    after = State(instance, state.steps_left - 1, reward, refused, state.event_key)
    ended = state.replace(reward=jnp.zeros_like(reward), refused=jnp.zeros_like(refused))
    return where(state.terminated | state.truncated, ended, after)


@standard_numerics
def observe(state: State) -> dict[str, Array]:
    """Shows an agent everything that the future depends on, but for chance and coming events.

    Args:
      state: From `reset` or `step`.

    Returns:
      Plain arrays by name, with the `action_mask`, `[robots, teams]`.
    """
    instance = state.instance.replace(steps_left=state.steps_left)
    links, problem = instance.links, make_problem(instance)
    options, team_count, owner = problem.options, problem.team_count, links.row_team[:, None]
    mask = problem.allowed.astype(jnp.int8)
    is_link = (links.table != EMPTY) & (links.table != owner)
    if not links.slot_is_team:
        every_move = jnp.zeros((options.count, team_count), jnp.int8)
        mask = every_move.at[options.robot, options.team].max(mask)

    def by_pair(per_slot: Array) -> Array:
        """Returns `[teams, teams]`, with 0 where there is no link."""
        per_slot = jnp.where(is_link, per_slot, 0)
        if links.slot_is_team:
            return per_slot
        return jnp.zeros((team_count,) * 2, per_slot.dtype).at[owner, links.table].add(per_slot)

    numbers = {f"site_{name}": array for name, array in instance.teams.site.items()}
    numbers["team_remaining"] = transition.remaining(instance)
    seen = {name: array.astype(jnp.float32) for name, array in numbers.items()}
    for field, array in field_arrays(instance).items():
        kind = jnp.int8 if field.kind is bool else jnp.float32
        seen[field.label] = jnp.atleast_1d(array).astype(kind)
        if field.part == "links":
            seen[field.label] = by_pair(seen[field.label])
    linked = by_pair(is_link.astype(jnp.int8))
    return {**seen, "robot_team": instance.robots.team, "action_mask": mask, "links": linked}
