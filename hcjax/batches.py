"""Runs a policy over a batch of any size, in chunks, from the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hcjax.chunks import map_chunks
from hcjax.core.episode import Policy, Trajectory, record_step, rollout
from hcjax.core.instance import Instance
from hcjax.core.links import round_up
from hcjax.core.problem import objective
from hcjax.core.trees import Tree, length
from hcjax.solvers.exact import Exact
from hcjax.solvers.solution import Solution

# About what stays in a CPU's cache. An accelerator wants far more: pass a chunk size.
_OPTIONS_A_CHUNK = 32_768


def decide_batch(batch: Instance, policy: Policy, chunk_size: int | None = None) -> Solution:
    """Makes one decision for each instance of a batch."""
    if isinstance(policy, Exact):
        return policy.solve(batch)
    return map_instances(functools.partial(_decide, _as_tree(policy)), batch, chunk_size)


def rollout_batch(
    batch: Instance, policy: Policy, steps: int = 50, chunk_size: int | None = None
) -> Trajectory:
    """Runs a whole episode for each instance of a batch."""
    if isinstance(policy, Exact):
        trajectory = _rollout_on_host(batch, policy, steps, chunk_size)
    else:
        run = functools.partial(_rollout, _as_tree(policy), steps)
        trajectory = map_instances(run, batch, chunk_size)
    if batch.links.row_budget and np.isnan(trajectory.objective).any():
        roomy = with_room_for(batch, trajectory.assignment)
        if roomy.links.row_budget > batch.links.row_budget:
            return rollout_batch(roomy, policy, steps, chunk_size)
    return trajectory


def with_room_for(batch: Instance, assignments: np.ndarray) -> Instance:
    """Raises the budget of folded rows to fit `assignments`, `[batch, steps, robots]`."""
    if not batch.links.row_budget:
        return batch
    rows = np.diff(batch.links.first_row)
    needed = int(np.take_along_axis(rows[:, None], assignments, axis=-1).sum(axis=-1).max())
    if needed <= batch.links.row_budget:
        return batch
    return batch.replace(links=batch.links.replace(row_budget=round_up(needed * 3 // 2)))


def map_instances(
    function: Callable[..., Any], batch: Instance, chunk_size: int | None, *more: Any
) -> Any:
    """Applies a batched `function(batch, *more)` in chunks, sized by the instances by default."""
    if chunk_size is None:
        links = batch.links
        options = (links.row_budget or batch.robots.team.shape[1]) * links.table.shape[2]
        chunk_size = 1 if length(batch) == 1 else max(1, _OPTIONS_A_CHUNK // options)
    return map_chunks(lambda chunk: function(*chunk), (batch, *more), chunk_size)


def _as_tree(policy: Policy) -> Policy:
    """Lets a policy be an argument of `jit`, so that new weights compile nothing."""
    is_tree = isinstance(policy, Tree | jax.tree_util.Partial)
    return policy if is_tree else jax.tree_util.Partial(policy)


@jax.jit
def _decide(policy: Policy, batch: Instance) -> Solution:
    def decide(instance: Instance) -> Solution:
        assignment = policy(instance)
        return Solution(assignment, objective(instance, assignment), jnp.inf, False)

    return jax.vmap(decide)(batch)


@functools.partial(jax.jit, static_argnums=1)
def _rollout(policy: Policy, steps: int, batch: Instance) -> Trajectory:
    return jax.vmap(lambda instance: rollout(instance, policy, steps))(batch)


_step = jax.jit(jax.vmap(record_step))


def _rollout_on_host(
    batch: Instance, policy: Exact, steps: int, chunk_size: int | None
) -> Trajectory:
    rows = []
    for _ in range(steps):
        batch, row = map_instances(_step, batch, chunk_size, policy.solve(batch).assignment)
        batch = with_room_for(batch, row.assignment[:, None])
        rows.append(row)
    return jax.tree.map(lambda *columns: np.stack(columns, axis=1), *rows)
