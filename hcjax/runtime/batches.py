"""Makes one decision for each instance of a batch of any size, with the referee."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.host_policies import HostPolicy, Solver
from hcjax.core.instance import Instance, in_jax
from hcjax.core.problem import make_problem
from hcjax.core.referee import Policy, propose, referee, warn_if_deaf_to_losses
from hcjax.core.rules import notice_changes
from hcjax.core.solution import Solution
from hcjax.runtime import devices
from hcjax.runtime.chunks import Launch, launch_all
from hcjax.runtime.compiling import stored_jit
from hcjax.runtime.plans import SEARCH, Plan, Work, plan_for
from hcjax.runtime.policy_arguments import as_argument, work_of
from hcjax.runtime.queues import each_row


def decide_each(batch: Instance, policy: Policy, chunk_size: int | None = None) -> Solution:
    """Makes one decision for each instance."""
    warn_if_deaf_to_losses(policy, batch)
    if isinstance(policy, Solver):
        return policy.solve(batch, chunk_size)
    if isinstance(policy, HostPolicy):
        return judge_each(batch, propose_on_host(policy, batch, chunk_size), chunk_size)
    decide = bound(_decide, as_argument(policy, batch))
    return _unproven(*map_instances(decide, batch, chunk_size, work=work_of(policy)))


def judge_each(batch: Instance, proposals: np.ndarray, chunk_size: int | None = None) -> Solution:
    """Referees and scores `proposals`, `[batch, robots]`."""
    return _unproven(*map_instances(_judge, batch, chunk_size, proposals))


def propose_on_host(policy: HostPolicy, batch: Instance, chunk_size: int | None) -> np.ndarray:
    """Returns each robot's next team, `[batch, robots]`, the same on every host."""
    if isinstance(policy, Solver):
        return policy.solve(batch, chunk_size).assignment
    return devices.from_leader(policy.propose(jax.device_get(batch)))


def map_instances(
    launch: Launch, batch: Instance, chunk_size: int | None, *more: Any, work: Work = SEARCH
) -> Any:
    """Applies `launch` to the rows `(batch, *more)`."""
    notice_changes(batch.mission)
    return launch_all(launch, plan_for(batch, chunk_size, work), (batch, *more))


def per_instance(function: Callable[..., Any]) -> Launch:
    """Compiles a function of one instance, and of one row of anything more, for `map_instances`.

    It must be fit for `stored_jit`.
    """

    @functools.wraps(function)
    def launch(plan: Plan, real: Array, rows: Any) -> Any:
        return each_row(lambda row: function(*row), plan, real, rows)

    return stored_jit(launch)


def bound(launch: Callable[..., Any], *shared: Any) -> Launch:
    """Fixes the last arguments of a launch, which all its rows share."""
    return lambda plan, real, rows: launch(plan, real, rows, *shared)


def _unproven(assignment: np.ndarray, score: np.ndarray, refused: np.ndarray) -> Solution:
    ceiling, optimal = np.full_like(score, np.inf), np.zeros(len(score), bool)
    return Solution(assignment, score, ceiling, optimal, refused)


def _judge_one(instance: Instance, proposal: Array) -> tuple[Array, Array, Array]:
    assignment, refused = referee(instance, proposal)
    return assignment, make_problem(instance).objective(assignment), refused


_judge = per_instance(_judge_one)


@stored_jit
def _decide(plan: Plan, real: Array, rows: tuple[Instance], policy: Policy) -> Any:
    return each_row(lambda one: _judge_one(one, propose(policy, in_jax(one))), plan, real, rows[0])
