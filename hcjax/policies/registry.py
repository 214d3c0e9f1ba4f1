"""Turns a name or a path into a policy."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from hcjax.core.episode import Policy
from hcjax.core.instance import Instance
from hcjax.core.mission import Mission
from hcjax.core.problem import pose
from hcjax.errors import InputError, suggest
from hcjax.missions.fire import Fire
from hcjax.policies.names import NAMES, SHIPPED
from hcjax.solvers import bidding as auction
from hcjax.solvers import greedy as ascent
from hcjax.solvers.exact import Exact

if TYPE_CHECKING:
    from hcjax.policies.files import StoredPolicy

_WEIGHTS = Path(__file__).parent / "weights"


def stay(instance: Instance) -> Array:
    return jnp.asarray(instance.robots.team)


def greedy(instance: Instance) -> Array:
    return ascent.greedy(pose(instance))


def lookahead(instance: Instance) -> Array:
    return ascent.lookahead(pose(instance))


def bidding(instance: Instance) -> Array:
    return auction.bidding(pose(instance))


_SEARCHES: dict[str, Policy] = {
    "stay": stay,
    "greedy": greedy,
    "lookahead": lookahead,
    "bidding": bidding,
}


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
    path, stored = find_trained(name)
    from hcjax.policies.files import build_policy

    return build_policy(path, stored, Fire() if mission is None else mission)


def find_trained(name: str) -> tuple[Path, "StoredPolicy"]:
    """Reads a shipped policy by name, or the one in a file or in a training run's folder."""
    path = _WEIGHTS / f"{name}.npz" if name in SHIPPED else Path(name)
    if not path.exists():
        raise InputError(f"{name!r} is neither a policy nor a file. {suggest(name, NAMES)}")
    # Flax and Jraph take a second to import, which the searches should not pay.
    from hcjax.policies.files import read_policy

    path = path / "policy.npz" if path.is_dir() else path
    return path, read_policy(path)
