"""Scenario files that are wrong, or too large."""

import json

import pytest
import yaml
from released import STORED

from hcjax.core.errors import InputError, suggest
from hcjax.io import decoding, yaml_reader
from hcjax.missions import file_limits
from hcjax.missions.densities import density_grids
from hcjax.scenarios import scenario_files
from hcjax.scenarios.scenario_files import load_scenario, load_scenarios, parse_scenario

CLEAN = (STORED / "scenario-1.yaml").read_text()
AS_JSON = json.dumps(yaml.safe_load(CLEAN))

MISTAKES = [
    ("team: valley, c", "team: valey, c", "line 23, robots[3].team (in 'f1')", "mean 'valley'"),
    ("[ridge, valley]", "[ridge, Valley]", "line 18, links[0]", "Did you mean 'valley'?"),
    ("weight: 2", "wieght: 2", "line 8, teams[0].wieght (in 'ridge')", "Did you mean 'weight'?"),
    ("radius:", "radios:", "teams[1].fire.hotspots[0].radios", "Did you mean 'radius'?"),
    ("max_steps", "max_step", "line 3, parameters.max_step", "Did you mean 'max_steps'?"),
    ("name: s3", "name: s1", "line 22, robots[2].name", "duplicate name: robots[0]"),
    ("s2, kind: sensor", "s2, kind: firefighter", "line 11, teams[1] (in 'valley')", "no sensor"),
    ("[10, 40]", "[10]", "line 9, teams[0].fire.grid", "row 2 has 1 cells"),
    ("[0, 30]", "[0, -30]", "teams[0].fire.grid", "row 1, column 2: must be at least 0"),
    ("speed: 0.8", "speed: 0", "robots[3].speed (in 'f1')", "must be positive"),
    ("[3, 0]", "[3, .nan]", "line 12, teams[1].position[1]", "finite number, not NaN"),
    ("[6, 0]", "[6, 0]\n    position: [7, 0]", "teams[2] (in 'lake')", "'position' is given twice"),
    ("cap: 50", "cap: 50, CAP: 60", "teams[0].growth", "'cap' is given twice"),
    ("cap: 50", "cap: 39", "teams[0].growth.cap", "below the fire's initial mass of 40"),
    (", cap: 50", "", "teams[0].growth.cap", "is missing"),
    ("rate: 0.1", "rate: -1", "teams[0].growth.rate", "at least 0"),
    ("weight: 2", "weight: 1,500", "teams[0].weight", "ambiguous"),
    ("weight: 2", "weight: true", "teams[0].weight", "must be a number"),
    ("weight: 2", "weight:", "teams[0].weight", "not empty"),
    ("weight: 2", "weight: 1e30", "teams[0].weight", "at most 1e+12"),
    ("capacity: 1.5", "capacity: 1,5", "robots[3]", "decimal comma"),
    ("[0, 30]", "[0,5, 30,5]", "line 9", "could be decimal marks"),
    ("team: lake", "team: lake, capacity: 2", "robots[2].capacity", "a sensor has no capacity"),
    ("kind: firefighter", "kind: fireman", "robots[3].kind", "cannot be 'fireman'"),
    ("[ridge, valley]", "[ridge, ridge]", "links[0]", "to itself"),
    ("0.22", "0.5", "teams[1].coverage_cost", "rises from L(1)"),
    ("0.15]\n", "0]\n", "teams[1].coverage_cost", "must be above 0"),
    ("[0.2, -0.1]", "[3.2, -0.1]", "teams[1].fire", "far outside the region"),
    ("{grid:", "{hotspots: [], grid:", "teams[0].fire", "Keep one"),
    ("[2, 1]", "[1e8, 1e8]", "teams[0].fire", "over the limit"),
    ("0.25", "1e12, cost_scale: 1e12", "parameters", "overflow"),
    ("20", "2.5", "parameters.max_steps", "whole number"),
    ("name: f1", 'name: "f\\e[0m"', "robots[3].name", "control character"),
    ("format: 1", "format: 2\nnew: 1", "line 1, format", "Upgrade hcjax"),
    ("    weight", "\tweight", "line 8", "is indented with a tab"),
    ("weight: 2", "weight: !!python/name:math.pi ''", "line 8", "the tag"),
    ("weight: 2", "weight: &w [*w]", "line 8", "alias"),
    ("links:", "---\nlinks:", "bad.yaml", "holds 2 YAML documents"),
]


def refusal(folder, content, suffix=".yaml"):
    path = folder / f"bad{suffix}"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError) as caught:
        load_scenarios(path)
    assert str(caught.value).startswith(str(path))
    return str(caught.value)


@pytest.mark.parametrize(("right", "wrong", "place", "cause"), MISTAKES)
def test_a_mistake_is_named_with_its_place(tmp_path, right, wrong, place, cause):
    assert CLEAN.count(right) == 1
    report = refusal(tmp_path, CLEAN.replace(right, wrong))
    assert any(place in line and cause in line for line in report.splitlines()), report


def test_all_mistakes_come_in_one_report_with_status_2(tmp_path, hcjax_cli):
    content = CLEAN
    for right, wrong, _, _ in MISTAKES[:12]:
        content = content.replace(right, wrong)
    (tmp_path / "bad.yaml").write_text(content)
    status, output, report = hcjax_cli("decide", tmp_path / "bad.yaml", "--policy=stay")
    assert (status, output) == (2, "")
    assert [cause for *_, cause in MISTAKES[:12] if cause not in report] == []


