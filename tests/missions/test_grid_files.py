"""Grids in CSV and .npy files beside a scenario."""

import json

import numpy as np
import pytest

from hcjax.core.errors import InputError
from hcjax.scenarios.scenario_files import load_scenario

GRID = [[0.5, 1234.5, 3], [4, 1.125, 6]]
CLEAN = "0.5,1234.5,3\n4,1.125,6\n"
SEMICOLONS = "0,5;1234,5;3\n4;1,125;6\n"


def load(folder, name):
    team = {"name": "a", "position": [0, 0], "fire": {"file": name}}
    robot = {"name": "s", "kind": "sensor", "team": "a"}
    (folder / "scenario.json").write_text(json.dumps({"teams": [team], "robots": [robot]}))
    return load_scenario(folder / "scenario.json").teams[0].density.tolist()


def read(folder, text, encoding="utf-8"):
    (folder / "grid.csv").write_bytes(text.encode(encoding))
    return load(folder, "grid.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        SEMICOLONS,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " ,  "),
        CLEAN.replace("\n", "\t\n"),
        "# from savetxt\n5e-1 1.2345e3  3\n4 1.125 6\n",
        '"0,5","1234,5","3"\n"4","1,125","6"',
        "0,5;1.234,5;3\n4;1,125;6",
        f"sep=;\n{SEMICOLONS}",
        f"Forêt; densité, 2025\n\n{CLEAN}",
        f"2025 fire survey;;\n;;\n{SEMICOLONS};;\n\n",
        f"Ridge\nwest,middle,east\n{CLEAN}",
        f"{CLEAN}\n* in megawatts, by cell\nSource: the survey\n",
        "0,5 1234,5 3\n4 1,125 6\n",
        f"V1,V2,V3\n{CLEAN}",
        ",0.5,1234.5,3,\n\n,4,1.125,6,\n",
    ],
)
def test_csv_as_people_save_it(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == GRID


def test_one_row_one_column_and_one_cell(tmp_path):
    assert read(tmp_path, "1,2,3") == [[1, 2, 3]]
    assert read(tmp_path, "Fire\n1.5\n2\n") == [[1.5], [2]]
    assert read(tmp_path, "7") == [[7]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3\n4,5", "line 2 has 1 cells"),
        ("1,2\n\n3,-4", "line 3, column 2: must be at least 0"),
        ("O.5,2\n3,4", "line 1, column 1: must be a number"),
        ("nan,nan\n3,4", "line 1, column 2: must be a finite number"),
        ("NaN,2,\n3,4,5", "line 1, column 1: must be a finite number"),
        ("1,,2\n3,4,5", "line 1, column 2: must be a number, not empty"),
        ("1,5;2.500\n3;4", "'2.500' is ambiguous"),
        ('1.5,"2,500"\n3,4', "'2,500' is ambiguous"),
        ("1.500;800\n3;4", "'1.500' is ambiguous"),
        ("1,500\t800\n3\t4", "'1,500' is ambiguous"),
        ("1\n2\n\n#N/A", "line 4, column 1: must be a number"),
        (",0,1\n0,1.5,2\n1,3,4", "index=False"),
        ("x,y,density\n0,0,5\n0,1,7", "labels or coordinates"),
        ('1,"2\n3,4', "quotation mark"),
        ("Title\n\n", "no rows of numbers"),
        pytest.param("0\n" * 1025, "limit of 1024 rows", id="tall"),
        pytest.param("0," * 2**20, "a line is over the limit", id="wide"),
    ],
)
def test_a_wrong_csv_names_its_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=r"teams\[0\].fire.file .*grid.csv") as caught:
        read(tmp_path, text)
    assert cause in str(caught.value)


def test_a_first_row_that_could_be_a_header_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 1: could be densities, or the column numbers"):
        read(tmp_path, "0,1\n1.5,2.0")
    assert read(tmp_path, "0.0,1\n1.5,2.0") == [[0, 1], [1.5, 2]]


def test_npy_below_the_scenario(tmp_path):
    (tmp_path / "grids").mkdir()
    np.save(tmp_path / "grids" / "a.npy", np.asfortranarray(GRID, dtype=">f4"))
    assert load(tmp_path, "grids/a.npy") == load(tmp_path, "grids\\a.npy") == GRID


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([[{}]]), "not a plain array"),
        (np.ones(3), "rows and columns"),
        (np.ones((2, 2), complex), "rows and columns"),
        (np.array([[1, np.nan]]), "row 1, column 2"),
        (np.ones((1, 1025)), "over the limit"),
    ],
)
def test_a_wrong_npy(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        load(tmp_path, "a.npy")


def test_an_npy_cut_short(tmp_path):
    np.save(path := tmp_path / "a.npy", GRID)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="not a plain array"):
        load(tmp_path, "a.npy")


def test_a_grid_must_be_in_the_scenarios_folder(tmp_path):
    (outside := tmp_path / "outside.csv").write_text(CLEAN)
    (folder := tmp_path / "inner").mkdir()
    (folder / "link.csv").symlink_to(outside)
    for name in ("../outside.csv", str(outside), "link.csv"):
        with pytest.raises(InputError, match="outside the scenario's folder"):
            load(folder, name)
    with pytest.raises(InputError, match="there is no file"):
        load(folder, "absent.csv")
