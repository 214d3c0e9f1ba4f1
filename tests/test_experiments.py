"""The binaries behind the paper's results and the benchmarks run, in their quick mode."""

import json
from pathlib import Path

import pytest
from helpers import run_quickly
from PIL import Image

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
FIGURES = ["paper_dataset", "paper_metrics", "paper_curves", "paper_episodes"]


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("paper")


@pytest.mark.parametrize(
    "name",
    [
        *FIGURES,
        "paper_seeds",
        "paper_runtime",
    ],
)
def test_paper_results(name, work, tmp_path):
    arguments = [f"--flagfile=experiments/flags/{name}.flags"]
    arguments += [f"--work={work}"] * (name != "paper_runtime")
    arguments += [f"--figure={tmp_path / 'figure.png'}"] * (name in FIGURES)
    result = run_quickly(name, tmp_path, *arguments)
    assert result.keys() == json.loads((ROOT / f"data/results/{name}.json").read_text()).keys()
    if name in FIGURES:
        assert len(Image.open(tmp_path / "figure.png").getcolors(10**6)) > 50


def test_one_step_quality(tmp_path):
    metrics = run_quickly("one_step_quality", tmp_path)["3 to 7 teams"]["metrics"]
    assert 0.8 < metrics["greedy, then trading"]["gain_share"]["value"] <= 1.00001


def test_speed_benchmark_agrees_with_its_baselines(tmp_path):
    result = run_quickly("benchmark_speed", tmp_path)
    assert result["episodes"]["agreeing"] == result["one_launch"]["exact agreeing_with_a_cpu"] == 1


def test_devices_benchmark_agrees_with_the_rival_in_c(tmp_path):
    rows = run_quickly("benchmark_devices", tmp_path, "--only=episodes,draws,steps")["rows"]
    figures = {row["work"]: row["figure"] for row in rows}
    assert figures["`greedy` episodes: C on all cores"] > 0 and len(figures) >= 7


def test_training_benchmark(tmp_path):
    (row,) = run_quickly("benchmark_training", tmp_path, "--only=steps")["rows"]
    assert row["unit"] == "a second" and row["figure"] > 0


def test_ppo_rate(tmp_path):
    manual, local = run_quickly("ppo_rate", tmp_path)["rows"]
    assert manual["steps_a_second"] > 0 and manual["weights"] > 1000 and local["epochs"] > 0


def test_releases_benchmark(tmp_path):
    result = run_quickly("benchmark_releases", tmp_path)
    assert result["other_jax"] == result["jax"] and result["greedy"]["ratio"] > 0


def test_scale_benchmark(tmp_path):
    assert run_quickly("benchmark_scale", tmp_path)["labels 8"]["megabytes"] > 0


def test_planner_benchmark(tmp_path):
    result = run_quickly("benchmark_planner", tmp_path, f"--figure={tmp_path / 'figure.png'}")
    little, more = (row["cost_over_rival"]["value"] for row in result["families"]["default"])
    assert more <= little < 1 and len(Image.open(tmp_path / "figure.png").getcolors(10**6)) > 50


def test_interfaces_benchmark(tmp_path):
    assert run_quickly("benchmark_interfaces", tmp_path)["vector_environment"]["environments"] == 2


def test_live_benchmark(tmp_path):
    (row,) = run_quickly("benchmark_live", tmp_path)["rows"]
    assert row["policy"] == "greedy" and row["ratio"] > 0


def test_teams_benchmark(tmp_path):
    result = run_quickly("benchmark_teams", tmp_path, "--policies=gnn-paper")["gnn-paper"]
    assert result["traffic"][0]["messages_a_link"] == 4
    assert result["over_zenoh"]["episodes_with_the_same_moves"] == 2


def test_message_loss(tmp_path):
    figure = tmp_path / "figure.png"
    result = run_quickly("message_loss", tmp_path, "--policies=gnn-paper", f"--figure={figure}")
    assert result["policies"]["gnn-paper"][-1]["over_stay"]["value"] == pytest.approx(1)
    assert len(Image.open(figure).getcolors(10**6)) > 50


def test_local_costs(tmp_path):
    (tanks,) = run_quickly("local_costs", tmp_path)["cases"]
    assert tanks["over"]["stay"]["value"] < 0.5


def test_local_training(tmp_path):
    rescue = run_quickly("local_training", tmp_path, f"--work={tmp_path}")["cases"]["rescue"]
    assert rescue["stay"]["median"] == 1 and 0 < rescue["seed 0"]["over"]["value"] < 1.5


def test_rule_cost(tmp_path):
    corridor = run_quickly("rule_cost", tmp_path)["families"]["corridor"]
    for one in corridor["gnn-horizon"].values():
        assert one["cost"] == pytest.approx(corridor["stay"] + one["lost"] - one["gained"], 1e-3)
    assert corridor["gnn-horizon"]["open"]["cost"] < corridor["gnn-horizon"]["k=0.25"]["cost"]


def test_horizon_parts(tmp_path):
    rises = run_quickly("horizon_parts", tmp_path)["cost_rise"]
    assert rises["Discounts for delay"]["changing"]["value"] > 0.05
    assert rises["Harvests"]["changing"]["value"] == 0


def test_labs(tmp_path):
    rows = run_quickly("labs", tmp_path)["rows"]
    assert [(row["robots"], row["collision"]) for row in rows] == [(20, 0), (40, 0)]
