"""Missions of the user's own: loading, the conformance check, plain arrays and the example."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hcjax
from hcjax.core.trees import take
from hcjax.missions.fire.fire_mission import Fire
from tests import brute_force

EXAMPLES = Path(__file__).parents[2] / "data" / "missions"


class Lift(hcjax.Mission):
    capabilities = ("lift",)

    def value(self, site, load):
        return -site["mass"] / (1 + load[0])

    def feasible(self, site, load):
        return load[0] < 9

    def sample_site(self, key, settings):
        return {"mass": 1 + jax.random.uniform(key)}

    def sample_robot(self, key, rank, settings):
        return jnp.ones(1)


@pytest.mark.parametrize("name", ["fire", "partition"])
def test_the_built_in_missions_conform(name):
    hcjax.check_mission(hcjax.get_mission(name))
    assert hcjax.get_mission(name).name == name


@pytest.mark.parametrize(
    ("name", "wrong", "complaint"),
    [
        ("capabilities", "lift", "must be a tuple"),
        ("founders", 0, "at least 1"),
        ("settings", {"depth": 3}, "hcjax.Setting"),
        ("settings", {"depth": hcjax.Setting(-1)}, "depth must be at least 0"),
        ("scenario_keys", {"depth": 3}, "hcjax.Setting"),
        ("appearance", hcjax.Appearance(roles=("a", "b")), "a role a capability"),
        ("appearance", hcjax.Appearance(covering_role="scout"), "no role 'scout'"),
        ("sample_site", lambda *_: jnp.ones(2), "flat dict"),
        ("sample_site", lambda *_: {"mass": jnp.nan}, "NaN.*'mass'"),
        ("sample_site", lambda _, key, settings: settings["absent"], "KeyError"),
        ("sample_robot", lambda *_: jnp.ones(2), r"shape \(1,\), not shape \(2,\)"),
        ("sample_robot", lambda *_: jnp.array([jnp.inf]), "finite"),
        ("value", lambda _, site, load: load, r"a scalar, not shape \(1,\)"),
        ("value", lambda *_: None, "a scalar, not NoneType"),
        ("value", lambda _, site, load: load[0] / load[0], r"NaN at the load \[0.0\]"),
        ("value", lambda _, site, load: 1 if load[0] else 0, r"(?s)test_missions.py:.*jnp.where"),
        ("value", lambda _, site, load: np.exp(load[0]), "jax.numpy"),
        ("feasible", lambda _, site, load: load[0], "a bool"),
        ("feasible", lambda _, site, load: load[0] > 1, "founders"),
        ("features", lambda _, site, load: load[0], "a vector"),
        ("features", lambda _, site, load: jnp.sqrt(-load), "NaN"),
        ("advance", lambda _, site, load: {"mass": load}, r"float32\[1\]"),
        ("advance", lambda _, site, load: {"mass": jnp.log(site["mass"])}, "NaN"),
        ("remaining", lambda _, site: -site["mass"], "not negative"),
        ("scale", lambda *_: -1.0, "not negative"),
    ],
)
def test_a_fault_is_named(name, wrong, complaint):
    with pytest.raises(hcjax.InputError, match=complaint) as caught:
        hcjax.check_mission(type("Broken", (Lift,), {name: wrong}))
    assert str(caught.value).startswith(f"Broken.{name} ")


def test_a_stale_shortcut_is_named():
    class Damp(Fire):
        _marginal = Fire._marginal

        def decay_curve(self, site, count):
            return site["mass"], 0.1 * count

        def sample_site(self, key, settings):
            names = ("growth", "growth_cap", "full_rate", "sigmoid_slope", "sigmoid_midpoint")
            site = {"mass": 5.0, "extinguished_below": 0.0, "unit_coverage": jnp.ones(1)}
            site |= {"ignition_chance": 0.0, "ignition_mass": 0.0}
            return dict.fromkeys(names, 1.0) | site

    with pytest.raises(hcjax.InputError, match=r"Damp\._marginal"):
        hcjax.check_mission(Damp)


@pytest.mark.parametrize(
    ("name", "source", "complaint"),
    [
        ("covrage", "", "Did you mean 'coverage'"),
        ("missions/mine.py:Mine", "", "not an import path"),
        ("mine.py:Mine", "", "not an import path"),
        ("absent.inner:Mine", "", "No module named 'absent.inner'"),
        ("needy:Mine", "\nimport absent", "needy.py:2: ModuleNotFoundError"),
        ("typo:Mine", "class Mine(:", "SyntaxError"),
        ("plain:Mine", "Mine = print", "not a subclass of hcjax.Mission"),
        ("near:Mnie", "import hcjax\nclass Mine(hcjax.Mission): ...", "Did you mean 'Mine'"),
        ("bare:Mine", "import hcjax\nclass Mine(hcjax.Mission): ...", "sample_site and value"),
    ],
)
def test_a_wrong_path_exits_with_status_2(name, source, complaint, in_folder, tmp_path, hcjax_cli):
    if source:
        (tmp_path / f"{name.partition(':')[0]}.py").write_text(source)
    in_folder(tmp_path)
    status, _, errors = hcjax_cli("settings", f"--mission={name}")
    assert status == 2 and complaint in errors


ARRAYS = {"site": {"mass": [1, 90, 5]}, "team": [0, 0, 0, 1, 2], "capability": [[1]] * 5}


def test_plain_arrays_give_the_objective_and_a_cap_holds():
    instance = hcjax.make_instance(
        Lift(),
        **{**ARRAYS, "capability": [[2], [2], [2], [6], [1]]},
        links=[(0, 1), (1, 0)],
        weight=[1, 2, 1],
        position=[(1e9, 0), (1e9 + 3, 4), (1e9, 1)],
        speed=[1, 2, 1, 1, 1],
        cost_weight=0.1,
    )
    policy = hcjax.get_policy("exact")
    best = policy(instance)
    assert best.tolist() == jax.jit(policy)(instance).tolist() == [0, 1, 0, 1, 2]
    assert jax.jit(hcjax.objective)(instance, best) == pytest.approx(
        -1 / 5 - 180 / 9 - 5 / 2 - 0.25
    )


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"site": {"weight": [1]}}, r"keys \['mass'\]"),
        ({"site": {"mass": [[1], [2], [3]]}}, r"shape like \[teams\]"),
        ({"site": {"mass": [1, np.nan, 3]}}, r"site\['mass'\]\[1\] is nan"),
        ({"site": {"mass": [1, np.inf, 3]}}, "Lift.value returned -inf for team 1"),
        ({"team": [0, 0, 1, 2, 3]}, r"team\[4\] is 3"),
        ({"team": [0, 0, 0.5, 1, 2]}, r"team\[2\] is 0.5"),
        ({"team": [0, 0, 1, 1, 0], "capability": 1}, "Team 2 has no robot"),
        ({"team": []}, "shape"),
        ({"capability": [[1], [1, 2]]}, "ragged"),
        ({"capability": [1] * 5}, r"shape \[5, 1\]"),
        ({"capability": 4}, "Lift.feasible refuses team 0"),
        ({"links": [(0, 3)]}, r"links\[0, 1\] is 3"),
        ({"links": [(1, 1)]}, "to itself"),
        ({"links": [0, 1]}, "shape"),
        ({"weight": [1, 0, 1]}, r"weight\[1\] is 0"),
        ({"speed": "fast"}, "numbers"),
        ({"speed": 0}, "speed is 0"),
        ({"cost_wieght": 1}, "Did you mean 'cost_weight'"),
    ],
)
def test_wrong_arrays_are_refused(change, complaint):
    with pytest.raises(hcjax.InputError, match=complaint):
        hcjax.make_instance(Lift(), **{**ARRAYS, **change})


def test_enumeration_names_a_nan_that_the_check_missed():
    class Rare(Lift):
        def value(self, site, load):
            return jnp.where(load[0] == 8, jnp.nan, -1.0)

    instance = hcjax.make_instance(Rare(), **{**ARRAYS, "capability": [[2]] * 5})
    with pytest.raises(hcjax.InputError, match=r"Rare.value returned nan .* \[8.0\]"):
        hcjax.get_policy("exact", whole=True)(instance)


def rescue_values(site, load):
    saved = np.prod(1 - np.exp(-load / site["need"]), axis=-1)
    return np.where(load[..., 0] > 0, site["trapped"] * (saved - 1), -np.inf)


def test_the_example_is_solved_exactly(rescue):
    batch = hcjax.distribution(3, rescue).batch(0, 16)
    solution = hcjax.decide_batch(batch, hcjax.get_policy("exact"))
    masks = np.asarray(jax.jit(jax.vmap(hcjax.admissible_moves))(batch)[2])
    for at in range(16):
        one = take(batch, at)
        best = brute_force.optimum(one, rescue_values, brute_force.options(one, masks[at]))
        assert solution.optimal[at] and solution.objective[at] == pytest.approx(best, rel=3e-6)


def test_the_example_runs_episodes(rescue, hcjax_cli):
    flags = ("--teams=3", "--count=16", "--max_steps=5", "--policies=exact", "--json")
    status, output, _ = hcjax_cli("compare", "--mission=rescue:Rescue", *flags)
    assert status == 0 and json.loads(output)["transfers"]["value"] > 0


def test_the_tutorial_shows_the_example():
    code = (EXAMPLES / "rescue.py").read_text().split("\n", 2)[2]
    assert code in (EXAMPLES.parents[1] / "docs" / "missions.md").read_text()
