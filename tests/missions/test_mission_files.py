"""Any mission's scenario files: reading, writing and refusing them."""

import json
from pathlib import Path

import jax
import jsonschema
import numpy as np
import pytest
import warehouse
import yaml

import hcjax
from hcjax.scenarios.random_scenarios import sample_scenarios
from hcjax.scenarios.scenario import to_world
from hcjax.scenarios.scenario_files import to_mapping
from hcjax.scenarios.schema import json_schema

EXAMPLES = Path(__file__).parents[2] / "data" / "missions"
TWO_SITES = """
teams:
  - {name: north, position: [0, 0], site: {trapped: 30, need: [1, 2, 1]}}
  - {name: south, position: [3, 0], site: {trapped: 4, need: [1, 1, 1]}}
links: [[north, south]]
robots:
  - {name: a, team: north, capability: [1, 0, 0]}
  - {name: b, team: south, capability: {scouting: 1, digging: 0.5}}
"""


@pytest.fixture
def decide(tmp_path, hcjax_cli, rescue):
    def call(text, *flags):
        (tmp_path / "file.yaml").write_text(text)
        return hcjax_cli("decide", tmp_path / "file.yaml", "--policy=stay", *flags)

    return call


def test_a_file_gives_the_arrays_that_it_names(rescue):
    instance = hcjax.to_instance(hcjax.parse_scenario(yaml.safe_load(TWO_SITES), rescue), 2, 2)
    wanted = hcjax.make_instance(
        rescue,
        site={"trapped": [30, 4], "need": [[1, 2, 1], [1, 1, 1]]},
        team=[0, 1],
        capability=[[1, 0, 0], [1, 0.5, 0]],
        position=[[0, 0], [3, 0]],
    )
    jax.tree.map(lambda *pair: np.testing.assert_array_equal(*pair, strict=True), instance, wanted)


def test_it_is_read_as_people_save_it(rescue, tmp_path):
    typed = TWO_SITES.replace("trapped: 30", '" Trapped": "30,0"').replace("digging", "DIGGING")
    (tmp_path / "typed.yaml").write_bytes(typed.replace("\n", "\r\n").encode("utf-16"))
    clean = hcjax.parse_scenario(yaml.safe_load(TWO_SITES), mission=rescue)
    found = hcjax.load_scenario(tmp_path / "typed.yaml", mission="rescue:Rescue")
    assert to_mapping(found) == to_mapping(clean)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trapped: 4, ", "", "line 4, teams[1].site.trapped (in 'south'): is missing"),
        ("trapped: 4", "traped: 4", "unknown key 'traped'. Did you mean 'trapped'?"),
        ("[1, 2, 1]", "[1, 2]", "site.need (in 'north'): must be a list of 3 numbers, not a list"),
        ("[1, 2, 1]", "2", "must be a list of 3 numbers, not one number"),
        ("[1, 2, 1]", "[1, .nan, 1]", "site.need (in 'north'): [1] must be a finite number"),
        ("[1, 2, 1]", "[1, [2], 1]", "is ragged"),
        ("trapped: 30", "trapped: 1e13", "must be at most 1e+12"),
        ("trapped: 30", "trapped: -30", "teams[0] (in 'north'): Rescue.remaining returned -30"),
        (", site: {trapped: 4, need: [1, 1, 1]}", "", "teams[1].site (in 'south'): is missing"),
        ("[1, 0, 0]", "[1, 0]", "robots[0].capability (in 'a'): must be a list of 3 numbers"),
        ("digging", "diging", "Did you mean 'digging'?"),
        ("digging", "scouting", "given twice"),
        ("[1, 0, 0]", "[0, 1, 0]", "line 3, teams[0] (in 'north'): Rescue.feasible refuses"),
        ("team: south", "team: north", "teams[1] (in 'south'): has no robot"),
        ("links", "parameters: {decay_time: 2}\nlinks", "unknown key 'decay_time'"),
        ("links", "mission: coverage\nlinks", "mission: is 'coverage', not 'rescue:Rescue'"),
    ],
)
def test_a_mistake_is_named_with_its_place(decide, old, new, message):
    status, output, errors = decide(TWO_SITES.replace(old, new), "--mission=rescue:Rescue")
    assert (status, output) == (2, "")
    assert message in errors


def test_a_file_for_another_mission_is_refused_in_one_line(decide):
    ridge = (EXAMPLES.parent / "scenarios" / "ridge.yaml").read_text()
    for (status, _, errors), place in [
        (decide(TWO_SITES), "line 3, teams[0].site (in 'north')"),
        (decide(ridge, "--mission=rescue:Rescue"), "line 8, teams[0].fire (in 'ridge')"),
        (decide(ridge, "--mission=coverage"), "line 8, teams[0].fire (in 'ridge')"),
        (decide((EXAMPLES / "earthquake.yaml").read_text()), "mission: is 'rescue:Rescue'"),
    ]:
        assert (status, errors.count("\n")) == (2, 1)
        assert place in errors and "--mission" in errors


def covering(*keys):
    """Two teams in regions of side 2, with two robots and one."""
    return {
        "teams": [
            {"name": name, "position": [x, 0], "size": [2, 2], "weight": weight, **own}
            for name, x, weight, own in zip(("light", "heavy"), (0, 3), (1, 20), keys, strict=True)
        ],
        "links": [["light", "heavy"]],
        "robots": [{"name": k, "team": x} for k, x in enumerate(("light", "light", "heavy"))],
    }


