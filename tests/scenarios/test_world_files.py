"""The wider world's keys in scenario files."""

import dataclasses
import json
from typing import ClassVar

import jax.numpy as jnp
import jsonschema
import numpy as np
import pytest
import yaml
from released import STORED

import hcjax
from hcjax.core.errors import InputError
from hcjax.missions.generator_defaults import generator_defaults
from hcjax.missions.mission_lookup import adapter_for
from hcjax.scenarios.scenario_files import to_mapping
from hcjax.scenarios.schema import json_schema

FIRE = """\
parameters: {rule: spare, altruism: 1.5, failure_rate: 0.01, spread_rate: 0.02, ignition_mass: 7}
teams:
  - {name: farm, position: [0, 0], fire: {grid: [[30]]}}
  - {name: wood, position: [3, 0], fire: {grid: [[12]]}}
  - {name: none, position: [3, 2], may_be_empty: true, refills: true}
links: [[farm, wood, 4.5], [wood, none], [none, farm, 0], [wood, farm, 4.5]]
robots:
  - {name: s1, kind: sensor, team: farm, pinned: true}
  - {name: s2, kind: sensor, team: wood, failed: true}
  - {name: f1, kind: firefighter, team: wood, tank: 5, water: 0, barred: [none, farm]}
  - {name: f2, kind: firefighter, team: farm, tank: 3, arrives_in: 2}
events:
  - {step: 2, close: [wood, farm]}
  - {step: 6, open: [farm, wood]}
  - {step: 3, fail: f1}
  - {step: 5, ignite: none}
  - {step: 5, ignite: wood, mass: 25}
  - {step: 9, team: farm, site: {mass: 0, growth_cap: 40}}
"""

DRONES = """\
teams:
  - {name: north, position: [0, 0], site: {Trapped: 4, floors: [1, 2]}}
  - {name: south, position: [1, 0], site: {Trapped: 2, floors: [1, 2]}}
  - {name: base, position: [2, 0], site: {Trapped: 0, floors: [0, 0]}, may_be_empty: true}
robots:
  - {name: a, team: north, Charge: 0.5}
  - {name: b, team: north}
  - {name: c, team: south, failed: true}
events: [{step: 5, team: north, site: {Trapped: 9}}]
"""


class Drones(hcjax.Mission):
    capabilities = ("lift",)
    robot_keys: ClassVar = {"Charge": hcjax.Setting(1.0, high=2)}

    def value(self, site, load):
        return -site["Trapped"] / (1 + load[0])

    def feasible(self, site, load):
        return load[0] > 0.75

    def robot_capability(self, state, capability):
        return capability * state["Charge"]

    def read_robot(self, given):
        if given.get("Charge", 1) > 1:
            raise ValueError("is overcharged")
        return super().read_robot(given)

    def sample_site(self, key, settings):
        return {"Trapped": jnp.array(1.0), "floors": jnp.ones(2, int)}

    def sample_robot(self, key, rank, settings):
        return jnp.ones(1)


@pytest.fixture
def read(tmp_path):
    def read(text, mission=None):
        (tmp_path / "world.yaml").write_text(text)
        return hcjax.load_scenario(tmp_path / "world.yaml", mission)

    return read


def test_every_key_is_read(read):
    scenario = read(FIRE)
    given = {"rule": 1, "altruism": 1.5, "failure_rate": 0.01, "spread_rate": 0.02}
    assert given.items() <= scenario.parameters.items()
    assert scenario.links == (("farm", "wood"), ("wood", "none"), ("none", "farm"))
    assert scenario.lengths == {("farm", "wood"): 4.5, ("none", "farm"): 0}
    assert [(t.may_be_empty, t.refills) for t in scenario.teams] == [(0, 0), (0, 0), (1, 1)]
    assert [(r.pinned, r.failed, r.barred, r.arrives_in, r.state) for r in scenario.robots] == [
        (True, False, (), 0, {}),
        (False, True, (), 0, {}),
        (False, False, ("none", "farm"), 0, {"tank": 5, "water": 0}),
        (False, False, (), 2, {"tank": 3}),
    ]
    assert [{key: x for key, x in vars(event).items() if x} for event in scenario.events] == [
        {"step": 2, "close": ("wood", "farm")},
        {"step": 6, "open": ("farm", "wood")},
        {"step": 3, "fail": "f1"},
        {"step": 5, "team": "none", "adds": {"mass": 7}},
        {"step": 5, "team": "wood", "adds": {"mass": 25}},
        {"step": 9, "team": "farm", "site": {"mass": 0, "growth_cap": 40}},
    ]


