"""One padded instance. Stack instances and `vmap` to get a batch."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.errors import InputError
from hcjax.core.links import Links
from hcjax.core.mission import Mission
from hcjax.core.radio import Radio
from hcjax.core.rules import Site, note_use
from hcjax.core.settings import MAX_STEPS
from hcjax.core.trees import Tree, static


class Teams(Tree):
    """The teams.

    Attributes:
      weight: `[teams]`.
      position: `[teams, 2]`.
      site: The mission's own arrays, each `[teams, ...]`.
      valid: False for padding, `[teams]`.
    """

    weight: Array
    position: Array
    site: Site
    valid: Array


class Robots(Tree):
    """The robots.

    Attributes:
      team: The index of each robot's team, `[robots]`.
      capability: `[robots, capabilities]`.
      speed: `[robots]`.
      transit: Steps until the robot reaches its team, `[robots]`.
      valid: False for padding, `[robots]`.
    """

    team: Array
    capability: Array
    speed: Array
    transit: Array
    valid: Array


class Instance(Tree):
    """Everything that a decision or an episode depends on.

    Attributes:
      mission: The rules.
      teams: The teams.
      robots: The robots.
      links: The graph.
      travel_price: What a unit of travel time takes off the objective, `lambda alpha`.
      transit_rate: Steps that a unit of travel time takes. At 0 a move is instant.
      steps_left: The steps that the episode still has, this one included.
      radio: Which messages between teams are lost, or None if all arrive.
    """

    mission: Mission = static()
    teams: Teams
    robots: Robots
    links: Links
    travel_price: Array
    transit_rate: Array
    steps_left: Array = dataclasses.field(
        default_factory=lambda: np.array(MAX_STEPS.default, np.int32)
    )  # type: ignore[assignment]
    radio: Radio | None = None

    def travel_time(self, assignment: Array) -> Array:
        """Returns how long each robot needs to reach its team in `assignment`, `[robots]`."""
        position = jnp.asarray(self.teams.position)
        return distance(position[assignment], position[self.robots.team]) / self.robots.speed


def trip_steps(time: Array, transit_rate: Array) -> Array:
    """Returns the whole steps, as floats, that trips of this `time` take. Any shape."""
    # The allowance keeps a trip of exactly n steps from rounding up to n + 1.
    return jnp.ceil(jnp.minimum(time * transit_rate * (1 - 1e-6), 1e9))


def in_episode(instance: Instance, key: Array) -> Instance:
    """Draws the messages that are lost in the episode with this key."""
    return instance.replace(radio=instance.radio.in_episode(key)) if instance.radio else instance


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


def _check_shapes(instance: Instance) -> None:
    """An array of another length might broadcast, and give a wrong answer in silence."""
    import chex  # Slow to import, and a command whose traces are stored never gets here.

    teams, robots = instance.teams, instance.robots
    try:
        chex.assert_tree_shape_prefix(teams, teams.valid.shape[:1])
        chex.assert_tree_shape_prefix(robots, robots.valid.shape[:1])
        chex.assert_tree_shape_suffix({"position": teams.position}, (2,))
    except AssertionError as error:
        reason = str(error).partition("failed: ")[2] or error
        raise InputError(f"The instance's arrays do not fit together. {reason}") from None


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


def _at_default_width(array: Any) -> Array:
    """Arrays that were made or stored in 32 bits may meet a JAX that is set to 64."""
    array = jnp.asarray(array)
    default = {np.dtype(np.float32): float, np.dtype(np.int32): int}.get(array.dtype)
    return array.astype(default) if default else array


def distance(here: Array, there: Array) -> Array:
    """Returns the distance between points `[..., 2]`."""
    squared = (here[..., 0] - there[..., 0]) ** 2 + (here[..., 1] - there[..., 1]) ** 2
    # A robot that stays goes no distance, where the root's slope is infinite.
    return jnp.sqrt(jnp.where(squared == 0, 0, squared))
