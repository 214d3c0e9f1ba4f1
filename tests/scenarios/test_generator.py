"""Random instances follow the documented distribution."""

import jax
import numpy as np
import pytest
from helpers import compilations, random_batch, random_scenarios
from scipy.sparse.csgraph import connected_components

import hcjax
from experiments.baselines.numpy_engine import to_world
from hcjax.core.links import link_pairs
from hcjax.core.trees import length, take
from hcjax.scenarios.layouts import _top_k
from hcjax.scenarios.random_scenarios import sample_scenarios


def worlds(batch):
    return [to_world(take(batch, index)) for index in range(length(batch))]


def check_layout(sample):
    """Returns how many optional links there are, and how many there could be."""
    links = pairs = 0
    for world in sample:
        teams, distance = len(world.mass), world.distance
        assert len(world.team) == 3 * teams
        assert world.loads(world.team)[0].min() >= 1
        assert distance[~np.eye(teams, dtype=bool)].min() >= 1.75 - 1e-5
        assert connected_components(world.linked)[0] == 1
        optional = np.tri(teams, k=-1, dtype=bool)
        for team in range(1, teams):
            nearest = distance[team, :team].argmin()
            assert world.linked[team, nearest]
            optional[team, nearest] = False
        assert not world.linked[optional & (distance > 7.5)].any()
        links += world.linked[optional].sum()
        pairs += (optional & (distance <= 7.5)).sum()
    return links, pairs


def test_default_distribution():
    sample = worlds(random_batch(600))
    links, pairs = check_layout(sample)
    assert links / pairs == pytest.approx(0.3, abs=0.025)
    assert np.bincount([len(w.mass) for w in sample])[3:] == pytest.approx([120] * 5, abs=35)
    log_mass = np.log(np.concatenate([world.mass for world in sample]))
    assert np.quantile(log_mass, [0, 0.5, 1]) == pytest.approx(np.log([4, 160**0.5, 40]), abs=0.07)
    extras = np.concatenate([world.sensor[len(world.mass) :] for world in sample])
    assert extras.mean() == pytest.approx(0.2, abs=0.02)
    capacity = np.concatenate([world.capacity[world.sensor == 0] for world in sample])
    assert np.quantile(capacity, [0, 0.5, 1]) == pytest.approx([0.5, 1.25, 2], abs=0.04)


@pytest.mark.slow
def test_large_instances_keep_the_layout_even_if_the_first_table_is_too_narrow():
    source = hcjax.distribution(teams=64)
    links, pairs = check_layout(worlds(source.replace(slots=12).batch(0, 8)))
    assert links / pairs == pytest.approx(0.3, abs=0.03)


def test_an_instance_depends_only_on_its_seed_and_number():
    later = hcjax.distribution().batch(5, 10, start=50)
    jax.tree.map(np.testing.assert_array_equal, later, take(random_batch(), slice(50, 60)))
    other = hcjax.distribution().batch(6, 10, start=50)
    assert (other.teams.weight != later.teams.weight).all()


@pytest.mark.parametrize("placed", [5, 3001])
def test_the_folded_search_finds_the_nearest_teams(placed):
    values = np.full(3001, -np.inf, np.float32)
    values[:placed] = np.random.default_rng(0).permutation(placed)
    found = np.asarray(jax.jit(_top_k, static_argnums=1)(values, 48)[1])
    np.testing.assert_array_equal(found[:placed], np.argsort(-values)[: min(placed, 48)])
    assert (found[placed:] >= placed).all()


@pytest.mark.usefixtures("counts_compiling")
def test_new_numbers_compile_nothing():
    hcjax.distribution().batch(5, 96)  # `random_batch` is cached, so may compile nothing.
    with compilations() as seen:
        batch = hcjax.distribution(weight_min=5, weight_max=6, cost_weight=2).batch(0, 20)
    assert not seen
    assert batch.teams.weight.min() >= 5
    assert (batch.travel_price == 2).all()


def test_written_scenarios_are_the_batch():
    batch = random_batch()
    solution = hcjax.decide_batch(batch, hcjax.get_policy("stay"))
    staying = [decision.objective for decision in hcjax.decide_all(random_scenarios(), "stay")]
    assert staying == pytest.approx(solution.objective[:24], rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"decay_tiem": 2}, "Did you mean 'decay_time'"),
        ({"weight_min": 3}, "weight_min .3. is above weight_max"),
        ({"teams": 0}, "teams_min must be at least 1"),
        ({"sensor_share": float("nan")}, "finite"),
        ({"separation": 2.9}, "cannot be placed"),
        ({"growth_rate_min": -1}, "growth_rate_min must be at least 0"),
        ({"vary": {"cost_weight": (0, 1)}}, "0 < low <= high"),
    ],
)
def test_wrong_settings_are_named(arguments, message):
    with pytest.raises(hcjax.InputError, match=message):
        hcjax.distribution(**arguments)


@pytest.mark.parametrize(
    ("family", "links"),
    [
        ("depot", {(0, team) for team in range(1, 6)}),
        ("corridor", {(team, team + 1) for team in range(5)}),
        ("ring", {(0, 5), *((team, team + 1) for team in range(5))}),
        ("grid", {(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)}),
        ("dense", {(a, b) for b in range(6) for a in range(b)}),
    ],
)
def test_a_family_has_its_graph(family, links, rescue):
    fleet = {"robots_per_team_min": 3, "robots_per_team_max": 3}
    instance = take(hcjax.distribution(6, rescue, family=family, **fleet).batch(0, 1), 0)
    assert set(map(tuple, link_pairs(instance.links).tolist())) == links
    if family in ("corridor", "ring", "grid"):
        ends = instance.teams.position[np.array(sorted(links))]
        np.testing.assert_allclose(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1), 2, rtol=1e-5)
    gathered = np.bincount(instance.robots.team).tolist() == [13, 1, 1, 1, 1, 1]
    assert gathered == (family in ("depot", "corridor", "grid"))


@pytest.mark.slow
def test_a_sampled_depot_is_the_batchs_and_has_no_fire_at_its_base():
    source = hcjax.distribution(4, family="depot").replace(steps=7)
    (scenario,), masses = sample_scenarios(source, 3, 1), source.batch(3, 1).teams.site["mass"][0]
    assert masses[0] == 0 and masses[1:].min() >= 60
    np.testing.assert_allclose([team.fire_mass for team in scenario.teams], masses, 1e-4, 1e-9)
    assert scenario.parameters["max_steps"] == 7


def test_a_family_yields_to_settings_and_names_what_a_mission_lacks(rescue):
    assert hcjax.distribution(family="dear").settings["cost_weight"] == 50
    assert hcjax.distribution(family="dear", cost_weight=2).settings["cost_weight"] == 2
    with pytest.raises(hcjax.InputError, match="capacity_min"):
        hcjax.distribution(mission=rescue, family="strong")


def test_one_instance_with_events_can_be_drawn_alone():
    assert hcjax.distribution(3, family="surprises").batch(0, 1).events.steps_done.tolist() == [0]
