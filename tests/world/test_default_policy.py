"""`auto`, the default where one computer sees everything."""

import dataclasses
import json
from pathlib import Path

import pytest
from helpers import graph_scenario, run_quickly

import hcjax
from hcjax.core.trees import stack
from hcjax.policies.policy_lookup import for_size, for_source
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE as LOCAL
from hcjax.scenarios.padding import with_every_feature

INPUTS = Path(__file__).parents[1] / "inputs"
# Scenarios that hand-set rules get wrong, each with the least cost that any policy had found.
CASES = {
    "lighter-fire": 2157,
    "growth-worse-than-stay": 1024,
    "barred-route": 75,
    "barred-route-reordered-ok": 75,
    "long-direct-road": 174,
    "long-trip-never-starts": 558,
    "local-stalls": 76,
    "outpost": 666,
}


def case(name):
    if name != "outpost":
        return hcjax.load_scenario(INPUTS / "default" / f"{name}.yaml")
    tables = (INPUTS / "outpost" / f"{table}.csv" for table in ("sites", "fleet", "roads"))
    return hcjax.import_tables(*tables, rule="open", travel_takes_time=1)


@pytest.mark.slow
def test_it_makes_none_of_the_known_mistakes():
    batch = stack([with_every_feature(hcjax.to_instance(case(x), 6, 14), 1) for x in CASES])
    costs = hcjax.rollout_batch(batch, for_size("auto", 6, 14)).cost
    assert {x: cost for x, cost in zip(CASES, costs, strict=True) if cost > 1.01 * CASES[x]} == {}


@pytest.mark.slow
def test_a_search_finds_no_small_scenario_where_a_rival_is_better(tmp_path):
    found = run_quickly("default_worst_cases", tmp_path)
    assert found["worst"]["ratio"] <= 1.01 and found["drawn"]["mean"] < 0.99


@pytest.mark.slow
def test_the_commands_and_functions_name_what_ran(hcjax_cli):
    for command in ("run", "decide"):
        assert "planner-quick" in hcjax_cli(command, "example:ridge")[1]
        printed = json.loads(hcjax_cli(command, "example:ridge", "--json")[1])
        assert printed["policy"] == "planner-quick"
    episode, decision = hcjax.run("example:ridge"), hcjax.decide_all("example:ridge")[0]
    assert episode.policy == decision.policy == "planner-quick"
    assert episode.assignments[0] == decision.assignment == printed["assignment"]
    rows = hcjax.compare(["auto", "stay"], episode.scenario)
    assert [row["policy"] for row in rows] == ["planner-quick", "stay"]


@pytest.mark.slow
def test_past_the_planners_sizes_a_local_policy_runs():
    assert hcjax.decide(graph_scenario(129, [(0, 1)])).policy == LOCAL


def test_it_searches_only_where_that_is_affordable_and_no_message_is_lost():
    sizes = (128, 512), (129, 200), (8, 513)
    assert [for_size("auto", *size) for size in sizes] == ["planner-quick", LOCAL, LOCAL]
    small = graph_scenario(2, [(0, 1)])
    lossy = dataclasses.replace(small, parameters={**small.parameters, "message_loss": 0.1})
    for source in [lossy], hcjax.distribution(200), hcjax.distribution(message_loss=0.1):
        assert for_source({"a": "auto", "b": "stay"}, source) == {"a": LOCAL, "b": "stay"}
    with pytest.raises(hcjax.InputError, match="only for run, decide and compare"):
        hcjax.get_policy("auto")


def test_compare_starts_with_it_and_then_plays_fewer_episodes(hcjax_cli, monkeypatch):
    def tell(_, policies, count, *__):
        raise hcjax.InputError(f"{count} of {next(iter(policies))}.")

    monkeypatch.setattr("hcjax.evaluation.comparison.score_episodes", tell)
    assert "64 of planner-quick." in hcjax_cli("compare")[2]
    assert "9 of planner-quick." in hcjax_cli("compare", "--count=9")[2]
    assert f"1024 of {LOCAL}." in hcjax_cli("compare", "--teams=200")[2]
