"""The command line's own behaviour."""

import json
import os
import subprocess
import sys
import typing

import pytest
from helpers import compilations, graph_scenario

import hcjax
from hcjax.cli.main import COMMANDS
from hcjax.io.storage import TRACES_VARIABLE
from hcjax.runtime.compiling import compiler_options
from hcjax.runtime.tiling import Layout


def test_help_is_complete_and_imports_no_jax():
    script = f"""
import sys
from hcjax.cli.main import main
assert main(["--help"]) == 0
for command in {list(COMMANDS)}:
    assert main([command, "--help"]) == 0
assert not {{"jax", "matplotlib", "orbax", "highspy", "dask"}} & set(sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert all(f"Usage: hcjax {command}" in output for command in COMMANDS)


def test_a_decision_imports_nothing_heavy_and_fills_the_cache(tmp_path):
    script = """
import sys
from hcjax.cli.main import main
assert main(["decide", sys.argv[1], "--policy=stay"]) == 0
assert not {"flax", "matplotlib", "orbax", "highspy", "dask"} & set(sys.modules)
"""
    hcjax.save_scenarios(tmp_path / "one.json", [graph_scenario(2, [(0, 1)])])
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path)}
    environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "one.json"], env=environment, check=True
    )
    assert any((tmp_path / "hcjax" / "compiled").iterdir())


@pytest.mark.slow
@pytest.mark.usefixtures("counts_compiling")
def test_800_mixed_scenarios_take_a_handful_of_compilations(tmp_path, hcjax_cli, monkeypatch):
    # A program that is stored for the next run is lowered twice, though compiled once.
    monkeypatch.setenv(TRACES_VARIABLE, "")
    sizes = [1 + (7 * number) % 10 for number in range(800)]
    scenarios = [graph_scenario(n, [(0, t) for t in range(1, n)], s) for s, n in enumerate(sizes)]
    hcjax.save_scenarios(tmp_path / "mixed.jsonl", scenarios)
    # The first test in a process would also count the trials of XLA's options.
    for layout in typing.get_args(Layout):
        compiler_options(layout)
    with compilations() as seen:
        status, output, _ = hcjax_cli(
            "decide", tmp_path / "mixed.jsonl", "--policy=greedy", "--json"
        )
    assert status == 0
    assert len(seen) <= 5
    assert [len(json.loads(line)["assignment"]) for line in output.splitlines()] == [
        3 * size for size in sizes
    ]


def test_sample_then_decide_and_run_as_json(tmp_path, hcjax_cli):
    path = tmp_path / "some.jsonl"
    (tmp_path / "flags").write_text(f"--count=3\n--seed=4\n--set=decay_time=2\n--out={path}\n")
    assert hcjax_cli("sample", f"--flagfile={tmp_path / 'flags'}")[:2] == (0, "")
    before = path.read_bytes()
    assert hcjax_cli("sample", f"--out={path}")[0] == 2
    assert path.read_bytes() == before

    scenarios = hcjax.load_scenarios(path)
    decisions = hcjax_cli("decide", path, "--policy=exact", "--json")[1].splitlines()
    episodes = hcjax_cli("run", path, "--policy", "exact", "--json")[1].splitlines()
    for scenario, *lines in zip(scenarios, decisions, episodes, strict=True):
        decision, episode = map(json.loads, lines)
        assert scenario.parameters["decay_time"] == 2
        assert decision["optimal"] is True
        assert [len(costs) for costs in decision["coverage_cost"].values()] == [8] * len(
            scenario.teams
        )
        assert episode["assignments"][0] == decision["assignment"]
        assert episode["steps"] == len(episode["remaining"]) == len(episode["assignments"])
        assert (episode["outcome"] == "extinguished") == (episode["remaining"][-1] == 0)
        assert all(episode["remaining"][:-1])


def test_tables_show_the_transfers(hcjax_cli):
    scenario = hcjax.load_scenario("example:ridge")
    moves = hcjax.decide(scenario, "greedy").transfers
    for command in ("decide", "run"):
        rows = [
            row.split()
            for row in hcjax_cli(command, "example:ridge", "--policy=greedy")[1].splitlines()
        ]
        for move in moves:
            wanted = {move.robot, move.source, move.destination, f"{move.benefit:.4g}"}
            assert any(wanted <= set(row) for row in rows)
    assert moves


def test_compare_pairs_the_policies(hcjax_cli):
    _, output, _ = hcjax_cli(
        "compare", "--policies=greedy,stay", "--count=50", "--seed=2", "--json"
    )
    batch = hcjax.distribution().batch(2, 50)
    greedy, stay = (
        hcjax.rollout_batch(batch, hcjax.get_policy(n)).cost for n in ("greedy", "stay")
    )
    row = json.loads(output.splitlines()[1])
    assert row["episode_cost"]["value"] == pytest.approx(stay.mean())
    assert row["relative_cost"]["value"] == pytest.approx(stay.sum() / greedy.sum())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("decid", "Did you mean 'decide'"),
        ("decide", "Usage: hcjax decide FILE"),
        ("decide missing.yaml", "missing.yaml"),
        ("decide example:ridge --polcy=stay", "Did you mean: policy"),
        ("decide example:ridge --policy=gredy", "Did you mean 'greedy'"),
        ("decide example:ridge --policy=stay --whole", "Only exact"),
        ("decide example:ridge --time_limit=0", "positive"),
        ("decide example:ridge --flagfile=missing.flags", "missing.flags"),
        ("sample", "--out"),
        ("sample --out=x.jsonl --teams=many", "--teams=many"),
        ("sample --out=x.jsonl --set=decay_time", "NAME=NUMBER"),
        ("sample --out=x.jsonl --count=0", "count"),
        ("evaluate --data=nowhere", "not an hcjax dataset"),
        ("train --out=run", "--data"),
        ("train --out=run --data=nowhere --learning_rate=-1", "learning_rate"),
        ("compare --processes=2", "--coordinator"),
    ],
)
def test_mistakes_exit_with_status_2(arguments, message, hcjax_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, output, errors = hcjax_cli(*arguments.split())
    assert (status, output) == (2, "")
    assert message in errors
    assert not list(tmp_path.iterdir())
