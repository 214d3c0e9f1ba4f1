"""`planner`, against brute force and closed forms. `tests/policies` has what all policies share."""

import copy
import dataclasses
import itertools

import jax
import numpy as np
import pytest
from fire_reference import World, plan_cost
from helpers import graph_scenario, run_quickly
from mixes import check_episode, mix, parsed, play, without_events

import hcjax
from data.missions.repairs import Repairs
from hcjax.core.arguments import in_jax
from hcjax.scenarios.scenario_files import to_mapping
from hcjax.solvers.planner.budget import Budget
from hcjax.solvers.planner.outlook import look_out
from hcjax.solvers.planner.plans import HORIZON
from hcjax.solvers.planner.search import search

SLOW = pytest.mark.slow
TINY_STEPS = 3

pytestmark = pytest.mark.usefixtures("fast_programs")


def tiny_mixes():
    drawn = (mix(seed, teams=3, robots=5, share=0.8, max_steps=TINY_STEPS) for seed in range(8))
    return list(map(without_events, drawn))


def cheapest(world, steps):
    """Tries every legal assignment at every step."""
    every = np.array(list(itertools.product(*map(np.flatnonzero, world.mask()))))
    legal = every[world.keeps_feasible(every)]
    if steps == 1:
        at_once = world.travel_time(legal) * world.travel_takes_time == 0
        return -world.objective(legal, (at_once & (world.on_way == 0))[:, None]).max()
    after = (copy.deepcopy(world) for _ in legal)
    return min(-x.step(one) + cheapest(x, steps - 1) for x, one in zip(after, legal, strict=True))


@SLOW
def test_tiny_episodes_are_as_cheap_as_brute_forces():
    scenarios, ratios = tiny_mixes(), []
    played = play(hcjax.to_batch(parsed(scenarios)), "planner", TINY_STEPS)
    for scenario, episode in zip(scenarios, played, strict=True):
        check_episode(scenario, episode)
        ratios.append((episode.cost + 1e-9) / (cheapest(World(scenario), TINY_STEPS) + 1e-9))
    assert min(ratios) > 1 - 1e-5 and np.mean(ratios) < 1.005
    assert any(np.diff(episode.assignment, axis=0).any() for episode in played)


def staying(instance):
    return jax.numpy.tile(instance.robots.team, (HORIZON, 1))


@SLOW
def test_under_vmap_each_plan_is_legal_and_costs_what_the_search_says():
    # Where no move is admitted, as with the seed 2, nothing is searched.
    scenarios = [without_events(mix(seed, teams=4, robots=9, max_steps=7)) for seed in (0, 1, 3, 0)]
    planning = jax.jit(jax.vmap(lambda one: search(in_jax(one), Budget(0.1), staying(one))))
    batch = hcjax.to_batch(parsed(scenarios))
    plans = planning(batch)
    for scenario, route, objective in zip(scenarios, plans.route, plans.objective, strict=True):
        assert plan_cost(scenario, np.array(route[:7, :9])) == pytest.approx(
            -float(objective), rel=1e-4
        )
        assert -objective < plan_cost(scenario, [])
    np.testing.assert_array_equal(planning(batch).route, plans.route)
    np.testing.assert_array_equal(plans.route[0], plans.route[-1])


def road(teams, **firefighter):
    """A line of teams one unit apart. A firefighter is at one end, and a fire at the other."""
    names = [f"t{at}" for at in range(teams)]
    sites = [{"name": x, "position": [at, 0], "may_be_empty": True} for at, x in enumerate(names)]
    sites[0]["refills"] = True
    sites[-1] |= {"fire": {"grid": [[8]]}, "coverage_cost": [1e-3]}
    robots = [
        {"name": "s", "kind": "sensor", "team": names[-1], "pinned": True},
        {"name": "f", "kind": "firefighter", "team": names[0], "capacity": 99, **firefighter},
    ]
    links = list(map(list, itertools.pairwise(names)))
    parameters = {"rule": "spare", "max_steps": 14}
    return hcjax.parse_scenario(
        {"teams": sites, "links": links, "robots": robots, "parameters": parameters}
    )


