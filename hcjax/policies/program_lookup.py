"""Finds the program that a team runs for a policy. Only a local network imports Flax."""

from pathlib import Path

import jax

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.policy import traits_of
from hcjax.core.tracing import standard_numerics
from hcjax.networks.architecture import small_instance
from hcjax.networks.network_table import is_own, network_record
from hcjax.old_formats.policies import refuse_retired
from hcjax.policies.policy_files import build_policy, code_of, warn_of_changes
from hcjax.policies.policy_lookup import find_policy, get_policy, is_function
from hcjax.policies.policy_table import record_of
from hcjax.teams.programs import TeamProgram, run_program


@standard_numerics
def get_program(name: str, mission: Mission, network: str | None = None) -> TeamProgram:
    """Takes a built-in policy's name, or a trained or exported one's path and own `network`."""
    stored = None if record_of(name) or is_function(name) else find_policy(name, mission)[1]
    if stored:
        reason = "which is not written as one team's program. Run it without team processes, "
        refuse_retired(name, stored.network, stored.format, f"{reason}or train gnn-horizon again.")
    from_labels = stored and network_record(stored.network, stored.settings).learns_from == "labels"
    if is_function(name) or (stored and from_labels and is_own(stored.network)):
        policy = None
    elif stored and from_labels:
        # The usual check of the weights would import Flax, so the program itself is tried below.
        policy = build_policy(Path(name), stored, mission, check=False)
        warn_of_changes(Path(name), stored, code_of(None, mission))
    else:
        policy = get_policy(name, mission=mission, network=network)
    if not (build := traits_of(policy).team_program):
        raise InputError(
            f"{name} is not written as one team's program. Team processes run gnn-horizon or "
            "gnn-paper, or a local network such as gnn-local, as shipped or as you trained it."
        )
    try:
        program = build(mission)
        if stored:
            jax.eval_shape(lambda: run_program(program, small_instance(mission, jax.random.key(0))))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{name}: damaged, or the mission has changed since training.") from None
    return program
