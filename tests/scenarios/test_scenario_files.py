"""Scenario files that are right, however they were saved."""

import json
import random
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from helpers import compilations
from released import STORED
from scipy.stats import truncnorm

from hcjax.core.errors import InputError
from hcjax.missions.densities.hotspots import hotspot_resolution
from hcjax.scenarios.scenario_files import (
    load_scenario,
    load_scenarios,
    parse_scenario,
    save_scenarios,
    to_mapping,
)
from hcjax.scenarios.schema import json_schema

DATA = Path(__file__).parents[2] / "data"
FORMAT_1 = STORED / "scenario-1.yaml"
CLEAN = FORMAT_1.read_text().replace("lake", "Forêt")
NAMES = [
    "no",
    "007",
    "Forêt",
    "1e3",
    "null",
    "~",
    "1:30",
    "a: b",
    "#x",
    "2025-03-25",
    "森 🔥",
    "<<",
]


def read(folder, content, suffix=".yaml"):
    path = folder / f"scenario{suffix}"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return to_mapping(load_scenario(path))


def one_team(**team):
    robots = [{"name": "s", "kind": "sensor", "team": "a"}]
    mapping = {"teams": [{"name": "a", "position": [5, 5], **team}], "robots": robots}
    return parse_scenario(mapping).teams[0]


@pytest.mark.parametrize("suffix", [".yaml", ".json", ".jsonl"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, caplog, suffix, encoding):
    text = CLEAN if suffix == ".yaml" else json.dumps(yaml.safe_load(CLEAN), ensure_ascii=False)
    saved = f"\n{text}\n\n".replace("\n", "\r\n").encode(encoding)
    assert read(tmp_path, saved, suffix) == read(tmp_path, CLEAN)
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("teams:", "TEAMS :"),
        ("cost_weight", "' Cost Weight '"),
        ("max_steps: 20", "max-steps: 2e1"),
        ("kind: sensor", "Kind: ' Sensor '"),
        ("team: valley", "team: 'valley '"),
        ("name: Forêt", "name: Fore\u0302t"),
        ("0.25", "'0.25'"),
        ("0.25", "25e-2"),
        ("1.5, speed", "'1,5', speed"),
        ("-1.5", "\u22121.5"),
        ("[[0, 30]", "[['0', 030]"),
        ("weight: 2", "weight:\xa02"),
        ("true", "Yes"),
        ("true", "1"),
        ("format: 1", "---\n$schema: scenario.schema.json"),
        ("[[ridge, valley]]", "[[ridge, valley], [valley, ridge]]"),
        ("[6, 0]", "[6, 0]\n    fire:\n    growth: null"),
        (
            "{name: s2, kind: sensor, team: valley}\n  - {name: s3, kind: sensor,",
            "&first {name: s2, kind: sensor, team: valley}\n  - {<<: *first, name: s3,",
        ),
    ],
)
def test_spellings(tmp_path, clean, typed):
    assert clean in CLEAN
    assert read(tmp_path, CLEAN.replace(clean, typed)) == read(tmp_path, CLEAN)


@pytest.mark.parametrize("name", ["no", "007", "1.10", "null", "1e3", "2025-03-25"])
def test_a_bare_name_stays_as_typed(tmp_path, name):
    assert read(tmp_path, CLEAN.replace("ridge", name))["links"] == [[name, "valley"]]


@pytest.mark.parametrize(("radius", "side"), [(0.5, 16), (0.2, 32), (0.1, 64), (1e-6, 64)])
def test_hotspot_cells_hold_exact_integrals(radius, side):
    spots = [
        {"offset": [0.9, 0.3], "radius": radius, "mass": 6},
        {"offset": [-1.2, 0], "radius": 0.6, "mass": 2},
    ]
    team = one_team(size=[2, 1], fire={"hotspots": spots})

    def shares(centre, width, half):
        inside = truncnorm((-half - centre) / width, (half - centre) / width, centre, width)
        return np.diff(inside.cdf(np.linspace(-half, half, side + 1)))

    expected = sum(
        spot["mass"]
        * shares(spot["offset"][1], spot["radius"], 0.5)[::-1, None]
        * shares(spot["offset"][0], spot["radius"], 1)
        for spot in spots
    )
    np.testing.assert_allclose(team.density * 2 / side**2, expected, atol=1e-12)
    assert team.fire_mass == pytest.approx(8, rel=1e-12)


def test_a_very_wide_hotspot_is_flat():
    team = one_team(fire={"hotspots": [{"offset": [3e8, 0], "radius": 1e8, "mass": 3}]})
    np.testing.assert_allclose(team.density, 3)


def test_hotspots_coarsen_to_fit_the_most_teams():
    assert [hotspot_resolution((1, 1), 0.01, n) for n in (10_000, 50_000, 100_000)] == [64, 32, 16]


def random_mapping(seed):
    draw = random.Random(seed)
    names = draw.sample(NAMES, draw.randint(1, 5))

    def number():
        return 10 ** draw.uniform(-3, 2)

    return {
        "parameters": {"decay_time": number()},
        "teams": [
            {
                "name": name,
                "position": [number(), -number()],
                "size": [number(), number()],
                "weight": number(),
                "fire": {"grid": [[number(), number()] for _ in range(draw.randint(1, 3))]},
            }
            for name in names
        ],
        "links": [[name, names[0]] for name in names[1:]],
        "robots": [
            {"name": name, "kind": "sensor", "team": name, "speed": number()} for name in names
        ],
    }


