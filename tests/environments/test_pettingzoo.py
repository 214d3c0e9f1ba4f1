"""An agent for each team."""

import warnings

import jax
import numpy as np
import pytest
from gymnasium.spaces import Box
from helpers import graph_scenario
from pettingzoo.test import parallel_api_test, parallel_seed_test

import hcjax
from hcjax import environment, team_environment
from hcjax.core.radio import radio_with
from hcjax.core.trees import take
from hcjax.gym import AllocationEnv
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


@pytest.mark.slow
def test_flat_keeps_every_agent_and_plays_the_same_episode():
    flat, usual = (parallel_env(max_steps=3, flat=x) for x in (True, False))
    with warnings.catch_warnings(action="error", category=UserWarning):
        parallel_api_test(flat, num_cycles=5)
    seed = next(seed for seed in range(20) if len(usual.reset(seed=seed)[0]) < 7)
    seen, fewer = flat.reset(seed=seed)[0], usual.reset(seed=seed)[0]
    assert list(seen) == flat.agents == flat.possible_agents
    for agent, own in seen.items():
        assert all(isinstance(x, Box) for x in flat.observation_space(agent).values())
        assert flat.observation_space(agent).contains(own)
        assert own["team_valid"].any() == (agent in fewer) and own["action_mask"][:, 0].all()
    for agent, own in fewer.items():
        np.testing.assert_equal(seen[agent], own | {"action_mask": np.stack(own["action_mask"])})
    actions = {x: flat.action_space(x).sample(own["action_mask"]) for x, own in seen.items()}
    rewards = flat.step(actions)[1], usual.step({agent: actions[agent] for agent in fewer})[1]
    assert set(rewards[0].values()) == set(rewards[1].values())


def test_the_state_is_what_one_agent_would_see():
    teams, alone = parallel_env(SCENARIO), AllocationEnv(SCENARIO, flat=True)
    teams.reset(seed=0)
    seen = alone.reset(seed=0)[0]
    assert teams.state_space.contains(teams.state()) and alone.observation_space.contains(seen)
    assert all(isinstance(space, Box) for space in alone.observation_space.values())
    np.testing.assert_array_equal(teams.state(), np.hstack([seen[x].ravel() for x in sorted(seen)]))


def test_actions_become_an_assignment():
    state = team_environment.reset(hcjax.to_instance(SCENARIO, 5, 15), jax.random.key(0))
    home = np.asarray(state.instance.robots.team)
    for slot in range(4):
        wanted = [NEIGHBOURS[team][slot] if slot < len(NEIGHBOURS[team]) else -1 for team in home]
        assert team_environment.to_assignment(state, np.full((5, 15), slot)).tolist() == wanted
