"""Makes a scenario from NASA FIRMS active-fire detections: MODIS, VIIRS or geostationary.

  hcjax import-firms fires.csv --teams=12 --out=fires.yaml
  hcjax run fires.yaml --out=report

Files may be CSV, JSON or GeoJSON, perhaps in zip, tar or gzip. The strongest fires become teams.
Lengths are in km, and fire mass is radiative power in MW, at the fire's strongest overpass.
The result is a research model, not a forecast of real fires.
"""

import datetime
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import choice, flag_table, real, required, switch, text, whole
from hcjax.cli.shared_flags import OVERWRITE
from hcjax.core.errors import InputError
from hcjax.core.settings import Setting, resolve, without_unused
from hcjax.io.terminal import format_table
from hcjax.missions.file_limits import MAX_ROBOTS, MAX_TEAMS

if TYPE_CHECKING:
    from hcjax.missions.fire.firms.detections import Detections, Filters
    from hcjax.missions.fire.firms.fire_clusters import Fires
    from hcjax.missions.fire.firms.scenario_assembly import Calibration
    from hcjax.scenarios.scenario import Scenario

T = TypeVar("T")

ARGUMENTS = ("FILE...",)

_NUMBERS = {
    "teams": Setting(12, "How many of the strongest fires to keep.", 1, MAX_TEAMS, whole=True),
    "cluster_km": Setting(5, "Detections about this near are one fire.", 0.01, 1000),
    "neighbours": Setting(3, "Link each fire to this many of its nearest.", 0, 100, whole=True),
    "speed_min": Setting(40, "Least speed of a robot, in km/h.", 1e-3, 1e6),
    "speed_max": Setting(120, "Greatest speed of a robot, in km/h.", 1e-3, 1e6),
    "capacity_min": Setting(0.5, "Least capacity of a firefighter.", 1e-3, 1e6),
    "capacity_max": Setting(2, "Greatest capacity of a firefighter.", 1e-3, 1e6),
}
_PER_TEAM = {"sensors": 1.4, "firefighters": 1.6}
_TEXTS = {
    "box": "Keep WEST,SOUTH,EAST,NORTH, in degrees. 170,-50,-170,-10 crosses the 180th meridian.",
    "start_date": "The first day to keep, as 2025-03-25, in UTC.",
    "end_date": "The last day to keep, as 2025-03-26.",
    "min_confidence": "Keep this confidence and above: low, nominal, high or a percentage.",
}
_MOST_FIRES_SHOWN = 12
define_flags = flag_table(
    {
        name: whole(int(one.default), one.help) if one.whole else real(one.default, one.help)
        for name, one in _NUMBERS.items()
    }
    | {
        name: whole(None, f"How many {name} in all. By default, {share} a team.", 0, MAX_ROBOTS)
        for name, share in _PER_TEAM.items()
    }
    | {name: text(None, meaning) for name, meaning in _TEXTS.items()}
    | OVERWRITE,
    out=required("The scenario to write: .yaml or .json."),
    date_order=choice(None, ["dmy", "mdy"], "How to read 04/09/2022 in the file."),
    vegetation_only=switch("Drop volcanoes, industry and flares, by an archive's type column."),
    seed=shared_flags.seed("The random seed."),
)


def run(values: flags.FlagValues, *files: str) -> None:
    from hcjax.io import globe
    from hcjax.missions.fire.firms.detections import read_detections
    from hcjax.missions.fire.firms.fire_clusters import strongest_fires
    from hcjax.missions.fire.firms.scenario_assembly import assemble, deal_fleet
    from hcjax.scenarios.scenario import Scenario
    from hcjax.scenarios.scenario_files import check_destination, save_scenarios

    numbers = resolve(_NUMBERS, {name: getattr(values, name) for name in _NUMBERS})
    check_destination(Path(values.out), values.overwrite)
    detections = read_detections([Path(file) for file in files], _filters(values))
    fires = strongest_fires(detections, values.teams, values.cluster_km)
    sensors, firefighters = (
        round(share * len(fires.teams)) if getattr(values, name) is None else getattr(values, name)
        for name, share in _PER_TEAM.items()
    )
    robots = deal_fleet(fires.teams, sensors, firefighters, numbers, values.seed)
    fields, calibration = assemble(fires, robots, values.neighbours)
    scenario = Scenario(**fields)
    save_scenarios(values.out, [scenario], values.overwrite)
    print(_describe_fires(detections, fires))
    print(
        f"\nFleet: {sensors} sensors and {firefighters} firefighters. Links: {len(scenario.links)}."
    )
    print(f"\n{_describe_parameters(scenario, calibration)}\n\n{scenario.description}")
    if detections.untimed:
        print(
            f"{detections.untimed:,} detections have no acq_time, so a day's overpasses cannot be "
            "told apart, and their power is added up.",
            file=sys.stderr,
        )
    if fires.found < values.teams:
        print(
            f"There are fewer fires than --teams={values.teams}: only {fires.found}. "
            "A smaller --cluster_km may split them.",
            file=sys.stderr,
        )
    stretch = globe.greatest_stretch([team.position for team in fires.teams])
    if stretch > globe.STRETCH_WORTH_A_WARNING:
        print(
            f"The fires span so much of the globe that the flat map stretches some links "
            f"{stretch:.1f} times or more. Choose a part with --box.",
            file=sys.stderr,
        )
    print(f"Wrote {values.out}", file=sys.stderr)


