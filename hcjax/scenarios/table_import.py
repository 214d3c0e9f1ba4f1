"""Makes a scenario of any mission from tables of teams, robots and links."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import numpy as np

from hcjax.core.errors import InputError, suggest
from hcjax.core.mission import Mission
from hcjax.core.settings import SPARE, resolve
from hcjax.io.cells import Cells, TableLike, cells_of, is_file, read_cells, with_header, workbook_of
from hcjax.io.collector import collector_paused
from hcjax.io.columns import Column, Layout, check_layout, lay_out_table
from hcjax.io.documents import Document, Json, Place
from hcjax.io.forms import to_setting
from hcjax.io.mistakes import Mistakes, warn
from hcjax.io.spellings import listed, shown, to_key
from hcjax.io.units import split_header
from hcjax.io.workbooks import Workbook
from hcjax.missions.file_limits import AMOUNT
from hcjax.missions.mission_lookup import adapter_for, mission_or_default
from hcjax.scenarios import table_positions
from hcjax.scenarios.reach import needs_spare
from hcjax.scenarios.scenario import Scenario
from hcjax.scenarios.square_tables import read_square, refuse_asymmetry
from hcjax.scenarios.table_entries import LENGTH, Entry, columns_at, columns_of, read_entries
from hcjax.scenarios.table_links import MERGES, Road, check_scale, to_links
from hcjax.scenarios.table_units import LengthUnit, converted
from hcjax.scenarios.validation import to_scenario

_SHEETS = {
    "teams": ("teams", "sites", "nodes", "regions"),
    "robots": ("robots", "fleet", "vehicles"),
    "links": ("links", "roads", "edges", "distances", "lengths"),
}
_REQUIRED = {"teams": ("name",), "robots": ("name", "team"), "links": ("from", "to")}


@collector_paused()
def import_tables(
    teams: TableLike,
    robots: TableLike = None,
    links: TableLike = None,
    *,
    mission: Mission | str | None = None,
    columns: Mapping[str, str] | None = None,
    merge_links: str | None = None,
    **parameters: float | str,
) -> Scenario:
    """Makes a scenario from three tables, as `hcjax import-tables` does.

    A table is a CSV, JSON or GeoJSON file, `book.xlsx`, `book.xlsx:SHEET`, a pandas frame, a
    structured NumPy array, a dict of columns, or a list of dicts.

    Args:
      teams: A table, or a NetworkX graph whose nodes have the columns as attributes. A workbook
        or a graph also supplies the other tables, if they are not given.
      robots: A table.
      links: A table of pairs, or a square one of lengths. Or a NetworkX graph, a list of pairs
        that may each have a length, or lengths as an array `[teams, teams]` with NaN for no link.
      mission: The mission that it is for, or its name. By default the paper's.
      columns: Your own header for any column, as in `{"length": "free_flow_time"}`.
      merge_links: `shortest` or `mean`, to merge the links that join the same two teams, and to
        drop loops. By default those are refused, unless their lengths are equal.
      **parameters: Any of a scenario file's `parameters`. With no `rule`, it is `spare` if work can
        be reached only across a team with none, and a warning says so.

    Returns:
      The scenario.

    Raises:
      InputError: With the table, row, column and cause of each mistake.
    """
    if merge_links is not None and merge_links not in list(MERGES):
        raise InputError(f"merge_links is shortest or mean, not {shown(merge_links)}.")
    adapter, book = adapter_for(mission_or_default(mission)), workbook_of(teams)
    if robots is None and not book:
        raise InputError("Give a table of robots, or a workbook that has one.")
    content: dict[str, Json] = {"parameters": resolve(adapter.parameters, parameters)}
    known = {table: columns_of(table, adapter) for table in _SHEETS}
    tables = _Tables(content, Mistakes(""), known=known, renamed=_renamed(columns or {}, known))
    positions = _read_teams(tables, tables.cells("teams", teams))
    names = dict.fromkeys(team["name"] for team in content["teams"] if "name" in team)
    if links is None and book:
        cells = read_cells(book, _SHEETS["links"], tables.open_workbook, needed=False)
    else:
        given = teams if links is None and _is_graph(teams) else links
        cells = _link_cells(tables, given, names)
    # A cell that could not be read would be reported again, as a blank.
    tables.mistakes.raise_if_any()
    if cells.rows or is_file(links):
        roads, are_times = _read_roads(tables, cells, names, merge_links)
        content["links"] = to_links(roads, merge_links, positions)
        check_scale(cells.source, roads, positions, are_times)
    elif merge_links:
        raise InputError("There are no links to merge. Give a table of them.")
    fleet = tables.cells("robots", book if robots is None else robots)
    content["robots"] = tables.read("robots", tables.lay_out("robots", fleet), names)
    tables.refuse_unused_headers(tables.renamed)
    tables.mistakes.raise_if_any()
    content["mission"] = adapter.mission.name
    if tables.unit.has_converted:
        content["units"] = {"length": tables.unit.name}
    scenario = to_scenario(tables, adapter, adapter.open_folder(Path(), tables.mistakes))
    tables.mistakes.raise_if_any()
    assert scenario is not None
    if len(names) > 1 and not scenario.links:
        warn("There are no links, so no robot can move.")
    if "rule" not in parameters and needs_spare(scenario):
        warn(
            "Some work can be reached only across a team with none, which Hamilton's rule lets no "
            "robot enter. So the scenario has rule: spare. To choose, set rule to hamilton or open."
        )
        return dataclasses.replace(scenario, parameters={**scenario.parameters, "rule": SPARE})
    return scenario


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Tables(Document):
    """A scenario file's content, whose mistakes are reported by table, row and column.

    Attributes:
      known: The columns that each table may have.
      renamed: The user's own header for some of them.
      layouts: The tables that have been read.
      used: Those names in `renamed` that have served.
      unit: The unit that all lengths are brought to.
      open_workbook: Loads each workbook only once.
    """

    known: Mapping[str, list[Column]]
    renamed: Mapping[str, str]
    layouts: dict[str, Layout] = dataclasses.field(default_factory=dict)
    used: set[str] = dataclasses.field(default_factory=set)
    unit: LengthUnit = dataclasses.field(default_factory=LengthUnit)
    open_workbook: Callable[[Path], Workbook] = dataclasses.field(
        default_factory=lambda: functools.cache(Workbook)
    )

    def cells(self, table: str, given: TableLike) -> Cells:
        if is_file(given):
            return read_cells(given, _SHEETS[table], self.open_workbook)
        if _is_graph(given) and table == "teams":
            given = [{**about, "name": node} for node, about in given.nodes(data=True)]
        return cells_of(table, given)

    def lay_out(self, table: str, cells: Cells) -> Layout:
        return lay_out_table(cells, self.known[table], self.renamed)

    def read(self, table: str, layout: Layout, teams: Collection[str] = ()) -> list[Entry]:
        self.layouts[table] = layout
        self.used.update(x.headers[0] for x in layout.own_headers if x in layout.found)
        elsewhere = {x.headers[0] for t, known in self.known.items() if t != table for x in known}
        self.refuse_unused_headers({x.headers[0] for x in self.known[table]} - elsewhere)
        for key in _REQUIRED[table]:
            if not columns_at(layout.found, (key,)):
                raise self._lacking(table, (key,))
        check_layout(layout, self.known[table])
        return read_entries(layout, self.unit.factors(layout), teams, self.mistakes)

    def complain(self, place: Place, complaint: str) -> None:
        layout = self.layouts.get(table := str(place[0]) if place else "")
        # Merged links no longer match their table's rows.
        if not layout or len(place) < 2 or table == "links":
            self.mistakes.add(complaint, place=layout.cells.source if layout else table)
            return
        columns = columns_at(layout.found, inside := place[2:])
        if inside and not columns and complaint.endswith(("is missing", "not empty")):
            raise self._lacking(table, inside)
        complaint = "is blank, and has no default" if complaint == "is missing" else complaint
        row = layout.body[int(place[1])][0]
        self.mistakes.add(complaint, place=layout.where(row, *columns[:3]))

    def entry(self, key: str, index: int) -> str:
        return f"row {self.layouts[key].body[index][0]}"

    def refuse_unused_headers(self, names: Collection[str]) -> None:
        """Refuses a header of the user's that matched no column, which a slip in it would cause."""
        for name, own in self.renamed.items():
            if name in names and name not in self.used:
                headers = [str(x) for one in self.layouts.values() for x in one.header[1] if x]
                if to_key(own) in map(to_key, headers):
                    raise InputError(
                        f"The column {shown(own)} cannot be {name}: it is in another table, or "
                        "clashes with another column that you have named."
                    )
                raise InputError(f"No table has the column {shown(own)}. {suggest(own, headers)}")

    def _lacking(self, table: str, place: Place) -> InputError:
        layout, known = self.layouts[table], columns_at(self.known[table], place)
        wanted = " and ".join(
            repr(x.headers[0]) for x in [x for x in known if not x.whole] or known
        )
        wanted = "'x' and 'y', or 'latitude' and 'longitude'" if "position" in place else wanted
        headers = listed([cell for cell in layout.header[1] if cell is not None])
        return InputError(
            f"{layout.where(layout.header[0])}: has no column for {wanted}, only {headers}. "
            "Add one, name your own with --column, or choose another --mission."
        )


