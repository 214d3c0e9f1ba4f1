"""An agent for each team."""

import warnings

import jax
import numpy as np
import pytest
from helpers import graph_scenario
from pettingzoo.test import parallel_api_test, parallel_seed_test

import hcjax
from hcjax import environment, team_environment
from hcjax.core.radio import radio_with
from hcjax.core.trees import take
from hcjax.pettingzoo import parallel_env

SCENARIO = graph_scenario(
    5, [(0, 1), (1, 2), (2, 3), (3, 4), (1, 3)], cost_weight=0.02, max_steps=8
)
NEIGHBOURS = [[0, 1], [1, 0, 2, 3], [2, 1, 3], [3, 1, 2, 4], [4, 3]]


def test_it_passes_pettingzoos_own_tests():
    with warnings.catch_warnings(action="error", category=UserWarning):
        parallel_api_test(parallel_env(SCENARIO), num_cycles=20)
        parallel_seed_test(lambda: parallel_env(SCENARIO), num_cycles=5)


@pytest.mark.slow
def test_a_distribution_has_as_many_agents_as_teams():
    env = parallel_env(max_steps=3, render_mode="rgb_array")
    with warnings.catch_warnings(action="ignore"):  # Not every possible agent takes part.
        parallel_api_test(env, num_cycles=5)
    for seed in range(5):
        assert len(env.reset(seed=seed)[0]) == env.instance.teams.valid.sum() == len(env.agents)
    assert env.render().shape == (720, 720, 3)


def test_the_teams_together_play_the_episode_of_one_agent():
    env, wanted = parallel_env(SCENARIO, shared_reward=False), hcjax.run(SCENARIO, "greedy")
    observations, total = env.reset(seed=0)[0], 0.0
    home = {robot.name: robot.team for robot in SCENARIO.robots}
    for moves in wanted.assignments:
        actions = {}
        for team, agent in enumerate(env.agents):
            seen = observations[agent]
            assert env.observation_space(agent).contains(seen)
            slots = [NEIGHBOURS[team].index(int(moves[r][1:])) for r in home if home[r] == agent]
            assert seen["robot_valid"].sum() == len(slots)
            assert all(seen["action_mask"][robot][slot] for robot, slot in enumerate(slots))
            actions[agent] = np.pad(slots, (0, len(home) - len(slots)))
        observations, rewards, _, _, infos = env.step(actions)
        assert not any(info["refused"] for info in infos.values())
        home, total = moves, total + sum(rewards.values())
    assert not env.agents and total == pytest.approx(-wanted.episode_cost, rel=1e-5)


def test_the_mask_is_hamiltons_rule_and_other_moves_are_refused():
    env, admissible = parallel_env(SCENARIO), hcjax.decide(SCENARIO, "stay").admissible
    observations = env.reset(seed=0)[0]
    for team, agent in enumerate(env.agents):
        own = [robot.name for robot in SCENARIO.robots if robot.team == agent]
        for name, row in zip(own, observations[agent]["action_mask"], strict=False):
            found = [f"t{NEIGHBOURS[team][slot]}" for slot in np.flatnonzero(row)]
            assert found == [agent, *admissible[name]]
    _, rewards, _, _, infos = env.step({"t0": np.full(15, 4)})
    assert infos["t0"]["refused"] == 3 and len(set(rewards.values())) == 1
    assert rewards["t0"] == pytest.approx(hcjax.decide(SCENARIO, "stay").objective, rel=1e-5)
    for actions in ({"t9": np.zeros(15, int)}, {"t0": np.full(15, 5)}, {"t0": 0}):
        with pytest.raises(hcjax.InputError):
            env.step(actions)


def test_a_team_sees_only_the_neighbours_that_it_hears():
    instance = hcjax.to_instance(SCENARIO, 5, 15).replace(radio=radio_with(0))
    look = jax.jit(lambda one: team_environment.observe(environment.reset(one, jax.random.key(0))))
    site = instance.teams.site | {"mass": instance.teams.site["mass"] * [1, 1, 1, 1, 9]}
    before, after = look(instance), look(instance.replace(teams=instance.teams.replace(site=site)))
    changed = [any((before[key][t] != after[key][t]).any() for key in before) for t in range(5)]
    assert changed == [False, False, False, True, True]
    deaf = look(instance.replace(radio=radio_with(1)))
    for key in ("team_valid", "site_mass", "team_load"):
        assert deaf[key][:, 0].any() and not deaf[key][:, 1:].any()
    assert not deaf["action_mask"][..., 1:].any()


def test_the_pure_functions_take_jit_and_vmap():
    def play(instance, key):
        state = team_environment.reset(instance, key)
        logits = jax.numpy.log(team_environment.observe(state)["action_mask"])
        state, shares = team_environment.step(state, jax.random.categorical(key, logits))
        return state.instance.robots.team, state.reward, shares

    batch = hcjax.to_batch([SCENARIO, graph_scenario(18, [(0, t) for t in range(1, 9)])])
    teams, reward, shares = jax.jit(jax.vmap(play))(batch, jax.random.split(jax.random.key(0)))
    assert (teams != batch.robots.team).any()
    np.testing.assert_allclose(shares.sum(axis=1), reward, rtol=1e-5)
    assert reward[1] == pytest.approx(float(hcjax.objective(take(batch, 1), teams[1])), rel=1e-5)
