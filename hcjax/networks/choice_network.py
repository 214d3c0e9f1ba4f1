"""What the networks that score each robot's choices have in common."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self

import flax.linen as nn
from jax import Array

from hcjax.core.footprint import UNKNOWN, Footprint
from hcjax.core.instance import Instance
from hcjax.core.mission import Mission
from hcjax.core.problem import Problem, make_problem
from hcjax.core.shortlist import shortlist
from hcjax.networks.architecture import Params, build_module, small_instance
from hcjax.networks.choice_policy import NetworkPolicy
from hcjax.networks.graph import Graph, to_graph


class ChoiceNetwork(nn.Module):
    """A network that scores each robot's choices, and learns from exact labels.

    Called on a `Graph`, it returns scores after each of its rounds, `[rounds, choices]`. Its fields
    are filled from the training settings of the same names.

    Attributes:
      shortlists: Whether a robot chooses among its best few moves only.
      optimiser: `adamw` at a constant rate, or `muon` with a linear decay.
      footprint: What it asks of a device.
      team_program: If teams can run it by themselves, builds that from a mission and variables.
    """

    shortlists: ClassVar[bool] = False
    optimiser: ClassVar[Literal["adamw", "muon"]] = "adamw"
    footprint: ClassVar[Footprint] = UNKNOWN
    team_program: ClassVar[Any] = None

    @classmethod
    def from_settings(cls, settings: Mapping[str, float]) -> Self:
        return build_module(cls, settings)

    @nn.nowrap
    def problem(self, instance: Instance) -> Problem:
        """Returns the step, with the options that this network chooses among."""
        problem = make_problem(instance)
        return shortlist(problem) if self.shortlists else problem

    @nn.nowrap
    def statistics(self, training: Callable[[], Graph]) -> dict[str, Any]:
        """Returns any collections of variables that the whole training split decides."""
        return {}

    @nn.nowrap
    def untrained_variables(self, mission: Mission, key: Array) -> Params:
        instance = small_instance(mission, key)
        return self.init(key, to_graph(make_problem(instance)))

    @nn.nowrap
    def as_policy(self, mission: str, trading_rounds: int, variables: Params) -> NetworkPolicy:
        return NetworkPolicy(self, mission, trading_rounds, variables)
