"""Turns a policy's name or path into the program that a team runs, without importing Flax."""

import pkgutil
from pathlib import Path

import jax

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.tracing import standard_promotion
from hcjax.networks.architecture import require_mission, small_instance
from hcjax.networks.network_table import network_record
from hcjax.policies.policy_files import build_policy, code_of, unflatten, warn_of_changes
from hcjax.policies.policy_lookup import find_policy, is_function
from hcjax.policies.policy_table import POLICIES
from hcjax.teams.programs import TeamProgram, run_program


@standard_promotion
def get_program(name: str, mission: Mission) -> TeamProgram:
    """`name` is that of a built-in policy, or the path of a trained or exported one."""
    refusal = InputError(
        f"{name} is not written as one team's program. Team processes run gnn-horizon or "
        "gnn-paper, as shipped or as you trained them."
    )
    if is_function(name) or (name in POLICIES and POLICIES[name].kind == "solver"):
        raise refusal
    (label, stored), path = find_policy(name, mission), Path(name)
    if stored is None:
        program = pkgutil.resolve_name(POLICIES[label].source)
    elif stored.is_first_horizon:
        raise InputError(
            f"{name} is a gnn-horizon of format 1, which is not written as one team's program. "
            "Run it without team processes, or train gnn-horizon again."
        )
    elif stored.trading_rounds:
        raise refusal
    elif source := (record := network_record(stored.network)).team_program:
        require_mission(stored.mission, mission, path)
        try:
            program = pkgutil.resolve_name(source)(mission, unflatten(stored.arrays))
            jax.eval_shape(lambda: run_program(program, small_instance(mission, jax.random.key(0))))
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{path}: damaged, or the mission has changed since training."
            ) from None
        warn_of_changes(path, stored, code_of(None, mission))
    else:
        program = record.learns_from == "episodes" and build_policy(path, stored, mission)
    if not hasattr(program, "stages"):
        raise refusal
    return program
