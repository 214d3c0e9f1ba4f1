"""Runs one team of the scenario in FILE, as a process that talks only to its neighbours.

Start one for each team, and then the world, which tells each about its own region at every step.
A team exits when the world's run ends.

hcjax team example:ridge --name=camp
hcjax run example:ridge --team_processes --nostart_teams
"""

import gc
import sys
from typing import TYPE_CHECKING

from absl import flags

from hcjax.cli import shared_flags, team_flags
from hcjax.cli.flag_tables import flag_table, text, whole
from hcjax.cli.shared_flags import JSON, MISSION, NETWORK
from hcjax.core.errors import InputError
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE

if TYPE_CHECKING:
    import numpy as np

    from hcjax.teams.processes.briefings import Briefing

ARGUMENTS = ("FILE",)
define_flags = flag_table(
    MISSION | NETWORK | team_flags.ADDRESSES | JSON,
    name=text(None, "Which team this is."),
    policy=text(
        BEST_FOR_AN_EPISODE, "gnn-horizon, gnn-local, gnn-paper, or a trained or exported one."
    ),
    world_pid=whole(None, "Exit when this process on this computer ends.", 1, 2**31 - 1),
)


def run(values: flags.FlagValues, file: str) -> None:
    from hcjax.teams.processes import launcher, zenoh_transport

    if values.world_pid:
        launcher.exit_with(values.world_pid)
    if values.name is None:
        raise InputError("Say which team this is, with --name.")
    zenoh_transport.require_zenoh()

    import jax

    from hcjax.cli.own_network import refuse_unused_network
    from hcjax.policies.program_lookup import get_program
    from hcjax.scenarios.scenario_files import load_scenarios
    from hcjax.teams.processes.member import Compiler, Member
    from hcjax.teams.processes.roster import make_roster
    from hcjax.teams.processes.wire import WORLD

    # One team's work is small, and the GPU may be another process's.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", False)  # Messages hold 32-bit numbers.
    roster = make_roster(load_scenarios(file, shared_flags.mission_from(values)))
    identity, names = roster.place(values.name), roster.names
    addresses = roster.with_defaults(roster.addresses(values.address))
    neighbours = roster.neighbours[identity]
    # One end of each link dials, and keeps trying.
    dialled = [addresses[team] for team in neighbours if team > identity]
    config = zenoh_transport.zenoh_config([addresses[identity]], dialled, values.zenoh_config)
    refuse_unused_network(values.network, [values.policy], roster.mission)
    compiler = Compiler(get_program(values.policy, roster.mission, values.network))

    def report(briefing: "Briefing", teams: "np.ndarray") -> None:
        going = teams[teams != identity].tolist()
        sent = ", ".join(f"{going.count(to)} to {names[to]!r}" for to in sorted(set(going)))
        left = int(briefing.view.steps_left)
        print(f"{left} steps left: has {len(teams)}, sends {sent or 'none'}", file=sys.stderr)

    with zenoh_transport.open_transport(config, identity, (WORLD, *neighbours)) as transport:
        member = Member(roster, identity, compiler, transport, report)
        print(f"{values.name!r} is waiting for the world at {addresses[identity]}", file=sys.stderr)
        gc.freeze()  # A pass over all that was imported could take longer than a deadline.
        member.serve()
    if values.json:
        shared_flags.print_json({"team": values.name, **vars(member.tally)})
    else:
        print(team_flags.describe([member.tally]))