@pytest.mark.parametrize("suffix", [".yaml", ".json"])
@pytest.mark.parametrize(
    ("text", "mission"), [(FIRE, None), (DRONES, Drones())], ids=["fire", "own"]
)
def test_saving_keeps_everything(read, tmp_path, suffix, text, mission):
    scenario = read(text, mission)
    hcjax.save_scenarios(tmp_path / f"saved{suffix}", scenario)
    again = hcjax.load_scenario(tmp_path / f"saved{suffix}", mission)
    for part in ("parameters", "links", "lengths", "robots"):
        assert getattr(again, part) == getattr(scenario, part)
    for part in ("teams", "events"):
        np.testing.assert_equal(*([vars(x) for x in getattr(s, part)] for s in (again, scenario)))
    validator = jsonschema.Draft202012Validator(json_schema(mission))
    validator.validate(json.loads(json.dumps(to_mapping(scenario)).lower()))


def test_what_is_off_is_not_saved(tmp_path):
    stored = STORED.parents[1] / "release-2" / "stored" / "scenario-2.yaml"
    scenario = hcjax.load_scenario(stored)
    hcjax.save_scenarios(tmp_path / "saved.yaml", scenario)
    assert (tmp_path / "saved.yaml").read_bytes() == stored.read_bytes()
    for rule in (2.0, "open"):
        changed = dataclasses.replace(scenario, parameters={**scenario.parameters, "rule": rule})
        assert to_mapping(changed)["parameters"]["rule"] == "open"


def test_a_checked_scenarios_parameters_can_be_given_again(read):
    parameters = read(FIRE).parameters
    again = hcjax.parse_scenario({**yaml.safe_load(FIRE), "parameters": parameters})
    assert again.parameters == parameters


