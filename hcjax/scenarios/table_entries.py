"""Turns the rows of a table of teams, robots or links into a scenario file's entries."""

import contextlib
import json
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, cast

import numpy as np

from hcjax.io.cells import Cell
from hcjax.io.columns import Column, Layout
from hcjax.io.documents import Json, Place
from hcjax.io.forms import keys_of
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import to_name, to_number, without_doubt
from hcjax.missions.adapter import Adapter
from hcjax.scenarios.table_units import converted

Entry = dict[Any, Json]
"""A team, a robot or a link, with the keys that a scenario file would give it."""

_PLACES = ("team", "site", "station", "base", "node", "region", "location")
_ALSO_CALLED = {
    ("teams", "name"): (*_PLACES, "team_name", "site_name", "id", "team_id", "site_id", "index"),
    ("teams", "position"): ("pos",),
    ("robots", "name"): ("robot", "robot_name", "vehicle", "id", "robot_id", "index"),
    ("robots", "team"): (*_PLACES, "home", "team_name", "site_name", "team_id", "site_id"),
    ("robots", "kind"): ("type", "role"),
}
LATITUDE = Column(("latitude",), ("latitude", "lat"))
LONGITUDE = Column(("longitude",), ("longitude", "lon", "lng", "long"))
_X_AND_Y = [
    Column(("position", 0), ("x", "easting"), whole=2),
    Column(("position", 1), ("y", "northing"), whole=2),
]
_SIDES = [Column(("size", at), (side,), whole=2) for at, side in enumerate(("width", "height"))]
_LENGTH_HEADERS = ("length", "distance", "km", "length_km", "distance_km", "dist", "weight")
LENGTH = Column(("length",), (*_LENGTH_HEADERS, "metres", "meters", "miles"))
_LINKS = [
    Column(("from",), ("from", "source", "origin", "start", "from_team", "from_node", "u")),
    Column(("to",), ("to", "target", "destination", "end", "to_team", "to_node", "v")),
    LENGTH,
]
_NAMES = {("name",), ("team",), ("from",), ("to",)}


def columns_of(table: str, adapter: Adapter) -> list[Column]:
    """Returns the columns that `teams`, `robots` or `links` may have. Earlier ones win a header."""
    if table == "links":
        return _LINKS
    nested = adapter.nested_columns(table)
    form = adapter.team_form if table == "teams" else adapter.robot_form
    taken = {"site", "overrides", *(column.place[0] for column in nested)} - {"capability"}
    plain = [
        Column((key,), (key, *_ALSO_CALLED.get((table, key), ())), (2,) * (key == "size"))
        for key in keys_of(form)
        if key not in taken
    ]
    if table == "robots":
        return plain + nested
    return [*plain, *_X_AND_Y, *nested, *_SIDES, LATITUDE, LONGITUDE]


def read_entries(
    layout: Layout, factors: Mapping[Column, float], teams: Collection[str], mistakes: Mistakes
) -> list[Entry]:
    """Returns an entry for each row, with each column's numbers multiplied by its factor."""
    entries = []
    for number, row in layout.body:
        entry: Entry = {}
        for column, index in layout.found.items():
            if index < len(row) and row[index] is not None:
                try:
                    value = _read_cell(row[index], column, layout, teams)
                    _put(entry, column, _scaled(value, factors[column]))
                except ValueError as error:
                    mistakes.add(str(error), place=layout.where(number, column))
            elif column.place in _NAMES:
                mistakes.add("is blank, and needs a name", place=layout.where(number, column))
        entries.append(entry)
    return entries


def _scaled(value: Json, factor: float) -> Json:
    if factor == 1 or value is None:
        return value
    if isinstance(value, list):
        return [_scaled(part, factor) for part in value]
    return converted(to_number(value), factor)


def columns_at(columns: Iterable[Column], place: Place) -> list[Column]:
    """Returns the columns that hold the value at a `place` in an entry, or a part of it."""
    return [x for x in columns if place and x.place[: len(place)] == place[: len(x.place)]]


def _read_cell(cell: Cell, column: Column, layout: Layout, teams: Collection[str]) -> Json:
    if column.place in _NAMES:
        if isinstance(cell, str) and re.fullmatch(r"#[A-Z/0]{3,}[!?]|#N/A", cell):
            raise ValueError(f"holds a spreadsheet's error, {cell}")
        return to_name(str(cell) if isinstance(cell, tuple) else cell)
    if isinstance(cell, str) and cell.startswith("[") and cell not in teams:
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(cell)
    if isinstance(cell, list | tuple | set):
        return list(cell)
    if column.place == ("barred",):
        several = isinstance(cell, str) and cell not in teams
        return [name for name in re.split(r"[;,|]", cell) if name.strip()] if several else [cell]
    if isinstance(cell, str) and column in (LATITUDE, LONGITUDE):
        cell = without_doubt(cell)
    value = _number_or_word(cell, layout) if isinstance(cell, str) else cell
    return np.full(column.shape, value, object).tolist() if column.shape else value


def _number_or_word(cell: str, layout: Layout) -> float | str:
    try:
        return layout.cells.number(cell)
    except ValueError:
        try:
            to_number(cell)
        except ValueError:
            return cell
        # By itself it would pass for a number, but the rest of the file makes it ambiguous.
        raise


def _put(entry: Entry, column: Column, value: Json) -> None:
    *path, last = column.place
    node: Json = entry
    for depth, key in enumerate(path, 1):
        is_list = column.whole and depth == len(path)
        node = node.setdefault(key, [None] * column.whole if is_list else {})
    if isinstance(node, list):
        taken = node[int(last) :][:1] != [None]
    else:
        taken = not isinstance(node, dict) or last in node
    if taken:
        raise ValueError("is given in another column too. Keep one of them")
    cast(Any, node)[last] = value
