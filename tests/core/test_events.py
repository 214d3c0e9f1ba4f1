"""A world that changes, and the clock that a policy sees."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import graph_scenario

import hcjax
from hcjax import environment
from hcjax.core.trees import stack
from hcjax.scenarios.episode_keys import event_keys

pytestmark = pytest.mark.slow


def unfought(**parameters):
    """Two teams with no fire and nobody to fight one, so that every new fire stays."""
    return hcjax.parse_scenario(
        {
            "parameters": parameters,
            "teams": [{"name": name, "position": [x, 0]} for x, name in enumerate("ab")],
            "robots": [{"name": name, "kind": "sensor", "team": name} for name in "ab"],
        }
    )


@pytest.mark.parametrize("time_step", [1, 0.25])
def test_fires_start_at_the_given_rate(time_step):
    scenario = unfought(ignition_rate=0.3, ignition_mass=7, time_step=time_step)
    left = hcjax.rollout_batch(hcjax.to_batch([scenario] * 64), "stay").remaining
    added = np.diff(left, axis=1, prepend=0)
    assert not added[..., 2:].any()
    np.testing.assert_allclose(added[added > 1e-2], 7, rtol=1e-4)
    starts, chance = added[..., :2] > 1, 1 - 0.7**time_step
    assert starts.mean() == pytest.approx(chance, abs=4 * np.sqrt(chance / starts.size))
    assert (starts[..., 0] & starts[..., 1]).mean() == pytest.approx(chance**2, rel=0.5)


def test_every_policy_and_runner_meets_the_same_events():
    scenario = unfought(ignition_rate=0.05, max_steps=30)
    episode = hcjax.run(scenario, "stay", seed=4)
    assert (episode.steps, episode.outcome, episode.remaining[0]) == (30, "stalled", 0)
    on_host = hcjax.host_policy(lambda instance: instance.robots.team)
    assert hcjax.run(scenario, on_host, seed=4).remaining == episode.remaining
    assert hcjax.run(scenario, "stay", seed=5).remaining != episode.remaining
    key = jax.random.wrap_key_data(event_keys(4, np.arange(1))[0])
    unpadded = hcjax.rollout(hcjax.to_instance(scenario, 2, 2), hcjax.get_policy("stay"), 30, key)
    np.testing.assert_allclose(unpadded.remaining, episode.team_remaining[1:], rtol=1e-6)


def test_the_hidden_key_changes_no_first_decision_and_no_first_observation():
    scenario = graph_scenario(4, [(0, 1), (1, 2), (2, 3)], seed=3, ignition_rate=0.3)
    for name in ("lookahead", "gnn-horizon"):
        one, other = (hcjax.run(scenario, name, seed=seed) for seed in (0, 1))
        assert one.assignments[0] == other.assignments[0] and one.remaining != other.remaining
    instance = hcjax.to_instance(scenario)
    start = jax.jit(lambda key: environment.observe(environment.reset(instance, key)))
    jax.tree.map(np.testing.assert_array_equal, *(start(jax.random.key(seed)) for seed in (0, 1)))


def test_an_environment_with_events_goes_on_while_nothing_burns():
    state = environment.reset(hcjax.to_instance(unfought(ignition_rate=1)), jax.random.key(0), 2)
    step = jax.jit(environment.step)
    assert not state.terminated
    state = step(step(state, state.instance.robots.team), state.instance.robots.team)
    assert (state.finished, state.terminated, state.reward) == (False, True, -20)
    assert state.instance.teams.site["mass"].tolist() == [20, 20, 0, 0, 0, 0, 0, 0]


def test_a_team_with_no_fire_gets_an_even_one():
    scenario = unfought(ignition_rate=0.1)
    teams = (dataclasses.replace(scenario.teams[0], coverage_cost=(0.0,)), scenario.teams[1])
    site = hcjax.to_instance(dataclasses.replace(scenario, teams=teams)).teams.site
    assert site["unit_coverage"][:2, 0] == pytest.approx(1 / 6, rel=0.005)


def test_a_wrong_rate_is_refused(hcjax_cli):
    status, _, errors = hcjax_cli("compare", "--set=ignition_rate=-0.1")
    assert status == 2 and "ignition_rate must be at least 0, not -0.1" in errors
    with pytest.raises(hcjax.InputError, match=r"parameters.ignition_rate: must be at most 1"):
        unfought(ignition_rate=2)


def test_run_takes_a_seed(tmp_path, hcjax_cli):
    hcjax.save_scenarios(
        tmp_path / "a.json", scenario := unfought(ignition_rate=0.05, max_steps=30)
    )
    output = hcjax_cli("run", tmp_path / "a.json", "--policy=stay", "--seed=4", "--json")[1]
    assert json.loads(output)["remaining"] == hcjax.run(scenario, "stay", seed=4).remaining


def test_a_policy_that_waits_for_the_last_steps_is_not_taken_for_settled():
    scenario = graph_scenario(2, [(0, 1)], seed=1, decay_time=1e9, cost_weight=0)
    instance = hcjax.to_instance(scenario)
    site = {**instance.teams.site, "full_rate": np.float32([1, 0, 0, 0, 0, 0, 0, 0])}
    robots = instance.robots.replace(team=np.where(np.arange(32) == 0, 0, 1).astype(np.int32))
    instance = instance.replace(teams=instance.teams.replace(site=site), robots=robots)
    greedy = hcjax.get_policy("greedy")

    def late(instance):
        return jnp.where(instance.steps_left <= 3, greedy(instance), instance.robots.team)

    moved = hcjax.rollout_batch(stack([instance]), late, steps=20).assignment[0] != robots.team
    assert moved.any(axis=1).tolist() == [False] * 17 + [True] * 3
