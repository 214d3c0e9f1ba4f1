"""Runs policies on the same random episodes, in batches, and prints them side by side.

  hcjax compare --policies=stay,greedy,lookahead --teams=10 --count=4096

Margins are 95% confidence intervals. The relative cost is paired, so its margin is the tighter.
"""

from pathlib import Path

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import flag_table, whole
from hcjax.cli.shared_flags import CHUNK_SIZE, DISTRIBUTION, HOSTS, JSON, OVERWRITE, TIME_LIMIT
from hcjax.core.settings import MAX_STEPS
from hcjax.io.terminal import format_table
from hcjax.io.tidy_files import check_table_file, write_table
from hcjax.policies.policy_table import AUTO, BEST_FOR_AN_EPISODE, DEFAULT_SEARCH

ARGUMENTS = ()
_USUAL = (AUTO, BEST_FOR_AN_EPISODE, "lookahead", "greedy", "stay")
_COUNT_WITH_SEARCH = 64
_POLICIES = shared_flags.policies(
    f"Each is {shared_flags.POLICY_HELP} Costs are also given relative to the first. "
    f"By default {', '.join(_USUAL)}. {shared_flags.AUTO_HELP}"
)
_TABLE = shared_flags.table("episode and policy") | OVERWRITE
define_flags = flag_table(
    _POLICIES | DISTRIBUTION | CHUNK_SIZE | HOSTS | TIME_LIMIT | JSON | _TABLE,
    count=shared_flags.count(
        1024, f"How many episodes. {_COUNT_WITH_SEARCH} by default, if {AUTO} searches."
    ),
    max_steps=whole(int(MAX_STEPS.default), MAX_STEPS.help, 1, int(MAX_STEPS.high)),
)


def run(values: flags.FlagValues) -> None:
    shared_flags.join_hosts(values)

    from hcjax.evaluation.comparison import episode_columns, score_episodes
    from hcjax.policies.policy_lookup import for_source
    from hcjax.runtime.devices import is_leader

    if writes := values.table and is_leader():
        check_table_file(Path(values.table), values.overwrite)
    mission = shared_flags.mission_from(values)
    source = shared_flags.distribution_from(values, mission)
    asked = _USUAL if values.policies is None else values.policies
    names, count = for_source(asked, source), values.count
    if AUTO in asked and DEFAULT_SEARCH in names and not values["count"].present:
        count = _COUNT_WITH_SEARCH
    policies = shared_flags.policies_from(values, names, mission)
    steps = values.max_steps if values["max_steps"].present else source.steps
    scores = score_episodes(source, policies, count, values.seed, steps, values.chunk_size)
    if writes:
        write_table(Path(values.table), episode_columns(scores))
    first = next(iter(scores))
    rows = []
    for name, score in scores.items():
        summary = score.summary(scores[first])
        if values.json:
            shared_flags.print_json({"policy": name, **summary})
        rows.append([name, *map(format, summary.values(), (".1f", ".3f", ".1%", ".1f", ".2f"))])
    if not values.json:
        header = ["policy", "episode cost", f"over {first}'s", "finished", "transfers", "refused"]
        print(format_table(header, rows))
