"""Whole episodes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.arguments import in_jax
from hcjax.core.instance import Instance, in_episode
from hcjax.core.policy import (
    Policy,
    blank_memory,
    policy_name,
    propose_in_episode,
    traits_of,
    warn_if_losses_are_ignored,
)
from hcjax.core.referee import referee, warn_of_refusals
from hcjax.core.tracing import is_traced, standard_numerics
from hcjax.core.transition import remaining, step_key, transition
from hcjax.core.trees import PyTree, Tree


class Trajectory(Tree):
    """What happened at each step of an episode.

    Attributes:
      objective: `J`, `[steps]`.
      assignment: Each robot's team after the step, `[steps, robots]`.
      remaining: Each team's work left after the step, `[steps, teams]`.
      refused: How many robots were kept back from a move that is not allowed, `[steps]`.
    """

    objective: Array
    assignment: Array
    remaining: Array
    refused: Array

    @property
    def cost(self) -> Array:
        """The episode cost: the sum of `-J`."""
        return self._known("cost", lambda: -self.objective.sum(axis=-1))

    @property
    def finished(self) -> Array:
        """Whether no work is left at the end."""
        return self._known("finished", lambda: self.remaining[..., -1, :].sum(axis=-1) == 0)

    def _known(self, name: str, work_out: Callable[[], Array]) -> Array:
        return vars(self)[name].copy() if name in vars(self) else work_out()

    def __getattr__(self, name: str) -> Any:
        """Fetches a field of an `unread_trajectory` when it is first read."""
        if name not in (readers := vars(self).get("_readers", {})):
            raise AttributeError(f"A Trajectory has no attribute {name!r}.")
        vars(self)[name] = readers[name]()
        return vars(self)[name]

    def __reduce__(self) -> tuple[object, ...]:
        return Trajectory, tuple(getattr(self, field.name) for field in dataclasses.fields(self))


def unread_trajectory(readers: Sequence[Callable[[], Any]], cost: Any, finished: Any) -> Trajectory:
    """Returns a trajectory with known totals, whose fields `readers` fetch on first use."""
    names = (field.name for field in dataclasses.fields(Trajectory))
    trajectory = object.__new__(Trajectory)
    vars(trajectory).update(
        _readers=dict(zip(names, readers, strict=True)), cost=cost, finished=finished
    )
    return trajectory


def refereed_step(
    instance: Instance, proposal: Array, key: Array | None, ignores_rule: bool = False
) -> tuple[Instance, Trajectory]:
    """Applies the allowed part of `proposal`. Returns the next instance and the step's record."""
    taken, refused = (proposal, jnp.zeros(0)) if ignores_rule else referee(instance, proposal)
    travelled = instance.off_the_links() if ignores_rule else instance
    after, objective = transition(travelled, taken, key)
    after = after.replace(roads=None)
    return after, Trajectory(objective, after.robots.team, remaining(after), refused.sum(dtype=int))


@standard_numerics
def rollout(
    instance: Instance, policy: Policy, steps: int = 50, key: Array | None = None
) -> Trajectory:
    """Runs a whole episode: decide, move and work, step after step. Fit for `jit` and `vmap`.

    A move that is not allowed is kept back, and counted as `refused`.

    Args:
      instance: One instance.
      policy: A function from an instance to each robot's next team, `[robots]`.
      steps: How many steps to take.
      key: Draws any random events, unseen by the policy, and lost messages. By default seed 0's.

    Returns:
      A row for each step.
    """
    instance = in_jax(instance).replace(steps_left=jnp.array(steps, int))
    key, traits = jax.random.key(0) if key is None else key, traits_of(policy)
    instance = in_episode(instance, key)
    warn_if_losses_are_ignored(policy, instance)

    def advance(state: tuple[Instance, PyTree], done: Array) -> tuple[PyTree, Trajectory]:
        proposal, memory = propose_in_episode(policy, *state)
        after, step = refereed_step(state[0], proposal, step_key(key, done), traits.ignores_rule)
        return (after, memory), step

    if traits.on_host and not is_traced((instance, key)):
        follow, taken = jax.jit(refereed_step, static_argnums=3), []
        for done in range(steps):
            proposal = policy(instance.without_events())
            instance, one = follow(instance, proposal, step_key(key, done), traits.ignores_rule)
            taken.append(one)
        trajectory = jax.tree.map(lambda *column: jnp.stack(column), *taken)
    else:
        start = instance, blank_memory(policy, instance)
        trajectory = loops.scan(advance, start, jnp.arange(steps))[1]
    if not is_traced(trajectory):
        warn_of_refusals(policy_name(policy), int(trajectory.refused.sum()))
    return trajectory
