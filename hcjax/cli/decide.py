"""Makes one allocation step for each scenario in FILE (YAML, JSON, JSON Lines or example:NAME).

hcjax decide example:ridge --policy=exact
"""

import dataclasses
from typing import TYPE_CHECKING

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import flag_table, switch
from hcjax.cli.shared_flags import JSON, MISSION, TIME_LIMIT
from hcjax.io.terminal import format_table, printable
from hcjax.policies.policy_table import AUTO

if TYPE_CHECKING:
    from hcjax.evaluation.results import Decision

ARGUMENTS = ("FILE",)
define_flags = flag_table(
    shared_flags.policy(AUTO) | MISSION | TIME_LIMIT | JSON,
    whole=switch("Have exact ignore Hamilton's rule and the graph."),
)


def run(values: flags.FlagValues, file: str) -> None:
    from hcjax.scenarios.scenario_files import load_scenarios

    mission = shared_flags.mission_from(values)
    scenarios = load_scenarios(file, mission)
    shared_flags.stay_on_cpu_if_small(scenarios)

    from hcjax.cli.own_network import refuse_unused_network
    from hcjax.evaluation.decisions import decide_all
    from hcjax.policies.policy_lookup import for_source, named_policy

    named = for_source(values.policy, scenarios)
    refuse_unused_network(values.network, [named], mission)
    options = {"time_limit": values.time_limit, "whole": values.whole, "network": values.network}
    name, policy = named_policy(named, mission, **options)
    # With `auto`, each scenario gets the policy for its own size.
    if values.policy == AUTO:
        decisions = decide_all(scenarios)
    else:
        decisions = [dataclasses.replace(x, policy=name) for x in decide_all(scenarios, policy)]
    for number, decision in enumerate(decisions, 1):
        if values.json:
            transfers = [dataclasses.asdict(transfer) for transfer in decision.transfers]
            shared_flags.print_json(
                {**vars(decision), "transfers": transfers, "gap": _gap(decision)}
            )
        else:
            title = f"Scenario {number}\n" if len(scenarios) > 1 else ""
            print(("\n" if number > 1 else "") + title + _describe(decision))


def _gap(decision: "Decision") -> float | None:
    return None if decision.bound is None else max(decision.bound - decision.objective, 0.0)


def _describe(decision: "Decision") -> str:
    from hcjax.scenarios.reach import describe_stranded

    header = ["robot", "from", "to", "benefit", "cost", "weight ratio", "travel cost"]
    moves = format_table(header, map(dataclasses.astuple, decision.transfers), text_columns=3)
    summary = (
        f"Decided by {printable(decision.policy)}. Objective {decision.objective:.6g}, "
        f"against {decision.objective_if_all_stay:.6g} if all stay."
    )
    if decision.refused:
        summary += f" Refused: {printable(', '.join(decision.refused))}."
    if decision.optimal:
        summary += " Proven optimal."
    elif decision.bound is not None:
        summary += f" Not proven: the bound is {decision.bound:.6g}, a gap of {_gap(decision):.3g}."
    if decision.stranded:
        summary += f"\n{printable(describe_stranded(decision.stranded))}"
    return f"{moves if decision.transfers else 'Nobody moves.'}\n\n{summary}"
