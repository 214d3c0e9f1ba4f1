"""The policy that follows a network's scores for each robot's choices."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hcjax.core.instance import Instance, in_jax
from hcjax.core.problem import Problem
from hcjax.core.rules import Rules
from hcjax.core.selection import select
from hcjax.core.tracing import standard_promotion
from hcjax.core.trees import Tree, static
from hcjax.networks.architecture import require_mission
from hcjax.networks.graph import to_graph
from hcjax.runtime.plans import UNKNOWN_WORK, Work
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
      negotiates: False for a file of format 1, which trades with no offers.
    """

    architecture: Any = static()
    mission: str = static()
    trading_rounds: int = static()
    variables: Any
    negotiates: bool = static(default=True)

    @property
    def network(self) -> Any:
        """The `ChoiceNetwork`."""
        return getattr(self.architecture, "built", self.architecture)

    @standard_promotion
    def __call__(self, instance: Instance) -> Array:
        if self.sends_messages:
            return run_program(self.team_program(in_jax(instance).mission), instance)
        problem, scores = self.scores(instance)
        score, proposal = problem.options.best(scores)
        # A robot whose scores are not numbers stays.
        assignment = select(problem, jnp.where(score > -jnp.inf, proposal, problem.home), score)
        if self.trading_rounds:
            if self.negotiates:
                assignment = one_step.renegotiate(instance, assignment)
            assignment = trading.trade(problem, assignment, self.trading_rounds)
        return assignment

    @property
    def sends_messages(self) -> bool:
        """Whether it runs as each team's own program."""
        return type(self.network).team_program is not None and not self.trading_rounds

    @property
    def work(self) -> Work:
        """Only the built-in networks have been measured."""
        memory = getattr(self.architecture, "memory", None)
        return Work(False, *memory) if memory else UNKNOWN_WORK

    def team_program(self, mission: Rules) -> TeamProgram:
        require_mission(self.mission, mission)
        build = type(self.network).team_program
        assert build is not None
        return build(mission, self.variables)

    def scores(self, instance: Instance) -> tuple[Problem, Array]:
        """Returns the step, and each option's score, `[rows, slots]`; -inf if it is not allowed."""
        require_mission(self.mission, instance.mission)
        problem = self.network.problem(instance)
        scores = jnp.asarray(self.network.apply(self.variables, to_graph(instance, problem)))[-1]
        return problem, jnp.where(problem.allowed, scores.reshape(problem.allowed.shape), -jnp.inf)

    @property
    def exchanges(self) -> int:
        """How often neighbours talk in one decision. No team further away can sway a robot."""
        # The last two admit arrivals, where a mission caps a team's load.
        selecting = self.network.exchanges + 2
        if not self.trading_rounds:
            return selecting
        offers = one_step.EXCHANGES * self.negotiates
        return selecting + offers + self.trading_rounds * trading.EXCHANGES_A_ROUND
