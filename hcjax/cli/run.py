"""Runs a whole episode for each scenario in FILE (YAML, JSON, JSON Lines or example:NAME).

hcjax run example:ridge --policy=greedy,exact --out=out/ridge
"""

import itertools
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from hcjax.cli import shared_flags, team_flags
from hcjax.cli.flag_tables import flag_table, text, words
from hcjax.cli.shared_flags import JSON, MISSION, NETWORK, OVERWRITE, TIME_LIMIT
from hcjax.core.errors import InputError
from hcjax.io.progress import waiting
from hcjax.io.row_tables import Table
from hcjax.io.terminal import format_table, printable
from hcjax.io.tidy_files import check_table_file
from hcjax.policies.policy_table import AUTO, BEST_FOR_AN_EPISODE

if TYPE_CHECKING:
    from hcjax.evaluation.results import Episode
    from hcjax.scenarios.scenario import Scenario
    from hcjax.teams.processes.briefings import Tally

ARGUMENTS = ("FILE",)
_MOST_HINTS_SHOWN = 12
_MOST_TRANSFERS_SHOWN = 30
_FILES = shared_flags.table("team and step") | shared_flags.PICTURE_FORMAT | OVERWRITE
define_flags = flag_table(
    NETWORK | MISSION | _FILES | TIME_LIMIT | JSON | team_flags.WORLD_SIDE,
    policy=words(
        AUTO,
        f"One or more, with commas between: {shared_flags.POLICY_HELP} {shared_flags.AUTO_HELP} "
        f"With --team_processes it is {BEST_FOR_AN_EPISODE}.",
    ),
    out=text(None, "A folder for pictures, a GIF and an HTML report."),
    seed=shared_flags.seed("Draws any random events. Every policy meets the same ones."),
)


def run(values: flags.FlagValues, file: str) -> None:
    from hcjax.scenarios.scenario_files import load_scenarios

    team_flags.check(values)
    mission = shared_flags.mission_from(values)
    scenarios = load_scenarios(file, mission)
    shared_flags.stay_on_cpu_if_small(scenarios)
    if values.out:
        shared_flags.check_folder(Path(values.out), values.overwrite)
    if values.table:
        check_table_file(Path(values.table), values.overwrite)

    tallies: dict[Episode, Tally] = {}
    if values.team_processes:
        by_policy = _on_teams(values, file, scenarios, tallies)
    else:
        by_policy = _centrally(values, scenarios)
    by_scenario = list(zip(*by_policy, strict=True))
    if values.json:
        keys = ["policy", "episode_cost", "outcome", "steps", "remaining", "assignments", "refused"]
        for episode in (episode for episodes in by_scenario for episode in episodes):
            counts = vars(tallies[episode]) if tallies else {}
            why = {
                key: x for key in ("stalled_because", "stranded") if (x := getattr(episode, key))
            }
            shared_flags.print_json({key: getattr(episode, key) for key in keys} | why | counts)
    else:
        print(_describe(by_scenario))
        if tallies:
            print(f"\n{team_flags.describe(tallies.values())}")
    for hint in itertools.islice(_hints(by_scenario), _MOST_HINTS_SHOWN):
        print(printable(hint), file=sys.stderr)
    if values.table:
        Table(
            {"scenario": number, **row}
            for number, episodes in enumerate(by_scenario, 1)
            for episode in episodes
            for row in episode.table()
        ).save(values.table, overwrite=True)
    if values.out:
        _draw(by_scenario, Path(values.out), values.picture_format)


def _hints(by_scenario: Sequence[Sequence["Episode"]]) -> Iterator[str]:
    from hcjax.scenarios.reach import describe_stranded

    for number, episodes in enumerate(by_scenario, 1):
        where = f" in scenario {number}" * (len(by_scenario) > 1)
        if stranded := episodes[0].stranded:
            yield f"At the start{where}, {describe_stranded(stranded)}"
        for one in episodes:
            yield from (f"{one.policy} stalled{where}: {why}" for why in one.stalled_because)


