"""Tables whose numbers, units, columns or sheets could be taken for something else."""

import json
import math
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlsxwriter

import hcjax

pytestmark = pytest.mark.filterwarnings("error")

SITES = "name,x,y,fire\nAlder,0,0,5\nBirch,3,4,\nCedar,6,0,9\n"
ON_EARTH = "name,lat,lon\nAlder,45.0,-120.5\nBirch,45.0,-120.4\nCedar,45.1,-120.5\n"
FLEET = "name,team,kind\ns0,Alder,sensor\ns1,Birch,sensor\ns2,Cedar,sensor\n"
ROADS = "from,to\nAlder,Birch\nBirch,Cedar\n"
EDGE = ",Alder,Birch,Cedar\n"
MATRIX = EDGE + "Alder,0,6,9\nBirch,6,0,4\nCedar,9,4,0\n"
ROUTER = EDGE + "Alder,0,612.4,905.0\nBirch,609.8,0,450.2\nCedar,911.6,450.2,0\n"
PARALLEL = "u,v,length\nAlder,Birch,7.25\nBirch,Alder,5.5\nCedar,Cedar,1\nBirch,Cedar,5.1\n"


@pytest.fixture(autouse=True)
def _here(tmp_path, in_folder):
    in_folder(tmp_path)


def imported(teams=SITES, links=ROADS, robots=FLEET, **options):
    for name, text in {"teams": teams, "robots": robots, "links": links}.items():
        Path(f"{name}.csv").write_text(text, encoding="utf-8")
    return hcjax.import_tables("teams.csv", "robots.csv", "links.csv", **options)


def refusal(*tables, **options):
    with pytest.raises(hcjax.InputError) as caught:
        imported(*tables, **options)
    return str(caught.value)


def lengths(scenario):
    return {"".join(sorted(x[0] for x in link)): km for link, km in scenario.lengths.items()}


def apart(scenario):
    return math.dist(scenario.teams[0].position, scenario.teams[1].position)


def with_speed(header, speed):
    return FLEET.replace("kind", f"kind,{header}").replace("sensor", f"sensor,{speed}")


@pytest.mark.parametrize("separator", ";\t|")
@pytest.mark.parametrize("mark", ".,")
def test_three_decimals_need_another_cell_to_show_the_mark(separator, mark):
    def sites(other):
        text = f"name;x;y;fire\nAlder;0;0;{other}\nBirch;3;4;1.500\nCedar;6;0;9\n"
        return text.replace(";", separator).replace(".", mark)

    assert f"row 3, column 'fire': '1{mark}500' is ambiguous" in refusal(sites("800"))
    assert imported(sites("0.5")).teams[1].fire_mass == 1.5


def test_degrees_cannot_be_thousands():
    sites = "name;lat;lon\nAlder;45,000;7,500\nBirch;45,100;7,500\nCedar;45,200;7,500\n"
    assert apart(imported(sites)) == pytest.approx(11.12, abs=0.01)


@pytest.mark.parametrize(
    ("header", "cell", "km"),
    [
        ("Length (m)", 8400, 8.4),
        ("length_m", 8400, 8.4),
        ("Distance in metres", 8400, 8.4),
        ("dist [mi]", 10, 16.09344),
        ("miles", 10, 16.09344),
        ("Length (km)", 8.4, 8.4),
        ("Length (s)", 8400, 8400),
    ],
)
def test_a_headers_unit_is_converted(header, cell, km):
    for sites in (ON_EARTH, SITES.replace("x,y", "x (km),y_km")):
        assert lengths(imported(sites, f"from,to,{header}\nAlder,Birch,{cell}")) == {"AB": km}


def test_sizes_speeds_and_square_tables_are_converted_too():
    sites = "name,x (km),y (m),Size (m)\nAlder,0,0,500\nBirch,3,4000,\nCedar,6,0,\n"
    square = "m,Alder,Birch\nAlder,0,5500\nBirch,5500,0\n"
    scenario = imported(sites, square, with_speed("Speed (mph)", 10))
    assert (apart(scenario), scenario.teams[0].size) == (5, (0.5, 0.5))
    assert (lengths(scenario), scenario.robots[0].speed) == ({"AB": 5.5}, 16.09344)
    assert scenario.units == {"length": "km"}


