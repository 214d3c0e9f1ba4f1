"""How long a move takes. The engine, every policy and the testbed ask here."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array


def travel_time(origin: Array, destination: Array, speed: Array) -> Array:
    """Returns the time of trips between points `[..., 2]`, at speeds `[...]`. To stay takes 0."""
    return distance(origin, destination) / speed


def travel_steps(time: Array, transit_rate: Array) -> Array:
    """Returns the whole steps, as floats, that trips of this `time` take. Any shape."""
    # The allowance keeps a trip of exactly n steps from rounding up to n + 1.
    return jnp.ceil(jnp.minimum(time * transit_rate * (1 - 1e-6), 1e9))


def travel_terms(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Returns an instance's `travel_price` and `transit_rate` under these settings."""
    rate = settings["travel_takes_time"] / settings.get("time_step", 1)
    return {"travel_price": settings["cost_weight"] * settings["cost_scale"], "transit_rate": rate}


def distance(here: Array, there: Array) -> Array:
    """Returns the distance between points `[..., 2]`."""
    squared = (here[..., 0] - there[..., 0]) ** 2 + (here[..., 1] - there[..., 1]) ** 2
    # A robot that stays goes no distance, where the root's slope is infinite.
    return jnp.sqrt(jnp.where(squared == 0, 0, squared))
