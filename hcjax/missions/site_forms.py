"""The keys of a team, a robot and an event for a mission that gives its arrays by name."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any

import jax
import numpy as np
import pydantic
from pydantic import Field, PlainValidator

from hcjax.core.errors import InputError, suggest
from hcjax.core.settings import LARGEST, Setting
from hcjax.io.forms import Form, fold_keys, keys_of, to_setting, within
from hcjax.io.spellings import shown, to_key
from hcjax.missions import file_limits
from hcjax.missions.scenario_forms import EventForm, RobotForm, TeamForm

Shapes = Mapping[str, jax.ShapeDtypeStruct]


def team_form(
    shapes: Shapes, own_keys: Mapping[str, Setting], base: type[TeamForm] = TeamForm
) -> type[TeamForm]:
    """Returns the form of a team with a `site` of these shapes, or else keys of its own.

    Those are the `own_keys`, and any that its `base` adds.
    """
    arrays = _by_spelling(shapes, "site's arrays")
    site = _form(
        "Site", Form, {key: (_array_field(shapes[name]), ...) for key, name in arrays.items()}
    )
    required = bool(shapes) and not own_keys and base is TeamForm
    fields: dict[str, Any] = {"site": (site, ...) if required else (site | None, None)}
    for key, name in _by_spelling(own_keys, "scenario_keys").items():
        if key in (*TeamForm.model_fields, "site"):
            raise InputError(f"scenario_keys cannot have {name!r}, which every team has already.")
        number = functools.partial(to_setting, own_keys[name])
        read = PlainValidator(functools.partial(to_array, number), json_schema_input_type=Any)
        fields[key] = (Annotated[Any, read], Field(None, description=own_keys[name].help))
    return _form("Team", base, fields)


def robot_form(capabilities: Sequence[str]) -> type[RobotForm]:
    """Returns the form of a robot. If there is only one capability, it is 1 unless given."""
    read = PlainValidator(
        functools.partial(_to_capability, _by_spelling(capabilities, "capabilities")),
        json_schema_input_type=list[float] | dict[str, float] | float,
    )
    meaning = f"A number for each of {', '.join(capabilities)}, as a list or by name."
    field = Field((1.0,) if len(capabilities) == 1 else ..., description=meaning)
    return _form("Robot", RobotForm, {"capability": (Annotated[Any, read], field)})


def with_state(base: type[RobotForm], robot_keys: Mapping[str, Setting]) -> type[RobotForm]:
    """Adds a mission's `robot_keys` to the form of a robot."""
    fields: dict[str, Any] = {}
    for key, name in _by_spelling(robot_keys, "robot_keys").items():
        if key in keys_of(base):
            raise InputError(f"robot_keys cannot have {name!r}, which every robot has already.")
        number: Any = Annotated[float, within(robot_keys[name])]
        fields[key] = (number | None, Field(None, description=robot_keys[name].help))
    return _form("Robot", base, fields)


def event_form(shapes: Shapes, base: type[EventForm] = EventForm) -> type[EventForm]:
    """Returns the form of an event, whose `site` has any of these arrays."""
    return with_site_change(base, "site", shapes, "What is replaced.")


def with_site_change(base: Any, key: str, shapes: Shapes, meaning: str) -> Any:
    """Gives a form a `key` that holds any of a site's arrays."""
    arrays = _by_spelling(shapes, "site's arrays")
    fields = {key: (_array_field(shapes[name]) | None, None) for key, name in arrays.items()}
    change = _form("SiteChange", Form, fields) | None
    name = base.__name__.removesuffix("Form")
    return _form(name, base, {key: (change, Field(None, description=meaning))})


def given_among(form: Form | None, names: Collection[str]) -> dict[str, Any]:
    """Returns those of a mission's `names` that a checked form was given."""
    keys = given_keys(form) if form and names else {}
    return {name: value for name in names if (value := keys.get(to_key(name))) is not None}


