"""What training and policy files need of every network."""

from collections.abc import Mapping
from typing import Any, Protocol, Self

from jax import Array

from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.mission import Mission
from hcjax.core.policy import Policy
from hcjax.core.rules import Rules
from hcjax.scenarios.generator import distribution


class Architecture(Protocol):
    """A network without its weights."""

    @classmethod
    def from_settings(cls, settings: Mapping[str, float]) -> Self:
        """Builds it from the settings of a training run."""

    def untrained_variables(self, mission: Mission, key: Array) -> Any:
        """Returns nested dicts of arrays, in the shapes that this mission needs."""

    def as_policy(self, mission: str, trading_rounds: int, variables: Any) -> Policy:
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
