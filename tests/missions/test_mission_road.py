"""Missions other than fire go from a file to a report, an export and robots."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import warehouse
from PIL import Image, ImageColor
from released import STORED

import hcjax
from hcjax.cli import testbed
from hcjax.deploy import client
from hcjax.deploy.plain_model import PlainModel, all_features
from hcjax.policies.export_files import Size
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE
from hcjax.viz import style

pytestmark = pytest.mark.slow

COVERAGE = """
parameters: {max_steps: 3}
teams:
  - {name: town, position: [-0.8, 0], site: {coverage_cost: [24, 12, 8, 6, 4.8, 4, 3.5, 3.2]}}
  - {name: field, position: [0.8, 0], site: {coverage_cost: [3, 1.5, 1, 0.8, 0.7, 0.6, 0.5, 0.4]}}
links: [[town, field]]
robots: [{name: a, team: town}, {name: b, team: field}, {name: c, team: field}]
"""
FILES = {
    "rescue:Rescue": (Path(__file__).parents[2] / "data/missions/earthquake.yaml").read_text(),
    "coverage": COVERAGE,
    "warehouse:Warehouse": warehouse.SCENARIO,
}


@pytest.fixture
def file(mission, rescue, tmp_path):
    (tmp_path / "scenario.yaml").write_text(FILES[mission])
    return tmp_path / "scenario.yaml"


@pytest.mark.parametrize("mission", FILES)
def test_from_a_file_to_a_report_an_export_and_robots(mission, file, tmp_path, hcjax_cli, capsys):
    flags, out = [f"--mission={mission}", "--policy=lookahead"], tmp_path / "out"
    status, output, errors = hcjax_cli("run", file, *flags, f"--out={out}", "--json")
    assert status == 0, errors
    episode, scenario = json.loads(output), hcjax.load_scenario(file, mission)
    assert "fire" not in episode and len(episode["remaining"]) == episode["steps"] > 0
    assert episode["outcome"] == ("out_of_steps" if mission == "coverage" else "finished")
    assert {"report.html", "remaining.png", "episode.gif"} < {path.name for path in out.iterdir()}
    moves = list(csv.DictReader((out / "transfers.csv").read_text().splitlines()))
    roles = scenario.mission.appearance.roles or scenario.mission.capabilities
    assert moves and {move["kind"] for move in moves} <= set(roles)
    above_key = np.asarray(Image.open(out / "start.png").convert("RGB"))[:-60]
    for role in range(len(roles)):
        assert (above_key == ImageColor.getrgb(style.role_colour(role))).all(axis=-1).any()

    export, size = tmp_path / "export.npz", Size(4, 12)
    assert hcjax_cli("export", *flags, f"--sizes={size}", f"--out={export}")[0] == 0
    program = jax.export.deserialize(bytearray(np.load(export)[f"world_programs/{size}"]))
    model = PlainModel(scenario.mission, size, all_features(scenario.mission))
    teams = program.call(model.scenario_arrays(scenario))["team"]
    named = [scenario.teams[team].name for team in teams[: len(scenario.robots)]]
    assert named == list(episode["assignments"][0].values())

    driving = [str(file), flags[0], f"--policy={export}", f"--out={tmp_path / 'run'}", "--json"]
    assert testbed.main(driving) == 0
    ending = json.loads(capsys.readouterr().out)
    assert (ending["outcome"], ending["timeouts"]) == (episode["outcome"], 0)
    assert not any(ending["errors"].values())
    steps = [x for x in client.read_log(tmp_path / "run" / "log.jsonl") if x["event"] == "work"]
    totals = [sum(step["remaining"]) for step in steps]
    assert totals == pytest.approx(episode["remaining"], rel=1e-4)


@pytest.mark.parametrize("mission", ["warehouse:Warehouse"])
def test_a_bundle_takes_robots_to_their_stations(mission, file, tmp_path, hcjax_cli):
    assert hcjax_cli("bundle", file, f"--mission={mission}", f"--out={tmp_path / 'up'}")[0] == 0
    subprocess.run([sys.executable, "-B", "main.py", "--fast"], cwd=tmp_path / "up", check=True)
    events = list(map(json.loads, np.load(tmp_path / "up" / "log_events.npy")))
    totals = [sum(event["remaining"]) for event in events if event["event"] == "work"]
    episode = hcjax.run(file, BEST_FOR_AN_EPISODE, mission=mission)
    assert totals == pytest.approx(episode.remaining, 1e-4)
    team = next(event["team"] for event in reversed(events) if event["event"] == "decision")[3]
    forklift = np.load(tmp_path / "up" / "log_poses.npy")[-1, 3, :2]
    np.testing.assert_allclose(forklift, [(-0.8, 0.8)[team], -0.35], atol=0.08)


@pytest.mark.parametrize("mission", ["warehouse:Warehouse"])
def test_what_is_for_another_mission_is_refused_by_name(mission, file, tmp_path, hcjax_cli, capsys):
    flag, export = f"--mission={mission}", shutil.copy(STORED / "export-1.npz", tmp_path)
    for policy in ("gnn", export):
        status, _, errors = hcjax_cli("decide", file, flag, f"--policy={policy}")
        assert status == 2 and f"for the mission 'fire', not '{mission}'" in errors
    assert testbed.main([str(file), flag, f"--policy={export}", f"--out={tmp_path / 'x'}"]) == 2
    assert f"exported for the mission 'fire', not '{mission}'" in capsys.readouterr().err


def test_a_team_that_lacks_a_trade_stalls(rescue):
    site = {"trapped": 9, "need": [1, 1, 1]}
    for capability, outcome in (([1, 1, 0], "stalled"), ([1, 1, 0.01], "out_of_steps")):
        mapping = {
            "parameters": {"max_steps": 2},
            "teams": [{"name": "a", "position": [0, 0], "site": site}],
            "robots": [{"name": "r", "team": "a", "capability": capability}],
        }
        assert hcjax.run(hcjax.parse_scenario(mapping, rescue), "stay").outcome == outcome
