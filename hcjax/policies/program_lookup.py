"""Turns a policy's name or path into the program that a team runs, without importing Flax."""

from pathlib import Path

import jax

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.policy import traits_of
from hcjax.core.tracing import standard_numerics
from hcjax.networks.architecture import small_instance
from hcjax.networks.network_table import is_own, network_record
from hcjax.policies.policy_files import build_policy, code_of, warn_of_changes
from hcjax.policies.policy_lookup import find_policy, get_policy, is_function
from hcjax.policies.policy_table import record_of
from hcjax.teams.programs import TeamProgram, run_program


@standard_numerics
def get_program(name: str, mission: Mission) -> TeamProgram:
    """`name` is that of a built-in policy, or the path of a trained or exported one."""
    stored = None if record_of(name) or is_function(name) else find_policy(name, mission)[1]
    if stored and stored.is_first_horizon:
        raise InputError(
            f"{name} is a gnn-horizon of format 1, which is not written as one team's program. "
            "Run it without team processes, or train gnn-horizon again."
        )
    if is_function(name) or (stored and is_own(stored.network)):
        policy = None
    elif stored and network_record(stored.network).learns_from == "labels":
        # The usual check of the weights would import Flax, so the program itself is tried below.
        policy = build_policy(Path(name), stored, mission, check=False)
        warn_of_changes(Path(name), stored, code_of(None, mission))
    else:
        policy = get_policy(name, mission=mission)
    if not (build := traits_of(policy).team_program):
        raise InputError(
            f"{name} is not written as one team's program. Team processes run gnn-horizon or "
            "gnn-paper, as shipped or as you trained them."
        )
    try:
        program = build(mission)
        if stored:
            jax.eval_shape(lambda: run_program(program, small_instance(mission, jax.random.key(0))))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{name}: damaged, or the mission has changed since training.") from None
    return program
