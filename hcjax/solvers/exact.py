"""The proven one-step optimum, by whichever method suits the instances."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.chunks import map_chunks
from hcjax.core.instance import Instance
from hcjax.core.links import round_up
from hcjax.core.mission import has_decay_structure
from hcjax.core.problem import pose
from hcjax.core.trees import Tree, static, take
from hcjax.errors import InputError
from hcjax.solvers import branch_and_bound
from hcjax.solvers.branch_and_bound import Search
from hcjax.solvers.solution import Solution

_LANES = 64
# Unfinished searches are packed together again after each of these numbers of nodes.
_NODE_BUDGETS = (2, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192)


class Exact(Tree):
    """The `exact` policy.

    Attributes:
      whole: Solve the whole assignment problem, with no mask and no graph.
      time_limit: Seconds for each instance that goes to HiGHS, or None.
    """

    whole: bool = static(default=False)
    time_limit: float | None = static(default=None)

    def __call__(self, instance: Instance) -> Array:
        """Solves one instance of few teams in pure JAX, however long that takes."""
        if not (has_decay_structure(instance.mission) and instance.links.slot_is_team):
            raise InputError(
                "Under jit, exact needs at most 16 teams. Use decide_batch or rollout_batch."
            )
        search = branch_and_bound.start(pose(instance, self.whole), len(instance.robots.team))
        return branch_and_bound.advance(search, jnp.iinfo(jnp.int32).max).best

    def solve(self, batch: Instance) -> Solution:
        """Solves a batch, choosing the method."""
        search = _search(jax.device_get(batch), self.whole)
        bound = np.where(search.proven, search.best_objective, np.inf)
        return Solution(search.best, search.best_objective, bound, search.proven)


def _search(batch: Instance, whole: bool) -> Search:
    """Runs branch and bound within the node budgets. The result's first axis is the batch."""
    spare = batch.robots.capability[..., 0].sum(axis=1) - batch.teams.valid.sum(axis=1)
    counts = round_up(int(spare.max()) + 1, least=12)
    search = map_chunks(lambda chunk: _start(chunk, whole, counts), batch, _LANES)
    for nodes in _NODE_BUDGETS:
        pending = np.flatnonzero(~search.proven)
        if not len(pending):
            break
        advanced = map_chunks(
            functools.partial(_advance, nodes=nodes), take(search, pending), _LANES
        )
        for column, rows in zip(jax.tree.leaves(search), jax.tree.leaves(advanced), strict=True):
            column[pending] = rows
    return search


@functools.partial(jax.jit, static_argnums=(1, 2))
def _start(batch: Instance, whole: bool, counts: int) -> Search:
    return jax.vmap(lambda one: branch_and_bound.start(pose(one, whole), counts))(batch)


@jax.jit
def _advance(search: Search, nodes: int) -> Search:
    lanes_last = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), search)
    advanced = branch_and_bound.advance(lanes_last, nodes)
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), advanced)
