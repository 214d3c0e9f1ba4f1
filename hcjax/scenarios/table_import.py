"""Makes a scenario of any mission from tables of teams, robots and links."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hcjax.core.errors import HcjaxWarning, InputError, suggest
from hcjax.core.mission import Mission
from hcjax.core.settings import Setting, resolve
from hcjax.io import globe
from hcjax.io.cells import Cells, cells_of, is_file, read_cells, with_header, workbook_of
from hcjax.io.collector import collector_paused
from hcjax.io.columns import Column, Layout, check_layout, lay_out_table
from hcjax.io.documents import Document, Place
from hcjax.io.forms import to_setting
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import shown, to_key
from hcjax.missions.mission_lookup import adapter_for, mission_or_default
from hcjax.scenarios import table_entries
from hcjax.scenarios.scenario import Scenario
from hcjax.scenarios.square_tables import read_square
from hcjax.scenarios.table_entries import LATITUDE, LONGITUDE, columns_at, read_entries, where
from hcjax.scenarios.validation import to_scenario

_SHEETS = {
    "teams": ("teams", "sites", "nodes", "regions"),
    "robots": ("robots", "fleet", "vehicles"),
    "links": ("links", "roads", "edges", "distances", "lengths"),
}
_DEGREES = {LATITUDE: Setting(0, low=-90, high=90), LONGITUDE: Setting(0, low=-180, high=360)}


@collector_paused()
def import_tables(
    teams: Any,
    robots: Any = None,
    links: Any = None,
    *,
    mission: Mission | str | None = None,
    columns: Mapping[str, str] | None = None,
    **parameters: float | str,
) -> Scenario:
    """Makes a scenario from three tables, as `hcjax import-tables` does.

    A table is a CSV file, `book.xlsx`, `book.xlsx:SHEET`, a pandas frame, a structured NumPy
    array, a dict of columns, or a list of dicts.

    Args:
      teams: A table, or a NetworkX graph whose nodes have the columns as attributes. A workbook
        or a graph also supplies the other tables, if they are not given.
      robots: A table.
      links: A table of pairs, or a square one of lengths. Or a NetworkX graph, a list of pairs
        that may each have a length, or lengths as an array `[teams, teams]` with NaN for no link.
      mission: The mission that it is for, or its name. By default the paper's.
      columns: Your own header for any column, as in `{"length": "free_flow_time"}`.
      **parameters: Any of a scenario file's `parameters`.

    Returns:
      The scenario.

    Raises:
      InputError: With the table, row, column and cause of each mistake.
    """
    adapter, book = adapter_for(mission_or_default(mission)), workbook_of(teams)
    content: dict[str, Any] = {"parameters": resolve(adapter.parameters, parameters)}
    known = {table: table_entries.columns_of(table, adapter) for table in _SHEETS}
    tables = _Tables(content, Mistakes(""), known=known, renamed=_renamed(columns or {}, known))
    tables.read("teams", _cells("teams", teams))
    _place_on_map(tables)
    names = dict.fromkeys(team["name"] for team in content["teams"] if "name" in team)
    if robots is None and not book:
        raise InputError("Give a table of robots, or a workbook that has one.")
    tables.read("robots", _cells("robots", book if robots is None else robots), names)
    if links is None and book:
        roads = read_cells(book, _SHEETS["links"], needed=False)
    else:
        roads = _link_cells(teams if links is None and _is_graph(teams) else links, names)
    # A cell that could not be read would be reported again, as a blank.
    tables.mistakes.raise_if_any()
    if roads.rows or is_file(links):
        _read_links(tables, roads, names)
    tables.mistakes.raise_if_any()
    tables.refuse_unused_names()
    content["mission"] = adapter.mission.name
    scenario = to_scenario(tables, adapter, adapter.open_folder(Path(), tables.mistakes))
    tables.mistakes.raise_if_any()
    assert scenario is not None
    if len(names) > 1 and not scenario.links:
        warnings.warn("There are no links, so no robot can move.", HcjaxWarning, stacklevel=3)
    return scenario


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Tables(Document):
    """A scenario file's content, whose mistakes are reported by table, row and column."""

    known: Mapping[str, list[Column]]
    renamed: Mapping[str, str]
    layouts: dict[str, Layout] = dataclasses.field(default_factory=dict)

    def read(self, table: str, cells: Cells, teams: Collection[str] = ()) -> None:
        self.layouts[table] = layout = lay_out_table(cells, self.known[table], self.renamed)
        for key in {"teams": ["name"], "robots": ["name", "team"], "links": ["from", "to"]}[table]:
            if not columns_at(layout.found, (key,)):
                raise self._lacking(table, (key,))
        if columns_at(layout.found, ("position",)):
            flat = {column: at for column, at in layout.found.items() if column not in _DEGREES}
            self.layouts[table] = layout = layout._replace(found=flat)
        check_layout(layout, self.known[table])
        self.content[table] = read_entries(layout, teams, self.mistakes)

    def complain(self, place: Place, complaint: str) -> None:
        layout = self.layouts.get(table := str(place[0]) if place else "")
        if complaint.startswith("its length "):
            place, complaint = (*place, "length"), complaint.removeprefix("its length ")
        if not layout or len(place) < 2:
            self.mistakes.add(complaint, place=layout.cells.source if layout else table)
            return
        columns = columns_at(layout.found, inside := place[2:])
        if inside and not columns and complaint.endswith(("is missing", "not empty")):
            raise self._lacking(table, inside)
        complaint = "is blank, and has no default" if complaint == "is missing" else complaint
        row = layout.body[int(place[1])][0]
        self.mistakes.add(complaint, place=where(layout, row, columns[:3]))

    def entry(self, key: str, index: int) -> str:
        return f"row {self.layouts[key].body[index][0]}"

    def refuse_unused_names(self) -> None:
        """A slip in one would leave in use the column that it was meant to replace."""
        headers = {to_key(x) for one in self.layouts.values() for x in one.header[1]}
        for own in self.renamed.values():
            if not any(header.startswith(to_key(own)) for header in headers):
                raise InputError(f"No table has the column {shown(own)}. {suggest(own, headers)}")

    def _lacking(self, table: str, place: Place) -> InputError:
        layout, known = self.layouts[table], columns_at(self.known[table], place)
        wanted = " and ".join(
            repr(x.headers[0]) for x in [x for x in known if not x.whole] or known
        )
        wanted = "'x' and 'y', or 'latitude' and 'longitude'" if "position" in place else wanted
        headers = ", ".join(shown(x) for x in layout.header[1][:20] if x is not None)
        return InputError(
            f"{layout.cells.source}, row {layout.header[0]}: has no column for {wanted}, only "
            f"{headers}. Add one, name your own with --column, or choose another --mission."
        )


