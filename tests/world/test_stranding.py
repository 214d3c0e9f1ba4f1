"""Hamilton's rule never strands a fleet unawares."""

import json
from pathlib import Path

import pytest

import hcjax
from hcjax.core.settings import SPARE

OUTPOST = [
    Path(__file__).parents[1] / f"inputs/outpost/{x}.csv" for x in ("sites", "fleet", "roads")
]
# HQ cannot spare its only drone, and Engine 4 has work where it is.
IDLE = ["Engine 1", "Engine 2", "Engine 3", "Tanker"]


def import_outpost(hcjax_cli, out, *more):
    tables = (
        f"--{x}={path}" for x, path in zip(("teams", "robots", "links"), OUTPOST, strict=True)
    )
    return hcjax_cli("import-tables", *tables, f"--out={out}", *more)


def test_import_writes_spare_and_says_so(hcjax_cli, tmp_path):
    with pytest.warns(hcjax.HcjaxWarning, match="So the scenario has rule: spare"):
        hcjax.import_tables(*OUTPOST)
    status, _, errors = import_outpost(hcjax_cli, path := tmp_path / "outpost.yaml")
    assert status == 0 and "rule: spare" in errors and "rule: spare" in path.read_text()
    assert hcjax.decide(path, "stay").stranded == []


def test_a_chosen_rule_stands_and_both_commands_name_who_it_strands(hcjax_cli, tmp_path):
    path = tmp_path / "outpost.yaml"
    assert "spare" not in import_outpost(hcjax_cli, path, "--set=rule=hamilton")[2]
    for command in ("decide", "run"):
        said = "".join(hcjax_cli(command, path, "--policy=stay")[1:])
        assert f"keeps {', '.join(IDLE)} from all work" in said and "Set rule to spare" in said
        assert (
            json.loads(hcjax_cli(command, path, "--policy=stay", "--json")[1])["stranded"] == IDLE
        )


@pytest.mark.filterwarnings("ignore:Some work can be reached")
@pytest.mark.parametrize(
    ("fires", "firefighters", "needed"),
    [
        ("ac", [{"team": "b"}], False),
        ("abc", [{"team": "a"}], False),
        ("ac", [{"team": "a"}, {"team": "c"}], False),
        ("c", [{"team": "a", "pinned": True}], False),
        ("ac", [{"team": "a"}], True),
        ("c", [{"team": "a"}, {"team": "c"}], True),
    ],
)
def test_spare_is_written_only_where_it_is_needed(fires, firefighters, needed):
    teams = [{"name": x, "x": at, "y": 0, "fire": 5 * (x in fires)} for at, x in enumerate("abc")]
    robots = [{"name": f"s{x}", "team": x, "kind": "sensor"} for x in "abc"]
    robots += [{"name": f"f{n}", "kind": "firefighter", **x} for n, x in enumerate(firefighters)]
    scenario = hcjax.import_tables(teams, robots, [("a", "b"), ("b", "c")])
    assert (scenario.parameters.get("rule") == SPARE) == needed
