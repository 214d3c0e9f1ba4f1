import ast
import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import FIRE, need_robotarium, run_quickly

import hcjax
from hcjax.cli.main import main
from hcjax.deploy.plain_model import PlainModel
from hcjax.deploy.translation import Translator
from hcjax.policies.export_files import Size
from hcjax.policies.policy_table import NAMES

pytestmark = pytest.mark.slow

NAME = '"""); raise SystemExit(7) # $x_$ 火'
SCENARIO = {
    "format": 1,
    "parameters": {"decay_time": 1},
    "teams": [
        {"name": NAME, "position": [-0.4, 0], "size": [0.6, 0.6], "fire": {"grid": [[30]]}},
        {"name": "east", "position": [0.4, 0], "size": [0.6, 0.6]},
    ],
    "links": [[NAME, "east"]],
    "robots": [
        {"name": "s1", "kind": "sensor", "team": NAME},
        {"name": "s2", "kind": "sensor", "team": "east"},
        {"name": NAME, "kind": "firefighter", "team": "east", "capacity": 2},
    ],
}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundle")
    (folder / "two.json").write_text(json.dumps(SCENARIO))
    assert main(["bundle", str(folder / "two.json"), f"--out={folder / 'upload'}"]) == 0
    return folder / "upload"


def test_it_holds_only_what_the_robotarium_takes(bundle):
    assert {file.suffix for file in bundle.iterdir()} == {".py", ".npy"}
    allowed = {"numpy", "scipy", "matplotlib", "rps", *sys.stdlib_module_names}
    allowed |= {file.stem for file in bundle.glob("*.py")}
    for file in bundle.glob("*.py"):
        source = file.read_text("utf-8")
        assert "SystemExit(7)" not in source
        for node in ast.walk(ast.parse(source, feature_version=(3, 10))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", node.names[0].name)
                assert module.split(".")[0] in allowed, file.name


def test_it_puts_out_the_fire_on_the_robotarium_simulator(bundle, tmp_path):
    need_robotarium()
    command = [sys.executable, "-B", bundle / "main.py", "--fast"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "No errors" in done.stdout
    records = list(map(json.loads, np.load(tmp_path / "log_events.npy")))
    assert [NAME, "east", NAME] in next(x for x in records if "transfers" in x)["transfers"]
    fire = [record["remaining"] for record in records if record["event"] == "burn"]
    episode = hcjax.run(hcjax.parse_scenario(SCENARIO), "gnn-horizon")
    np.testing.assert_allclose(fire, episode.team_remaining[1:], rtol=0.01)
    poses = np.load(tmp_path / "log_poses.npy")
    assert poses.shape == (round(records[-1]["seconds"] / 0.033), 3, 5)


# The other policies are parts of these, or cannot be bundled.
@pytest.mark.parametrize(
    "name",
    sorted(
        set(NAMES)
        - {
            "exact",
            "planner",
            "planner-quick",
            "stay",
            "greedy",
            "gnn",
            "grape",
            "gnn-horizon-zero",
        }
    ),
)
def test_every_policy_decides_in_numpy_as_it_does_in_jax(name, cases):
    scenarios, model = cases("one_step")[0][:6], PlainModel(FIRE, Size(8, 32))
    translator, namespace = Translator(), {}
    translator.add("decide", model.decision(hcjax.get_policy(name)), model.signature)
    exec(translator.source, namespace)
    constants = translator.constants
    for scenario, wanted in zip(scenarios, hcjax.decide_all(scenarios, name), strict=True):
        teams = namespace["decide"](model.scenario_arrays(scenario), constants)["team"]
        found = [scenario.teams[team].name for team in teams[: len(scenario.robots)]]
        assert found == list(wanted.assignment.values())


def test_what_does_not_fit_is_not_bundled(tmp_path, hcjax_cli):
    status, _, errors = hcjax_cli("bundle", "example:ridge", f"--out={tmp_path}")
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert "--fit" in errors


def test_the_experiment_on_agreement(tmp_path):
    result = run_quickly("deployment", tmp_path)
    assert [row["same_decisions"] for row in result["rows"]] == [result["instances"]] * 2


def test_the_experiment_on_the_robotarium(tmp_path):
    need_robotarium()
    result = run_quickly("robotarium", tmp_path)
    wanted = result["burnt_in_the_library"]["stay"]
    assert result["runs"][0]["burnt"] == pytest.approx(wanted, rel=0.01)
