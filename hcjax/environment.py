"""An episode as a pure `reset` and `step` for reinforcement learning, fit for `jit` and `vmap`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax import scaling
from hcjax.core import transition
from hcjax.core.arguments import as_assignment, in_jax
from hcjax.core.episode import refereed_step
from hcjax.core.errors import InputError
from hcjax.core.instance import Instance, field_arrays, in_episode
from hcjax.core.links import EMPTY
from hcjax.core.policy import Policy
from hcjax.core.problem import Problem, make_problem
from hcjax.core.radio import as_key
from hcjax.core.referee import referee
from hcjax.core.robot_states import robot_draws
from hcjax.core.rules import notice_changes
from hcjax.core.settings import COUNT, MAX_STEPS, resolve
from hcjax.core.tracing import is_traced, standard_numerics
from hcjax.core.transition import state_like, step_key
from hcjax.core.trees import (
    Tree,
    broadcast_map,
    changed,
    flatten,
    length,
    static,
    take,
    updated,
    where,
)
from hcjax.runtime.launches import per_item
from hcjax.runtime.tiling import Tiling
from hcjax.scenarios.episode_keys import episode_key
from hcjax.scenarios.generator import Distribution, for_drawing

__all__ = ["State", "as_policy", "features", "observe", "pool", "reset", "step", "step_or_restart"]

# No instance and no step is drawn from this stream of a key.
_PICK = 2**31 - 2


class State(Tree):
    """An episode so far.

    Attributes:
      instance: What the next decision faces.
      steps_left: How many more steps the episode may take.
      reward: The last step's `J`.
      refused: The robots whose last action was illegal, and which stayed, `[robots]`.
      event_key: The data of the key that draws any random events. No observation shows it.
      steps_done: How many it has taken.
      reward_unit: The size of a step's `J`, as judged at the start of the episode.
    """

    instance: Instance
    steps_left: Array
    reward: Array
    refused: Array
    event_key: Array = dataclasses.field(default_factory=lambda: jnp.zeros(2, jnp.uint32))
    steps_done: Array = dataclasses.field(default_factory=lambda: jnp.zeros((), int))
    reward_unit: Array = dataclasses.field(default_factory=lambda: jnp.ones(()))

    @property
    def scaled_reward(self) -> Array:
        """The last step's `J` over `reward_unit`, which is of order one."""
        return self.reward / self.reward_unit

    @property
    def finished(self) -> Array:
        """Whether no work is left, and none can come. A batch of states has one for each."""
        return broadcast_map(_is_finished, np.ndim(self.steps_left), self.instance)

    @property
    def terminated(self) -> Array:
        """Whether it has finished, or has no steps left."""
        return self.finished | (self.steps_left <= 0)

    @property
    def truncated(self) -> Array:
        """Always false: agents see `steps_left`, so nothing lies past the last step to estimate."""
        return jnp.zeros(np.shape(self.steps_left), bool)


def _is_finished(instance: Instance) -> Array:
    return ~transition.remaining(instance).any() & ~transition.expects_work(instance)


@standard_numerics
def reset(source: Distribution | Instance, key: Array, max_steps: int = 50) -> State:
    """Starts an episode.

    Args:
      source: One instance, or a distribution to draw one from.
      key: Draws any instance, random events and lost messages. For one instance, those are what
        `hcjax.rollout` meets with this key.
      max_steps: The length of the episode.

    Returns:
      The first state.
    """
    return with_chance(first_state(source, key, max_steps), chance_key(source, key))


@standard_numerics
def pool(source: Distribution | Instance, key: Array, size: int, max_steps: int = 50) -> State:
    """Draws starting states on the device, for `step_or_restart`.

    Args:
      source: One instance, or a distribution to draw from.
      key: Draws the instances and their chance.
      size: How many.
      max_steps: The length of their episodes.

    Returns:
      The states that `reset` gives for `jax.random.split(key, size)`, along a first axis.
    """
    resolve({"size": COUNT}, {"size": size})
    _check_length(max_steps)
    if not isinstance(source, Distribution | Instance):
        raise InputError(f"source must be a distribution or an instance, not {source!r:.80}.")
    notice_changes(source.mission)
    keys = jax.random.key_data(jax.random.split(key, int(size)))
    tiling = for_drawing(
        Tiling(len(keys), len(keys)), source.teams if isinstance(source, Distribution) else 1
    )
    return _reset_each(tiling, jnp.ones(len(keys), bool), (keys,), source, max_steps)