def _filters(values: flags.FlagValues) -> "Filters":
    from hcjax.missions.fire.firms.detections import Filters

    def parsed(name: str, parse: Callable[[str], T]) -> T | None:
        text = getattr(values, name)
        try:
            return None if text is None else parse(text)
        except ValueError:
            raise InputError(f"--{name}={text} is not understood. {_TEXTS[name]}") from None

    box, confidence = parsed("box", _box), parsed("min_confidence", _confidence)
    first, last = parsed("start_date", _day), parsed("end_date", _day)
    if first and last and first > last:
        raise InputError(f"--start_date ({first}) is after --end_date ({last}).")
    return Filters(box, first, last, values.date_order, confidence or 0.0, values.vegetation_only)


def _box(text: str) -> tuple[float, ...]:
    west, south, east, north = box = tuple(map(float, text.split(",")))
    if not (-90 <= south <= north <= 90 and -180 <= west <= 360 and -180 <= east <= 360):
        raise ValueError(text)
    return box


def _day(text: str) -> datetime.date:
    from hcjax.io.dates import to_date

    return to_date(text.strip(), None)


def _confidence(text: str) -> float:
    from hcjax.missions.fire.firms.detections import PERCENTAGE, confidence_range

    span = confidence_range(text)
    least = span[0] if span else float(text.removesuffix("%"))
    if PERCENTAGE.complaint(least):
        raise ValueError(text)
    return least


def _describe_fires(detections: "Detections", fires: "Fires") -> str:
    used, kept = sum(fires.detections), len(fires.teams)
    dropped = {
        **detections.dropped,
        "from other overpasses": fires.other_overpasses,
        "in weaker fires": len(detections.power) - used - fires.other_overpasses,
    }
    reasons = "".join(f"\n  {count:,} {reason}" for reason, count in dropped.items() if count)
    total = sum(dropped.values())
    rows = [
        (team.name, count, f"{team.fire_mass:.1f}", f"{team.size[0]:.1f}")
        for team, count in zip(fires.teams[:_MOST_FIRES_SHOWN], fires.detections, strict=False)
    ]
    more = f"\n... and {kept - len(rows):,} more." if kept > len(rows) else ""
    return (
        f"Read {used + total:,} detections. Used {used:,}, in {kept:,} of {fires.found:,} fires. "
        f"Dropped {total:,}{':' if total else '.'}{reasons}\n\n"
        f"{format_table(['fire', 'detections', 'power (MW)', 'side (km)'], rows)}{more}"
    )


def _describe_parameters(scenario: "Scenario", calibration: "Calibration") -> str:
    import numpy as np

    from hcjax.missions.fire.fire_sites import SCENARIO_PARAMETERS

    used = without_unused(SCENARIO_PARAMETERS, scenario.parameters)
    rows = [(name, f"{value:g}") for name, value in used.items()]
    low, middle, high = np.quantile(calibration.sensing, [0.1, 0.5, 0.9])
    return (
        f"{format_table(['parameter', 'value'], rows)}\n\n"
        f"With one sensor, sensing is {middle:.2f} at the median, and {low:.2f} to {high:.2f} "
        "for the middle 80% of fires.\n"
        f"A typical firefighter puts out {calibration.benefit:.3g} MW a step. "
        f"The median link, {calibration.link_km:.3g} km, costs {calibration.travel_cost:.3g}."
    )
