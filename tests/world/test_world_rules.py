"""The engine keeps the reference's rules, in any mix of features and whatever is proposed."""

import jax
import numpy as np
import pytest
from fire_reference import World, plan_cost
from mixes import (
    DOUBT,
    LAYOUTS,
    STEPS,
    check_episode,
    hostile_script,
    indices,
    legal_script,
    mix,
    parsed,
    play,
    scripted,
    small_mixes,
)

import hcjax


def scripts_for(scenarios, write, seed=0):
    return [write(one, [seed, at]) for at, one in enumerate(scenarios)]


@pytest.mark.parametrize("mixes", LAYOUTS)
@pytest.mark.parametrize("write", [legal_script, hostile_script])
def test_what_is_legal_is_done_and_nothing_else(mixes, write):
    batch, moves, refused = hcjax.to_batch(parsed(mixes())), 0, 0
    for seed in range(3):
        scripts = scripts_for(mixes(), write, seed)
        for at, played in enumerate(play(batch, scripted(batch, scripts))):
            check_episode(mixes()[at], played, scripts[at], at)
            moves += np.count_nonzero(np.diff(played.assignment, axis=0))
            refused += played.refused.sum()
    assert moves > 30 and (refused > 0) == (write is hostile_script)


@pytest.mark.parametrize("mixes", LAYOUTS)
def test_the_mask_is_the_references(mixes):
    batch = hcjax.to_batch(parsed(mixes()))
    moves = jax.device_get(jax.jit(jax.vmap(hcjax.admissible_moves))(batch))
    for scenario, robot, team, admitted in zip(mixes(), *moves, strict=True):
        world = World(scenario)
        mask = world.team[:, None] == np.arange(len(world.mass))
        mask[robot[admitted], team[admitted]] = True
        assert (world.mask(-DOUBT) <= mask).all() and (mask <= world.mask(DOUBT)).all()


def test_a_policy_on_the_host_meets_the_same_rules_and_sees_no_event():
    batch, seen = hcjax.to_batch(parsed(small_mixes())), []
    scripts = scripts_for(small_mixes(), hostile_script)
    script = scripted(batch, scripts)

    def on_host(instance):
        seen.append(instance.events)
        return script(instance)

    for at, played in enumerate(play(batch, hcjax.host_policy(on_host))):
        check_episode(small_mixes()[at], played, scripts[at], at)
    assert batch.events is not None and seen and all(events is None for events in seen)


@pytest.mark.filterwarnings("ignore:.*kept back")
@pytest.mark.parametrize("mixes", LAYOUTS)
def test_single_rollouts_keep_them_too(mixes):
    batch, scripts = hcjax.to_batch(parsed(mixes())), scripts_for(mixes(), hostile_script)
    script = jax.device_put(scripted(batch, scripts))
    # A rollout's shapes are fixed, so it cannot make room for a crowd at a hub.
    if batch.links.row_budget:
        batch = batch.replace(links=batch.links.replace(row_budget=8 * batch.robots.team.shape[1]))
    rollout = jax.jit(lambda instance: hcjax.rollout(instance, script, STEPS))
    for at, scenario in enumerate(mixes()):
        played = jax.device_get(rollout(jax.tree.map(lambda x, at=at: x[at], batch)))
        check_episode(scenario, played, scripts[at], at)


def quiet_pair(**changes):
    """Two teams whose fires are out, each with a sensor and a firefighter."""
    scenario = mix(0, teams=2, robots=2, share=0, max_steps=80, time_step=1)
    for team in scenario["teams"]:
        team |= {"fire": {"grid": [[1e-3]]}, "coverage_cost": [1e-4]}
    crew = {"kind": "firefighter", "capacity": 9}
    scenario["robots"] += [{"name": f"f{at}", "team": f"t{at}", **crew} for at in range(2)]
    return scenario | changes


def test_an_episode_waits_for_an_event_that_brings_work():
    # Step 70 lies in the second segment of an episode.
    scenarios = [
        quiet_pair(events=[{"step": 3, "ignite": "t0", "mass": 5}]),
        quiet_pair(events=[{"step": 70, "ignite": "t1", "mass": 5}]),
        quiet_pair(events=[{"step": 64, "team": "t1", "site": {"mass": 5}}]),
    ]
    for scenario, episode in zip(scenarios, hcjax.run_all(parsed(scenarios), "stay"), strict=True):
        step = scenario["events"][0]["step"]
        assert episode.remaining[:step] == [0] * (step - 1) + [5]
        assert episode.outcome == "extinguished" and episode.steps > step
        cost = plan_cost(scenario, indices(scenario, episode.assignments))
        assert episode.episode_cost == pytest.approx(cost, rel=1e-4) and cost > 0


@pytest.mark.slow
def test_a_team_with_no_fire_gets_an_even_one_and_no_mass_passes_the_limit():
    scenarios = [quiet_pair(events=[{"step": 1, "ignite": "t0", "mass": 30}]) for _ in range(2)]
    for scenario, rate in zip(scenarios, (0.1, 50), strict=True):
        scenario["parameters"]["spread_rate"] = rate
        for team in scenario["teams"]:
            team["coverage_cost"] = [1e-3 / 6]
    costs = [plan_cost(scenario, []) for scenario in scenarios]
    for team in (team for scenario in scenarios for team in scenario["teams"]):
        del team["fire"], team["coverage_cost"]
    episodes = hcjax.run_all(parsed(scenarios), "stay")
    assert [one.episode_cost for one in episodes] == pytest.approx(costs, rel=1e-3)
    assert episodes[1].team_remaining[-1] == pytest.approx([1e12, 1e12])
