"""Checks a document against pydantic models, forgiving spelling and explaining the rest."""

import contextlib
import functools
import typing
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

import pydantic

from hcjax.core.errors import suggest
from hcjax.core.settings import Setting
from hcjax.io.documents import Document, Json, Place
from hcjax.io.spellings import shown, to_key, to_name, to_number

_MAX_KEYS = 1000
_NOTHING = ("null", "~", "none", "")
_SWITCH_WORDS = {"true": 1, "yes": 1, "on": 1, "false": 0, "no": 0, "off": 0}


class _Repeated:
    """Stands for a key that was given twice, so that its mistake comes with all the others."""

    def __init__(self, key: str) -> None:
        self.key = key


def fold_keys(content: Json) -> dict[str, Json]:
    """Returns a mapping with its keys in one spelling. Repeats are left for `check` to report."""
    if not isinstance(content, Mapping):
        raise ValueError(f"must be a mapping of keys to values, not {shown(content)}")
    if len(content) > _MAX_KEYS:
        raise ValueError(f"is over the limit of {_MAX_KEYS} keys")
    folded: dict[str, Json] = {}
    repeated = [to_key(key) for key in getattr(content, "repeated", ())]
    for spelling, value in content.items():
        key = to_key(spelling)
        if key in folded:
            repeated.append(key)
        folded[key] = value
    return folded | {f"{key} again": _Repeated(key) for key in repeated}


class Form(pydantic.BaseModel):
    """A mapping whose keys may come in any case, and may be neither unknown nor repeated.

    A field whose default is None may also be given as empty or null.
    """

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _tidy(cls, content: Json) -> dict[str, Json]:
        folded = fold_keys(content)
        for key in _optional_keys(cls):
            if isinstance(value := folded.get(key), str) and value.lower() in _NOTHING:
                folded[key] = None
        return folded


@functools.cache
def _optional_keys(form: type[Form]) -> list[str]:
    return [field.alias or key for key, field in form.model_fields.items() if field.default is None]


def to_setting(setting: Setting, value: Json) -> float:
    """Reads a number, perhaps written as text, that must meet the setting's limits.

    A setting that is either 0 or 1 is a switch, and may also be true or false.
    """
    if setting.words:
        return _to_choice(setting, value)
    if _is_switch(setting) and isinstance(value, bool | str):
        value = _SWITCH_WORDS.get(to_key(value), value)
        if isinstance(value, str) and value.strip().isalpha():
            raise ValueError(f"must be true or false, not {shown(value)}")
    number = to_number(value)
    if number <= 0 < setting.low < 1:
        raise ValueError(f"must be positive, not {number:g}")
    if complaint := setting.complaint(number):
        raise ValueError(complaint)
    return int(number) if setting.whole else number


def _to_choice(setting: Setting, value: Json) -> int:
    """Returns the index of one of a setting's words, given the word or the index itself."""
    with contextlib.suppress(ValueError):
        if not setting.complaint(number := to_number(setting.number(value))):
            return int(number)
    raise ValueError(f"must be one of {', '.join(setting.words)}, not {shown(value)}")


def _is_switch(setting: Setting) -> bool:
    return setting.whole and (setting.low, setting.high) == (0, 1)


def within(setting: Setting) -> pydantic.PlainValidator:
    """Annotates a number that `to_setting` reads."""
    limits = pydantic.Field(ge=setting.low, le=setting.high)
    shape: Any = Annotated[int, limits] if setting.whole else Annotated[float, limits]
    accepted = shape | bool if _is_switch(setting) else shape
    if setting.words:
        accepted = Literal[setting.words]
    return pydantic.PlainValidator(
        lambda value: to_setting(setting, value), json_schema_input_type=accepted
    )


def version(newest: int) -> pydantic.PlainValidator:
    """Annotates a file's `format`, which must equal `newest`."""

    def validate(value: Json) -> int:
        if (found := to_number(value)) != newest:
            cure = "Upgrade hcjax" if found > newest else f"Write {newest}"
            raise ValueError(f"is {found:g}, but this hcjax reads {newest}. {cure}")
        return newest

    return pydantic.PlainValidator(validate)


def one_of(*choices: str) -> pydantic.BeforeValidator:
    """Annotates a `Literal` of these words, which may come in any case."""

    def validate(value: Json) -> str:
        word = to_key(value)[:100] if isinstance(value, str) else ""
        if word not in choices:
            raise ValueError(f"cannot be {shown(value)}. {suggest(word, choices)}")
        return word

    return pydantic.BeforeValidator(validate)


Name = Annotated[str, pydantic.PlainValidator(to_name, json_schema_input_type=str | float)]

F = TypeVar("F", bound=Form)


def check(form: type[F], document: Document) -> F:
    """Returns the document as a `form`, or raises an InputError that lists all its mistakes."""
    checked = check_part(form, document.content, document, ())
    document.mistakes.raise_if_any()
    assert checked is not None
    return checked


def check_part(
    form: type[F], content: Json, document: Document, place: Place, context: object = None
) -> F | None:
    """Returns `content`, found at `place`, as a `form`. Otherwise notes why not."""
    try:
        return form.model_validate(content, context=context)
    except pydantic.ValidationError as failure:
        errors = failure.errors(include_url=False)
    for error in errors:
        inside, complaint = _explain(form, error)
        for line in complaint.splitlines():
            document.complain((*place, *inside), line)
    return None


def _explain(form: type[Form], error: Mapping[str, Any]) -> tuple[Place, str]:
    place, kind, value = error["loc"], error["type"], error["input"]
    if isinstance(value, _Repeated):
        return place[:-1], f"the key {shown(value.key)} is given twice. Keep one"
    if kind == "extra_forbidden":
        key = place[-1][:100]
        cure = suggest(key, _keys_at(form, place[:-1]))
        if key.isdigit() and value is None:
            cure = "If it follows a decimal comma, write a point instead."
        return (*place[:-1], key) if key.isprintable() else place[:-1], (
            f"unknown key {shown(key)}. {cure}"
        )
    if kind == "missing":
        return place, "is missing"
    if kind == "value_error":
        return place, str(error["ctx"]["error"])
    if kind in ("list_type", "tuple_type"):
        return place, f"must be a list, not {shown(value)}"
    if kind == "too_long":
        return place, f"is over the limit of {error['ctx']['max_length']:,} entries"
    if kind == "too_short":
        return place, f"needs at least {error['ctx']['min_length']} entry"
    return place, f"{error['msg'].replace('Input should', 'must')}, not {shown(value)}"


def _keys_at(form: type[Form], place: Place) -> list[str]:
    for step in place:
        if step in form.model_fields:
            form = next(iter(_forms_in(form.model_fields[str(step)].annotation)), form)
    return keys_of(form)


def keys_of(form: type[Form]) -> list[str]:
    return [field.alias or key for key, field in form.model_fields.items()]


def _forms_in(annotation: object) -> Iterable[type[Form]]:
    if typing.get_origin(annotation) is None:
        if isinstance(annotation, type) and issubclass(annotation, Form):
            yield annotation
    else:
        for argument in typing.get_args(annotation):
            yield from _forms_in(argument)
