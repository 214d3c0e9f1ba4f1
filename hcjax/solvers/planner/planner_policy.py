"""`planner` and `planner-quick`: how long they search, and what they keep between steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.errors import InputError
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance
from hcjax.core.policy import Memory, Traits, require_size
from hcjax.core.tracing import is_traced, standard_numerics
from hcjax.core.trees import Tree
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.tiling import Tiling
from hcjax.solvers.planner.budget import Budget
from hcjax.solvers.planner.plans import HORIZON
from hcjax.solvers.planner.search import has_choices, search

MOST_TEAMS, MOST_ROBOTS = 128, 512
# A route to beat is a good start, which needs only this share of the rounds.
_WITH_A_RIVAL = 0.25

_Kept = tuple[Any, Any, Any]
"""Whether there is a plan, and the rest of its route, `[HORIZON, robots]`, and of its objective."""


class Planner(Tree):
    """Searches over every robot's route for the rest of the episode, and takes the first step.

    Attributes:
      effort: Multiplies the rounds of the search, and so its time.
      quick: As in `Budget`.
    """

    effort: Any = 1.0
    quick: Any = False

    @property
    def traits(self) -> Traits:
        footprint = Footprint(False, 768, more_bytes=2**18, alone=True)
        most, memory = (MOST_TEAMS, MOST_ROBOTS), Memory(_nothing_kept, self._replan)
        return Traits(footprint, plan=self._plan, most=most, memory=memory)

    @property
    def __name__(self) -> str:
        return "planner-quick" if self.quick is True else "planner"

    def __call__(self, instance: Instance) -> Array:
        return self._replan(instance, _nothing_kept(instance))[0]

    def _plan(self, instance: Instance, rival: Array) -> Array:
        rival = rival[jnp.minimum(jnp.arange(HORIZON), len(rival) - 1)]
        return self._search(instance, Budget(self.effort * _WITH_A_RIVAL, self.quick), rival)[0]

    @standard_numerics
    def _replan(self, instance: Instance, kept: _Kept) -> tuple[Array, _Kept]:
        found, route, objective = kept
        expected = jnp.where(found, objective, jnp.nan)
        budget = Budget(self.effort, self.quick, jnp.logical_not(found), expected, to_the_end=True)
        rival = jnp.where(found, route, instance.robots.team)
        route, rest, searched = self._search(instance, budget, rival)
        return route[0], (found | searched, jnp.vstack([route[1:], route[-1]]), rest)

    def _search(self, instance: Instance, budget: Budget, rival: Array) -> tuple[Array, ...]:
        instance = in_jax(instance).without_events()
        valid = instance.teams.valid, instance.robots.valid
        if not is_traced(valid):
            require_size(self, *(int(marks.sum()) for marks in valid))
        # Under a trace only the padded sizes are known, and the usual ones are under twice these.
        elif len(valid[0]) > 2 * MOST_TEAMS or len(valid[1]) > 2 * MOST_ROBOTS:
            raise InputError(
                f"planner takes up to {MOST_TEAMS} teams and {MOST_ROBOTS} robots, and as much "
                f"padding again. This has room for {len(valid[0]):,} and {len(valid[1]):,}."
            )
        budget = budget._replace(effort=jnp.asarray(budget.effort, float))
        return _best_route(Tiling(1, 1, layout="alone"), instance, budget, rival)


QUICK = Planner(0.5, quick=True)


def _nothing_kept(instances: Instance) -> _Kept:
    *batch, robots = instances.robots.team.shape
    route, objective = np.zeros((*batch, HORIZON, robots), int), np.zeros(batch)
    return np.zeros(batch, bool), route, objective


@tuned_jit
@standard_numerics
def _best_route(_: Tiling, instance: Instance, budget: Budget, rival: Array) -> tuple[Array, ...]:
    """Returns the best route, the objective of its steps after the first, and `has_choices`."""
    plan = search(instance, budget, rival)
    return plan.route, plan.objective - plan.first_objective, has_choices(instance)
