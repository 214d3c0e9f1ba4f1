"""Work that users give an accelerator, for the benchmarks that time it and count it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import hcjax
from hcjax import environment

ENVIRONMENT_STEPS = 32


def random_steps(start: Any, step: Callable[[Any, Array], tuple[Any, Array]]) -> Array:
    """Steps a batch of environments, and adds up what each step returns so that none is skipped."""
    count = len(jax.tree.leaves(start)[0])
    keys = jax.random.split(jax.random.key(1), ENVIRONMENT_STEPS)

    def advance(states: Any, key: Array) -> tuple[Any, Array]:
        return jax.vmap(step)(states, jax.random.split(key, count))

    return jax.lax.scan(advance, start, keys)[1].sum()


def environment_steps(pool: environment.State) -> Array:
    """Takes random legal actions, with an observation at every step, and restarts from `pool`."""

    def step(state: environment.State, key: Array) -> tuple[environment.State, Array]:
        seen, (action_key, restart_key) = environment.observe(state), jax.random.split(key)
        mask = seen["action_mask"]
        action = jnp.where(mask > 0, jax.random.uniform(action_key, mask.shape), -1).argmax(axis=-1)
        state, reached = environment.step_or_restart(state, action, pool, restart_key)
        return state, reached.reward + sum(array.sum() for array in seen.values())

    return random_steps(pool, step)


def own_policy(instance: hcjax.Instance) -> Array:
    """Stands for a user's own: each robot goes to the allowed team that has the most work left."""
    _, team, admissible = hcjax.admissible_moves(instance)
    work, home = jax.vmap(instance.mission.remaining)(instance.teams.site), instance.robots.team
    score = jnp.where(admissible, work[team], -jnp.inf)
    best = jnp.take_along_axis(team, score.argmax(axis=1)[:, None], axis=1)[:, 0]
    return jnp.where(score.max(axis=1) > 2 * work[home], best, home)
