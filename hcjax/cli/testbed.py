"""Runs the scenario in FILE on robots, simulated or real, and logs every pose and decision.

hcjax-testbed example:arena --movie=gif
"""

import contextlib
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags

from hcjax.cli import arena_flags, shared_flags, team_flags
from hcjax.cli.flag_tables import choice, flag_table, text
from hcjax.cli.main import exit_status, run_command
from hcjax.cli.shared_flags import JSON
from hcjax.core.errors import InputError
from hcjax.io import inputs, storage
from hcjax.io.terminal import format_table

if TYPE_CHECKING:
    from hcjax.core.policy import Policy
    from hcjax.scenarios.scenario import Scenario
    from hcjax.teams.processes.briefings import Tally

PROGRAM = "hcjax-testbed"
ARGUMENTS = ("FILE",)


class _Fault(Exception):
    """The run ended early or the robots may be moving, and the user has been told why."""


define_flags = flag_table(
    arena_flags.RUN | arena_flags.LAB | JSON | team_flags.WORLD_SIDE,
    backend=text(
        "simulator",
        "simulator, rps (the Robotarium's API), ros2, or your own class as package.module:Class.",
    ),
    out=text(None, "A folder for the log and any movie. By default, a new one in out/."),
    movie=choice(None, ["gif", "mp4"], "Render the run."),
    max_seconds=arena_flags.seconds(900, "The longest run, in robots' time."),
)


def run(values: flags.FlagValues, file: str) -> None:
    team_flags.check(values)
    folder = Path(values.out or time.strftime("out/testbed-%Y%m%d-%H%M%S"))
    shared_flags.check_folder(folder, values.overwrite)

    from hcjax.cli.own_network import refuse_unused_network
    from hcjax.core.referee import warn_of_refusals
    from hcjax.deploy import client, movie
    from hcjax.deploy.backends import get_backend
    from hcjax.deploy.onboard.loop import describe
    from hcjax.teams.processes.briefings import Tally

    log, movie_path = folder / "log.jsonl", folder / f"run.{values.movie}"
    movie_paths = [folder / "run.gif", folder / "run.mp4"]
    inputs.refuse_to_replace(log, *movie_paths)
    movie.check_encoder(movie_path)
    lab_file = arena_flags.lab_from(values)
    scenario, plan = arena_flags.staged(values, file, lab_file)
    refuse_unused_network(values.network, [values.policy], scenario.mission)
    connect = get_backend(values.backend, lab_file, plan.robot_names.tolist(), values.seed)

    def report(record: dict[str, Any]) -> None:
        if line := describe(plan, record):
            print(line, file=sys.stderr)

    with _policy(values, file, scenario) as (policy, tallies):
        loaded = client.load(policy, scenario, values.network)
        tallies.clear()  # Loading made one trial decision.
        ending = client.run_logged(plan, loaded, connect, log, report)
    renders = values.movie and ending["outcome"] != "interrupted"
    # They show an earlier run. The one that is about to be replaced stays until then.
    storage.remove(*(earlier for earlier in movie_paths if not (renders and earlier == movie_path)))
    print(f"Wrote the log to {log}", file=sys.stderr)
    warn_of_refusals(loaded.policy, ending["refused"])
    if values.json:
        counts = vars(Tally.total(tallies)) if values.team_processes else {}
        shared_flags.print_json({"policy": loaded.policy, "log": str(log), **ending, **counts})
    else:
        print(_summary(loaded.policy, ending))
        if values.team_processes:
            print(f"\n{team_flags.describe(tallies)}")
    if ending["outcome"] == "interrupted":
        raise KeyboardInterrupt
    if renders:
        movie.write_movie(movie_path, scenario, plan, loaded, client.read_log(log))
        print(f"Wrote the movie to {movie_path}", file=sys.stderr)
    if ending["outcome"] == "fault" or not ending["stopped"]:
        raise _Fault


@contextlib.contextmanager
def _policy(
    values: flags.FlagValues, file: str, scenario: "Scenario"
) -> Iterator[tuple["str | Policy", list["Tally"]]]:
    """Yields what decides, and the list of each decision's counts of messages."""
    scenario = team_flags.with_drop(values, scenario)
    loss = scenario.parameters["message_loss"]
    if not values.team_processes:
        if loss:
            raise InputError(
                f"{file}: has message_loss, but here only team processes send messages. "
                "Pass --team_processes, or set it to 0."
            )
        yield values.policy, []
        return

    import jax
    import numpy as np

    from hcjax.core.radio import radio_with
    from hcjax.policies.program_lookup import get_program
    from hcjax.scenarios.episode_keys import event_keys

    program = get_program(values.policy, scenario.mission, values.network)
    # The key of `run`'s first episode, so that the same seed loses the same messages.
    (key,) = event_keys(values.seed, np.arange(1))
    with team_flags.team_policy(values, file, [scenario], values.policy, program) as teams:
        teams.radio = jax.device_get(radio_with(loss).in_episode(key))
        yield teams, teams.tallies


def _summary(policy: str, ending: dict[str, Any]) -> str:
    keys = ["outcome", "seconds", "steps", "transfers", "refused", "timeouts"]
    keys += ["remaining_at_end", "remaining_summed"]
    errors = arena_flags.describe_errors(ending["errors"])
    header = ["policy", *(key.replace("_", " ") for key in keys), "errors"]
    table = format_table(header, [[policy, *(ending[key] for key in keys), errors]], 2)
    lost = ", ".join(map(repr, ending["lost"]))
    return f"{table}\nNever arrived: {lost}" if lost else table


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    command, activity = sys.modules[__name__], "Preparing the policy, or driving"
    try:
        return exit_status(PROGRAM, lambda: run_command(PROGRAM, command, words, activity))
    except _Fault:
        return 1


if __name__ == "__main__":
    sys.exit(main())
