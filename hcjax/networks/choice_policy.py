"""The policy that follows a network's scores for each robot's choices."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.instance import Instance
from hcjax.core.policy import Traits
from hcjax.core.problem import Problem
from hcjax.core.rules import Rules
from hcjax.core.selection import select
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import Tree, static
from hcjax.networks.architecture import Params, require_mission
from hcjax.networks.graph import to_graph
from hcjax.solvers import trading
from hcjax.teams import one_step
from hcjax.teams.programs import TeamProgram, run_program


class NetworkPolicy(Tree):
    """A network, then the selection rule, then for a refined policy offers and trading.

    Attributes:
      architecture: A `ChoiceNetwork`, or a recipe that has one as `built`.
      mission: The name of the mission that it was trained for.
      trading_rounds: How many rounds of trading follow the offers. With 0 there is neither.
      variables: The weights and any normalisation.
    """

    architecture: Any = static()
    mission: str = static()
    trading_rounds: int = static()
    variables: Params

    @property
    def network(self) -> Any:
        """The Flax module, which a recipe builds on first use."""
        return getattr(self.architecture, "built", self.architecture)

    @standard_numerics
    def __call__(self, instance: Instance) -> Array:
        if program := self.traits.team_program:
            return run_program(program(in_jax(instance).mission), instance)
        problem, scores = self.scores(instance)
        score, proposal = problem.options.best_team(scores)
        # A robot whose scores are not numbers stays.
        assignment = select(problem, jnp.where(score > -jnp.inf, proposal, problem.home), score)
        return self.refine(instance, problem, assignment) if self.trading_rounds else assignment

    def refine(self, instance: Instance, problem: Problem, assignment: Array) -> Array:
        """Improves a feasible assignment, `[robots]`, by offers and then by trading."""
        assignment = one_step.renegotiate(instance, assignment)
        return trading.trade(problem, assignment, self.trading_rounds)

    @property
    def traits(self) -> Traits:
        refined = self.trading_rounds > 0
        local = self.architecture.team_program is not None and not refined
        return Traits(
            self.architecture.footprint,
            central=not local,
            team_program=self._team_program if local else None,
            scores=None if refined else self.scores,
        )

    def _team_program(self, mission: Rules) -> TeamProgram:
        require_mission(self.mission, mission)
        return self.architecture.team_program(mission, self.variables)

    def scores(self, instance: Instance) -> tuple[Problem, Array]:
        """Returns the step, and each option's score, `[rows, slots]`; -inf if it is not allowed."""
        require_mission(self.mission, instance.mission)
        problem = self.network.problem(instance)
        scores = jnp.asarray(self.network.apply(self.variables, to_graph(problem)))[-1]
        return problem, jnp.where(problem.allowed, scores.reshape(problem.allowed.shape), -jnp.inf)
