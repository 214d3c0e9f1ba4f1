"""The flags of team processes, and the world's side of a run that uses them."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from hcjax.cli.flag_tables import Flag, checked, real, repeated, switch, switch_on, text
from hcjax.core.errors import InputError

if TYPE_CHECKING:
    from hcjax.scenarios.scenario import Scenario
    from hcjax.teams.processes.briefings import Tally
    from hcjax.teams.processes.world_side import TeamsPolicy
    from hcjax.teams.programs import TeamProgram

# On sound links only a team that hangs misses a deadline. On lossy ones most exchanges wait for it.
_DEADLINE, _LOSSY_DEADLINE = 1.0, 0.1


def _number(default: float | None, meaning: str, low: float, high: float = 3600.0) -> Flag:
    flag = real(default, f"With --team_processes: {meaning}")
    return checked(flag, lambda x: low <= x <= high, f"must be from {low:g} to {high:g}")


ADDRESSES = {
    "address": repeated(
        "TEAM=HOST:PORT, or TEAM=tls/HOST:PORT, at which a team listens. By default on loopback."
    ),
    "zenoh_config": text(None, "Your own Zenoh configuration, as for TLS."),
}
_OPTIONS = {
    "drop": _number(None, "the chance that a message is lost. By default, message_loss.", 0, 1),
    "delay": _number(0.0, "hold each message back by up to these seconds.", 0),
    "deadline": _number(
        None,
        f"the seconds for each exchange. By default {_DEADLINE:g}, or {_LOSSY_DEADLINE:g} if "
        "messages are lost or delayed.",
        0.001,
    ),
    "pace": _number(0.0, "the least seconds that a decision takes.", 0),
    "wait": _number(600.0, "the seconds that teams have to start.", 0, 24 * 3600),
    "start_teams": switch_on(
        "With --team_processes: write --nostart_teams if you start each `hcjax team` yourself."
    ),
    **ADDRESSES,
}
WORLD_SIDE = {"team_processes": switch("Run each team as a process of its own."), **_OPTIONS}


def check(values: flags.FlagValues) -> None:
    given = [name for name in _OPTIONS if values[name].present]
    if given and not values.team_processes:
        cure = " To lose messages in the simulator, set message_loss." * (given[0] == "drop")
        raise InputError(f"--{given[0]} needs --team_processes.{cure}")


def with_drop(values: flags.FlagValues, scenario: "Scenario") -> "Scenario":
    loss = {} if values.drop is None else {"message_loss": values.drop}
    return dataclasses.replace(scenario, parameters={**scenario.parameters, **loss})


@contextlib.contextmanager
def team_policy(
    values: flags.FlagValues,
    file: str,
    scenarios: Sequence["Scenario"],
    policy: str,
    program: "TeamProgram",
) -> Iterator["TeamsPolicy"]:
    """Starts the teams or finds them, and sends them away afterwards."""
    from hcjax.teams.processes import launcher, zenoh_transport
    from hcjax.teams.processes.briefings import Timing
    from hcjax.teams.processes.roster import make_roster
    from hcjax.teams.processes.wire import WORLD
    from hcjax.teams.processes.world_side import TeamsPolicy

    roster = make_roster(scenarios)
    teams = range(len(roster.names))
    given = roster.addresses(values.address)
    if values.start_teams and Path(file).exists() and not Path(file).is_file():
        raise InputError(f"{file}: the teams read it too, so it must be a regular file.")
    addresses = roster.with_defaults(given)
    if values.start_teams:
        launcher.require_memory(len(teams))
        addresses = launcher.free_addresses(len(teams)) | given
    config = zenoh_transport.zenoh_config([], list(addresses.values()), values.zenoh_config)
    lossy = values.delay or any(one.parameters.get("message_loss") for one in scenarios)
    timing = Timing(values.deadline or (_LOSSY_DEADLINE if lossy else _DEADLINE), values.delay)
    shared = [f"--policy={policy}", f"--mission={values.mission}"]
    shared += [f"--{x}={values[x].value}" for x in ("network", "zenoh_config") if values[x].value]
    with contextlib.ExitStack() as stack:
        started = None
        if values.start_teams:
            started = stack.enter_context(launcher.start_teams(roster, addresses, file, shared))
        transport = stack.enter_context(zenoh_transport.open_transport(config, WORLD, teams))
        print(f"Waiting for {len(teams)} teams to start and compile.", file=sys.stderr)
        world = TeamsPolicy(
            policy, roster, program, transport, timing, values.wait, values.pace, started
        )
        stack.callback(world.stop_teams)
        yield world


def describe(tallies: Iterable["Tally"]) -> str:
    from hcjax.teams.processes.briefings import Tally

    tally = Tally.total(tallies)
    rejected = ", ".join(f"{count:,} {reason}" for reason, count in tally.rejected.items() if count)
    return (
        f"Messages between teams: {tally.messages:,} sent, of {tally.bytes:,} bytes, and "
        f"{tally.missed:,} missed. Rejected: {rejected or 'none'}."
    )
