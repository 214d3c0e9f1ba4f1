"""The instances that training plays, which no command draws to score a policy."""

from collections.abc import Mapping

import numpy as np
from jax import Array

from hcjax.core import loops
from hcjax.core.arguments import in_jax
from hcjax.core.instance import Instance
from hcjax.core.settings import MAX_STEPS
from hcjax.core.transition import step_key, transition
from hcjax.scenarios.episode_keys import event_keys
from hcjax.scenarios.generator import Distribution

# No command draws instances this far into a seed.
FIRST_INSTANCE = 2**31
_INSTANCES_A_MIX = 2**24
# The first so many of each mix are for the curves.
HELD_OUT = 64


def with_length(source: Distribution, settings: Mapping[str, float]) -> Distribution:
    """Gives its episodes the `max_steps` of training, unless its family has a length of its own."""
    usual = source.steps == MAX_STEPS.default
    return source.replace(steps=int(settings["max_steps"])) if usual else source


def draw(
    source: Distribution, seed: int, mix: int, first: int, count: int
) -> tuple[Instance, np.ndarray]:
    """Returns some of one mix's instances, and the keys of their events, `[count, 2]`."""
    start = FIRST_INSTANCE + mix * _INSTANCES_A_MIX + first
    return source.batch(seed, count, start), event_keys(seed, np.arange(start, start + count))


def replay(instance: Instance, route: Array, steps: Array, key: Array | None) -> Instance:
    """Returns the instance after so many `steps` of a `route`, `[steps, robots]`, unrefereed."""

    def advance(done: Array, now: Instance) -> Instance:
        return transition(now, route[done], step_key(key, done))[0]

    return loops.fori_loop(0, steps, advance, in_jax(instance))