def _renamed(given: Mapping[str, str], known: Mapping[str, list[Column]]) -> dict[str, str]:
    names = [column.headers[0] for columns in known.values() for column in columns]
    for name in (name for name in given if to_key(name) not in names):
        raise InputError(f"There is no column {shown(name)} to rename. {suggest(name, names)}")
    if len(set(map(to_key, given))) < len(given):
        raise InputError(f"A column is named twice among {listed(list(given))}. Keep one.")
    return {to_key(name): str(own) for name, own in given.items()}


def _is_graph(table: TableLike) -> bool:
    return hasattr(table, "is_multigraph")


def _read_teams(tables: _Tables, cells: Cells) -> dict[str, tuple[float, float]]:
    """Reads the teams into `tables`, and returns each one's position by name."""
    layout = table_positions.with_one_kind_of_position(tables.lay_out("teams", cells))
    if in_degrees := table_positions.in_degrees(layout):
        tables.unit.name = "km"
    tables.content["teams"] = teams = tables.read("teams", layout)
    if in_degrees:
        table_positions.place_on_map(tables)
    positions = table_positions.valid_positions(teams)
    if not in_degrees and not any(map(layout.unit, columns_at(layout.found, ("position",)))):
        table_positions.point_out_degrees(layout, list(positions.values()))
    return positions