def respelt(node, draw):
    if isinstance(node, dict):
        spell = draw.choice([str.upper, str.title, " {} ".format])
        return {spell(key): respelt(node[key], draw) for key in draw.sample(list(node), len(node))}
    if isinstance(node, list):
        return [respelt(item, draw) for item in node]
    if isinstance(node, float):
        return draw.choice([node, f" {node!r}", f"{node:.17e}", repr(node).replace(".", ",")])
    return node


@pytest.mark.parametrize("suffix", [".yaml", ".json", ".jsonl"])
def test_saved_and_respelt_scenarios_read_the_same(tmp_path, suffix):
    for seed in range(30):
        given, draw = random_mapping(seed), random.Random(seed)
        save_scenarios(tmp_path / f"saved{suffix}", [parse_scenario(given)], overwrite=True)
        found = to_mapping(load_scenario(tmp_path / f"saved{suffix}"))
        assert all(found[key] == given[key] for key in ("teams", "links", "robots"))
        dump = yaml.safe_dump if suffix == ".yaml" else json.dumps
        content = dump(respelt(given, draw)).encode(draw.choice(["utf-8-sig", "utf-16"]))
        assert read(tmp_path, content, suffix) == found


@pytest.mark.parametrize("suffix", [".yaml", ".json"])
def test_a_damaged_file_is_refused_or_sound(tmp_path, suffix):
    path, refused = tmp_path / f"damaged{suffix}", 0
    junk = [b"", b"\xff", b"\0", b"[]", b"{}", b"null", b"true", b"1e999", b"*a", b"&a ", b"\n"]
    junk += [bytes([mark]) for mark in b"[]{}:,\"'-!?#%\\\t 0"]
    originals = []
    for seed in range(7):
        save_scenarios(path, [parse_scenario(random_mapping(seed))], overwrite=True)
        originals.append(path.read_bytes())
    for seed in range(400):
        draw = random.Random(seed)
        content = bytearray(draw.choice(originals))
        at = draw.randrange(len(content))
        content[at : at + draw.choice([0, 1, 1, 8])] = draw.choice(junk)
        path.write_bytes(content)
        try:
            scenario = load_scenario(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            refused += 1
        else:
            names = {team.name for team in scenario.teams}
            assert {robot.team for robot in scenario.robots} == names
            assert all(0 <= team.fire_mass < np.inf for team in scenario.teams)
            assert to_mapping(parse_scenario(to_mapping(scenario))) == to_mapping(scenario)
    assert 200 < refused < 400


def test_any_value_in_any_place_is_read_or_refused():
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    mapping = yaml.safe_load(CLEAN)
    for parent, key in list(places(mapping)):
        kept = parent[key]
        for value in (None, True, "", "x", -1, 0, 10**400, [], [[]], [None, None], {}, {1: 2}):
            parent[key] = value
            try:
                scenario = parse_scenario(mapping)
            except InputError:
                continue
            assert value not in (10**400, [[]], [None, None], {1: 2}) or key in ("name", "team")
            json.dumps(to_mapping(scenario), allow_nan=False)
        parent[key] = kept


def test_saving_many_and_never_overwriting(tmp_path):
    scenarios = [parse_scenario(random_mapping(seed)) for seed in range(3)]
    path = tmp_path / "many.jsonl"
    save_scenarios(path, iter(scenarios))
    for destination, given, complaint in [
        (path, scenarios[:1], "--overwrite"),
        (tmp_path / "many.yaml", scenarios, "Name it .jsonl"),
        (tmp_path / "many.txt", scenarios, "must end in"),
        (tmp_path / "none.jsonl", [], "no scenarios"),
    ]:
        with pytest.raises(InputError, match=complaint):
            save_scenarios(destination, given)
    assert list(tmp_path.iterdir()) == [path]
    assert list(map(to_mapping, load_scenarios(path))) == list(map(to_mapping, scenarios))
    with pytest.raises(InputError, match="holds 3 scenarios"):
        load_scenario(path)


def test_examples_load_by_name_and_compile_nothing():
    with compilations() as seen:
        assert load_scenario("example:ridge").teams[0].name == "ridge"
    assert not seen
    with pytest.raises(InputError, match="Did you mean 'ridge'"):
        load_scenario("example:rigde")


def test_the_published_schema_is_current():
    published = json.loads((DATA / "scenario.schema.json").read_text())
    assert published == json.loads(json.dumps(json_schema())), (
        "Run: python -m hcjax.scenarios.schema > data/scenario.schema.json"
    )


def test_the_schema_tells_right_from_wrong():
    validator = jsonschema.Draft202012Validator(json_schema())
    for path in [FORMAT_1, *(DATA / "scenarios").glob("*.yaml")]:
        validator.validate(yaml.safe_load(path.read_text()))
        validator.validate(to_mapping(load_scenario(path)))
    for right, wrong in [("weight: 2", "wieght: 2"), ("0.8", "0"), ("sensor", "x"), ("30", "-3")]:
        assert not validator.is_valid(yaml.safe_load(CLEAN.replace(right, wrong)))
