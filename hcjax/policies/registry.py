"""Turns a name or a path into a policy."""

import os

import jax.numpy as jnp
from jax import Array

from hcjax.core.episode import Policy
from hcjax.core.instance import Instance
from hcjax.core.mission import Mission
from hcjax.core.problem import pose
from hcjax.errors import InputError, suggest
from hcjax.policies.names import NAMES
from hcjax.solvers import greedy as ascent
from hcjax.solvers.exact import Exact


def stay(instance: Instance) -> Array:
    return jnp.asarray(instance.robots.team)


def greedy(instance: Instance) -> Array:
    return ascent.greedy(pose(instance))


def lookahead(instance: Instance) -> Array:
    return ascent.lookahead(pose(instance))


_SEARCHES: dict[str, Policy] = {"stay": stay, "greedy": greedy, "lookahead": lookahead}


def get_policy(
    name: str | os.PathLike[str],
    *,
    mission: Mission | None = None,
    time_limit: float | None = None,
    whole: bool = False,
) -> Policy:
    """Returns a function from an instance to each robot's next team, fit for `jit` and `vmap`.

    Args:
      name: A policy's name, or the path of a trained or exported policy.
      mission: The mission that a trained policy must be for. Fire-fighting by default.
      time_limit: Seconds that `exact` may spend on one large instance.
      whole: Have `exact` ignore Hamilton's rule and the graph.
    """
    name = os.fspath(name)
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit}.")
    if name == "exact":
        return Exact(whole, time_limit)
    if whole:
        raise InputError(f"Only exact solves the whole assignment problem, not {name}.")
    if name in _SEARCHES:
        return _SEARCHES[name]
    raise InputError(f"{name!r} is neither a policy nor a file. {suggest(name, NAMES)}")