def given_keys(form: Form) -> dict[str, Any]:
    """Returns a checked form's values, by their keys in the file."""
    return {
        field.alias or name: getattr(form, name) for name, field in type(form).model_fields.items()
    }


def to_site_array(like: jax.ShapeDtypeStruct, value: Any) -> np.ndarray:
    """Returns numbers as an array of this shape and type. A ValueError says what is wrong."""
    array = to_array(functools.partial(to_setting, _limits(like.dtype)), value)
    if array.shape != like.shape:
        raise ValueError(f"must be {_in_words(like.shape)}, not {_in_words(array.shape)}")
    return array if like.dtype.kind == "f" else array.astype(like.dtype)


def to_array(number: Callable[[Any], float], value: Any) -> np.ndarray:
    """Reads a number, or lists of them to any depth."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return np.array(number(value), float)
    entries = []
    for index, entry in enumerate(value):
        try:
            entries.append(to_array(number, entry))
        except ValueError as error:
            inner = str(error)
            raise ValueError(f"[{index}]{'' if inner[0] == '[' else ' '}{inner}") from None
    if len({entry.shape for entry in entries}) > 1:
        raise ValueError("is ragged: give every row the same length")
    return np.array(entries, float)


def _form(name: str, base: Any, fields: Mapping[str, tuple[Any, Any]]) -> Any:
    """Users' keys go in as aliases, since one may be `copy`, `_x` or no Python name at all."""
    named: dict[str, Any] = {
        key if key in ("site", "overrides", "capability") else f"key_{number}": (
            Annotated[kind, Field(alias=key)],
            default,
        )
        for number, (key, (kind, default)) in enumerate(fields.items())
    }
    return pydantic.create_model(
        name, __base__=base, __doc__=base.__doc__ if base is not Form else None, **named
    )


def _by_spelling(names: Any, what: str) -> dict[str, str]:
    spelt = {to_key(name): name for name in names}
    if len(spelt) < len(names):
        raise InputError(f"A file cannot tell the {what} apart: {', '.join(names)}. Rename one.")
    return spelt


def _array_field(like: jax.ShapeDtypeStruct) -> Any:
    clean: Any = {"b": bool, "f": float}.get(like.dtype.kind, int)
    for size in reversed(like.shape):
        clean = Annotated[list[clean], Field(min_length=size, max_length=size)]
    read = functools.partial(to_site_array, like)
    return Annotated[Any, PlainValidator(lambda value: read(value), json_schema_input_type=clean)]


def _limits(dtype: np.dtype) -> Setting:
    if dtype.kind == "b":
        return file_limits.SWITCH
    if dtype.kind in "iu":
        ends = np.iinfo(dtype)
        return Setting(0, low=max(ends.min, -LARGEST), high=min(ends.max, LARGEST), whole=True)
    return file_limits.COORDINATE


def _in_words(shape: tuple[int, ...]) -> str:
    if len(shape) > 1:
        return f"lists of the shape {list(shape)}"
    return f"a list of {shape[0]} number{'s' * (shape[0] != 1)}" if shape else "one number"


def _to_capability(names: Mapping[str, str], value: Any) -> tuple[float, ...]:
    number = functools.partial(to_setting, file_limits.COORDINATE)
    if isinstance(value, Mapping):
        given, amounts = fold_keys(value), dict.fromkeys(names, 0.0)
        for key, amount in given.items():
            if key.endswith(" again"):
                raise ValueError(f"the key {shown(key.split()[0])} is given twice. Keep one")
            if key not in names:
                raise ValueError(f"unknown capability {shown(key)}. {suggest(key[:100], names)}")
            try:
                amounts[key] = number(amount)
            except ValueError as error:
                raise ValueError(f"{key} {error}") from None
        return tuple(amounts.values())
    array = np.atleast_1d(to_array(number, value))
    if array.shape != (len(names),):
        raise ValueError(
            f"must be {_in_words((len(names),))}, for {', '.join(names)}, or give them by name, "
            f"not {shown(value)}"
        )
    return tuple(array.tolist())
