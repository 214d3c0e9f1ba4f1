"""Fire's own keys in a scenario file."""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic
from pydantic import Field

from hcjax.core.settings import Setting
from hcjax.io.forms import Form, Name, one_of, to_setting, within
from hcjax.missions import file_limits, site_forms
from hcjax.missions.densities.density_forms import Density, within_reach
from hcjax.missions.scenario_forms import (
    Amount,
    EventForm,
    RobotForm,
    Switch,
    TeamForm,
    optional_name,
)

_MAX_COVERAGE_COSTS = 256
_COVERAGE_COST = Setting(0.0, high=1e30)
# Any other array of a site is an amount.
_SITE_LIMITS = {
    "unit_coverage": file_limits.POSITIVE,
    "growth": Setting(1.0, low=1),
    "sigmoid_slope": file_limits.POSITIVE,
    "sigmoid_midpoint": file_limits.COORDINATE,
    "ignition_chance": Setting(0.0, high=1),
}


def _never_rises(costs: list[float] | None) -> list[float] | None:
    for count, (fewer, more) in enumerate(itertools.pairwise(costs or []), 1):
        if more > fewer * (1 + 1e-6):
            raise ValueError(
                f"rises from L({count}) = {fewer:g} to L({count + 1}) = {more:g}, "
                "but one more sensor never covers worse"
            )
    return costs


def _is_a_fire(site: Form | None) -> Form | None:
    for name, array in site_forms.given_keys(site).items() if site else ():
        numbers = [] if array is None else array.ravel().tolist()
        try:
            for number in numbers:
                to_setting(_SITE_LIMITS.get(name, file_limits.AMOUNT), number)
            if name == "unit_coverage":
                _never_rises(numbers)
        except ValueError as error:
            raise ValueError(f"{name} {error}") from None
    return site


class Growth(Form):
    """How a region's fire grows by itself."""

    rate: Amount = Field(description="Exponential growth per unit of time.")
    cap: Amount = Field(description="The fire mass at which growth stops.")


CoverageCosts = Annotated[
    list[Annotated[float, within(_COVERAGE_COST)]],
    Field(min_length=1, max_length=_MAX_COVERAGE_COSTS),
]


class Team(TeamForm):
    """A team, its rectangular region and its fire."""

    fire: Density | None = None
    growth: Growth | None = None
    coverage_cost: CoverageCosts | None = Field(
        None, description="L(1), L(2), ... at the initial fire, used in place of Lloyd's."
    )
    refills: Switch = Field(False, description="Whether it fills firefighters' tanks.")
    overrides: Any = None

    _overrides_are_a_fire = pydantic.field_validator("overrides")(_is_a_fire)

    _hotspots_reach = pydantic.field_validator("fire")(within_reach)

    _costs_fall = pydantic.field_validator("coverage_cost")(_never_rises)


class Robot(RobotForm):
    """A sensor or a firefighter."""

    kind: Annotated[Literal["sensor", "firefighter"], one_of("sensor", "firefighter")]
    capacity: Amount | None = Field(None, description="A firefighter's power. 1 by default.")

    @pydantic.field_validator("capacity")
    @classmethod
    def _suits_kind(cls, capacity: float | None, info: pydantic.ValidationInfo) -> float | None:
        kind = info.data.get("kind")
        if kind == "sensor" and capacity:
            raise ValueError("a sensor has no capacity. Remove it, or make this a firefighter")
        if kind == "firefighter" and (complaint := file_limits.POSITIVE.complaint(capacity or 0)):
            raise ValueError(complaint if capacity is not None else "is empty. Give a number")
        return capacity


class Event(EventForm):
    """One thing that happens after a step's work."""

    names: ClassVar[Mapping[str, str]] = {**EventForm.names, "ignite": "team"}

    ignite: Name | None = optional_name("A team that gets a new fire.")
    mass: Amount | None = Field(None, description="That fire's mass. By default ignition_mass.")

    _site_is_a_fire = pydantic.field_validator("site")(_is_a_fire)

    @pydantic.model_validator(mode="after")
    def _mass_is_of_a_new_fire(self) -> Self:
        if self.mass is not None and self.ignite is None:
            raise ValueError("has a mass, which goes with ignite")
        return self