def _centrally(values: flags.FlagValues, scenarios: Sequence["Scenario"]) -> list[list["Episode"]]:
    """Returns each policy's episodes. With `auto`, each scenario gets the one for its own size."""
    from hcjax.evaluation.scenario_runs import run_all
    from hcjax.policies.policy_lookup import for_source

    names = for_source(values.policy, scenarios)
    found = shared_flags.policies_from(values, names, scenarios[0].mission)
    asked = dict(zip(names, values.policy, strict=True))
    chosen = ((AUTO, "") if asked[name] == AUTO else (one, name) for name, one in found.items())
    return [run_all(scenarios, *policy, seed=values.seed) for policy in chosen]


def _on_teams(
    values: flags.FlagValues,
    file: str,
    scenarios: Sequence["Scenario"],
    tallies: dict["Episode", "Tally"],
) -> list[list["Episode"]]:
    """Returns each policy's episodes, and puts the counts of their messages in `tallies`."""
    from hcjax.evaluation.team_runs import run_on_teams
    from hcjax.policies.program_lookup import get_program

    local = (BEST_FOR_AN_EPISODE if name == AUTO else name for name in values.policy)
    names, by_policy = list(dict.fromkeys(local)), []
    if len(names) != 1 and not (names and values.start_teams):
        raise InputError("Name one policy: the one that the teams run.")
    scenarios = [team_flags.with_drop(values, scenario) for scenario in scenarios]
    programs = {name: get_program(name, scenarios[0].mission, values.network) for name in names}
    for name, program in programs.items():
        with team_flags.team_policy(values, file, scenarios, name, program) as teams:
            played = dict(run_on_teams(scenarios, teams, values.seed))
        by_policy.append(list(played))
        tallies |= played
    return by_policy


def _describe(by_scenario: Sequence[Sequence["Episode"]]) -> str:
    left = f"{printable(by_scenario[0][0].scenario.mission.appearance.work)} left"
    header = ["scenario", "policy", "outcome", "steps", "transfers", "refused", left]
    header.append("episode cost")
    rows = [
        [
            *(number, episode.policy, episode.outcome, episode.steps),
            sum(map(len, episode.transfers)),
            episode.refused,
            float(episode.team_remaining[-1].sum()),
            f"{episode.episode_cost:.6g}",
        ]
        for number, episodes in enumerate(by_scenario, 1)
        for episode in episodes
    ]
    if len(by_scenario) > 1:
        return format_table(header, rows, text_columns=3)
    summary = format_table(header[1:], [row[1:] for row in rows], text_columns=2)
    moves = [
        (step, move.robot, move.source, move.destination, move.benefit, move.cost, move.travel_cost)
        for step, transfers in enumerate(by_scenario[0][0].transfers, 1)
        for move in transfers
    ]
    if len(rows) > 1 or not moves:
        return summary
    header = ["step", "robot", "from", "to", "benefit", "cost", "travel cost"]
    hidden = len(moves) - _MOST_TRANSFERS_SHOWN
    more = f"\n... and {hidden} more, which --out writes." if hidden > 0 else ""
    return f"{format_table(header, moves[:_MOST_TRANSFERS_SHOWN], 4)}{more}\n\n{summary}"


def _draw(by_scenario: Sequence[Sequence["Episode"]], out: Path, still: str) -> None:
    from tqdm import tqdm

    from hcjax.evaluation.results import to_history
    from hcjax.scenarios.scenario import to_world
    from hcjax.viz.outputs import write_outputs

    several = len(by_scenario) > 1
    for number, episodes in enumerate(tqdm(by_scenario, "Drawing", disable=not several), 1):
        folder = out / f"scenario-{number}" if several else out
        with waiting("Drawing"):
            histories = list(map(to_history, episodes))
            write_outputs(to_world(episodes[0].scenario), histories, folder, still)
    print(f"Wrote pictures and a report to {out}", file=sys.stderr)
