"""What the world tells a team about its own region, and what the team answers.

A briefing's arrays are the team's integers, its floats, its row of the neighbour table, each field
of its robots and links, and its site. If it has optional arrays, a last one marks which they are.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hcjax.core.fields import Field
from hcjax.core.instance import FIELDS, Instance, assemble, field_arrays
from hcjax.core.links import EMPTY, Links, link_pairs, slots_of
from hcjax.core.mission import Mission
from hcjax.core.radio import Radio, radio_with
from hcjax.core.trees import padded
from hcjax.missions.mission_lookup import adapter_for
from hcjax.teams.processes.wire import REASONS, require, require_layout
from hcjax.teams.view import View

MOST_OPTIONS = 2**24
LONGEST_WAIT = 3600.0
# A team is told only of itself and its own robots, so these go without saying.
_IMPLIED = ("teams/valid", "robots/team", "robots/valid")
_SENT = [field for field in FIELDS if field.path not in _IMPLIED]


class Timing(NamedTuple):
    """In seconds.

    Attributes:
      deadline: Exchange `k` closes `k + 1` times this long after the briefing came.
      delay: Each message between teams is held back by up to this long.
    """

    deadline: float = 1.0
    delay: float = 0.0


class Briefing(NamedTuple):
    """One team's step: a `View` of that team alone, and how its links behave."""

    view: View
    radio: Radio
    timing: Timing

    @property
    def neighbours(self) -> dict[int, int]:
        """Each neighbour's slot."""
        table, own = self.view.links.table[0].tolist(), int(self.view.identity[0])
        return {team: slot for slot, team in enumerate(table) if team not in (EMPTY, own)}


@dataclasses.dataclass
class Tally:
    """Counts of messages between teams.

    Attributes:
      messages: Those sent, whether or not they were lost.
      bytes: Their size.
      missed: Those that a team decided without.
      rejected: Messages of any kind that came and were dropped, by reason.
    """

    messages: int = 0
    bytes: int = 0
    missed: int = 0
    rejected: dict[str, int] = dataclasses.field(default_factory=lambda: dict.fromkeys(REASONS, 0))

    def to_array(self) -> np.ndarray:
        return np.array([self.messages, self.bytes, self.missed, *self.rejected.values()])

    @classmethod
    def total(cls, tallies: Iterable["Tally"], *more: np.ndarray) -> "Tally":
        """Adds up tallies, and any `more` that `to_array` returned."""
        counts = [*(one.to_array() for one in (cls(), *tallies)), *more]
        messages, size, missed, *rejected = np.sum(counts, axis=0).tolist()
        return cls(messages, size, missed, dict(zip(REASONS, rejected, strict=True)))


def write_briefings(
    instance: Instance, most_robots: int, slots: int, timing: Timing
) -> Iterator[tuple[int, np.ndarray, list[np.ndarray]]]:
    """Yields each team, the indices of its robots, and its briefing's arrays.

    Every team pads its robots to `most_robots` and its links to `slots`, so that all compile alike.
    """
    instance = jax.tree.map(np.asarray, instance)
    teams, robots, radio = instance.teams, instance.robots, instance.radio or radio_with(0)
    tables = [[team] for team in range(len(teams.valid))]
    for first, second in link_pairs(instance.links).tolist():
        tables[first].append(second)
        tables[second].append(first)
    given = field_arrays(instance)
    ints, floats, of_robots = _groups([field for field in _SENT if field in given])
    extras = [name in teams.site for name in instance.mission._optional_arrays]
    marks = np.array([field in given for field in _SENT if field.optional] + extras, int)
    links = np.array([[team, other] for team, row in enumerate(tables) for other in sorted(row)])
    ends = np.cumsum([len(row) for row in tables])[:-1]
    link_rows, link_slots = (np.split(x[0], ends) for x in slots_of(instance.links, links))
    for team in np.flatnonzero(teams.valid).tolist():
        own = np.flatnonzero(robots.valid & (robots.team == team))
        index: Any = {"teams": team, "robots": own, "": ...}
        index["links"] = link_rows[team], link_slots[team]
        part = {field: array[index[field.part]] for field, array in given.items()}
        part |= {x: padded(part[x], slots, x.default or 0)[None] for x in part if x.part == "links"}
        arrays: list[Any] = [
            np.hstack([*(part[x].ravel() for x in ints), most_robots, radio.key.view(np.int32)]),
            np.hstack([*(part[x].ravel() for x in floats), radio.loss, timing]),
            padded(sorted(tables[team]), slots, EMPTY),
            *(part[field] for field in of_robots),
            *(teams.site[key][team, ...] for key in sorted(teams.site)),
        ]
        yield team, own, arrays + [marks] * bool(marks.any())


