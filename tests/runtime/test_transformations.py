"""The engine inside a user's own `jit`, `vmap` and `shard_map`."""

import jax
import numpy as np
import pytest
from helpers import EVERY_POLICY, random_batch
from jax.sharding import Mesh, PartitionSpec

import hcjax
from hcjax import environment, team_environment
from hcjax.core.trees import take
from hcjax.runtime import tiling


def shard_map(function):
    """One device is enough for JAX to check which arrays may differ between devices."""
    mesh, split = Mesh(np.array(jax.devices()[:1]), ("mine",)), PartitionSpec("mine")
    return jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split)


def test_batches_play_as_they_do_from_the_host(monkeypatch):
    monkeypatch.setattr(tiling, "_OPTIONS_A_WIDE_BLOCK", 4096)
    batch = random_batch()
    site = batch.teams.site | {"ignition_chance": 0.02 * (np.arange(96)[:, None] % 2 > np.zeros(8))}
    batch = jax.tree.map(np.asarray, batch.replace(teams=batch.teams.replace(site=site)))
    batch = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, batch)

    def play(batch, seed):
        return hcjax.rollout_batch(batch, "greedy", 30, seed=seed)

    over_seeds = jax.vmap(play, (None, 0), 1)
    found = jax.jit(shard_map(lambda batch: over_seeds(batch, np.array([3, 4]))))(batch)
    for column, seed in enumerate((3, 4)):
        right = play(batch, seed)
        np.testing.assert_array_equal(found.assignment[:, column], right.assignment)
        np.testing.assert_allclose(found.cost[:, column], right.cost, rtol=1e-4)
    differs = found.cost[:, 0] != found.cost[:, 1]
    assert differs[1::2].mean() > 0.9 and not differs[::2].any()


def test_batches_decide_as_they_do_from_the_host():
    found = jax.jit(lambda batch: hcjax.decide_batch(batch, "greedy"))(random_batch())
    right = hcjax.decide_batch(random_batch(), "greedy")
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), found, right)


def test_a_policy_may_close_over_what_is_traced():
    batch, greedy = take(random_batch(), slice(4)), hcjax.get_policy("greedy")

    def scores(factor):
        def cautious(instance):
            return greedy(instance.replace(travel_price=factor * instance.travel_price))

        played = hcjax.rollout_batch(batch, cautious, 2)
        return played.objective[:, 0], hcjax.decide_batch(batch, cautious).objective

    found, decided = jax.jit(jax.vmap(scores))(np.array([1, 1e9]))
    right = [hcjax.decide_batch(random_batch(), name).objective[:4] for name in ("greedy", "stay")]
    np.testing.assert_allclose([found, decided], [right, right], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_POLICY)
def test_every_policy_is_traced_under_shard_map(name):
    plain = name in ("exact", "bidding", "gnn", "gnn-paper")
    source = hcjax.distribution(3) if plain else hcjax.distribution(3, family="tanks", rule="spare")
    policy = hcjax.get_policy(name)

    def cost(key):
        return hcjax.rollout(source.sample(key), policy, 3, key).cost

    keys = jax.random.split(jax.random.key(0), 2)
    assert jax.eval_shape(shard_map(jax.vmap(cost)), keys).shape == (2,)


@pytest.mark.parametrize("module", [environment, team_environment])
def test_environments_step_under_shard_map_as_under_vmap(module):
    source = hcjax.distribution(3, "partition")
    start = hcjax.to_instance(hcjax.load_scenario("example:ridge"))

    def reward(key):
        states = module.reset(source, key), module.reset(start, key)
        masks = (module.observe(state)["action_mask"] for state in states)
        pools = module.pool(source, key, 2), take(states[1], None)
        return [
            module.step_or_restart(state, mask.cumsum(-1).argmax(-1), pool, key)[1].reward
            for state, mask, pool in zip(states, masks, pools, strict=True)
        ]

    keys = jax.random.split(jax.random.key(0), 4)
    found, right = (jax.jit(x)(keys) for x in (shard_map(jax.vmap(reward)), jax.vmap(reward)))
    np.testing.assert_allclose(found, right, rtol=1e-6)
