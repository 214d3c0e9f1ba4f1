"""Scenarios from tables: CSV as people save it, workbooks, frames, arrays and graphs."""

import csv
import gc
import io
import math
import zipfile
from pathlib import Path

import networkx
import numpy as np
import openpyxl
import pandas
import pytest
from warehouse import Warehouse

import hcjax
from hcjax.io import decoding
from hcjax.scenarios.scenario_files import to_mapping

TEAMS = "name,x,y,fire,weight,size\n007,0,0,12,2,2\nford,3,0.5,,,\n# 3,3,4,1.5,,\n"
ROBOTS = (
    "name,team,kind,capacity,tank,barred\n"
    "s1,007,sensor,,,\ns2,ford,sensor,,,\ns3,# 3,sensor,,,\nf1,ford,firefighter,2.5,4,007;# 3\n"
)
LINKS = "from,to,length\n007,ford,5.5\nford,# 3,7\n"
SQUARE = ",007,ford,# 3\n007,0,5.5,\nford,5.5,0,7\n# 3,,7,0\n"
WANTED = {
    "teams": [
        {"name": "007", "position": [0, 0], "size": [2, 2], "weight": 2, "fire": {"grid": [[3]]}},
        {"name": "ford", "position": [3, 0.5]},
        {"name": "# 3", "position": [3, 4], "fire": {"grid": [[1.5]]}},
    ],
    "links": [["007", "ford", 5.5], ["ford", "# 3", 7]],
    "robots": [
        *(
            {"name": f"s{n}", "team": x, "kind": "sensor"}
            for n, x in enumerate(["007", "ford", "# 3"], 1)
        ),
        {
            "name": "f1",
            "team": "ford",
            "kind": "firefighter",
            "capacity": 2.5,
            "tank": 4,
            "barred": ["007", "# 3"],
        },
    ],
}
CLEAN = {"teams": TEAMS, "robots": ROBOTS, "links": LINKS}


@pytest.fixture(autouse=True)
def _here(tmp_path, in_folder):
    in_folder(tmp_path)


def imported(options=None, **texts):
    for name, text in (CLEAN | texts).items():
        Path(f"{name}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return hcjax.import_tables("teams.csv", "robots.csv", "links.csv", **options or {})


def is_the_wanted(scenario):
    return to_mapping(scenario) == to_mapping(hcjax.parse_scenario(WANTED))


def rows_of(text):
    return list(csv.reader(io.StringIO(text)))


def in_german(text):
    output = io.StringIO()
    rows = [[cell.replace(".", ",") for cell in row] for row in rows_of(text)]
    csv.writer(output, delimiter=";").writerows([["Tal 2026"], [], *rows, [""] * len(rows[0])])
    return output.getvalue().encode("utf-16")


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows_of(text):
            sheet.append(
                [float(x) if x[:1].isdigit() and "007" not in x else x or None for x in row]
            )
    book.remove(book.active)
    book.save("book.xlsx")
    return book


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "texts",
    [
        {},
        {"links": SQUARE},
        {"links": "km,# 3,007,ford\n007,inf,,5.5\nford,7,5.5,-\n# 3,,,7\n"},
        {"links": LINKS + "ford,007,5.5\nfrom,to,length\n"},
        {name: in_german(text) for name, text in CLEAN.items()},
        {"links": in_german(SQUARE)},
        {
            "teams": "# Sites, as surveyed\n"
            + TEAMS.replace("name,x,y,fire", "Site,Easting,Y (km),Fire Mass")
        },
        {"links": LINKS.replace("from,to,length", "Source,Target,km")},
    ],
)
def test_tables_give_the_scenario_that_a_file_would(texts):
    assert is_the_wanted(imported(**texts))


