"""The wider world from plain arrays, and on robots."""

from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import FIRE

import hcjax
from hcjax.deploy import client
from hcjax.deploy.bundling import _runnable
from hcjax.deploy.onboard.loop import Run
from hcjax.deploy.plain_model import PlainModel, features_of
from hcjax.deploy.simulator import Simulator
from hcjax.deploy.staging import stage
from hcjax.deploy.translation import Translator
from hcjax.policies.export_files import Size

STORED = Path(__file__).parents[1] / "compatibility" / "release-2" / "stored"
REGION = {"size": [0.7, 0.7]}
SCENARIO = {
    "parameters": {"rule": "spare", "decay_time": 2, "spread_rate": 0.002, "max_steps": 7},
    "teams": [
        {"name": "town", "position": [-1, 0], "fire": {"grid": [[30]]}, **REGION},
        {"name": "ford", "position": [0, 0], "may_be_empty": True, **REGION},
        {"name": "base", "position": [1, 0], "refills": True, **REGION},
    ],
    "links": [["ford", "town", 3], ["base", "ford", 1]],
    "robots": [
        {"name": "s1", "kind": "sensor", "team": "town", "pinned": True},
        {"name": "s2", "kind": "sensor", "team": "base", "barred": ["ford"]},
        {"name": "f1", "kind": "firefighter", "team": "base", "capacity": 2, "tank": 2},
        {"name": "f2", "kind": "firefighter", "team": "base", "arrives_in": 1},
    ],
    "events": [
        {"step": 5, "fail": "f2"},
        {"step": 6, "close": ["town", "ford"]},
        {"step": 3, "ignite": "town", "mass": 4},
    ],
}
ARRAYS = {
    "team": [0, 2, 2, 2],
    "capability": [[1, 0], [1, 0], [0, 2], [0, 1]],
    "position": [[-1, 0], [0, 0], [1, 0]],
    "links": [[1, 0], [2, 1]],
    "lengths": [3, 1],
    "may_be_empty": [False, True, False],
    "pinned": [True, False, False, False],
    "barred": [[1, 1]],
    "arrives_in": [0, 0, 0, 1],
    "state": {"tank": [0, 0, 2, 0]},
    "events": [
        {"step": 5, "fail": 3},
        {"step": 6, "close": [0, 1]},
        {"step": 3, "ignite": 0, "mass": 4},
    ],
    "rule": "spare",
}


@pytest.fixture(scope="module")
def from_file():
    return hcjax.to_instance(hcjax.parse_scenario(SCENARIO), 3, 4).replace(steps_left=np.int32(50))


def test_arrays_give_the_files_instance(from_file):
    made = hcjax.make_instance(FIRE, site=from_file.teams.site, **ARRAYS)
    jax.tree.map(np.testing.assert_array_equal, made, from_file)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lengths": [3, -1]}, r"lengths\[1\] is -1"),
        ({"links": [[0, 1], [1, 0]]}, "the same for the same link"),
        ({"rule": "selfish"}, "one of hamilton, spare, open"),
        ({"barred": [[1, 2]]}, "another than the robot's own"),
        ({"arrives_in": 0.5}, "arrives_in is 0.5"),
        ({"state": {"tank": 2, "water": 3}}, "Robot 0: has 3 of water"),
        ({"state": {"fuel": 1}}, "'fuel'"),
        ({"may_be_empty": False}, "Team 1 has no robot"),
        ({"events": [{"step": 0, "fail": 1}]}, r"events\[0\]'s step is 0"),
        ({"events": [{"step": 1, "fail": 4}]}, r"events\[0\]'s robot is 4"),
        ({"events": [{"step": 1, "open": [0, 2]}]}, "no link"),
        ({"events": [{"step": 1}]}, "must have a step, and then"),
    ],
)
def test_bad_arrays_are_named(from_file, change, message):
    with pytest.raises(hcjax.InputError, match=message):
        hcjax.make_instance(FIRE, site=from_file.teams.site, **ARRAYS | change)


def test_an_old_export_names_what_it_cannot_honour():
    with pytest.raises(hcjax.InputError, match=r"format 2 cannot honour .* pinned, barred"):
        client.load(str(STORED / "export-2.npz"), hcjax.parse_scenario(SCENARIO))


@pytest.mark.slow
def test_a_bundles_model_drives_the_librarys_episode():
    parameters = {**SCENARIO["parameters"], "failure_rate": 0.02}
    scenario = hcjax.parse_scenario({**SCENARIO, "parameters": parameters})
    model = PlainModel(FIRE, Size(4, 8), features_of(hcjax.to_instance(scenario)), scenario)
    translator, records = Translator(), []
    translator.add("decide", model.decision(hcjax.get_policy("gnn-horizon")), model.signature)
    for name, rule in model.rules.items():
        translator.add(name, rule, model.step_signature)
    plan, inputs = stage("test", scenario), model.scenario_arrays(scenario)
    Run(plan, _runnable(translator), inputs, Simulator(plan.start.copy()), records.append).run()
    episode = hcjax.run(scenario, "gnn-horizon")
    fire = [record["remaining"] for record in records if record["event"] == "burn"]
    np.testing.assert_allclose(fire, episode.team_remaining[1:], rtol=0.01)
    assert episode.assignments[1]["f1"] == "town" and episode.robot_status[-1, 2:].min() >= 2
