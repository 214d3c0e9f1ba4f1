"""Makes a scenario of any mission from three tables, each CSV, GeoJSON or a sheet of a workbook.

  hcjax import-tables --teams=sites.csv --robots=fleet.csv --links=roads.csv --out=valley.yaml
  hcjax import-tables --teams=valley.xlsx --out=valley.yaml

Teams   name; x and y, or latitude and longitude; fire, or the arrays of the mission's site
Robots  name, team; kind, or a column for each of the mission's capabilities
Links   from, to, and perhaps length. Or a square table of lengths, with names along both edges

Any other key of a team or a robot may be a column too. A blank cell means the default.
A unit of length in a header, as in Length (m), is converted to that of the positions.
"""

import sys
from collections.abc import Iterable
from pathlib import Path

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import choice, flag_table, repeated, required, text
from hcjax.cli.shared_flags import MISSION, OVERWRITE
from hcjax.core.errors import InputError, suggest

ARGUMENTS = ()
_PARTS = ("teams", "robots", "links")
define_flags = flag_table(
    MISSION | OVERWRITE,
    teams=required(
        "A CSV or GeoJSON file, or book.xlsx:SHEET. book.xlsx means its sheet Teams or Sites."
    ),
    robots=text(None, "Likewise. By default the sheet Robots or Fleet, in the teams' workbook."),
    links=text(None, "Likewise. By default the sheet Links or Roads, if that workbook has one."),
    out=required("The scenario to write: .yaml or .json."),
    set=repeated("NAME=VALUE for any parameter, such as rule=open or travel_takes_time=1."),
    column=repeated("NAME=HEADER, if a table has its own header for a column: length=minutes."),
    merge_links=choice(
        None, ["shortest", "mean"], "Merge links that join the same two teams, and drop loops."
    ),
)


def run(values: flags.FlagValues) -> None:
    from hcjax.io.forms import to_setting
    from hcjax.missions.mission_lookup import adapter_for
    from hcjax.scenarios.scenario_files import check_destination, save_scenarios
    from hcjax.scenarios.table_import import import_tables

    check_destination(Path(values.out), values.overwrite)
    mission = shared_flags.mission_from(values)
    known, parameters = adapter_for(mission).parameters, {}
    for name, value in _pairs("set", (x for flag in values.set for x in flag.split(","))).items():
        if name not in known:
            raise InputError(f"--set: unknown parameter {name!r}. {suggest(name, known)}")
        try:
            parameters[name] = to_setting(known[name], value)
        except ValueError as error:
            raise InputError(f"--set: {name} {error}.") from None
    tables, columns = (values.teams, values.robots, values.links), _pairs("column", values.column)
    scenario = import_tables(
        *tables, mission=mission, columns=columns, merge_links=values.merge_links, **parameters
    )
    save_scenarios(values.out, scenario, values.overwrite)
    counts = (f"{part.title()}: {len(getattr(scenario, part)):,}." for part in _PARTS)
    print(*counts, *filter(None, [scenario.description]))
    print(f"Wrote {values.out}", file=sys.stderr)


def _pairs(flag: str, entries: Iterable[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for entry in entries:
        name, _, value = map(str.strip, entry.partition("="))
        if not (name and value):
            raise InputError(f"--{flag}={entry}: write NAME=VALUE.")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"--{flag}: {name} is given twice. Keep one.")
    return pairs
