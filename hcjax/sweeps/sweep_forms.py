"""The form of a sweep file, whose keys depend on the mission and the network."""

import functools
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    create_model,
    model_validator,
)

from hcjax.core.errors import suggest
from hcjax.core.mission import Mission
from hcjax.core.settings import COUNT, SEED, Setting
from hcjax.io.documents import Json
from hcjax.io.forms import Form, one_of, version, within
from hcjax.io.spellings import shown, to_key
from hcjax.networks.network_table import NETWORKS, is_own
from hcjax.policies.policy_table import NAMES, record_of
from hcjax.scenarios.families import FAMILIES
from hcjax.sweeps.search_space import Space
from hcjax.sweeps.trials import TRAINED

FORMAT = 1
MAX_TRIALS = 100_000

_DRAWS = Setting(1, low=1, high=MAX_TRIALS, whole=True)


def _distinct(values: list[Any]) -> list[Any]:
    if repeated := [value for value, times in Counter(values).items() if times > 1]:
        raise ValueError(f"lists {shown(repeated[0])} twice. Keep one")
    return values


def _list_of(kind: Any) -> Any:
    return Annotated[list[kind], Field(min_length=1), AfterValidator(_distinct)]


def to_word(value: Json, known: Mapping[str, object] | tuple[str, ...]) -> str | None:
    """Returns the known word that `value` spells, if any."""
    return next((word for word in known if to_key(word) == to_key(value)), None)


def to_path(value: Json) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise ValueError(f"must be a name or a path, not {shown(value)}")
    return value.strip()


def to_policy(value: Json) -> str:
    return to_word(value, (*NAMES, *TRAINED)) or to_path(value)


def _to_network(value: Json) -> str:
    if network := to_word(value, NETWORKS):
        return network
    if is_own(str(value)):
        raise ValueError(f"a file never causes an import. Pass --network={shown(value)} as well")
    raise ValueError(f"cannot be {shown(value)}. {suggest(to_key(value)[:100], NETWORKS)}")


def _to_teacher(value: Json) -> str:
    if not record_of(name := to_word(value, NAMES) or str(value)):
        raise ValueError(f"must be a built-in policy. {suggest(to_key(value)[:100], NAMES)}")
    return name


class _Drawn(Form):
    """A range, or values to choose among. Subclasses hold each number to a setting's limits."""

    low: Any = None
    high: Any = None
    scale: Annotated[Literal["linear", "log"], one_of("linear", "log")] = "linear"
    values: Any = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.values is not None:
            if self.model_fields_set != {"values"}:
                raise ValueError("takes either values, or low and high, but not both")
        elif self.low is None or self.high is None:
            raise ValueError("needs low and high, or else values")
        elif isinstance(self.low, str):
            raise ValueError("has words, which make no range. Write {values: [A, B]}")
        elif self.low > self.high:
            raise ValueError(f"low ({self.low:g}) is above high ({self.high:g})")
        elif self.scale == "log" and self.low <= 0:
            raise ValueError(f"a log scale needs a positive low, not {self.low:g}")
        return self


def _range_or_values(content: Json) -> Json:
    if not isinstance(content, Mapping):
        raise ValueError(f"write {{low: A, high: B}} or {{values: [A, B]}}, not {shown(content)}")
    return content


def _training_form(own_network: str | None) -> Any:
    """Returns the form of `train`. With a user's network from a flag, it may omit `network`."""
    read = PlainValidator(lambda value: value if value == own_network else _to_network(value))
    data = _list_of(Annotated[str, PlainValidator(to_path)])
    return create_model(
        "Training",
        __base__=Form,
        network=(Annotated[str, read], own_network or ...),
        data=(data | None, None),
        teacher=(Annotated[str, PlainValidator(_to_teacher)] | None, None),
    )


@functools.cache
def forms_for(mission: Mission, network: str | None) -> tuple[type[Form], type[Form]]:
    """Returns the form of the keys that give the points, and the form of the whole file."""
    space = Space(mission, network)
    # Where a default is None, an empty value would pass for an absent one.
    sections: dict[str, dict[str, Any]] = {"fixed": {}, "grid": {}, "random": {}}
    for name, setting in (space.settings | space.min_max_pairs).items():
        number: Any = Annotated[float, within(setting), AfterValidator(setting.shown)]
        ends = (number | None, None)
        drawn = create_model(
            "Drawn", __base__=_Drawn, low=ends, high=ends, values=(_list_of(number) | None, None)
        )
        kinds = (number, _list_of(number), Annotated[drawn, BeforeValidator(_range_or_values)])
        for fields, kind in zip(sections.values(), kinds, strict=True):
            fields[to_key(name)] = (kind, ())
    for fields in sections.values():
        for name in (name for one in NETWORKS.values() for name in one.settings):
            refusal = PlainValidator(functools.partial(_refuse_training_setting, name))
            fields.setdefault(name, (Annotated[Any, refusal], ()))
    optional: dict[str, Any] = {
        section: (create_model(section, __base__=Form, **fields) | None, None)
        for section, fields in sections.items()
    }
    search = create_model(
        "Search",
        __base__=Form,
        family=(Annotated[str, one_of(*FAMILIES)], "default"),
        draws=(Annotated[int, within(_DRAWS)] | None, None),
        draw_seed=(Annotated[int, within(SEED)], 0),
        seeds=(_list_of(Annotated[int, within(SEED)]), [0]),
        **optional,
    )
    whole = create_model(
        "Sweep",
        __base__=search,
        format=(Annotated[int, version(FORMAT)], FORMAT),
        policies=(_list_of(Annotated[str, PlainValidator(to_policy)]) | None, None),
        count=(Annotated[int, within(COUNT)], int(COUNT.default)),
        train=(_training_form(network if network and is_own(network) else None) | None, None),
    )
    return search, whole


def _refuse_training_setting(name: str, _: Json) -> None:
    networks = " or ".join(network for network, one in NETWORKS.items() if name in one.settings)
    raise ValueError(f"is a training setting. It needs `train`, with the network {networks}")