def test_the_user_may_state_a_unit_that_the_table_lacks():
    roads = "from,to,length\nAlder,Birch,8420.5\nAlder,Cedar,12310\n"
    assert "about 1,089 times the straight lines" in refusal(ON_EARTH, roads)
    in_metres = imported(ON_EARTH, roads, columns={"length": "length (m)"})
    assert lengths(in_metres) == {"AB": 8.4205, "AC": 12.31}
    square = np.array([[0, 8000, np.nan], [8000, 0, np.nan], [np.nan, np.nan, 0]])
    from_array = hcjax.import_tables("teams.csv", "robots.csv", square, columns={"length": "m"})
    assert lengths(from_array) == {"AB": 8}


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ((ON_EARTH, "from,to,Length (nm)\nAlder,Birch,5"), "'nm' cannot be converted to km"),
        ((ON_EARTH, ROADS, with_speed("Speed (m/s)", 10)), "could become km/s or km/h"),
        ((SITES.replace("fire", "Size (ha)"),), "'ha' cannot be converted to a length"),
        ((SITES.replace("fire", "Weight (%)"),), "could mean 5 or 0.05"),
        ((ON_EARTH.replace("lon", "Lon (°W)"),), "degrees north and east"),
        ((SITES.replace("x,", "x (deg),"),), "--column=longitude="),
        ((SITES, "from,to,Length (min)\nAlder,Birch,9\nBirch,Cedar,"), "row 3: a blank length"),
        (
            (SITES, "from,to,length\nAlder,Birch,6\nBirch,Cedar,5500\nAlder,Cedar,7"),
            "row 3: is 1,100 times the straight line, unlike the other roads",
        ),
        ((SITES, ROADS.replace("to\n", "to\nAlder,Alder\n")), "links 'Alder' to itself"),
        (
            ("Node \tX \tY \t;\n1 \t1.5 \t \t2.5 \t \t; \n2 \t2.5 \t \t2.5 \t \t; \n",),
            "uneven tabs",
        ),
        (
            ("title,closed,north,east\nAlder,Y,45.0,-120.5\nBirch,N,45.0,-120.4\n",),
            "row 1: has no column for 'name', only 'title', 'closed'",
        ),
    ],
)
def test_what_could_mean_two_things_is_refused(tables, cause):
    assert cause in refusal(*tables)


def test_likely_degrees_are_pointed_out_and_named_columns_win():
    with pytest.warns(hcjax.HcjaxWarning, match="--column=longitude=X --column=latitude=Y"):
        imported("X,Y,name\n-120.5,45,Alder\n-120.4,45,Birch\n-120.5,45.1,Cedar")
    both = "X,Y,name,North,East\n0,0,Alder,45,-120.5\n1,0,Birch,45,-120.4\n0,1,Cedar,45.1,-120.5"
    with pytest.warns(hcjax.HcjaxWarning, match="ignored the columns 'X', 'Y'"):
        named = imported(both, columns={"latitude": "North", "longitude": "East"})
    assert apart(named) == pytest.approx(7.86, abs=0.01)
    with pytest.warns(hcjax.HcjaxWarning, match="ignored the columns 'Y', 'X'"):
        rows = (f"{row},{row.split(',', 1)[1]}" for row in ON_EARTH.splitlines()[1:])
        assert apart(imported("\n".join(["name,lat,lon,Y,X", *rows]))) == apart(named)
    clash = {"latitude": "North", "longitude": "East", "x": "X"}
    assert "'X' cannot be x" in refusal(both, columns=clash)


def test_a_header_of_ones_own_must_serve():
    acres = SITES.replace("fire", "BurnedAcres")
    assert "Did you mean 'BurnedAcres'?" in refusal(acres, columns={"fire": "Burned"})
    assert "'fire' cannot be length" in refusal(columns={"length": "fire"})
    assert "No table has the column 'Title'" in refusal(columns={"name": "Title"})
    assert "No table has the column 'road'" in refusal(SITES, MATRIX, columns={"length": "road"})


@pytest.mark.parametrize(("count", "end"), [(23, "'note22'"), (103, "'note99' and 3 more")])
def test_no_ignored_column_goes_uncounted(count, end):
    header, *rows = SITES.splitlines()
    header += "".join(f",note{n}" for n in range(count))
    with pytest.warns(hcjax.HcjaxWarning, match=f"{end}.$"):
        imported("\n".join([header, *(row + ",a" * count for row in rows)]))


@pytest.mark.parametrize(
    "square",
    [
        EDGE + "Alder,0,6,9\nBirch,,0,4\nCedar,,,0\n",
        EDGE + "Alder,0,6,9\nBirch,0,0,4\nCedar,0,0,0\n",
        EDGE + "Alder,0\nBirch,6,0\nCedar,9,4,0\n",
        ",Alder,Birch\nBirch,6,\nCedar,9,4\n",
        MATRIX.replace("Birch,6", "Birch,6.000000000000001"),
        MATRIX + "\n* by road and in minutes\n",
        MATRIX + "\nNotes\n* by road\n",
        MATRIX + "Source: the county, 2025\n",
    ],
)
def test_triangles_and_notes_give_the_whole_matrix(square):
    assert lengths(imported(links=square)) == {"AB": 6, "AC": 9, "BC": 4}


def test_a_note_without_a_mark_is_named_and_a_lone_name_is_no_note():
    with pytest.warns(hcjax.HcjaxWarning, match="row 6: skipped 'As of last May' as a note"):
        assert len(imported(robots=FLEET + "\nAs of last May,,\n").robots) == 3
    assert "row 6, column 'team': is blank" in refusal(robots=FLEET + "\nEngine 5,,\n")


def test_roads_far_shorter_than_the_straight_lines_are_pointed_out():
    in_metres = "name,x,y\nAlder,0,0\nBirch,3000,4000\nCedar,6000,0\n"
    with pytest.warns(hcjax.HcjaxWarning, match="far longer than the roads"):
        assert lengths(imported(in_metres, MATRIX))["AB"] == 6
    assert "a blank length" in refusal(in_metres, "from,to,km\nAlder,Birch,6\nBirch,Cedar,")