MISTAKES = [
    ("rule: spare", "rule: selfish", "line 1, parameters.rule", "one of hamilton, spare, open"),
    ("rule: spare", "rule: 3", "parameters.rule", "one of hamilton, spare, open"),
    ("altruism: 1.5", "altruism: -1", "parameters.altruism", "at least 0"),
    ("failure_rate: 0.01", "failure_rate: 2", "parameters.failure_rate", "at most 1"),
    ("farm, 0]", "farm, -1]", "line 6, links[2]", "its length must be at least 0"),
    ("farm, 0]", "farm, .nan]", "links[2]", "not NaN"),
    ("farm, 0]", "farm, 1e13]", "links[2]", "at most 1e+12"),
    ("farm, 0]", "farm, 0, 1]", "links[2]", "[a, b, length]"),
    ("[wood, farm, 4.5]", "[wood, farm, 5]", "links[3]", "repeats links[0] with another length"),
    ("[wood, farm, 4.5]", "[wood, farm]", "links[3]", "repeats links[0] with another length"),
    ("may_be_empty: true", "may_be_empty: no", "teams[2]", "has no sensor"),
    ("may_be_empty: true", "may_be_empty: perhaps", "teams[2].may_be_empty", "true or false"),
    ("water: 0", "water: 6", "line 10, robots[2] (in 'f1')", "its tank holds 5"),
    ("tank: 5, ", "", "robots[2].water", "needs a tank"),
    ("tank: 3", "tank: 0", "robots[3].tank", "at least 1"),
    ("pinned: true", "tank: 2", "robots[0].tank", "a sensor has no tank"),
    ("[none, farm]}", "[wood]}", "robots[2].barred", "its own team"),
    ("[none, farm]}", "[frm]}", "robots[2].barred", "Did you mean 'farm'?"),
    ("[none, farm]}", "farm}", "robots[2].barred", "must be a list"),
    ("arrives_in: 2", "arrives_in: -1", "robots[3].arrives_in", "at least 0"),
    ("arrives_in: 2", "arrives_in: 1.5", "robots[3].arrives_in", "whole number"),
    ("arrives_in: 2", "arrives_in: 1e10", "robots[3].arrives_in", "at most"),
    ("step: 2", "step: 0", "line 13, events[0].step", "at least 1"),
    ("step: 2, ", "", "events[0].step", "is missing"),
    (", fail: f1", "", "line 15, events[2]", "names nothing"),
    ("fail: f1", "fail: f1, ignite: wood", "events[2]", "has fail and ignite"),
    ("fail: f1", "fail: F1", "events[2].fail", "unknown robot 'F1'. Did you mean 'f1'?"),
    ("fail: f1", "fail: f1, mass: 2", "events[2]", "goes with ignite"),
    ("fail: f1", "fail: f1, site: {mass: 2}", "events[2]", "goes with team"),
    ("ignite: none", "ignite: town", "events[3].ignite", "unknown team 'town'"),
    ("mass: 25", "mass: -25", "events[4].mass", "at least 0"),
    ("close: [wood, farm]", "close: [wood, wood]", "events[0].close", "no link between"),
    ("open: [farm, wood]", "open: [farm, wod]", "events[1].open", "unknown team 'wod'"),
    ("{mass: 0, growth_cap: 40}", "{}", "events[5]", "at least one array"),
    ("{mass: 0,", "{mas: 0,", "events[5].site.mas", "Did you mean 'mass'?"),
    ("{mass: 0,", "{mass: -1,", "events[5].site", "mass must be at least 0"),
    ("{mass: 0,", "{mass: [1, 2],", "events[5].site.mass", "must be one number"),
]


@pytest.mark.parametrize(("right", "wrong", "place", "cause"), MISTAKES)
def test_a_mistake_is_named_once_with_its_place(read, right, wrong, place, cause):
    assert FIRE.count(right) == 1
    with pytest.raises(InputError) as caught:
        read(FIRE.replace(right, wrong))
    (report,) = str(caught.value).splitlines()
    assert place in report
    assert cause in report


def test_a_length_whose_cost_overflows_is_named(read):
    dear = FIRE.replace("farm, 0]", "farm, 1e12]").replace("pinned: true", "speed: 1e-12")
    with pytest.raises(InputError, match=r"links\[2\].*overflow"):
        read(dear.replace("altruism", "cost_scale"))


def test_a_coverage_table_is_replaced_only_by_one_as_long(read):
    text = FIRE.replace("mass: 0,", f"unit_coverage: {[1] * 8},")
    assert read(text).events[5].site["unit_coverage"].tolist() == [1] * 8
    with pytest.raises(InputError, match=r"events\[5\].site.unit_coverage: cannot be replaced"):
        read(text.replace("[[30]]}", f"[[30]]}}, coverage_cost: {[1] * 9}"))


def test_the_schema_refuses_wrong_values():
    validator = jsonschema.Draft202012Validator(json_schema())
    validator.validate(yaml.safe_load(FIRE))
    for right, wrong in [("spare", "x"), ("m, 0]", "m, -1]"), ("p: 2", "p: 0"), ("k: 3", "k: 0")]:
        assert not validator.is_valid(yaml.safe_load(FIRE.replace(right, wrong)))


def test_any_value_in_any_new_place_is_read_or_refused():
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    content, refused = yaml.safe_load(FIRE), 0
    for node, key in list(places(content)):
        kept = node[key]
        for node[key] in (None, "", "farm", True, -1, 0, 1e300, [], [[]], {}, {"mass": None}):
            try:
                json.dumps(to_mapping(hcjax.parse_scenario(content)), allow_nan=False)
            except InputError:
                refused += 1
        node[key] = kept
    assert refused > 500


def test_a_scenario_needs_a_robot():
    base = {"name": "base", "position": [0, 0], "may_be_empty": True}
    with pytest.raises(InputError, match="robots: is empty"):
        hcjax.parse_scenario({"teams": [base], "robots": []})


