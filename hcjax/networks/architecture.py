"""What training and policy files need of every network."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.mission import Mission
from hcjax.core.policy import Policy
from hcjax.core.rules import Rules
from hcjax.scenarios.generator import distribution

Params = Any
"""Weights, as nested dicts of arrays."""


class Architecture(Protocol):
    """A network without its weights."""

    @classmethod
    def from_settings(cls, settings: Mapping[str, float]) -> Self:
        """Builds it from the settings of a training run."""

    def untrained_variables(self, mission: Mission, key: Array) -> Params:
        """Returns nested dicts of arrays, in the shapes that this mission needs."""

    def as_policy(self, mission: str, trading_rounds: int, variables: Params) -> Policy:
        """Returns the policy of these variables, which were trained for the named mission."""


def small_instance(mission: Mission, key: Array) -> Instance:
    """Returns an instance that shows a network the shapes of a mission's arrays."""
    return distribution(2, mission).sample(key)


def require_mission(trained_for: str, mission: Rules, source: object = "This policy") -> None:
    if trained_for != mission.name:
        raise InputError(
            f"{source} was trained for the mission {trained_for!r}, not {mission.name!r}. "
            "Name that mission with --mission, or train a policy for this one with `hcjax train`."
        )


def build_module(kind: Any, settings: Mapping[str, float]) -> Any:
    """Returns a Flax module of this class, whose fields take the settings of the same names."""
    given = {
        field.name: (int if field.type in (int, "int") else float)(settings[field.name])
        for field in dataclasses.fields(kind)
        if field.name in settings
    }
    try:
        return kind(**given)
    except TypeError as error:
        raise InputError(
            f"{kind.__name__} cannot be built ({error}). Give each field a default, unless it has "
            "the name of a flag of `hcjax train`, such as width."
        ) from None


@jax.custom_vjp
def with_finite_gradient(output: Array) -> Array:
    """Zeroes the NaN that a mission's rules may give at a team with no work, to save the rest."""
    return output


with_finite_gradient.defvjp(
    lambda output: (output, None), lambda _, grad: (jnp.where(jnp.isfinite(grad), grad, 0),)
)