EVEN, LISTED = {"density": {"grid": [[1, 1], [1, 1]]}}, {"site": {"coverage_cost": [3] * 8}}


def test_coverage_takes_a_density(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("even.csv").write_text("1;1\n1;1\n")
    scenario = hcjax.parse_scenario(covering(EVEN, {"density": {"file": "even.csv"}}), "coverage")
    decision = hcjax.decide(scenario, "bidding")
    assert [move.destination for move in decision.transfers] == ["heavy"]
    # A mass of 4 times a rectangle's second moment: the whole square's, and half of it.
    assert decision.objective == pytest.approx(-4 * (4 + 4) / 12 - 20 * 4 * (1 + 4) / 12, 1e-4)


def test_densities_and_listed_costs_mix_and_are_saved_as_given():
    spot = {"density": {"hotspots": [{"offset": [0.2, 0], "radius": 0.15, "mass": 6}]}}
    scenario = hcjax.parse_scenario(covering(spot, LISTED), "coverage")
    saved = to_mapping(scenario)
    jsonschema.validate(saved, json_schema("coverage"))
    assert saved["teams"][1]["site"] == LISTED["site"]
    for one in (scenario, hcjax.parse_scenario(saved, "coverage")):
        costs = hcjax.to_instance(one, 2).teams.site["coverage_cost"]
        assert costs[0, 0] == pytest.approx(6 * 2 * 0.15**2, 0.02) and (costs[1] == 3).all()
        assert to_world(one).regions[0].density.mean() == pytest.approx(6 / 4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs a density"),
        (EVEN | LISTED, "is given beside site"),
        ({"density": {"grid": [[1, -1]]}}, "row 1, column 2: .*never negative"),
        ({"density": {"grid": [[1e12]]}}, "Change the units"),
        ({"density": {"hotspots": [{"offset": [3, 0], "radius": 0.1, "mass": 1}]}}, "far outside"),
    ],
)
def test_mistakes_in_a_density(keys, message):
    with pytest.raises(hcjax.InputError, match=rf"teams\[1\].*{message}"):
        hcjax.parse_scenario(covering(EVEN, keys), "coverage")


def test_a_file_never_causes_an_import(decide, tmp_path, monkeypatch):
    (tmp_path / "trap.py").write_text("raise SystemExit(7)")
    monkeypatch.chdir(tmp_path)
    assert decide(f"mission: trap:Trap\n{TWO_SITES}")[0] == 2


def test_a_missions_own_keys_build_its_site():
    mapping, mission = yaml.safe_load(warehouse.SCENARIO), warehouse.Warehouse()
    scenario = hcjax.parse_scenario(mapping, mission)
    site = hcjax.to_instance(scenario, 2).teams.site
    assert site["weight"].sum(axis=(1, 2)).tolist() == [41, 1.5]
    assert (site["copy"].tolist(), site["docks"].dtype) == ([True, False], np.int32)
    assert to_world(scenario).roles.tolist() == [0, 0, 0, 1]
    for keys, message in [
        ({"shelves": [1, 2]}, r"teams\[1\] .*list the shelves by rows"),
        ({"shelves": [[1, 2]]}, r"weight that its keys give must be lists of the shape \[2, 3\]"),
        ({"shelves": -1}, r"teams\[1\].shelves .*at least 0"),
        ({"site": to_mapping(scenario)["teams"][1]["site"]}, "is given beside site"),
    ]:
        teams = [mapping["teams"][0], mapping["teams"][1] | keys]
        with pytest.raises(hcjax.InputError, match=message):
            hcjax.parse_scenario(mapping | {"teams": teams}, mission)


@pytest.mark.parametrize("name", ["partition", "warehouse:Warehouse"])
def test_sampled_files_hold_the_generators_instances(name, tmp_path):
    source = hcjax.distribution(3, name, robots_per_team_min=2, robots_per_team_max=2)
    hcjax.save_scenarios(tmp_path / "all.jsonl", sample_scenarios(source, 1, 4))
    batch = source.batch(1, 4)
    for row, scenario in enumerate(hcjax.load_scenarios(tmp_path / "all.jsonl", name)):
        instance = hcjax.to_instance(scenario, 3, 6)
        for key, array in instance.teams.site.items():
            np.testing.assert_allclose(array, batch.teams.site[key][row], 1e-5, strict=True)
        np.testing.assert_array_equal(instance.robots.capability, batch.robots.capability[row])
        jsonschema.validate(json.loads(json.dumps(to_mapping(scenario))), json_schema(name))


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("region_density", lambda *_: [[-1]], "not negative"),
        ("region_density", lambda *_: 1 / 0, "test_mission_files.py.*ZeroDivisionError"),
        ("robot_stations", lambda *_: [1, 2], r"the shape \[2, 2\]"),
    ],
)
def test_a_wrong_picture_hook_is_named(method, wrong, message):
    mission = type("Broken", (warehouse.Warehouse,), {method: wrong})()
    scenario = hcjax.parse_scenario(yaml.safe_load(warehouse.SCENARIO), mission)
    with pytest.raises(hcjax.InputError, match=f"Broken.{method} .*{message}"):
        world = to_world(scenario)
        world.stations(0, world.regions, [2, 2])
