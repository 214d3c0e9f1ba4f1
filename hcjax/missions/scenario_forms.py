"""The parts of a scenario file that every mission shares, as forms that check it."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field, SkipValidation

from hcjax.core.settings import Setting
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


Coordinate = Annotated[float, within(file_limits.COORDINATE)]
Length = Annotated[float, within(file_limits.LENGTH)]
Positive = Annotated[float, within(file_limits.POSITIVE)]
Amount = Annotated[float, within(file_limits.AMOUNT)]
Point = Annotated[tuple[Coordinate, Coordinate], _pair("[x, y]")]
Links = Annotated[
    list[SkipValidation[tuple[Name, Name]]], BeforeValidator(_entries(file_limits.MAX_LINKS))
]


class TeamForm(Form):
    """A team and its rectangular region."""

    name: Name
    position: Point = Field(description="The centre of its region.")
    size: Annotated[tuple[Length, Length], _pair("[width, height]")] = Field(
        (1.0, 1.0), description="The region's width and height."
    )
    weight: Positive = Field(1.0, description="How much its mission counts.")


class RobotForm(Form):
    """A robot."""

    name: Name
    team: Name = Field(description="The team that it starts in.")
    speed: Positive = 1.0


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
    team: type[TeamForm], robot: type[RobotForm], parameters: Mapping[str, Setting]
) -> type[Form]:
    """Returns the form of a whole file, for a mission with these teams, robots and parameters."""
    fields: dict[str, Any] = {
        name: (Annotated[float, within(setting)], Field(setting.default, description=setting.help))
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
        links=(Links | None, Field(None, description="Pairs of teams that may exchange robots.")),
        robots=(_long_list(robot, file_limits.MAX_ROBOTS), ...),
    )


def _long_list(entry: Any, most: int, least: int = 0) -> Any:
    """Its entries are checked one by one, so that a million mistakes cost no more than 200."""
    return Annotated[list[SkipValidation[entry]], BeforeValidator(_entries(most, least))]
