"""Whatever is stored or cached notices when what it depends on has changed."""

import json
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import graph_scenario
from released import RELEASE_1, STORED

import hcjax
from hcjax.io.fingerprints import changed_parts
from hcjax.io.user_code import import_member
from hcjax.missions.fire.fire_mission import Fire
from hcjax.missions.mission_fingerprint import mission_fingerprint
from hcjax.policies.policy_fingerprint import policy_fingerprint

SOURCE = """
import hcjax, jax, jax.numpy as jnp

SOFTNESS = 1.5
SKILLS = {"hands": jnp.array([1.0, 0.5])}
SHIFT = 0

@jax.jit
def effort(hands, rate=2):
    return rate * hands

class Mine(hcjax.Mission):
    capabilities = ("hands",)
    most = 400

    def value(self, site, load):
        # More hands, less work.
        return -site["work"] / (SOFTNESS + effort(load[0]))

    def features(self, site, load):
        return site["work"][None]

    def sample_site(self, key, settings):
        return {"work": self.most * jax.random.uniform(key)}

    def sample_robot(self, key, rank, settings):
        return SKILLS["hands"][rank % 2][None]

def rule(instance):
    return instance.robots.team + SHIFT
"""
FLAG = "--mission=edited:Mine"


@pytest.fixture
def edit(tmp_path, in_folder, monkeypatch):
    """Writes the mission with one change, as a later process would find it."""
    in_folder(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(old="", new=""):
        assert old in SOURCE
        (tmp_path / "edited.py").write_text(SOURCE.replace(old, new) if old else SOURCE)
        sys.modules.pop("edited", None)

    write()
    yield write
    sys.modules.pop("edited", None)


def under_another_jax(stored, hashes=3):
    parts = {name: [x[0] and "another", *x[1:hashes]] for name, x in stored["parts"].items()}
    return stored | {"jax": "another", "parts": parts}


@pytest.mark.parametrize(
    ("old", "new", "changed", "by_source"),
    [
        ("More hands, less work.", "Reworded.", [], []),
        ('    capabilities = ("hands",)', '    """Said."""\n    capabilities = ("hands",)', [], []),
        ("(load[0]))", "(1.000001 * load[0]))", ["value"], ["value"]),
        ("SOFTNESS = 1.5", "SOFTNESS = 1.6", ["value"], []),
        ("return rate * hands", "return rate * hands**2", ["value"], []),
        ("rate=2", "rate=3", ["value"], []),
        ("[1.0, 0.5]", "[1.0, 0.51]", ["sample_robot"], []),
        ("most = 400", "most = 300", ["sample_site"], []),
        ("* jax.random", "+ jax.random", ["sample_site"], ["sample_site"]),
        ("def features", "def unused", ["features"], ["features"]),
    ],
)
def test_a_fingerprint_sees_code_and_not_comments(edit, old, new, changed, by_source):
    def now():
        kind = import_member("edited:Mine", "a class", callable)
        return json.loads(json.dumps(mission_fingerprint(kind())))

    before = now()
    edit(old, new)
    assert changed_parts(before, after := now()) == changed
    assert changed_parts(under_another_jax(before), after) == changed
    # Some stored work has only the hash of a method's own source.
    assert changed_parts(under_another_jax(before, hashes=2), after) == by_source


def test_a_policy_outlives_a_change_in_hcjax_but_not_an_edit(edit):
    def now():
        return policy_fingerprint("edited:rule", hcjax.get_mission("fire"))

    before = under_another_jax(now()) | {"jax": jax.__version__, "hcjax": "another"}
    assert changed_parts(before, now()) == []
    edit("SHIFT = 0", "SHIFT = 1")
    assert changed_parts(before, now()) == ["its code"]


@pytest.mark.slow
def test_the_commands_refuse_an_edited_mission_but_not_a_comment(edit, tmp_path, hcjax_cli):
    (tmp_path / "sweep.yaml").write_text("{policies: [stay], count: 2, fixed: {teams: 2}}")
    commands = [
        ["generate", "--teams=2", "--count=40", "--out=data"],
        ["evaluate", "--data=data", "--policies=stay"],
        ["train", "--data=data", "--width=2", "--epochs=1", "--out=run"],
        ["sweep", "sweep.yaml", "--policy=edited:rule", "--out=sweep"],
    ]
    for change in ((), ("More hands, less work.", "Reworded.")):
        edit(*change)
        assert [hcjax_cli(*command, FLAG)[0] for command in commands] == [0] * 4
    assert "edited:rule" in (tmp_path / "sweep" / "results.csv").read_text()
    edit("rate=2", "rate=3")
    for command in [*commands, [*commands[2][:-1], "--out=new-run"]]:
        status, _, errors = hcjax_cli(*command, FLAG)
        assert status == 2 and "the mission has changed (value)" in errors
    with pytest.warns(hcjax.HcjaxWarning, match=r"the mission has changed \(value\)"):
        hcjax.get_policy("run", mission="edited:Mine")
    edit("team + SHIFT", "team * 1")
    assert "the policy edited:rule has changed" in hcjax_cli(*commands[3], FLAG)[2]
    edit('site["work"][None]', 'site["work"][None] / 2')
    assert hcjax_cli(*commands[1], FLAG)[0] == 0  # Labels do not depend on features.


def test_a_released_dataset_shows_a_change_by_its_labels(tmp_path):
    source = (RELEASE_1 / "modules" / "released_rescue.py.txt").read_text()
    namespace = {"__name__": "released_rescue"}
    exec(source.replace("1 - done.prod()", "1 - 0.99 * done.prod()"), namespace)
    with pytest.raises(hcjax.InputError, match=r"the mission has changed \(value"):
        hcjax.load_dataset(STORED / "rescue-dataset-1", mission=namespace["Rescue"]())


def test_a_released_dataset_is_finished_despite_newer_settings(tmp_path):
    folder = shutil.copytree(STORED / "dataset-1", tmp_path / "data")
    assert hcjax.generate(folder, count=45, seed=8)[0]["count"] == 45
    with pytest.raises(hcjax.InputError, match=r"other settings \(ignition_rate\)"):
        hcjax.generate(folder, hcjax.distribution(ignition_rate=0.1), count=45, seed=8)


def test_a_sweep_file_never_causes_an_import(edit, tmp_path, hcjax_cli):
    for text, flag in [
        ("policies: [edited:rule]", "--policy=edited:rule"),
        ("train: {network: 'edited:Mine', data: [x]}", "--network='edited:Mine'"),
    ]:
        (tmp_path / "sweep.yaml").write_text(text)
        status, _, errors = hcjax_cli("sweep", "sweep.yaml", "--dry_run")
        assert status == 2 and flag in errors and "edited" not in sys.modules


GAIN = 1.0


class Tunable(hcjax.Mission):
    capabilities = ("hands",)
    offset = 0.0

    def __init__(self):
        self.factor, self.table = 1.0, {"price": np.ones(2)}

    def value(self, site, load):
        price = GAIN * self.factor * self.table["price"].sum()
        return self.offset - price * site["work"] / load[0]

    def sample_site(self, key, settings):
        return {"work": GAIN * jnp.ones(())}

    def sample_robot(self, key, rank, settings):
        return jnp.ones(1)


def test_a_changed_attribute_or_global_gives_the_new_value():
    # In a process of its own, since this forgets every compiled program.
    script = """
import jax, hcjax
from hcjax.core.trees import stack
import sys
sys.path.append("io")
import test_changed_code
from test_changed_code import Tunable
mission = Tunable()
assert mission == Tunable()
one = hcjax.make_instance(mission, site={"work": [3]}, team=[0], capability=[[1]])
score = jax.jit(hcjax.objective)
print(score(one, one.robots.team))
mission.factor = 2.0
print(score(one, one.robots.team), hcjax.decide_batch(stack([one]), "stay").objective[0])
mission.table["price"][0] = 4
print(hcjax.decide_batch(stack([one]), "stay").objective[0])
Tunable.offset = 1.0
print(hcjax.decide_batch(stack([one]), "stay").objective[0])
assert mission != Tunable()
test_changed_code.GAIN = 10.0
print(hcjax.decide_batch(stack([one]), "stay").objective[0])
alone = {"teams": [{"name": "a", "position": [0, 0], "site": {"work": 3}}]}
scenario = hcjax.parse_scenario(alone | {"robots": [{"name": "r", "team": "a"}]}, mission)
for test_changed_code.GAIN in (10.0, 5.0):
    print(hcjax.decide(scenario, "stay").objective)
# Equal missions share programs, so one that is new must notice too.
for test_changed_code.GAIN in (10.0, 2.0):
    print(hcjax.distribution(2, Tunable()).batch(0, 1).teams.site["work"][0, 0])
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=RELEASE_1.parents[1])
    assert list(map(float, printed.split())) == [-6, -12, -12, -30, -29, -299, -299, -149, 10, 2]


def test_missions_are_equal_if_their_attributes_are():
    first, second = Tunable(), Tunable()
    assert first == second and hash(first) == hash(second) and first != Fire()
    for other in ({"price": np.ones(3)}, {"price": np.zeros(2)}, {"cost": np.ones(2)}, None):
        (second := Tunable()).__dict__["table"] = other
        assert first != second


def test_a_method_that_nothing_needs_may_fail():
    class Unfinished(Tunable):
        def features(self, site, load):
            raise NotImplementedError

    before = (mission := Unfinished())._digest(samplers=False)
    mission.table["price"][0] = 2
    assert mission._digest(samplers=False) != before


def test_a_subclass_that_changes_only_advance_is_forecast_by_its_own_rules():
    class Frozen:
        def advance(self, site, load):
            return site

    class Everlasting(Frozen, Fire):
        pass

    site = jax.tree.map(lambda x: x[0], hcjax.to_instance(graph_scenario(2, [])).teams.site)
    load = jnp.ones(2)
    assert Everlasting()._forecast(site, load, 4) == pytest.approx(4 * Fire().value(site, load))
    assert Everlasting._marginal is Fire._marginal