def test_links_are_merged_only_when_asked():
    for table in (ROUTER, PARALLEL):
        assert refusal(links=table).count("--merge_links=shortest") == 1
    assert "2 pairs of teams differ" in refusal(links=ROUTER)
    mean = imported(links=ROUTER, merge_links="mean")
    assert lengths(mean) == {"AB": 611.1, "AC": 908.3, "BC": 450.2}
    assert lengths(imported(links=PARALLEL, merge_links="shortest")) == {"AB": 5.5, "BC": 5.1}
    blank = PARALLEL.replace("5.5", "")
    assert lengths(imported(links=blank, merge_links="shortest")) == {"AB": 5, "BC": 5.1}
    assert "shortest or mean" in refusal(merge_links="longest")
    with pytest.raises(hcjax.InputError, match="no links to merge"):
        hcjax.import_tables("teams.csv", "robots.csv", merge_links="mean")


def test_lengths_that_differ_in_the_last_digit_are_equal():
    links = [["Birch", "Alder", 217.34100000000004], ["Alder", "Birch", 217.341]]
    roads = "from,to,length\n" + "\n".join(",".join(map(str, link)) for link in links)
    scenario = imported(links=roads)
    assert lengths(scenario) == {"AB": 217.341}
    hcjax.save_scenarios("saved.json", scenario)
    content = json.loads(Path("saved.json").read_text()) | {"links": links[::-1]}
    assert lengths(hcjax.parse_scenario(content)) == {"AB": 217.341}


def test_the_command_merges_and_refuses_a_flag_given_twice(hcjax_cli):
    refusal(links=PARALLEL)
    flags = ["import-tables", *(f"--{x}={x}.csv" for x in ("teams", "robots", "links"))]
    assert hcjax_cli(*flags, "--out=a.yaml", "--merge_links=mean")[0] == 0
    assert lengths(hcjax.load_scenario("a.yaml")) == {"AB": 6.375, "BC": 5.1}
    assert "given twice" in hcjax_cli(*flags, "--out=b.yaml", "--set=rule=open,rule=spare")[2]


def geojson(kind="Point", **more):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "X": 0, "Y": 0},
            "geometry": {"type": kind, "coordinates": [10.4 + n / 10, 63.4, 120]},
        }
        for n, name in enumerate(["Alder", "Birch", "Cedar"])
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def test_geojson_points_are_teams():
    assert apart(imported(geojson())) == pytest.approx(4.98, abs=0.01)
    assert "not GeoJSON points" in refusal(geojson("Polygon").replace(', "X": 0, "Y": 0', ""))
    assert "Export it in WGS 84" in refusal(geojson(crs={"properties": {"name": "EPSG:3857"}}))
    assert "not valid GeoJSON" in refusal('{"type": "FeatureCollection", "features": [1]}')
    assert "not JSON" in refusal(geojson()[:-9])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, text in ({"Fleet": FLEET, "Roads": ROADS} | sheets).items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append([int(x) if x.isdigit() else x or None for x in line.split(",")])
    return book


def first_fire(book, sheet=""):
    book.save("book.xlsx")
    return hcjax.import_tables(f"book.xlsx{sheet}").teams[0].fire_mass


def test_a_hidden_sheet_is_read_only_by_name_and_hidden_rows_are_named():
    book = workbook(Teams=SITES.replace(",5", ",77"), Sites=SITES)
    book["Teams"].sheet_state = "hidden"
    with pytest.warns(hcjax.HcjaxWarning, match="skipped the sheet 'Teams', since it is hidden"):
        assert first_fire(book) == 5
    assert first_fire(book, ":Teams") == 77
    book["Sites"].row_dimensions[3].hidden = True
    with pytest.warns(hcjax.HcjaxWarning, match="sheet 'Sites': read the hidden row 3"):
        first_fire(book, ":Sites")


def test_text_in_a_workbook_shows_no_decimal_mark():
    with pytest.raises(hcjax.InputError, match=r"'1\.500' is ambiguous"):
        first_fire(workbook(Sites=SITES.replace(",5", ",1.500")))


@pytest.mark.parametrize("calculated", [False, True])
def test_a_formula_counts_only_once_it_is_calculated(calculated):
    with xlsxwriter.Workbook("book.xlsx") as book:
        book.calc_on_load = not calculated  # As a spreadsheet leaves it.
        for title, text in {"Fleet": FLEET, "Roads": ROADS, "Sites": SITES}.items():
            sheet = book.add_worksheet(title)
            for row, line in enumerate(text.splitlines()):
                sheet.write_row(row, 0, line.split(","))
        sheet.write_formula("D2", "=15*2", value=30 if calculated else 0)
    if calculated:
        assert hcjax.import_tables("book.xlsx").teams[0].fire_mass == 30
    else:
        with pytest.raises(hcjax.InputError, match=r"row 2, column D: .* Open the workbook"):
            hcjax.import_tables("book.xlsx")
