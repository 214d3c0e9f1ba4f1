"""Pools of starting states, and episodes that restart from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hcjax
from hcjax import environment, team_environment
from hcjax.core.trees import take

SOURCE = hcjax.distribution(3, "partition", message_loss=0.3)
KEY = jax.random.key(4)


@pytest.fixture(scope="module")
def pool():
    return environment.pool(SOURCE, KEY, 5, max_steps=2)


def test_a_pool_holds_what_reset_gives(pool):
    reset = jax.jit(jax.vmap(lambda key: environment.reset(SOURCE, key, 2)))
    right = reset(jax.random.split(KEY, 5))
    assert all(isinstance(array, jax.Array) for array in jax.tree.leaves(pool))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), pool, right)


@pytest.mark.parametrize("module", [environment, team_environment])
def test_an_episode_restarts_only_once_it_has_ended_and_with_chance_of_its_own(pool, module):
    @jax.jit
    @jax.vmap
    def advance(state, key):
        action = module.observe(state)["action_mask"].cumsum(axis=-1).argmax(axis=-1)
        following, *reached = module.step_or_restart(state, action, pool, key)
        return following, reached, module.step(state, action)

    first, second = jax.random.split(jax.random.key(1), (2, 64))
    middle, reached, stepped = advance(take(pool, np.zeros(64, int)), first)
    jax.tree.map(np.testing.assert_array_equal, middle, reached[0])
    fresh, reached, stepped = advance(middle, second)
    jax.tree.map(np.testing.assert_array_equal, *map(jax.tree.leaves, (reached, stepped)))
    assert reached[0].terminated.all() and reached[0].reward.all()

    assert not (fresh.terminated | fresh.truncated | (fresh.reward != 0)).any()
    same = (fresh.instance.teams.position[:, None] == pool.instance.teams.position).all(axis=(2, 3))
    assert (same.sum(axis=1) == 1).all() and same.any(axis=0).all()
    origin = take(pool.instance.robots, same.argmax(axis=1))
    jax.tree.map(np.testing.assert_array_equal, fresh.instance.robots, origin)
    for chance in (lambda x: x.event_key, lambda x: x.instance.radio.key):
        assert len(np.unique(jnp.vstack([chance(fresh), chance(pool)]), axis=0)) == 64 + 5


def test_a_pool_that_does_not_fit_is_refused(pool):
    state = take(pool, 0)
    other = jax.eval_shape(lambda: environment.pool(hcjax.distribution(4, "partition"), KEY, 5))
    for wrong in (state, pool.instance, other):
        with pytest.raises(hcjax.InputError, match="pool must be states along a first axis"):
            jax.eval_shape(
                environment.step_or_restart, state, state.instance.robots.team, wrong, KEY
            )
    with pytest.raises(hcjax.InputError, match="size must be at least 1"):
        environment.pool(SOURCE, KEY, 0)
