"""Lost messages in the batched simulator."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import graph_scenario

import hcjax
from hcjax.core.radio import Radio

pytestmark = pytest.mark.slow

GRID = np.ix_(np.arange(1, 51), np.arange(16), np.arange(12), np.arange(12))


def delivered(loss, key=(0, 0)):
    return Radio(np.float32(loss), np.array(key, np.uint32)).delivers(*GRID)


@pytest.mark.parametrize("loss", [0.02, 0.2, 0.9])
def test_each_message_is_lost_by_itself_with_that_chance(loss):
    lost = ~delivered(loss)
    assert lost.mean() == pytest.approx(loss, abs=0.004)
    others = [np.roll(lost, 1, axis) for axis in range(4)]
    others += [~delivered(loss, key) for key in ((1, 0), (0, 1))]
    for other in others:
        assert abs(np.corrcoef(lost.ravel(), other.ravel())[0, 1]) < 0.012
    first, second = np.triu_indices(12, 1)
    both_ways = lost[..., first, second].ravel(), lost[..., second, first].ravel()
    assert abs(np.corrcoef(*both_ways)[0, 1]) < 0.02


def test_the_ends_are_exact_and_jax_agrees_with_numpy():
    assert delivered(0).all() and not delivered(1).any()
    radio = Radio(jnp.float32(0.4), jnp.array([5, 2**32 - 1], jnp.uint32))
    found = jax.jit(radio.delivers)(*GRID)
    np.testing.assert_array_equal(found, delivered(0.4, (5, 2**32 - 1)))


@pytest.mark.parametrize("name", ["gnn-horizon", "gnn-paper"])
def test_loss_costs_little_at_first_and_everything_at_last(name):
    def row(loss):
        source = hcjax.distribution(message_loss=loss)
        return hcjax.compare(["stay", name], source, count=32, max_steps=15)[1]

    hardly, some, all_lost = row(1e-9), row(0.2), row(1)
    assert all_lost["transfers"] == 0 and all_lost["relative_cost"] == pytest.approx(1, rel=1e-6)
    assert hardly["episode_cost"] != some["episode_cost"] < 1.1 * hardly["episode_cost"]
    assert some["refused"] == 0


def test_a_scenario_has_the_setting_and_the_seed_draws_the_losses():
    scenario = graph_scenario(
        5, [(0, 1), (1, 2), (2, 3), (3, 4), (0, 2)], message_loss=0.5, max_steps=5
    )
    costs = [hcjax.run(scenario, "gnn-paper", seed=seed).episode_cost for seed in (0, 0, 1, 2)]
    assert costs[0] == costs[1] and len(set(costs)) > 1
    sound = dataclasses.replace(scenario, parameters={**scenario.parameters, "message_loss": 0})
    assert hcjax.to_batch([sound, scenario]).radio.loss.tolist() == [0, 0.5]
    with pytest.warns(hcjax.HcjaxWarning, match="does not touch greedy"):
        hcjax.decide(scenario, "greedy")


def test_bad_uses_are_refused(tmp_path):
    with pytest.raises(hcjax.InputError, match="message_loss must be at most 1"):
        hcjax.distribution(message_loss=20)
    with pytest.raises(hcjax.InputError, match="no message_loss changes"):
        hcjax.generate(tmp_path, hcjax.distribution(message_loss=0.1), count=1)
