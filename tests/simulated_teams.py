"""The teams' own code on a simulated network, for any instances of one size."""

import functools

import jax
import numpy as np

import hcjax
from experiments.simulated_network import SimulatedNetwork
from hcjax.networks.network_table import build_network, training_settings
from hcjax.teams.processes.briefings import Timing
from hcjax.teams.processes.member import Compiler
from hcjax.teams.processes.roster import Roster
from hcjax.teams.processes.world_side import TeamsPolicy

DEADLINE = 0.1


@functools.cache
def policy_for(name, mission):
    """Off fire, gnn-paper has random weights, and proposes every admissible move that it can."""
    if name == "gnn-horizon" or mission.name == "fire":
        return hcjax.get_policy(name, mission=mission)
    network = build_network(name, training_settings(name, {"width": 8, "rounds": 2}))
    variables = jax.jit(lambda key: network.untrained_variables(mission, key))(jax.random.key(1))
    variables = jax.tree.map(np.array, variables)
    # One hidden unit reads the flag that a choice is a move, and favours it.
    first, second = (variables["params"][f"score_{end}"]["kernel"] for end in ("in", "out"))
    first[-2, 0], second[0] = 1000, 1
    return network.as_policy(mission.name, 0, variables)


@functools.cache
def compiler_for(name, mission):
    policy = policy_for(name, mission)
    return Compiler(policy.traits.team_program(mission))


def simulate(name, mission, teams, most_robots=24, slots=8, delay=0.0):
    """Returns a network in which any two teams may be linked, and the world's policy."""
    everyone = tuple(tuple(np.delete(np.arange(teams), own).tolist()) for own in range(teams))
    roster = Roster(
        mission, tuple(f"t{team}" for team in range(teams)), everyone, most_robots, slots
    )
    compiler = compiler_for(name, mission)
    network = SimulatedNetwork(roster, compiler)
    return network, TeamsPolicy(name, roster, compiler.program, network, Timing(DEADLINE, delay))
