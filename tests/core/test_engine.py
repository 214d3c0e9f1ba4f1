"""The mask, the objective, the selection rule and episodes, against plain NumPy."""

import jax
import numpy as np
import pytest
from helpers import graph_scenario, random_batch

import hcjax
from experiments.baselines.numpy_engine import to_world
from hcjax.core.problem import make_problem
from hcjax.core.selection import select
from hcjax.core.settings import resolve
from hcjax.core.trees import length, stack, take
from hcjax.missions.fire.fire_mission import Fire
from hcjax.missions.fire.fire_sites import FIRE, fire_site

STAR = [(0, leaf) for leaf in range(1, 60)]
RING = [(t, (t + step) % 20) for t in range(20) for step in (1, 3)]
admissible_moves = jax.jit(hcjax.admissible_moves)


def dense_mask(instance, world):
    robot, team, admissible = jax.device_get(admissible_moves(instance))
    mask = np.zeros((len(world.team), len(world.mass)), bool)
    mask[robot[admissible], team[admissible]] = True
    return mask


def test_masks_and_greedy_episodes_equal_numpy():
    batch = random_batch()
    trajectory = hcjax.rollout_batch(batch, hcjax.get_policy("greedy"))
    for index in range(length(batch)):
        world = to_world(take(batch, index))
        assert (dense_mask(take(batch, index), world) == world.mask(world.rates())).all()
        assert trajectory.cost[index] == pytest.approx(world.greedy_episode(), rel=1e-4)


@pytest.mark.parametrize(("teams", "links"), [(20, RING), (60, STAR)], ids=["ring", "hub"])
def test_wide_and_folded_layouts_equal_numpy(teams, links):
    scenario = graph_scenario(teams, links)
    instance = hcjax.to_instance(scenario)
    world = to_world(instance)
    assert bool(instance.links.row_budget) == (links is STAR)
    assert world.linked.sum() == 2 * len(links)
    assert (dense_mask(instance, world) == world.mask(world.rates())).all()
    episode = hcjax.run(scenario, "greedy")
    assert episode.episode_cost == pytest.approx(world.greedy_episode(), rel=1e-4)


def test_a_hub_of_a_thousand_links_pads_nobody_else():
    instance = hcjax.to_instance(graph_scenario(1001, [(0, leaf) for leaf in range(1, 1001)]))
    real_options = 3 * 1001 + 3000 * 2
    assert jax.eval_shape(hcjax.admissible_moves, instance)[2].size < 8 * real_options


def test_a_crowd_at_a_hub_is_never_silently_cut():
    instance = hcjax.to_instance(graph_scenario(60, STAR))
    crowd = np.where(np.arange(len(instance.robots.team)) < 60, instance.robots.team, 0)
    crowded = instance.replace(robots=instance.robots.replace(team=crowd))
    assert np.isnan(jax.jit(hcjax.objective)(crowded, crowd))
    stay = hcjax.get_policy("stay")
    cost = hcjax.rollout_batch(stack([crowded]), stay, steps=1).cost[0]
    world = to_world(crowded)
    assert cost == pytest.approx(-world.objective(world.rates(), world.team), rel=1e-5)


def test_scanned_episode_equals_the_one_that_stops_early():
    batch, greedy = take(random_batch(), slice(16)), hcjax.get_policy("greedy")
    scanned = jax.jit(jax.vmap(lambda instance: hcjax.rollout(instance, greedy, 33)))(batch)
    driven = hcjax.rollout_batch(batch, greedy, 33)
    np.testing.assert_array_equal(scanned.assignment, driven.assignment)
    np.testing.assert_allclose(scanned.objective, driven.objective, rtol=1e-5)
    np.testing.assert_allclose(scanned.remaining, driven.remaining, rtol=1e-5)


@pytest.mark.parametrize("power", [0.0, 1e-3, 2.0, 60.0, 5000.0])
@pytest.mark.parametrize("mass", [0.0, 0.3, 30.0, 1e6])
def test_gains_keep_their_digits(power, mass):
    table = np.array([0.08, 0.05, 0.03], np.float32)
    site = fire_site(np.float32(mass), table, np.float32(0), np.float32(0), resolve(FIRE, {}))

    def value(count, power):
        psi = 1 / (1 + np.exp(-1 / max(mass * float(table[count - 1]), 1e-30))) if count else 0
        return -mass * np.exp(-power * psi / 4)

    for count in (1, 2):
        gain = Fire()._marginal(site, np.array([count, power], np.float32))
        for sensors, capacity in [(1, 0), (-1, 0), (0, 1e-4), (0, -power), (1, -power / 2)]:
            expected = value(count + sensors, power + capacity) - value(count, power)
            found = gain(np.array([sensors, capacity], np.float32))
            floor = 2e-7 if min(sensors, capacity) < 0 or mass > 1e5 else 1e-12
            assert found == pytest.approx(expected, rel=1e-4, abs=floor * mass)


def test_selection_equals_the_rule_written_as_a_loop():
    random = np.random.default_rng(0)
    batch = random_batch()
    teams = batch.teams.valid.sum(axis=1, keepdims=True)
    proposals = random.integers(0, teams, batch.robots.team.shape) * batch.robots.valid
    scores = random.normal(size=proposals.shape).astype(np.float32)
    chosen = jax.jit(jax.vmap(lambda i, p, s: select(make_problem(i), p, s)))(
        batch, proposals, scores
    )
    refused = 0
    for index, (proposal, score) in enumerate(zip(proposals, scores, strict=True)):
        world = to_world(take(batch, index))
        expected, sensors = world.team.copy(), world.loads(world.team)[0]
        for robot in np.argsort(-score[: len(expected)]):
            home = world.team[robot]
            if proposal[robot] != home and sensors[home] > world.sensor[robot]:
                sensors[home] -= world.sensor[robot]
                expected[robot] = proposal[robot]
        refused += (expected != proposal[: len(expected)]).sum()
        np.testing.assert_array_equal(chosen[index, : len(expected)], expected)
    assert refused > 100


def test_selection_respects_a_cap_on_arrivals():
    class Capped(Fire):
        def feasible(self, site, load):
            return (load[0] > 0.5) & (load[1] < 6)

    instance = hcjax.to_instance(graph_scenario(6, [])).replace(mission=Capped())
    capacity = instance.robots.capability[:, 1]
    proposal = np.where(capacity > 0, 0, instance.robots.team)
    chosen = jax.jit(lambda i: select(make_problem(i), proposal, capacity))(instance)
    assert capacity.sum() > 8
    assert 4 < capacity[np.asarray(chosen) == 0].sum() < 6