@pytest.mark.parametrize(
    ("table", "old", "new", "complaint"),
    [
        (
            "teams",
            "3,0.5",
            "3,north",
            r"teams.csv, row 3, column 'y': must be a number, not 'north'",
        ),
        ("teams", "3,0.5", "3,", r"teams.csv, row 3, column 'y': must be a number, not empty"),
        ("teams", ",12,", ",-12,", r"row 2, column 'fire': must be at least 0"),
        ("teams", ",12,", ',"1,200",', r"row 2, column 'fire': '1,200' is ambiguous"),
        ("teams", "12,2,2", "12,2,2,5", r"teams.csv, row 2, column 7: '5' is under no header"),
        ("robots", "s3,", "s2,", r"row 4, column 'name': duplicate name: row 3 has it too"),
        ("teams", "weight", "Fire", r"row 1: two columns are called 'fire'"),
        ("teams", "name,x,y", "name,a,b", r"row 1: has no column for 'x' and 'y', or 'latitude'"),
        (
            "teams",
            "x,y,fire,weight,size\n007,0",
            "lat,lon,fire,weight,size\n007,91",
            r"row 2, column 'lat': must be at most 90",
        ),
        ("teams", "ford,", "#N/A,", r"row 3, column 'name': holds a spreadsheet's error"),
        (
            "robots",
            "s2,ford",
            "s2,frod",
            r"robots.csv, row 3, column 'team': unknown team 'frod'. Did",
        ),
        ("robots", "s2,ford,sensor", "s2,ford,", r"robots.csv, row 3, column 'kind': is blank"),
        ("robots", "kind", "sort", r"robots.csv, row 1: has no column for 'kind'"),
        ("robots", "s2,ford,sensor,,,\n", "", r"teams.csv, row 3: has no sensor"),
        ("links", "ford,# 3", "ford,town", r"links.csv, row 3, column 'to': unknown team 'town'"),
        ("links", "ford,# 3", "ford,007", r"links.csv, row 3: repeats row 2 with another length"),
        ("links", ",7", "", r"links.csv, row 3: has 2 cells, not 3"),
        ("teams", "007,0,0,", "007,0,", r"teams.csv, row 2: has 5 cells, not 6"),
        ("teams", "4,1.5,,", "4,1.5,,\nwood,3,4,1,5,,", r"row 5: has 7 cells, not 6"),
        ("square", "ford,5.5,0", "ford,0", r"row 3: has 3 cells, not 4"),
        ("links", ",7", ",-7", r"links.csv, row 3, column 'length': must be at least 0"),
        (
            "square",
            "ford,5.5",
            "ford,6",
            r"row 2, column 'ford': is not symmetric: from '007' to 'ford' is 5.5, .* back is 6",
        ),
        ("square", "# 3,,7", "# 3,,", r"is not symmetric: .* the way back is blank"),
        ("square", "5.5,\n", "5.5,0\n", r"row 2, column '# 3': 0 could mean no link"),
        ("square", "007,0", "007,2", r"row 2, column '007': a team is 0 from itself"),
        ("square", "\nford", "\ntown", r"row 3, column 1: unknown team 'town'"),
        ("square", "# 3,,7,0\n", "", r"is not square: '# 3' has no row"),
    ],
)
@pytest.mark.filterwarnings("ignore::hcjax.HcjaxWarning")
def test_a_mistake_is_named_by_file_row_and_column(table, old, new, complaint):
    text = (CLEAN | {"square": SQUARE})[table]
    assert old in text
    with pytest.raises(hcjax.InputError, match=complaint):
        imported(**{table.replace("square", "links"): text.replace(old, new, 1)})


def test_reading_leaves_the_collector_as_it_was_and_nothing_for_it():
    with pytest.raises(hcjax.InputError):
        imported(links="")
    assert gc.isenabled()
    many = ROBOTS + "".join(f"extra{k},ford,sensor,,,\n" for k in range(500))
    gc.collect()
    gc.disable()
    try:
        assert len(imported(robots=many).robots) > 500
        assert not gc.isenabled() and gc.collect() < 500
    finally:
        gc.enable()


def test_whatever_is_not_read_is_named():
    with pytest.warns(hcjax.HcjaxWarning, match=r"column 'wieght' \(did you mean 'weight'\?\)"):
        assert imported(teams=TEAMS.replace("weight", "wieght")).teams[0].weight == 1
    with pytest.warns(hcjax.HcjaxWarning, match="links.csv, row 1: skipped"):
        imported(links="007,# 3,9\n" + LINKS)
    with pytest.raises(hcjax.InputError, match=r"links\.csv: is empty"):
        imported(links="")
    timed = "from,to,length,Minutes\n007,ford,1,5.5\nford,# 3,1,7\n"
    with pytest.warns(hcjax.HcjaxWarning, match="ignored the column 'length'"):
        assert is_the_wanted(imported({"columns": {"length": "minutes"}}, links=timed))
    with pytest.raises(hcjax.InputError, match="No table has the column 'minutes'"):
        imported({"columns": {"length": "minutes"}})


def test_degrees_become_kilometres_even_across_the_date_line():
    teams = "name,lat,lon\n007,-17,179.9\nford,-17,-179.9\n# 3,-16.5,180\n"
    scenario = imported(teams=teams)
    a, b, c = (team.position for team in scenario.teams)
    degree = 2 * math.pi * 6371.0088 / 360
    assert b[0] - a[0] == pytest.approx(0.2 * degree * math.cos(math.radians(17)), 1e-4)
    assert c[1] - a[1] == pytest.approx(0.5 * degree, 1e-3) and scenario.units == {"length": "km"}


def test_a_workbook_gives_its_sheets_by_name():
    workbook(Notes="hello", Sites=TEAMS, Fleet=ROBOTS, Roads=SQUARE, Other=LINKS)
    assert is_the_wanted(hcjax.import_tables("book.xlsx"))
    assert is_the_wanted(hcjax.import_tables("book.xlsx", Path("book.xlsx"), "book.xlsx:other"))
    with pytest.raises(hcjax.InputError, match="has no sheet 'Maps', only 'Notes', 'Sites'"):
        hcjax.import_tables("book.xlsx", links="book.xlsx:Maps")