def read_briefing(
    arrays: Sequence[np.ndarray], mission: Mission, identity: int, peers: Mapping[int, Any]
) -> Briefing:
    """Checks a briefing. It may link the team only to `peers`."""
    arrays, (int_fields, float_fields, robot_fields), shapes = _marked_fields(arrays, mission)
    ints, floats, table, *parts = arrays
    count = len(np.atleast_1d(parts[0]))
    sizes = {"teams": 1, "robots": count, "capabilities": len(mission.capabilities)}
    given = dict(zip(robot_fields, parts, strict=False))
    bars = max([1, *(np.atleast_1d(x).shape[-1] for f, x in given.items() if "bars" in f.axes)])
    sizes |= {"rows": 1, "slots": table.size, "bars": bars, "states": len(mission.robot_keys)}
    require_layout([table], ("i", (table.size,)))
    require_layout(list(given.values()), *((_kind(x), x.shape(sizes)) for x in given))
    most_robots, *key = _unpack(ints, "i", int_fields, sizes, given)
    loss, deadline, delay = _unpack(floats, "f", float_fields, sizes, given)
    require(all((np.isfinite(x) & (x >= field.least)).all() for field, x in given.items()))
    require(count <= most_robots and 0 < most_robots * table.size * bars <= MOST_OPTIONS)
    require(0 <= loss < np.inf and 0 < deadline <= LONGEST_WAIT and 0 <= delay <= LONGEST_WAIT)
    linked = table[table != EMPTY].tolist()
    require(linked == sorted({identity, *linked}))
    require(all(team in peers for team in linked if team != identity), "stranger")
    site: dict[str, Any] = {}
    for (name, like), part in zip(shapes, parts[len(robot_fields) :], strict=True):
        require(part.ndim == like.ndim)
        site[name] = part.astype(like.dtype)[None]

    given |= {x: np.full(x.shape(sizes), x.kind is bool) for x in FIELDS if x.path in _IMPLIED}
    for field, array in given.items():
        whole = padded(array, most_robots, field.padding) if field.part == "robots" else array
        given[field] = whole.astype(field.dtype)
    row: Any = (table[None], np.arange(2, dtype=np.int32), np.array(False))
    own: Any = np.array([identity], np.int32)
    view = View(**vars(assemble(mission, site, Links(*row), given)), identity=own)
    radio = Radio(np.float32(loss), np.array(key, np.int32).view(np.uint32))
    return Briefing(view, radio, Timing(deadline, delay))


def _kind(field: Field) -> str:
    return "f" if field.kind is float else "i"


def _groups(fields: list[Field]) -> list[list[Field]]:
    """Sorts the fields into those sent among the integers, among the floats, and apart."""
    places = ["apart" if field.part in ("robots", "links") else _kind(field) for field in fields]
    placed = list(zip(fields, places, strict=True))
    return [[field for field, at in placed if at == place] for place in ("i", "f", "apart")]


def _marked_fields(arrays: Sequence[np.ndarray], mission: Mission) -> tuple[Any, Any, Any]:
    """Returns a briefing without its marks, the `_groups` of its fields, and its site's shapes."""
    shapes, fields = dict(adapter_for(mission).site_shapes), [x for x in _SENT if not x.optional]
    if len(arrays) > 3 + len(_groups(fields)[2]) + len(shapes):
        *arrays, marks = arrays
        optional = [*(x for x in _SENT if x.optional), *mission._optional_arrays]
        require(marks.shape == (len(optional),) and marks.any())
        marked = list(itertools.compress(optional, marks))
        fields = [x for x in _SENT if not x.optional or x in marked]
        shapes |= {x: jax.ShapeDtypeStruct((), np.float32) for x in marked if isinstance(x, str)}
    require(len(arrays) == 3 + len(_groups(fields)[2]) + len(shapes))
    return arrays, _groups(fields), sorted(shapes.items())


def _unpack(
    row: np.ndarray, kind: str, fields: list[Field], sizes: Any, into: dict[Field, np.ndarray]
) -> list[Any]:
    """Reads fields that lie end to end, and returns the three numbers that follow them."""
    ends = np.cumsum([math.prod(field.shape(sizes)) for field in fields])
    require_layout([row], (kind, (ends[-1] + 3,)))
    *parts, rest = np.split(row, ends)
    into |= {x: part.reshape(x.shape(sizes)) for x, part in zip(fields, parts, strict=True)}
    return rest.tolist()
