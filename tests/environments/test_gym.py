"""The pure environment and its Gymnasium adapter."""

import subprocess
import sys
import warnings

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import graph_scenario

import hcjax
from experiments.baselines.numpy_engine import to_world
from hcjax import environment
from hcjax.gym import AllocationEnv

SCENARIO = graph_scenario(4, [(0, 1), (1, 2), (2, 3), (0, 2)], seed=3)


@pytest.mark.parametrize("source", [None, SCENARIO])
def test_passes_the_checker_without_a_warning(source):
    env = gymnasium.make("hcjax.gym:Allocation-v0", source=source)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)


def test_rewards_add_up_to_the_episode_cost():
    episode, env = hcjax.run(SCENARIO, "lookahead"), AllocationEnv(SCENARIO)
    env.reset()
    total, endings = 0, []
    for assignment in episode.assignments:
        action = [int(assignment[robot.name][1:]) for robot in SCENARIO.robots]
        _, reward, terminated, truncated, info = env.step(action)
        total += reward
        endings.append((terminated, truncated))
        assert not info["refused"].any()
    assert -total == pytest.approx(episode.episode_cost, rel=1e-5)
    assert endings == [(False, False)] * (episode.steps - 1) + [(True, False)]


def test_any_action_ends_inside_the_mask_and_feasible():
    env, random = AllocationEnv(SCENARIO, max_steps=3), np.random.default_rng(0)
    robots, moves, kept_back = np.arange(12), 0, 0
    for _ in range(20):
        observation, _ = env.reset()
        for step in range(3):
            world = to_world(jax.device_get(env.instance))
            allowed = world.mask(world.rates()) | (world.team[:, None] == np.arange(4))
            np.testing.assert_array_equal(observation["action_mask"], allowed)
            np.testing.assert_array_equal(observation["links"], world.linked)
            np.testing.assert_array_equal(env.action_masks(), allowed.ravel())
            action = random.integers(4, size=12)
            observation, reward, terminated, truncated, info = env.step(action)
            team = observation["robot_team"]
            np.testing.assert_array_equal(team, np.where(info["refused"], world.team, action))
            assert allowed[robots, team].all() and world.loads(team)[0].min() >= 1
            assert reward == pytest.approx(world.objective(world.rates(), team), rel=1e-5)
            assert (terminated, truncated) == (step == 2, False)
            moves += (team != world.team).sum()
            kept_back += (info["refused"] & allowed[robots, action]).sum()
    assert moves and kept_back
    after, reward, terminated, *_ = env.step(action)
    assert (reward, terminated) == (0, True)
    np.testing.assert_array_equal(after["team_remaining"], observation["team_remaining"])


def test_a_team_may_pass_on_its_last_sensor_while_it_receives_another():
    fires = {"spare": 0, "middle": 1, "end": 30}
    scenario = hcjax.parse_scenario(
        {
            "format": 1,
            "teams": [
                {"name": name, "position": [x, 0], "fire": {"grid": [[mass]]}}
                for x, (name, mass) in enumerate(fires.items())
            ],
            "links": [["spare", "middle"], ["middle", "end"]],
            "robots": [
                {"name": f"s{number}", "kind": "sensor", "team": team}
                for number, team in enumerate(["spare", *fires])
            ]
            + [
                {"name": "small", "kind": "firefighter", "team": "middle", "capacity": 0.1},
                {"name": "large", "kind": "firefighter", "team": "end", "capacity": 3},
            ],
        }
    )
    start = environment.reset(hcjax.to_instance(scenario, 3, 6), jax.random.key(0))
    actions = np.array([[1, 0, 2, 2, 1, 2], [0, 0, 2, 2, 1, 2], [7, -1, 1, 2, 1, 2]])
    after = jax.jit(jax.vmap(environment.step, (None, 0)))(start, actions)
    home = [0, 0, 1, 2, 1, 2]
    assert after.instance.robots.team.tolist() == [actions[0].tolist(), home, home]
    assert [np.flatnonzero(row).tolist() for row in after.refused] == [[], [2], [0, 1]]


def test_a_number_that_is_no_team_moves_nobody():
    instance = hcjax.to_instance(SCENARIO, 4, 12).replace(rule=np.int32(2))
    state, step = environment.reset(instance, jax.random.key(0)), jax.jit(environment.step)
    assert (step(state, np.zeros(12)).instance.robots.team != instance.robots.team).any()
    for number in (np.nan, -0.5, 0.5, np.inf):
        after = step(state, np.full(12, number))
        np.testing.assert_array_equal(after.instance.robots.team, instance.robots.team)
        assert after.refused.all()
    assert environment.as_indices([2**32, 3, -1]).tolist() == [-1, 3, -1]
    with pytest.raises(hcjax.InputError, match="whole numbers, not bool"):
        step(state, np.zeros(12, bool))


