"""Checks the instances and assignments that enter the core."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.errors import InputError
from hcjax.core.instance import Instance, axis_sizes, field_arrays
from hcjax.core.rules import note_use


def in_jax(instance: Instance) -> Instance:
    """Returns one instance as JAX arrays, as wide as JAX's numbers are just now."""
    if not isinstance(instance, Instance):
        cure = "Turn a scenario into one with hcjax.to_instance."
        raise InputError(f"An Instance is wanted, not a {type(instance).__name__}. {cure}")
    if np.ndim(instance.robots.team) != 1:
        raise InputError("This is a batch, where one instance is wanted. Use jax.vmap.")
    note_use(instance.mission)
    instance = jax.tree.map(_at_default_width, instance)
    _check_shapes(instance)
    return instance


def as_assignment(instance: Instance, teams: Any, source: str = "An assignment") -> Any:
    """Returns each robot's next team, `[robots]`, once its shape and type are checked."""
    wanted = f"{source} must be a team's index for each robot, padding included"
    try:
        array = teams if isinstance(teams, jax.Array) else np.asarray(teams)
    except jax.errors.TracerArrayConversionError:
        array = jnp.asarray(teams)
    except ValueError:
        raise InputError(f"{wanted}, not a ragged {type(teams).__name__}.") from None
    if not jnp.issubdtype(array.dtype, jnp.integer):
        found = type(teams).__name__ if array.dtype == object else array.dtype
        raise InputError(f"{wanted}: integers, not {found}.")
    if array.shape != (robots := instance.robots.team.shape[-1:]):
        raise InputError(f"{wanted}: the shape {robots}, not {array.shape}.")
    if isinstance(array, np.ndarray):
        # Narrowing must not turn an index that is no team's into one that is.
        array = array.astype(np.int64).clip(-1, 2**31 - 1).astype(np.int32)
    return array


def _check_shapes(instance: Instance) -> None:
    """An array of another length might broadcast, and give a wrong answer in silence."""
    import chex  # Slow to import, and a command whose traces are stored never gets here.

    robots = instance.robots
    if (instance.failure_chance is not None and robots.failed is None) or (
        (robots.state is None) != (robots.full_capability is None)
    ):
        raise InputError("failure_chance needs robots.failed, and robots.state full_capability.")
    sizes, name = axis_sizes(instance), "teams/site"
    try:
        chex.assert_tree_shape_prefix(instance.teams.site, (sizes["teams"],))
        for field, array in field_arrays(instance).items():
            name = field.path
            chex.assert_shape(array, field.shape(sizes))
    except AssertionError as error:
        reason = f"{name.replace('/', '.')}: {str(error).partition('failed: ')[2] or error}"
        raise InputError(f"The instance's arrays do not fit together. {reason}") from None


def _at_default_width(array: Any) -> Array:
    """Arrays that were made or stored in 32 bits may meet a JAX that is set to 64."""
    array = jnp.asarray(array)
    default = {np.dtype(np.float32): float, np.dtype(np.int32): int}.get(array.dtype)
    return array.astype(default) if default else array
