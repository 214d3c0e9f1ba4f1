"""Builds a network from its name and settings, and shows it a step."""

from collections.abc import Mapping

import flax.linen as nn

from hcjax.core.instance import Instance
from hcjax.core.problem import Problem, pose
from hcjax.core.shortlist import shortlist
from hcjax.learning.paper_network import PaperNetwork
from hcjax.learning.planning_network import PlanningNetwork


def build_network(name: str, settings: Mapping[str, float]) -> nn.Module:
    width, rounds = int(settings["width"]), int(settings["rounds"])
    if name == "gnn-paper":
        return PaperNetwork(width, rounds, settings["dropout"])
    return PlanningNetwork(width, rounds)


def problem_for(network: nn.Module, instance: Instance) -> Problem:
    """Returns the step with the options that this network chooses among."""
    problem = pose(instance)
    return problem if isinstance(network, PaperNetwork) else shortlist(problem)
