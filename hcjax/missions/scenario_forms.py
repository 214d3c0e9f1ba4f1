"""The parts of a scenario file that every mission shares, as forms that check it."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, SkipValidation

from hcjax.core.settings import MAX_STEPS, Setting
from hcjax.io.forms import Form, Name, within
from hcjax.io.spellings import shown
from hcjax.missions import file_limits

FORMAT = 1


def _pair(example: str) -> BeforeValidator:
    def validate(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise ValueError(f"must be a pair, {example}, not {shown(value)}")
        return value

    return BeforeValidator(validate)


def _entries(most: int, least: int = 0) -> Callable[[Any], Any]:
    def validate(value: Any) -> Any:
        if not isinstance(value, list | tuple):
            raise ValueError(f"must be a list, not {shown(value)}")
        if len(value) > most:
            raise ValueError(f"has {len(value):,} entries, over the limit of {most:,}")
        if len(value) < least:
            raise ValueError("is empty. List at least one")
        return value

    return validate


def optional_name(description: str) -> Any:
    """A plain default of None would have the name `none` read as no name."""
    return Field(default_factory=lambda: None, description=description)


Coordinate = Annotated[float, within(file_limits.COORDINATE)]
Length = Annotated[float, within(file_limits.LENGTH)]
Positive = Annotated[float, within(file_limits.POSITIVE)]
Amount = Annotated[float, within(file_limits.AMOUNT)]
Point = Annotated[tuple[Coordinate, Coordinate], _pair("[x, y]")]
Switch = Annotated[bool, within(file_limits.SWITCH), AfterValidator(bool)]
Pair = Annotated[tuple[Name, Name], _pair("[a, b]")]
Link = tuple[Name, Name] | tuple[Name, Name, Amount]
Names = Annotated[
    list[Name], Field(fail_fast=True), BeforeValidator(_entries(file_limits.MAX_TEAMS))
]


class TeamForm(Form):
    """A team and its rectangular region."""

    name: Name
    position: Point = Field(description="The centre of its region.")
    size: Annotated[tuple[Length, Length], _pair("[width, height]")] = Field(
        (1.0, 1.0), description="The region's width and height."
    )
    weight: Positive = Field(1.0, description="How much its mission counts.")
    may_be_empty: Switch = Field(False, description="Whether it needs no robots, as a junction.")


class RobotForm(Form):
    """A robot."""

    name: Name
    team: Name = Field(description="The team that it starts in.")
    speed: Positive = 1.0
    pinned: Switch = Field(False, description="Whether it never moves.")
    barred: Names | None = Field(None, description="Teams that it never enters.")
    arrives_in: Annotated[int, within(Setting(0, high=MAX_STEPS.high, whole=True))] = Field(
        0, description="The steps until it reaches its team."
    )
    failed: Switch = Field(False, description="Whether it counts for nothing.")


class EventForm(Form):
    """One thing that happens after a step's work."""

    # The keys that hold a name, and what it is the name of.
    names: ClassVar[Mapping[str, str]] = {"fail": "robot", "team": "team"}

    step: Annotated[int, within(Setting(1, low=1, high=MAX_STEPS.high, whole=True))]
    close: Pair | None = Field(None, description="A link that closes.")
    open: Pair | None = Field(None, description="A link that opens again.")
    fail: Name | None = optional_name("A robot that fails for good.")
    team: Name | None = optional_name("A team whose site changes.")
    site: Any = None

    @pydantic.model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        kinds = ("close", "open", *self.names)
        given = [kind for kind in kinds if getattr(self, kind) is not None]
        if len(given) > 1:
            raise ValueError(f"has {' and '.join(given)}. Give each an entry of its own")
        if not given:
            raise ValueError(f"names nothing that happens. Give one of {', '.join(kinds)}")
        if self.team is None and self.site is not None:
            raise ValueError(f"has a site, which goes with team, not with {given[0]}")
        if self.team is not None and all(array is None for _, array in self.site or ()):
            raise ValueError("needs a site, with at least one array to replace")
        return self


class Units(Form):
    """Words for the maps. Nothing is converted."""

    length: Annotated[str, Field(max_length=20)] | None = Field(None, description="Such as km.")
    work: Annotated[str, Field(max_length=20)] | None = Field(None, description="Such as MW.")


class _Head(Form):
    model_config = pydantic.ConfigDict(title="hcjax scenario")

    schema_address: str | None = Field(None, alias="$schema", description="For editors.")
    format: Annotated[int, within(Setting(FORMAT, low=1, high=FORMAT, whole=True))] = FORMAT
    description: Annotated[str, Field(max_length=2000)] | None = Field(
        None, description="Shown at the head of the report."
    )
    units: Units | None = None
    mission: Name | None = Field(None, description="What it is for. Compared, never imported.")


def file_form(
    team: type[TeamForm],
    robot: type[RobotForm],
    event: type[EventForm],
    parameters: Mapping[str, Setting],
) -> type[Form]:
    """Returns the form of a whole file, for a mission with these entries and parameters."""
    fields: dict[str, Any] = {
        name: (
            Annotated[float, within(setting)],
            Field(setting.shown(setting.default), description=setting.help),
        )
        for name, setting in parameters.items()
    }
    numbers: Any = pydantic.create_model(
        "Parameters", __base__=Form, __doc__="The model's parameters.", **fields
    )
    return pydantic.create_model(
        "ScenarioFile",
        __base__=_Head,
        __doc__="Teams, the links between them, and robots.",
        parameters=(numbers | None, None),
        teams=(_long_list(team, file_limits.MAX_TEAMS, least=1), ...),
        links=(
            _long_list(Link, file_limits.MAX_LINKS) | None,
            Field(
                None, description="Pairs of teams that may exchange robots, perhaps with a length."
            ),
        ),
        closed=(
            _long_list(Pair, file_limits.MAX_LINKS) | None,
            Field(None, description="Those of the links that start closed."),
        ),
        robots=(_long_list(robot, file_limits.MAX_ROBOTS), ...),
        events=(_long_list(event, file_limits.MAX_EVENTS) | None, None),
    )


def _long_list(entry: Any, most: int, least: int = 0) -> Any:
    """Its entries are checked one by one, so that a million mistakes cost no more than 200."""
    return Annotated[list[SkipValidation[entry]], BeforeValidator(_entries(most, least))]
