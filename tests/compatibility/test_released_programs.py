"""Programs that follow the last release's manual keep working."""

import ast
import functools
import hashlib
import importlib
import inspect
import json
import pkgutil
import subprocess
import sys

import pytest
from absl import flags
from released import MORE_OF_RELEASE_1, RELEASE_1, RELEASE_2, RELEASE_3, RELEASES
from test_docs import PAGES, blocks

import hcjax
from hcjax.missions.generator_defaults import setting_table

PROGRAMS = RELEASE_3 / "programs"
DIGESTS = {
    RELEASE_1: "2ecdc023a9ffc8d7",
    MORE_OF_RELEASE_1: "45ca40a0a8a6a048",
    RELEASE_2: "73f5e8458921d07f",
    RELEASE_3: "e0eac85dd8ac1974",
}


def programs():
    """Leaves out a program if today's manual, which `test_docs.py` runs, has the same code."""

    def code(text):
        return ast.dump(ast.parse(text))

    todays = {code("".join(blocks(page, "python"))) for page in PAGES}
    return [path for path in sorted(PROGRAMS.iterdir()) if code(path.read_text()) not in todays]


def frozen(name):
    entries = json.loads((RELEASE_3 / name).read_text())
    return [pytest.param(key, value, id=key) for key, value in entries.items()]


@pytest.mark.parametrize("release", DIGESTS, ids=lambda path: path.name)
def test_nothing_frozen_has_changed(release):
    digest = hashlib.sha256()
    for path in sorted(path for path in release.rglob("*") if path.is_file()):
        digest.update(path.relative_to(release).as_posix().encode() + path.read_bytes())
    assert digest.hexdigest()[:16] == DIGESTS[release]


@pytest.mark.slow
@pytest.mark.parametrize("program", programs(), ids=lambda path: path.name)
def test_documented_programs_run(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(program.read_text(), program.name, "exec"), {"__name__": "example"})


@pytest.mark.parametrize(("name", "released"), frozen("signatures.json"))
def test_arguments_keep_their_names_places_and_defaults(name, released):
    now = dict(inspect.signature(pkgutil.resolve_name(name)).parameters)
    places = list(now)
    for place, (argument, kind, default) in enumerate(released):
        parameter = now.pop(argument)
        assert parameter.kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or places[place] == argument
        assert default is None or repr(parameter.default) == default
    assert all(added.default is not added.empty for added in now.values())


@pytest.mark.parametrize(("owner", "released"), frozen("names.json"))
def test_modules_and_classes_keep_their_names(owner, released):
    assert [name for name in released if not hasattr(pkgutil.resolve_name(owner), name)] == []


@pytest.mark.parametrize(("command", "released"), frozen("flags.json"))
def test_flags_keep_their_values_and_defaults(command, released):
    module = importlib.import_module(f"hcjax.cli.{command.replace('-', '_')}")
    assert len(module.ARGUMENTS) == released["arguments"]
    values = flags.FlagValues()
    module.define_flags(values)
    for name, flag in released["flags"].items():
        assert values[name].default == flag["default"], name
        for text in flag["takes"]:
            values[name].parse(text)
    required = {name for name in values if values[name].default is None} - set(released["flags"])
    for name in required:
        values[name].value = None  # A new flag that is required fails its validator here.


@pytest.mark.parametrize(("mission", "released"), frozen("settings.json"))
def test_settings_keep_their_defaults(mission, released):
    table = setting_table(hcjax.get_mission(mission))
    assert {name: table[name].default for name in released} == released


def test_the_schema_command_still_describes_every_key():
    printed = subprocess.check_output([sys.executable, "-m", "hcjax.scenarios.schema"])

    def keys(schema, node):
        node = schema["$defs"][node["$ref"].split("/")[-1]] if "$ref" in node else node
        inner = functools.partial(keys, schema)
        found = set().union(*map(inner, node.get("anyOf", [])))
        found |= inner(node["items"]) if "items" in node else set()
        for key, child in node.get("properties", {}).items():
            found |= {key, *(f"{key}.{below}" for below in inner(child))}
        return found

    now = json.loads(printed)
    for release in RELEASES:
        released = json.loads((release / "scenario.schema.json").read_text())
        assert "teams.fire.hotspots.radius" in keys(released, released)
        assert keys(released, released) <= keys(now, now)


def test_results_keep_their_attributes():
    scenario = hcjax.load_scenario(RELEASE_1 / "stored" / "pair-1.yaml")
    west, (sensor, _, firefighter) = scenario.teams[0], scenario.robots
    assert (west.fire_mass, west.density.tolist()) == (pytest.approx(19.2), [[30]])
    assert (sensor.kind, firefighter.kind, firefighter.capacity) == ("sensor", "firefighter", 20)
    decision, episode = hcjax.decide(scenario, "greedy"), hcjax.run(scenario, "greedy")
    assert decision.coverage_cost["west"][0] == pytest.approx(2.048)
    assert (decision.transfers[0].robot, decision.transfers[0].destination) == ("f1", "west")
    assert episode.team_remaining.shape == (3, 2)
    assert episode.remaining == pytest.approx([0.86624, 0], rel=1e-4)
    assert (episode.outcome, episode.steps, len(episode.transfers)) == ("extinguished", 2, 2)