def test_json_lines_reports_every_line(tmp_path):
    lines = [
        AS_JSON,
        "",
        AS_JSON.replace("0.8", "NaN"),
        AS_JSON[:-1],
        AS_JSON.replace('"weight": 2', '"weight": 2, "weight": 3'),
        AS_JSON.replace("[0, 30]", "[0, true]"),
    ]
    heading, nan, cut, twice, boolean = refusal(tmp_path, "\n".join(lines), ".jsonl").splitlines()
    assert heading.endswith("4 mistakes:")
    assert "line 3, robots[3].speed" in nan
    assert "line 4: not JSON" in cut
    assert "line 5, teams[0] (in 'ridge'): the key 'weight' is given twice" in twice
    assert "line 6, teams[0].fire.grid" in boolean


@pytest.mark.parametrize(
    ("content", "suffix", "cause"),
    [
        (b" \n", ".json", "is empty"),
        (b"PK\x03\x04", ".yaml", "zip archive"),
        (b"name: \x81\x8d", ".yaml", "Save it as UTF-8"),
        (CLEAN.encode("utf-16")[:-1], ".yaml", "Save it as UTF-8"),
        (b"teams: []\nrobots: []", ".yaml", "teams: is empty"),
        (b"[1, 2]", ".json", "must be a mapping"),
        (b"teams:\n\t- name: a", ".yaml", "line 2: is indented with a tab"),
        (b"teams:\n  - name: a\n    \tsize: 1", ".yaml", "line 3: is indented with a tab"),
        (b"teams: [a,\tb", ".yaml", "close each bracket"),
        (b"# Fires\nlatitude,longitude,frp\n1,2,3", ".txt", "is a CSV table"),
        (b'"name";"x"\n"a";1', ".jsonl", "is a CSV table"),
        (b"Note: mine\n1,2\n3,4", ".csv", "import-firms"),
        (b"{}\n{}", ".json", ".jsonl"),
        (b"[{}]", ".jsonl", "no list around them"),
    ],
)
def test_a_file_that_is_no_scenario(tmp_path, content, suffix, cause):
    assert cause in refusal(tmp_path, content, suffix)


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        *[(word, None) for word in ("pinned", "stream_rate", "steep", "capital", "positive_end")],
        *[("knid", "kind"), ("nam", "name"), ("TEAM", "team"), ("teams", "team")],
        *[("sped", "speed"), ("capasitty", "capacity"), ("weight_cost", "cost_weight")],
        *[("weight", "cost_weight"), ("posit", "position"), ("costweight", "cost_weight")],
    ],
)
def test_only_near_slips_are_guessed(word, meant):
    known = ("name", "team", "speed", "kind", "capacity", "position", "cost_weight")
    assert suggest(word, known).startswith(f"Did you mean {meant!r}" if meant else "Choose from")


def test_a_missing_file_and_a_folder(tmp_path):
    for path, cause in [(tmp_path / "absent.yaml", "no such file"), (tmp_path, "is a folder")]:
        with pytest.raises(InputError, match=cause):
            load_scenarios(path)


def aliases(copies, levels):
    lines = (f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * copies)}]" for n in range(levels))
    return "a0: &a0 [1]\n" + "\n".join(lines)


OVER_A_LIMIT = {
    "deep yaml": (lambda: "[" * 100_000, ".yaml", "32 levels"),
    "deep json": (lambda: "[" * 100_000, ".json", "32 levels"),
    "deep aliases": (lambda: aliases(1, 40), ".yaml", "32 levels, counting each alias"),
    "many aliases": (lambda: aliases(9, 20), ".yaml", "counting each alias"),
    "lists": (lambda: "[" + "[]," * yaml_reader.MAX_COLLECTIONS, ".json", "4,000,000 lists"),
    "values": (lambda: "," * (yaml_reader.MAX_VALUES + 1), ".json", "32,000,000 values"),
    "keys": (lambda: ":" * (yaml_reader.MAX_KEYS + 1), ".json", "8,000,000 keys"),
    "digits": (lambda: AS_JSON.replace("0.8", "9" * 5000), ".json", "thousands of digits"),
    "columns": (lambda: AS_JSON.replace("[0, 30]", str([0] * 2000)), ".json", "limit of 1024"),
    "block row": (lambda: "- 0\n" * 2000, ".yaml", "limit of 1024"),
    "rows": (lambda: AS_JSON.replace("[0, 30],", "[0, 30]," * 1024), ".json", "1024 rows"),
    "teams": (
        lambda: json.dumps({"teams": [{}] * (file_limits.MAX_TEAMS + 1)}),
        ".json",
        "100,000",
    ),
    "yaml teams": (
        lambda: "teams:\n" + "- {}\n" * (file_limits.MAX_TEAMS + 1),
        ".yaml",
        "line 100002",
    ),
    "mistakes": (lambda: json.dumps({"teams": [{}] * 5000}), ".json", "more than 200 mistakes"),
}


@pytest.mark.parametrize("case", OVER_A_LIMIT)
def test_limits(tmp_path, case):
    content, suffix, cause = OVER_A_LIMIT[case]
    assert cause in refusal(tmp_path, content(), suffix)


def test_too_many_robots():
    with pytest.raises(InputError, match="robots: has 1,000,001 entries, over the limit"):
        parse_scenario({"teams": [{}], "robots": [{}] * (file_limits.MAX_ROBOTS + 1)})


def test_too_large_a_file(tmp_path):
    with (tmp_path / "large.json").open("wb") as file:
        file.truncate(decoding.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 256 MiB"):
        load_scenarios(tmp_path / "large.json")


def test_cells_are_counted_over_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr(density_grids, "MAX_CELLS", 2000)
    assert "2,000 grid cells" in refusal(tmp_path, f"{AS_JSON}\n{AS_JSON}", ".jsonl")


def test_a_file_too_large_to_read_back_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(scenario_files, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="could not be read back"):
        scenario_files.save_scenarios(tmp_path / "large.jsonl", [load_scenario("example:ridge")])
    assert not list(tmp_path.iterdir())
