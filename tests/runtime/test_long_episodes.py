"""Episodes that outlast a segment give the plain scan's numbers, and short ones stay cheap."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import random_scenarios

import hcjax
from hcjax.core.trees import take
from hcjax.evaluation import comparison
from hcjax.runtime import devices
from hcjax.runtime.segments import SEGMENT_STEPS
from hcjax.scenarios.episode_keys import event_keys

STEPS = 2 * SEGMENT_STEPS + 9
GREEDY = hcjax.get_policy("greedy")


def lasting(scenario, steps, **parameters):
    parameters = {**scenario.parameters, "max_steps": steps, **parameters}
    return dataclasses.replace(scenario, parameters=parameters)


def plain_scan(batch, keys, policy=GREEDY):
    def play(instance, key):
        return hcjax.rollout(instance, policy, STEPS, jax.random.wrap_key_data(key))

    return jax.jit(jax.vmap(play))(batch, keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("greedy", {"vary": {"decay_time": (2, 200)}}),
        ("greedy", {"family": "ignitions"}),
        # Teams with no firefighter burn unchanged, so these stop early with a cost at every step.
        ("stay", {}),
    ],
)
def test_batches_and_totals_are_those_of_one_scan(name, settings):
    source, policy = hcjax.distribution(**settings), hcjax.get_policy(name)
    batch = source.batch(3, 40)
    expected = plain_scan(batch, event_keys(3, np.arange(40)), policy)
    played = hcjax.rollout_batch(batch, policy, STEPS, seed=3)
    np.testing.assert_array_equal(played.assignment, expected.assignment)
    np.testing.assert_allclose(played.objective, expected.objective, rtol=1e-4, atol=1e-5)
    assert (np.asarray(expected.objective)[:, -1] < 0).any()

    (totals,) = comparison.score_episodes(source, {"": policy}, 40, 3, STEPS).values()
    path = np.concatenate([batch.robots.team[:, None], played.assignment], axis=1)
    np.testing.assert_allclose(totals.cost, expected.cost, rtol=1e-4)
    np.testing.assert_array_equal(totals.transfers, (np.diff(path, axis=1) != 0).sum(axis=(1, 2)))
    np.testing.assert_array_equal(totals.finished, expected.finished)


@pytest.mark.parametrize("on_host", [False, True])
def test_named_episodes_of_mixed_lengths(on_host):
    first, second, third, fourth = random_scenarios()[:4]
    scenarios = [
        lasting(first, STEPS),
        lasting(second, STEPS, decay_time=300),
        lasting(third, 70, ignition_rate=0.1),
        lasting(fourth, STEPS, cost_weight=1e6),
    ]
    policy = hcjax.host_policy(jax.jit(GREEDY)) if on_host else GREEDY
    episodes = hcjax.run_all(scenarios, policy, seed=3)
    assert [episode.steps for episode in episodes[1:]] == [STEPS, 70, STEPS]
    expected = jax.device_get(plain_scan(hcjax.to_batch(scenarios), event_keys(3, np.arange(4))))
    for row, episode in enumerate(episodes):
        steps, teams = episode.steps, len(episode.scenario.teams)
        right = take(expected, np.s_[row, :steps])
        assert episode.episode_cost == pytest.approx(right.cost, rel=1e-4)
        np.testing.assert_allclose(episode.team_remaining[1:], right.remaining[:, :teams], 1e-4)
        path = np.vstack([hcjax.to_instance(episode.scenario).robots.team, right.assignment])
        assert list(map(len, episode.transfers)) == (np.diff(path, axis=0) != 0).sum(1).tolist()
        assert episode.team_value.shape == (steps + 1, teams)


def test_short_episodes_fetch_no_more_for_a_high_limit(monkeypatch):
    fetch, fetched = devices.fetch, []

    def measured(tree):
        fetched.extend(leaf.nbytes for leaf in jax.tree.leaves(tree))
        return fetch(tree)

    def bytes_fetched(steps):
        fetched.clear()
        hcjax.run_all([lasting(one, steps, decay_time=0.5) for one in scenarios], "greedy")
        return sum(fetched)

    scenarios = random_scenarios()[:5]
    hcjax.to_batch(scenarios)  # Their coverage is solved and fetched only once.
    monkeypatch.setattr(devices, "fetch", measured)
    assert 0 < bytes_fetched(5000) == bytes_fetched(50)