def _link_cells(tables: _Tables, given: TableLike, teams: Collection[str]) -> Cells:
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
    return tables.cells("links", given)


def _read_roads(
    tables: _Tables, cells: Cells, teams: Collection[str], merge: str | None
) -> tuple[list[Road], bool]:
    """Returns the roads in a table of pairs or a square one, and whether they are timed."""
    layout, mistakes = tables.lay_out("links", cells), tables.mistakes
    has_pairs = all(columns_at(layout.found, (end,)) for end in _REQUIRED["links"])
    if not has_pairs and (square := read_square(cells, teams, mistakes)):
        if not merge:
            refuse_asymmetry(square.roads)
        if unit := split_header(tables.renamed.get("length"))[1]:
            tables.used.add("length")
        unit = unit or split_header(square.corner)[1]
        factor = tables.unit.factor("length", unit, cells.source)
        roads = [x._replace(length=converted(x.length or 0, factor)) for x in square.roads]
        return roads, unit == "time"
    roads = []
    for (row, _), entry in zip(layout.body, tables.read("links", layout, teams), strict=True):
        for column in (x for x in layout.found if x.place[0] in entry):
            value = entry[key := column.place[0]]
            try:
                if column == LENGTH:
                    entry[key] = to_setting(AMOUNT, value)
                elif value not in teams:
                    cure = suggest(value, teams) if len(teams) < 1000 else "Add it to the teams."
                    raise ValueError(f"unknown team {shown(value)}. {cure}")
            except ValueError as error:
                mistakes.add(str(error), place=layout.where(row, column))
        start, end = entry.get("from", ""), entry.get("to", "")
        roads.append(Road(start, end, entry.get("length"), row, layout.where(row)))
    mistakes.raise_if_any()
    return roads, LENGTH in layout.found and layout.unit(LENGTH) == "time"
