"""Writes a folder to submit to the Robotarium: the scenario in FILE and a policy, without JAX.

hcjax bundle example:arena --out=submission
"""

import warnings
from pathlib import Path

from absl import flags

from hcjax.cli import arena_flags, shared_flags
from hcjax.cli.flag_tables import flag_table, required
from hcjax.core.errors import HcjaxWarning, InputError
from hcjax.io.storage import atomic_files
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE

ARGUMENTS = ("FILE",)
_TO_SHORTEN = "To shorten it, lower max_steps or use fewer robots."
define_flags = flag_table(arena_flags.RUN, out=required("The folder to write."))


def run(values: flags.FlagValues, file: str) -> None:
    folder = Path(values.out)
    shared_flags.check_folder(folder, values.overwrite)

    from hcjax.cli.own_network import refuse_unused_network
    from hcjax.core.policy import traits_of
    from hcjax.deploy.bundling import write_bundle
    from hcjax.deploy.exporting import traceable_policy

    scenario, plan = arena_flags.staged(values, file, arena_flags.lab_from(values))
    if scenario.parameters["message_loss"]:
        raise InputError(f"{file}: has message_loss, but a bundle sends no messages. Set it to 0.")
    refuse_unused_network(values.network, [values.policy], scenario.mission)
    policy = traceable_policy(values.policy, scenario.mission, values.network)
    if traits_of(policy).footprint.alone:
        raise InputError(
            f"{values.policy} cannot be bundled: its search would be far too slow without JAX. "
            f"Run it with hcjax-testbed, or bundle another policy, such as {BEST_FOR_AN_EPISODE}."
        )
    with atomic_files(folder) as scratch:
        files, budget = write_bundle(scratch, scenario, plan, policy)
        if budget.set_up + budget.rehearsal > budget.duration:
            raise InputError(
                f"{file}: the set-up and the run need at least {budget.set_up + budget.rehearsal} "
                f"s, but the Robotarium allows {budget.duration}. {_TO_SHORTEN}"
            )
    print(
        f"Wrote {len(files)} files to {folder}, for {len(scenario.robots)} robots.\n"
        "Try them there with `python main.py --fast`, then upload them all, with main.py as main.\n"
        f"Duration to enter on the form: {budget.duration} s. That allows {budget.set_up} s for "
        f"the set-up, and a margin on the {budget.rehearsal} s that the run took in rehearsal."
    )
    if budget.wanted > budget.duration:
        warnings.warn(
            f"With its margin the run needs {budget.wanted} s, but the Robotarium allows "
            f"{budget.duration}. If the robots are slow, it will stop unfinished. {_TO_SHORTEN}",
            HcjaxWarning,
            stacklevel=1,
        )