def test_the_start_counts_what_robots_can_do_now(read):
    scenario = read(DRONES, Drones())
    assert [robot.state for robot in scenario.robots] == [{"Charge": 0.5}, {}, {}]
    assert scenario.events[0].site == {"Trapped": 9}
    start = adapter_for(scenario.mission).at_start(scenario)
    assert start.load.tolist() == [[1.5], [0], [0]]
    assert start.value.tolist() == pytest.approx([-1.6, -2, 0])
    fire = read(FIRE.replace("[[30]]}", "[[30]]}, coverage_cost: [1]"))
    assert adapter_for(fire.mission).at_start(fire).load.tolist() == [[1, 1], [0, 0], [0, 0]]


@pytest.mark.parametrize(
    ("right", "wrong", "report"),
    [
        ("0.5", "1.5", r"robots\[0\] \(in 'a'\): is overcharged"),
        ("0.5", "3", r"robots\[0\].charge .* at most 2"),
        ("failed: true", "failed: true, capability: 0.5", r"teams\[1\].*feasible refuses"),
        ("{Trapped: 9}", "{floors: [1]}", r"events\[0\].site.floors: must be a list of 2"),
        ("{Trapped: 9}", "{floors: [1, 0.5]}", r"events\[0\].site.floors: .* whole number"),
        ("team: north, site: {Trapped: 9}", "ignite: north", "unknown key 'ignite'"),
    ],
)
def test_a_users_mission_refuses_at_the_place(read, right, wrong, report):
    with pytest.raises(InputError, match=report):
        read(DRONES.replace(right, wrong), Drones())


def test_coverage_has_the_same_keys():
    teams = [
        {"name": "a", "position": [0, 0], "site": {"coverage_cost": [1] * 8}},
        {"name": "b", "position": [1, 0], "site": {"coverage_cost": [1] * 8}, "may_be_empty": 1},
    ]
    events = [{"step": 1, "team": "b", "site": {"coverage_cost": [2] * 8}}]
    robots = [{"name": "r", "team": "a", "barred": ["b"]}]
    content = {"teams": teams, "links": [["a", "b", 2]], "robots": robots, "events": events}
    saved = to_mapping(hcjax.parse_scenario(content, "coverage"))
    assert (saved["events"], saved["links"]) == (events, content["links"])
    assert (saved["teams"][1]["may_be_empty"], saved["robots"][0]["barred"]) == (True, ["b"])


def test_a_mission_may_set_a_features_default_but_not_take_its_name():
    def parse(**members):
        team = {"name": "a", "position": [0, 0], "site": {"Trapped": 1, "floors": [1, 1]}}
        mission = type("Namesake", (Drones,), members)()
        return hcjax.parse_scenario(
            {"teams": [team], "robots": [{"name": 1, "team": "a"}]}, mission
        )

    assert parse(settings=generator_defaults(altruism=2)).parameters["altruism"] == 2
    with pytest.raises(InputError, match=r"Namesake.settings has 'failure_rate'.* off=0"):
        parse(settings={"failure_rate": hcjax.Setting(5)})
    with pytest.raises(InputError, match="scenario_keys cannot have 'may_be_empty'"):
        parse(scenario_keys={"may_be_empty": hcjax.Setting(0)})


def test_the_command_line_takes_and_lists_words(tmp_path, hcjax_cli):
    out = tmp_path / "one.json"
    status, _, report = hcjax_cli("sample", f"--out={out}", "--count=1", "--set=rule=selfish")
    assert status == 2
    assert "rule must be one of hamilton, spare, open" in report
    flags = "--count=1", "--teams=3", "--set=rule=open,altruism=2"
    assert hcjax_cli("sample", f"--out={out}", *flags)[0] == 0
    assert {"rule": "open", "altruism": 2}.items() <= json.loads(out.read_text())[
        "parameters"
    ].items()
    assert ["rule", "hamilton"] in [
        line.split()[:2] for line in hcjax_cli("settings")[1].split("\n")
    ]