@SLOW
def test_it_goes_away_from_the_work_to_refill_and_then_crosses_idle_teams():
    scenarios = [road(6, tank=1), road(6, tank=1, water=0, team="t3")]
    full, dry = hcjax.run_all(scenarios, "planner@0.3")
    # Each link costs 0.3, and the fire 8 in each step before the last link.
    assert (full.episode_cost, dry.episode_cost) == pytest.approx([5 * 8.3 - 8, 8 * 8.3 - 8])


@SLOW
def test_it_sends_two_robots_together_to_work_that_needs_both():
    line = road(6)
    sensor = dataclasses.replace(line.robots[0], team="t3", pinned=False)
    blind = dataclasses.replace(line, robots=(sensor, line.robots[1]))
    assert hcjax.run(blind, "planner@0.3").episode_cost == pytest.approx(7 * 0.3 + 4 * 8)


def test_it_expects_the_mean_of_a_missions_events():
    site = {"queue": [5, 0], "rate": [0, 0], "chance": [0.25, 0]}
    instance = hcjax.make_instance(Repairs(), site=site, team=[0, 1], capability=[[1, 0]] * 2)
    after = jax.jit(lambda one: look_out(one).work(one, 0, 2)[0])(in_jax(instance))
    assert after.teams.site["queue"] == pytest.approx([5 + 0.25 * 8, 0], abs=0.2)


def test_its_effort_follows_its_name():
    assert [hcjax.get_policy(x).effort for x in ("planner", "planner@0.25")] == [1, 0.25]
    for wrong in ("planner@", "planner@-1", "planner@nan", "planner@much"):
        with pytest.raises(hcjax.InputError, match="the effort must be"):
            hcjax.get_policy(wrong)


@pytest.mark.parametrize("size", [(129, 200), (8, 513)])
def test_past_its_size_it_names_a_local_policy(size):
    teams, robots = size
    sensors = [{"name": f"r{n}", "kind": "sensor", "team": f"t{n % teams}"} for n in range(robots)]
    scenario = to_mapping(graph_scenario(teams, [(0, 1)])) | {"robots": sensors}
    instance = hcjax.to_instance(hcjax.parse_scenario(scenario))
    with pytest.raises(hcjax.InputError, match=r"up to 128 teams and 512 robots.*gnn-horizon"):
        hcjax.get_policy("planner")(instance)


def test_team_processes_and_bundles_refuse_it_by_name(hcjax_cli, tmp_path):
    for command in (("run", "--team_processes"), ("bundle", f"--out={tmp_path / 'bundle'}")):
        status, _, errors = hcjax_cli(command[0], "example:arena", "--policy=planner@2", command[1])
        assert status == 2 and "planner@2 " in errors and "gnn-horizon" in errors
    assert not list(tmp_path.iterdir())


@SLOW
def test_an_episode_keeps_the_plan_that_it_found():
    """With no effort a search finds nothing, so only memory can carry a plan on."""
    instance = in_jax(hcjax.to_instance(road(6, tank=1, water=0, team="t3")))
    memory = hcjax.get_policy("planner@0.3").traits.memory
    first, kept = memory.decide(instance, memory.blank(instance))
    idle, teams = hcjax.get_policy("planner@0"), [int(first[1])]
    instance = hcjax.step(instance, first)[0]
    assert idle(instance)[1] == teams[0]
    for _ in range(8):
        assignment, kept = idle.traits.memory.decide(instance, kept)
        instance, teams = hcjax.step(instance, assignment)[0], [*teams, int(assignment[1])]
    assert teams == [2, 1, 0, 1, 2, 3, 4, 5, 5]


@SLOW
def test_the_yardstick(tmp_path):
    stay = run_quickly("episode_yardstick", tmp_path)["families"]["short"]["stay"]
    assert stay["over_planner"]["value"] > 1 > stay["planners_worst"]
