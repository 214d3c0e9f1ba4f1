"""The flags of team processes, and the world's side of a run that uses them."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from hcjax.core.errors import InputError

if TYPE_CHECKING:
    from hcjax.scenarios.scenario import Scenario
    from hcjax.teams.processes.briefings import Tally
    from hcjax.teams.processes.world_side import TeamsPolicy
    from hcjax.teams.programs import TeamProgram

_OPTIONS = ("drop", "delay", "deadline", "pace", "wait", "start_teams", "address", "zenoh_config")
_LONGEST_SECONDS = 3600.0
# On sound links a deadline is met only if a team hangs. On spoilt ones most exchanges meet it.
_DEADLINE, _SPOILT_DEADLINE = 1.0, 0.1


def define_addresses(values: flags.FlagValues) -> None:
    flags.DEFINE_multi_string(
        "address",
        [],
        "TEAM=HOST:PORT, or TEAM=tls/HOST:PORT, at which a team listens. By default on loopback.",
        flag_values=values,
    )
    flags.DEFINE_string(
        "zenoh_config", None, "Your own Zenoh configuration, as for TLS.", flag_values=values
    )


def define(values: flags.FlagValues) -> None:
    def number(name: str, default: float | None, meaning: str, low: float, high: float) -> None:
        flags.DEFINE_float(name, default, f"With --team_processes: {meaning}", flag_values=values)
        complaint = f"must be from {low:g} to {high:g}"
        flags.register_validator(name, lambda x: x is None or low <= x <= high, complaint, values)

    flags.DEFINE_bool(
        "team_processes", False, "Run each team as a process of its own.", flag_values=values
    )
    number("drop", None, "the chance that a message is lost. By default, message_loss.", 0, 1)
    number("delay", 0.0, "hold each message back by up to these seconds.", 0, _LONGEST_SECONDS)
    number(
        "deadline",
        None,
        f"the seconds for each exchange. By default {_DEADLINE:g}, or {_SPOILT_DEADLINE:g} if "
        "messages are lost or delayed.",
        0.001,
        _LONGEST_SECONDS,
    )
    number("pace", 0.0, "the least seconds that a decision takes.", 0, _LONGEST_SECONDS)
    number("wait", 600.0, "the seconds that teams have to start.", 0, 24 * _LONGEST_SECONDS)
    flags.DEFINE_bool(
        "start_teams",
        True,
        "With --team_processes: write --nostart_teams if you start each `hcjax team` yourself.",
        flag_values=values,
    )
    define_addresses(values)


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
    spoilt = values.delay or any(one.parameters.get("message_loss") for one in scenarios)
    timing = Timing(values.deadline or (_SPOILT_DEADLINE if spoilt else _DEADLINE), values.delay)
    shared = [f"--policy={policy}", f"--mission={values.mission}"]
    shared += [f"--zenoh_config={values.zenoh_config}"] if values.zenoh_config else []
    with contextlib.ExitStack() as stack:
        started = None
        if values.start_teams:
            started = stack.enter_context(launcher.start_teams(roster, addresses, file, shared))
        transport = stack.enter_context(zenoh_transport.open_transport(config, WORLD, teams))
        print(f"Waiting for {len(teams)} teams to start and compile.", file=sys.stderr)
        world = TeamsPolicy(
            policy, roster, program, transport, timing, values.wait, values.pace, started
        )
        stack.callback(world.dismiss)
        yield world


def total(tallies: Iterable["Tally"]) -> "Tally":
    from hcjax.teams.processes.briefings import Tally

    return Tally.total(tallies)


def describe(tallies: Iterable["Tally"]) -> str:
    tally = total(tallies)
    rejected = ", ".join(f"{count:,} {reason}" for reason, count in tally.rejected.items() if count)
    return (
        f"Messages between teams: {tally.messages:,} sent, of {tally.bytes:,} bytes, and "
        f"{tally.missed:,} missed. Rejected: {rejected or 'none'}."
    )
