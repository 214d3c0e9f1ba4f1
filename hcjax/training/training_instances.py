"""The instances that training plays, which no command draws to score a policy."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hcjax.core.instance import Instance
from hcjax.core.links import equally_wide
from hcjax.core.settings import MAX_STEPS
from hcjax.core.trees import by_shape, concatenate
from hcjax.scenarios.episode_keys import event_keys
from hcjax.scenarios.generator import Distribution

# No command draws instances this far into a seed.
_FIRST_INSTANCE = 2**31
_INSTANCES_A_MIX = 2**24
# The first so many of each mix are never trained on. Those of one seed score every run.
HELD_OUT, HELD_OUT_SEED = 64, 0


class Starts(NamedTuple):
    """Episodes to play: instances, and the keys of their events, `[..., 2]`."""

    instance: Instance
    key: Any


def with_length(source: Distribution, settings: Mapping[str, float]) -> Distribution:
    """Gives its episodes the `max_steps` of training, unless its family has a length of its own."""
    usual = source.steps == MAX_STEPS.default
    return source.replace(steps=int(settings["max_steps"])) if usual else source


def shape_groups(sources: Sequence[Distribution]) -> list[list[int]]:
    """Returns the numbers of the mixes, in groups whose instances one program can take."""
    if len(sources) == 1:
        return [[0]]
    return by_shape([jax.eval_shape(source.sample, jax.random.key(0)) for source in sources])


def draw(source: Distribution, seed: int, mix: int, first: int, count: int) -> Starts:
    """Returns some of one mix's instances, on the host."""
    start = _FIRST_INSTANCE + mix * _INSTANCES_A_MIX + first
    keys = event_keys(seed, np.arange(start, start + count))
    return Starts(source.batch(seed, count, start), keys)


def joined(some: Sequence[Starts]) -> Starts:
    return concatenate(alike(some))


def alike(some: Sequence[Starts]) -> list[Starts]:
    """Makes their link tables equally wide."""
    links = equally_wide([one.instance.links for one in some])
    return [
        one._replace(instance=one.instance.replace(links=wide))
        for one, wide in zip(some, links, strict=True)
    ]