def test_a_workbook_reads_as_it_shows_or_is_refused(monkeypatch):
    book = workbook(Teams=TEAMS, Robots=ROBOTS, Links=LINKS)
    book["Teams"].merge_cells("E2:E3")
    book.save("book.xlsx")
    assert [team.weight for team in hcjax.import_tables("book.xlsx").teams] == [2, 2, 1]
    book["Teams"]["D2"] = "=6*2"
    book.save("book.xlsx")
    with pytest.raises(hcjax.InputError, match="sheet 'Teams', row 2, column D: its formula"):
        hcjax.import_tables("book.xlsx")
    monkeypatch.setattr(decoding, "MAX_FILE_BYTES", 2**20)
    with zipfile.ZipFile("book.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", b" " * 2**21)
    with pytest.raises(hcjax.InputError, match="unpacked, it is over the limit"):
        hcjax.import_tables("book.xlsx")
    Path("book.xlsx").write_text(TEAMS)
    with pytest.raises(hcjax.InputError, match="damaged, or not a workbook"):
        hcjax.import_tables("book.xlsx")


@pytest.mark.filterwarnings("error")
def test_frames_arrays_and_graphs_give_the_same():
    teams, robots, links = (pandas.read_csv(io.StringIO(text)) for text in CLEAN.values())
    square = pandas.read_csv(io.StringIO(SQUARE), index_col=0)
    graph = networkx.Graph()
    for row in teams.to_dict("records"):
        graph.add_node(row.pop("name"), pos=(row.pop("x"), row.pop("y")), **row)
    graph.add_weighted_edges_from(links.to_numpy())
    for tables in [
        (teams, robots, links),
        (teams.set_index("name").convert_dtypes(), robots.to_dict("records"), square),
        (
            teams.to_records(index=False),
            {k: x.to_numpy() for k, x in robots.items()},
            square.to_numpy(),
        ),
        (teams, robots, WANTED["links"]),
        (teams, robots, networkx.DiGraph(graph)),
        (graph, robots),
    ]:
        assert is_the_wanted(hcjax.import_tables(*tables))
    with pytest.raises(
        hcjax.InputError, match="robots, row 4, column 'capacity': must be at least"
    ):
        hcjax.import_tables(teams, robots.replace(2.5, -1), links)
    with pytest.raises(hcjax.InputError, match="teams: a table is a file"):
        hcjax.import_tables(np.zeros((3, 3)), robots)


def test_another_mission_has_its_own_columns(rescue):
    teams = {"name": [1, 2.0], "x": [0, 1], "y": [0, 0], "trapped": [9, 4]}
    robots = {"name": "ab", "team": [1.0, 2], "Scouting": [1, 2], "medicine": [None, 0.5]}
    robots["name"] = list(robots["name"])

    def needs(**columns):
        found = hcjax.import_tables(teams | columns, robots, [(1, 2)], mission=rescue, rule="open")
        assert [x.capability for x in found.robots] == [(1, 0, 0), (2, 0, 0.5)]
        assert found.parameters["rule"] == 2 and found.teams[1].site["trapped"] == 4
        return [team.site["need"].tolist() for team in found.teams]

    assert needs(need=[2, "[1, 2, 3]"]) == [[2, 2, 2], [1, 2, 3]]
    assert needs(need_1=[1, 4], need_digging=[2, 5], need3=[3, 6]) == [[1, 2, 3], [4, 5, 6]]
    with pytest.raises(hcjax.InputError, match="has no column for 'need'"):
        needs()
    with pytest.raises(hcjax.InputError, match="column 'need_1': is given in another column too"):
        needs(need=[1, 1], need_1=[1, 1])
    stores = {
        "name": [1, 2],
        "x": [0, 1],
        "y": [0, 0],
        "shelves": [3, None],
        "chilled": ["yes", None],
    }
    fleet = {"name": ["a", "b"], "team": [1, 2], "lift trucks": [1, 2]}
    first, second = hcjax.import_tables(stores, fleet, [(1, 2)], mission=Warehouse()).teams
    assert first.site["copy"] and (first.site["weight"].sum(), second.site["weight"].sum()) == (
        18,
        6,
    )


def test_the_command_imports_the_example(hcjax_cli):
    folder = Path(__file__).parents[2] / "data" / "tables"
    tables = {"teams": "sites", "robots": "fleet", "links": "roads"}
    flags = [
        "import-tables",
        *(f"--{k}={folder / x}.csv" for k, x in tables.items()),
        "--out=v.yaml",
    ]
    assert hcjax_cli(*flags, "--set=rule=open,travel_takes_time=1")[0] == 0
    valley = hcjax.load_scenario("v.yaml")
    assert [team.fire_mass for team in valley.teams] == pytest.approx([0, 0, 12, 35, 18])
    assert valley.lengths["ford", "ridge"] == 8.1 and valley.parameters["travel_takes_time"] == 1
    assert "already exists" in hcjax_cli(*flags)[2]
    assert "Did you mean 'rule'?" in hcjax_cli(*flags, "--overwrite", "--set=rlue=open")[2]