@per_item
def _reset_each(key: Array, source: Distribution | Instance, max_steps: int) -> State:
    return reset(source, as_key(key), max_steps)


def _check_length(max_steps: int) -> None:
    if not is_traced(max_steps):
        resolve({"max_steps": MAX_STEPS}, {"max_steps": np.asarray(max_steps).item()})


@standard_numerics
def first_state(source: Distribution | Instance, key: Array, max_steps: int) -> State:
    """Returns an episode's first state, whose events and lost messages are still to be drawn."""
    _check_length(max_steps)
    instance = source.sample(key) if isinstance(source, Distribution) else source
    instance = in_jax(instance).replace(steps_left=jnp.array(max_steps, int))
    links, robots = instance.links, len(instance.robots.team)
    if links.row_budget:
        # An agent may send every robot to a hub, and a folded row holds a part of its links.
        hub_rows = -(-len(instance.teams.weight) // links.table.shape[1])
        instance = instance.replace(links=links.replace(row_budget=robots * hub_rows))
    start = instance, instance.steps_left, jnp.zeros(()), jnp.zeros(robots, bool)
    return State(*start, reward_unit=scaling.reward_unit(instance))


def chance_key(source: Distribution | Instance, key: Array) -> Array:
    """A key that has drawn the instance must not draw its events too, or it would foretell them."""
    return episode_key(key) if isinstance(source, Distribution) else key


def with_chance(state: State, key: Array) -> State:
    """Draws an episode's random events and lost messages."""
    event_key = jax.random.key_data(as_key(key))
    return state.replace(instance=in_episode(state.instance, key), event_key=event_key)


@standard_numerics
def step(state: State, action: Array) -> State:
    """Sends each robot to a team, as far as the rules allow.

    A robot whose move is outside the mask stays. If the other moves would leave some team
    infeasible, every team applies the selection rule, releasing low robot indices first.
    Once the episode has ended, a step changes nothing and its reward is 0.

    Args:
      state: From `reset`, or the last `step`.
      action: Each robot's next team, `[robots]`. A number that is no team's is outside the mask.

    Returns:
      The next state, with the step's `reward` and the robots `refused`.
    """
    instance = in_jax(state.instance)
    proposal = as_assignment(instance, as_indices(action), "An action")
    after, taken = refereed_step(instance, proposal, step_key(state.event_key, state.steps_done))
    refused = (taken.assignment != proposal) & instance.robots.valid
    goes_on = ~state.terminated
    # Only what a step changes is selected, so that the rest is never copied.
    arrays = changed(instance, after)
    return state.replace(
        instance=updated(instance, where(goes_on, arrays, state_like(arrays, instance))),
        steps_left=state.steps_left - goes_on,
        steps_done=state.steps_done + goes_on,
        reward=jnp.where(goes_on, taken.objective, 0),
        refused=refused & goes_on,
    )


def as_indices(action: Any) -> Array:
    """Returns integers, with -1 for NaN, a fraction, or a number that they could not hold."""
    numbers: Any = jnp if is_traced(action) or isinstance(action, jax.Array) else np
    action = numbers.asarray(action)
    if not jnp.issubdtype(action.dtype, jnp.number) or jnp.iscomplexobj(action):
        raise InputError(f"An action must be whole numbers, not {action.dtype}.")
    usable = (action == numbers.round(action)) & (abs(action.astype("float32")) < 2**30)
    return jnp.where(usable, numbers.where(usable, action, 0).astype("int32"), -1).astype(int)


@standard_numerics
def step_or_restart(state: State, action: Array, pool: State, key: Array) -> tuple[State, State]:
    """Takes a `step`, and restarts an episode that has ended. `vmap` it with the `pool` shared.

    Args:
      state: From `reset` or `pool`, or the last `next`.
      action: Each robot's next team, `[robots]`.
      pool: Starting states along a first axis.
      key: Picks one of them, and draws its random events and lost messages afresh.

    Returns:
      `next`, to go on from, and `reached`, which is what `step` gives, with its reward and flags.
      They are the same unless the episode has ended.
    """
    reached = step(state, action)
    return restarted(reached, pool, key), reached


def restarted(state: State, pool: State, key: Array) -> State:
    """Returns `state`, or if it has ended one from the `pool`, with chance of its own."""
    wanted = {path: np.shape(array) for path, array in flatten(state).items()}
    if wanted != {path: np.shape(array)[1:] for path, array in flatten(pool).items()}:
        raise InputError(
            "pool must be states along a first axis, from the same source as this state. Make it "
            "with environment.pool, and give it an in_axes of None under vmap."
        )
    index = jax.random.randint(jax.random.fold_in(key, _PICK), (), 0, length(pool))
    fresh = with_chance(take(jax.tree.map(jnp.asarray, pool), index), key)
    return where(state.terminated, fresh, state)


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
    team_count, owner = problem.team_count, links.row_team[:, None]
    is_link = (links.table != EMPTY) & (links.table != owner)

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
    linked, mask = by_pair(is_link.astype(jnp.int8)), _action_mask(problem)
    return {**seen, "robot_team": instance.robots.team, "action_mask": mask, "links": linked}


@standard_numerics
def features(state: State) -> dict[str, Array]:
    """Describes a state to a network, in numbers of order one that do not depend on its units.

    Args:
      state: From `reset` or `step`.

    Returns:
      The rows `team`, `[teams, *]`, `robot`, `[robots, *]`, and `move`, `[robots, teams, *]`, from
      -1 to 1, and 0 for padding and for a move outside the mask. Also the `action_mask`, and for a
      critic each team's `stake`, `[teams]`, in the units of `scaled_reward`.
    """
    return _features(in_jax(state.instance).replace(steps_left=state.steps_left), state.reward_unit)


@jax.jit  # A training loop traces it several times.
def _features(instance: Instance, reward_unit: Array) -> dict[str, Array]:
    problem = make_problem(instance)
    team, robot, option, stake = scaling.feature_rows(problem)
    rows = {"team": team, "robot": robot, "move": _by_team(problem, option)}
    stake = (stake / reward_unit).astype(jnp.float32)
    return {**rows, "stake": stake, "action_mask": _action_mask(problem)}


def _action_mask(problem: Problem) -> Array:
    return _by_team(problem, problem.allowed.astype(jnp.int8))


def _by_team(problem: Problem, per_option: Array) -> Array:
    """Lays `[rows, slots, ...]`, which is 0 in the empty slots, out as `[robots, teams, ...]`."""
    options = problem.options
    if options.slot_is_team:
        return per_option
    blank = jnp.zeros((options.count, problem.team_count, *per_option.shape[2:]), per_option.dtype)
    return blank.at[options.robot, options.team].add(per_option)


class Network(Tree):
    """A policy whose weights are arguments of its compiled program, so that seeds share one."""

    logits: Callable[[Any, dict[str, Array]], Array] = static()
    params: Any

    @standard_numerics
    def __call__(self, instance: Instance) -> Array:
        instance = in_jax(instance)
        seen = _features(instance, scaling.reward_unit(instance))
        logits, mask = self.logits(self.params, seen), seen["action_mask"] > 0
        if getattr(logits, "shape", None) != mask.shape:
            found = jax.tree.map(jnp.shape, logits)
            raise InputError(f"logits must return one array, [robots, teams], not {found}.")
        # Robots that are alike would all take the same best move, which training never tried.
        below = jax.nn.softmax(jnp.nan_to_num(logits), where=mask).cumsum(axis=1)
        drawn = mask & (below > _own_draws(instance)[:, None] * below[:, -1:])
        return referee(instance, drawn.argmax(axis=1))[0]


def _own_draws(instance: Instance) -> Array:
    """Returns uniform numbers, `[robots]`, that differ by episode and step, but not by padding."""
    teams = instance.teams
    marks = where(teams.valid, jnp.column_stack([teams.weight, teams.position]), 0.0)
    episode = marks.astype(jnp.float32).view(jnp.uint32).sum(dtype=jnp.uint32)
    key = jax.random.fold_in(jax.random.key(episode), instance.steps_left)
    return robot_draws(key, len(instance.robots.team))


def as_policy(logits: Callable[[Any, dict[str, Array]], Array], params: Any) -> Policy:
    """Turns a trained network into a policy, for `hcjax.compare`, `hcjax.run` and the like.

    Args:
      logits: A pure function of `params` and one state's `features`, to `[robots, teams]`.
      params: Its weights.

    Returns:
      A policy. Each robot draws a legal move from the softmax, and makes it if `step` would let it.
      The draws follow from the instance, so the same instance always gets the same answer.
    """
    return Network(logits, params)
