"""Random failures, seen as a user would see them: a robot that has failed no longer moves."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from mixes import play

import hcjax

ROBOTS, STEPS, COPIES = 30, 6, 40


def pair(rate, time_step=1):
    teams = [
        {"name": name, "position": [x, 0], "fire": {"grid": [[5]]}, "coverage_cost": [1]}
        for x, name in enumerate("ab")
    ]
    return hcjax.parse_scenario(
        {
            "parameters": {"rule": "open", "failure_rate": rate, "time_step": time_step},
            "teams": [team | {"may_be_empty": True} for team in teams],
            "links": [["a", "b"]],
            "robots": [{"name": f"r{at}", "kind": "sensor", "team": "a"} for at in range(ROBOTS)],
        }
    )


def shuttle(last_steps, instance):
    team = instance.robots.team
    return jnp.where(instance.steps_left <= last_steps, 1 - team, team)


def moved(scenario, last_steps=STEPS, seed=0, **padding):
    """Says who moved in each step, `[copies, steps, robots]`, when all were asked to."""
    batch = hcjax.to_batch([scenario] * COPIES, **padding)
    played = play(batch, Partial(shuttle, np.int32(last_steps)), STEPS, seed=seed)
    return np.diff([one.assignment[:, :ROBOTS] for one in played], axis=1, prepend=0) != 0


@pytest.mark.parametrize(("rate", "time_step"), [(0.1, 1), (0.4, 0.25), (0.1, 3), (1, 0.5)])
def test_the_rate_is_for_a_unit_of_time_and_a_failure_is_for_good(rate, time_step):
    working = moved(pair(rate, time_step))
    assert working[:, 0].all() and (working[:, 1:] <= working[:, :-1]).all()
    chance, trials = 1 - (1 - rate) ** time_step, working[:, :-1].sum()
    observed = 1 - working[:, 1:].sum() / trials
    assert abs(observed - chance) <= 4 * np.sqrt(chance * (1 - chance) / trials)


def test_each_robot_in_each_episode_has_its_own_luck():
    lives = moved(pair(0.3)).sum(axis=1)
    assert len(np.unique(lives, axis=0)) == COPIES and np.unique(lives, axis=1).shape[1] == ROBOTS
    assert (moved(pair(0.3), seed=1).sum(axis=1) != lives).mean() > 0.5


def test_every_policy_meets_the_same_failures():
    busy, late = moved(pair(0.2)), moved(pair(0.2), last_steps=2)
    np.testing.assert_array_equal(late[:, -2:], busy[:, -2:])
    assert 0 < late[:, -1].mean() < 1 and not late[:, :-2].any()


@pytest.mark.slow
def test_padding_changes_no_failure():
    np.testing.assert_array_equal(moved(pair(0.2), teams=20, robots=70), moved(pair(0.2)))
