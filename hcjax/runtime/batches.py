"""Makes one decision for each instance of a batch of any size, with the referee."""

from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.footprint import SEARCH, Footprint
from hcjax.core.instance import Instance
from hcjax.core.plain_policy import call_plain_function
from hcjax.core.policy import Policy, propose, traits_of, warn_if_losses_are_ignored
from hcjax.core.problem import make_problem
from hcjax.core.referee import referee
from hcjax.core.rules import notice_changes
from hcjax.core.solution import Solution
from hcjax.core.trees import length, take
from hcjax.runtime import devices
from hcjax.runtime.launches import Launch, launch_all, stored_per_item
from hcjax.runtime.policy_arguments import as_argument
from hcjax.runtime.tiling import tile_instances


def decide_each(batch: Instance, policy: Policy, chunk_size: int | None = None) -> Solution:
    """Makes one decision for each instance."""
    warn_if_losses_are_ignored(policy, batch)
    batch = batch.without_events()
    if (traits := traits_of(policy)).solve:
        return traits.solve(batch, chunk_size)
    if traits.on_host:
        return judge_each(batch, propose_on_host(policy, batch, chunk_size), chunk_size)
    policy = as_argument(policy, batch)
    return _unproven(*map_instances(_decide, batch, chunk_size, policy, footprint=traits.footprint))


def judge_each(batch: Instance, proposals: np.ndarray, chunk_size: int | None = None) -> Solution:
    """Referees and scores `proposals`, `[batch, robots]`."""
    return _unproven(*map_instances(_judge, (batch, proposals), chunk_size))


def propose_on_host(policy: Policy, batch: Instance, chunk_size: int | None) -> np.ndarray:
    """Returns each robot's next team, `[batch, robots]`, the same on every host."""
    if solve := traits_of(policy).solve:
        return solve(batch.without_events(), chunk_size).assignment
    batch = jax.device_get(batch)
    answers = [call_plain_function(policy, take(batch, index)) for index in range(length(batch))]
    return devices.from_leader(np.stack(answers))


def map_instances(
    launch: Launch, items: Any, chunk_size: int | None, *shared: Any, footprint: Footprint = SEARCH
) -> Any:
    """Does `launch_all` for `items`: a batch, or a tuple that starts with one."""
    items = items if isinstance(items, tuple) else (items,)
    notice_changes(items[0].mission)
    return launch_all(launch, tile_instances(items[0], chunk_size, footprint), items, *shared)


def _unproven(assignment: np.ndarray, score: np.ndarray, refused: np.ndarray) -> Solution:
    ceiling, optimal = np.full_like(score, np.inf), np.zeros(len(score), bool)
    return Solution(assignment, score, ceiling, optimal, refused)


def judge_one(instance: Instance, proposal: Array) -> tuple[Array, Array, Array]:
    assignment, refused = referee(instance, proposal)
    return assignment, make_problem(instance).objective(assignment), refused


_judge = stored_per_item(judge_one)


@stored_per_item
def _decide(instance: Instance, policy: Policy) -> tuple[Array, Array, Array]:
    return judge_one(instance, propose(policy, in_jax(instance)))