def _renamed(given: Mapping[str, str], known: Mapping[str, list[Column]]) -> dict[str, str]:
    names = [column.headers[0] for columns in known.values() for column in columns]
    for name in (name for name in given if to_key(name) not in names):
        raise InputError(f"There is no column {shown(name)} to rename. {suggest(name, names)}")
    return {to_key(name): str(own) for name, own in given.items()}


def _is_graph(table: Any) -> bool:
    return hasattr(table, "is_multigraph")


def _cells(table: str, given: Any) -> Cells:
    if is_file(given):
        return read_cells(given, _SHEETS[table])
    if _is_graph(given) and table == "teams":
        given = [{**about, "name": node} for node, about in given.nodes(data=True)]
    return cells_of(table, given)


def _link_cells(given: Any, teams: Collection[str]) -> Cells:
    if given is None:
        return Cells("links", [])
    if _is_graph(given):
        edges = [{**about, "from": a, "to": b} for a, b, about in given.edges(data=True)]
        return cells_of("links", edges)
    is_array = hasattr(given, "__array_namespace__") and np.ndim(given) == 2
    if is_array and given.shape == (len(teams),) * 2 and given.dtype.kind in "fiu":
        rows = ([name, *row] for name, row in zip(teams, given.tolist(), strict=True))
        return with_header("links", [None, *teams], rows)
    is_list = isinstance(given, list | tuple) and all(isinstance(x, list | tuple) for x in given)
    if is_array or is_list:
        return with_header("links", ["from", "to", "length"] if len(given) else [], given)
    return _cells("links", given)


def _read_links(tables: _Tables, cells: Cells, teams: Collection[str]) -> None:
    found = lay_out_table(cells, tables.known["links"], tables.renamed).found
    if not all(columns_at(found, (end,)) for end in ("from", "to")):
        tables.content["links"] = read_square(cells, teams, tables.mistakes)
        if tables.content["links"] is not None:
            return
    tables.read("links", cells)
    for index, entry in enumerate(entries := tables.content["links"]):
        for end in ("from", "to"):
            if (name := entry.get(end)) and name not in teams:
                cure = suggest(name, teams) if len(teams) < 1000 else "Add it to the teams."
                tables.complain(("links", index, end), f"unknown team {shown(name)}. {cure}")
        entries[index] = [entry[key] for key in ("from", "to", "length") if key in entry]


def _place_on_map(tables: _Tables) -> None:
    """Turns latitudes and longitudes into kilometres."""
    teams = tables.content["teams"]
    if not teams or not any(column in tables.layouts["teams"].found for column in _DEGREES):
        return
    degrees = np.zeros((len(teams), 2))
    for index, team in enumerate(teams):
        for axis, (column, limits) in enumerate(_DEGREES.items()):
            try:
                degrees[index, axis] = to_setting(limits, team.pop(column.place[0], None))
            except ValueError as error:
                tables.complain(("teams", index, *column.place), str(error))
    vectors = globe.to_vectors(degrees)
    # To the millimetre, so that the order of the rows cannot change the file.
    points = globe.project(vectors, origin := globe.middle(vectors)).round(6) + 0.0
    for team, point in zip(teams, points.tolist(), strict=True):
        team["position"] = point
    about = f"Lengths are in km, east and north of {globe.place_name(origin, 4)}."
    tables.content.update(units={"length": "km"}, description=about)
    stretch = globe.greatest_stretch(points)
    if stretch > globe.STRETCH_WORTH_A_WARNING and not tables.mistakes:
        message = (
            "The teams span so much of the globe that the flat map stretches some straight lines "
            f"{stretch:.1f} times. Give the links their lengths."
        )
        warnings.warn(message, HcjaxWarning, stacklevel=4)