def test_one_key_gives_the_episode_of_rollout_whatever_its_length():
    scenario = graph_scenario(4, [(0, 1), (2, 3)], ignition_rate=0.3, failure_rate=0.1)
    instance, key = hcjax.to_instance(scenario), jax.random.key(3)
    played = hcjax.rollout(instance, hcjax.get_policy("stay"), 6, key)
    assert (np.diff(played.remaining, axis=0) > 0).any()
    step = jax.jit(environment.step)
    for max_steps in (6, 40):
        state = environment.reset(instance, key, max_steps)
        for action, objective in zip(played.assignment, played.objective, strict=True):
            state = step(state, action)
            assert state.reward == pytest.approx(float(objective), rel=1e-5)


def test_bad_input_is_refused():
    env = AllocationEnv(SCENARIO)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0] * 12)
    env.reset()
    for action in ([0] * 11, [4] * 12, [-1] * 12, [0.5] * 12, "stay"):
        with pytest.raises(hcjax.InputError, match="a team for each robot"):
            env.step(action)
    with pytest.raises(hcjax.InputError, match="load_scenario"):
        AllocationEnv("ridge.yaml")
    with pytest.raises(hcjax.InputError, match="max_steps must be at least 1"):
        AllocationEnv(SCENARIO, max_steps=0)


def test_the_native_vector_environment_equals_the_synchronous_one():
    source = hcjax.distribution(2, "partition", robots_per_team_min=2, robots_per_team_max=2)
    native, plain = (
        gymnasium.make_vec("hcjax.gym:Allocation-v0", 3, mode, source=source, max_steps=2)
        for mode in ("vector_entry_point", "sync")
    )
    assert native.observation_space == plain.observation_space
    results = [(native.reset(seed=7), plain.reset(seed=7))]
    native.action_space.seed(0)
    for _ in range(7):
        actions = native.action_space.sample()
        results.append((native.step(actions), plain.step(actions)))
    for found, wanted in results:
        jax.tree.map(np.testing.assert_allclose, found, wanted)
    assert [bool(found[2][0]) for found, _ in results[1:]] == [False, True, False] * 2 + [False]
    np.testing.assert_array_equal(native.call("action_masks"), plain.call("action_masks"))
    with pytest.raises(hcjax.InputError, match="a team for each robot"):
        native.step(actions[:2])
    mask = np.array([False, True, False])
    found, wanted = (x.reset(options={"reset_mask": mask.copy()})[0] for x in (native, plain))
    jax.tree.map(np.testing.assert_allclose, found, wanted)
    for wrong in ([1, 2, 0], mask[:2]):
        with pytest.raises(hcjax.InputError, match="reset_mask must be 3 booleans"):
            native.reset(options={"reset_mask": np.array(wrong)})


ASYNC = """
import sys, gymnasium, jax, hcjax, hcjax.gym
if sys.argv[1] == "late":
    jax.numpy.zeros(1).block_until_ready()
source = hcjax.distribution(2, "partition")
envs = gymnasium.make_vec("Allocation-v0", 2, "async", {"context": "fork"}, source=source)
try:
    print(envs.step(envs.reset(seed=0)[0]["robot_team"])[1].shape)
except hcjax.InputError as error:
    print(error)
envs.close(terminate=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("jax_starts", "printed"), [("never", "(2,)"), ("late", "'spawn'")])
def test_forked_environments_work_or_name_the_cure(jax_starts, printed):
    command = [sys.executable, "-c", ASYNC, jax_starts]
    assert printed in subprocess.check_output(command, text=True, timeout=300)


def test_rendering_follows_the_episode():
    assert gymnasium.make("hcjax.gym:Allocation-v0", render_mode=None).unwrapped.render() is None
    for source in (SCENARIO, hcjax.to_instance(SCENARIO, 4, 12)):
        env = AllocationEnv(source, render_mode="rgb_array")
        observation, _ = env.reset()
        first = env.render()
        for _ in range(8):
            env.step(observation["robot_team"])
        later = env.render()
        assert (first.shape, first.dtype) == (later.shape, np.uint8) == ((720, 720, 3), np.uint8)
        red = [((x[..., 0] > 180) & (x[..., 2] < 100)).sum() for x in (first, later)]
        assert red[0] > 1.5 * red[1] > 0


def test_max_episode_steps_truncates_as_gymnasiums_time_limit_does():
    def ends(mode):
        options = {"source": hcjax.load_scenario("example:ridge"), "max_episode_steps": 2}
        envs = gymnasium.make_vec("hcjax.gym:Allocation-v0", 2, mode, flat=True, **options)
        staying = envs.reset(seed=0)[0]["robot_team"]
        return [(x[0]["steps_left"][0, 0], x[3][0]) for x in map(envs.step, [staying] * 5)]

    assert ends("vector_entry_point") == ends("sync")
    assert [truncated for _, truncated in ends("sync")] == [False, True, False, False, True]
