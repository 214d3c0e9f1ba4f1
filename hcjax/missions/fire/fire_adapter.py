"""Joins fire to scenario files, pictures and robots."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.appearance import Region
from hcjax.core.errors import InputError
from hcjax.core.links import round_up
from hcjax.core.mission import Settings
from hcjax.core.rules import Site
from hcjax.core.settings import LARGEST, resolve, without_unused
from hcjax.core.trees import padded
from hcjax.io.columns import Column
from hcjax.io.documents import Document, Place, peek
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import six_digits, to_key
from hcjax.missions import file_limits, site_forms, tessellation
from hcjax.missions.adapter import Adapter
from hcjax.missions.densities.density_forms import read_densities
from hcjax.missions.densities.density_grids import GridSource
from hcjax.missions.fire import fire_forms
from hcjax.missions.fire.fire_members import FireRobot, FireTeam
from hcjax.missions.fire.fire_mission import Fire
from hcjax.missions.fire.fire_sites import SCENARIO_PARAMETERS, fire_site
from hcjax.missions.lloyd import TABLE_LENGTH
from hcjax.missions.members import Event, Robot, Team
from hcjax.missions.random_regions import sample_region
from hcjax.missions.scenario_forms import EventForm, RobotForm, TeamForm

_DEFAULTS = resolve(SCENARIO_PARAMETERS, {})


class FireAdapter(Adapter):
    """A file gives a fire's map, from which Lloyd's algorithm makes the site."""

    wording: ClassVar[Mapping[str, str]] = {
        "finished": "extinguished",
        "remaining": "fire",
        "work": "burn",
    }
    required_robot = "sensor"
    names_mission = False
    mission: Fire
    parameters = SCENARIO_PARAMETERS

    @functools.cached_property
    def team_form(self) -> type[TeamForm]:
        meaning = "Arrays of its site, in place of those that the other keys give."
        return site_forms.with_site_change(fire_forms.Team, "overrides", self.site_shapes, meaning)

    @functools.cached_property
    def robot_form(self) -> type[RobotForm]:
        keys = dict(self.mission.robot_keys)
        if "tank" in keys:
            meaning = "Steps that a firefighter's full tank lasts. With none it never runs dry."
            keys["tank"] = dataclasses.replace(keys["tank"], low=1, help=meaning)
        return site_forms.with_state(fire_forms.Robot, keys)

    @functools.cached_property
    def event_form(self) -> type[EventForm]:
        return site_forms.event_form(self.site_shapes, fire_forms.Event)

    @functools.cached_property
    def site_shapes(self) -> Mapping[str, jax.ShapeDtypeStruct]:
        zero, table = np.zeros((), np.float32), np.zeros(TABLE_LENGTH, np.float32)
        site = fire_site(zero, table, zero, zero, _in_use({}))
        return {name: jax.ShapeDtypeStruct(array.shape, np.float32) for name, array in site.items()}

    def nested_columns(self, table: str) -> list[Column]:
        if table == "robots":
            return []
        growth = (Column(("growth", key), (f"growth_{key}",)) for key in ("rate", "cap"))
        return [Column(("fire", "mass"), ("fire", "fire_mass", "mass")), *growth]

    def open_folder(self, folder: Path, mistakes: Mistakes) -> GridSource:
        return GridSource(folder, mistakes)

    def read_teams(self, entries: Sequence[Any], document: Document, folder: Any) -> list[Any]:
        return [
            _to_team(form, grid, self.site_shapes, document, ("teams", index))
            for index, form, grid in read_densities(
                self.team_form, "fire", entries, document, folder
            )
        ]

    def read_robot(self, form: fire_forms.Robot) -> FireRobot:
        capacity = 0.0 if form.kind == "sensor" else form.capacity or 1.0
        return FireRobot(
            form.name, form.team, form.speed, form.kind, capacity, **self._standing(form)
        )

    def read_event(self, form: fire_forms.Event, parameters: Mapping[str, float]) -> Event:
        if form.ignite is None:
            return super().read_event(form, parameters)
        mass = parameters["ignition_mass"] if form.mass is None else form.mass
        return Event(form.step, team=form.ignite, adds={"mass": mass})

    def check_robot(self, robot: FireRobot, document: Document, place: Place) -> None:
        given = [key for key in ("tank", "water") if key in robot.state]
        if given and robot.kind == "sensor":
            cure = "Remove it, or make this a firefighter"
            document.complain((*place, given[0]), f"a sensor has no tank. {cure}")
        elif given == ["water"]:
            document.complain((*place, "water"), "needs a tank. Give one, or remove the water")
        else:
            super().check_robot(robot, document, place)

    def may_be_required(self, entry: Any) -> bool:
        # A misspelt kind is reported already, and may well have meant a sensor.
        return not isinstance(kind := peek(entry, "kind"), str) or to_key(kind) != "firefighter"

    def check(self, scenario: Any, document: Document) -> None:
        power, given = sum(robot.capacity for robot in scenario.robots), scenario.parameters
        factors = (power, given["time_step"], 1 / given["decay_time"])
        file_limits.check_product("capacity x time_step / decay_time", factors, document)
        if any(len(team.coverage_cost or ()) > TABLE_LENGTH for team in scenario.teams):
            for index, event in enumerate(scenario.events):
                if "unit_coverage" in event.site:
                    document.complain(
                        ("events", index, "site", "unit_coverage"),
                        f"cannot be replaced while a team lists over {TABLE_LENGTH} coverage costs",
                    )
        if type(self.mission) is not Fire:
            super().check(scenario, document)

    def team_entry(self, team: FireTeam) -> dict[str, Any]:
        entry: dict[str, Any] = {}
        if team.density.size > 1 or team.density.any():
            entry["fire"] = {"grid": team.density.tolist()}
        if team.growth_rate or team.growth_cap >= team.fire_mass > 0:
            entry["growth"] = {"rate": float(team.growth_rate), "cap": float(team.growth_cap)}
        if team.coverage_cost is not None:
            entry["coverage_cost"] = [float(cost) for cost in team.coverage_cost]
        if team.site:
            entry["overrides"] = {name: np.asarray(x).tolist() for name, x in team.site.items()}
        return entry | ({"refills": True} if team.refills else {})

    def robot_entry(self, robot: FireRobot) -> dict[str, Any]:
        capacity = {} if robot.kind == "sensor" else {"capacity": float(robot.capacity)}
        return {"kind": robot.kind, **capacity}

    def event_entry(self, event: Event) -> dict[str, Any]:
        if event.adds.keys() == {"mass"} and not event.site:
            return {"ignite": event.team, "mass": float(event.adds["mass"])}
        return super().event_entry(event)

    def sample_extras(self, key: Array, settings: Settings) -> Any:
        return sample_region(key, settings), self.mission.sample_growth_rate(key, settings)

    def sampled_team(self, team: Team, extras: Any, settings: Settings) -> FireTeam:
        region, rate = extras
        # Far tails would otherwise be written with exponents near float32's floor.
        share = np.where(region.share < 1e-9, 0, region.share)
        density = six_digits(share * (share.size * region.mass / region.side**2))
        # Rounding must not leave the cap below the mass.
        cap = region.mass * max(settings["growth_cap_ratio"], 1.0001) * (rate > 0)
        side, rate, cap = six_digits([region.side, rate, cap]).tolist()
        fire = density, None, rate, cap, bool(team.site.get("refills", 0))
        return FireTeam(team.name, team.position, (side, side), team.weight, *fire)

    def sampled_robot(self, robot: Robot) -> FireRobot:
        senses, capacity = robot.capability
        kind: Any = "sensor" if senses else "firefighter"
        return FireRobot(robot.name, robot.team, robot.speed, kind, capacity)

    def team_with(self, team: FireTeam, site: Site, parameters: Mapping[str, float]) -> FireTeam:
        mass, table, area = float(site["mass"]), site["unit_coverage"], math.prod(team.size)
        scaled = team.density * (mass / team.fire_mass) if team.fire_mass else [[mass / area]]
        cap = max(team.growth_cap, mass) if team.growth_rate else team.growth_cap
        usual = fire_site(np.array(mass), np.nan, team.growth_rate, cap, _in_use(parameters))
        overrides = {
            name: np.asarray(site[name], float)
            for name in self.site_shapes
            if not (np.asarray(usual[name], site[name].dtype) == site[name]).all()
        }
        # An override has the usual length, so a longer table goes where it came from.
        costs = None
        if len(table) > TABLE_LENGTH:
            costs = tuple((overrides.pop("unit_coverage") * (mass or 1)).tolist())
        return dataclasses.replace(
            team, density=np.asarray(scaled), growth_cap=cap, coverage_cost=costs, site=overrides
        )

    def compile_ahead(self) -> None:
        tessellation.compile_ahead()

    def padded_sites(self, scenarios: Sequence[Any], sizes: Sequence[int]) -> list[Site]:
        # Lloyd's algorithm runs in one batch, and once for a team that several scenarios share.
        missing = dict.fromkeys(team for one in scenarios for team in _needing_lloyd(one))
        tables = tessellation.unit_coverage([team.region for team in missing])
        computed = dict(zip(missing, tables, strict=True))
        return [_sites(one, size, computed) for one, size in zip(scenarios, sizes, strict=True)]

    def roughly(self, scenario: Any) -> Any:
        teams = (dataclasses.replace(team, coverage_cost=(1.0,)) for team in scenario.teams)
        return dataclasses.replace(scenario, teams=tuple(teams))

    def alike(self, sites: Sequence[Site]) -> list[Site]:
        width = max(site["unit_coverage"].shape[1] for site in sites)
        unused = {name: 0 * sites[0]["mass"] for site in sites for name in site}
        return [
            {**unused, **site, "unit_coverage": _lengthen(site["unit_coverage"], width)}
            for site in sites
        ]

    def decision_details(self, scenario: Any, site: Site) -> dict[str, Any]:
        tables = np.asarray(site["unit_coverage"], float)[:, :TABLE_LENGTH]
        costs = {
            team.name: list(team.coverage_cost or (table * team.fire_mass).tolist())
            for team, table in zip(scenario.teams, tables, strict=False)
        }
        return {"coverage_cost": costs}

    def is_worked_on(self, site: Site, load: Array) -> Array:
        return (load[0] > 0) & (load[1] > 0)

    def region(self, team: FireTeam) -> Region:
        return team.region

    def input_name(self, key: str) -> str:
        return key

    def exported_site(self, scenario: Any, site: Site) -> Site:
        sensors = sum(robot.kind == "sensor" for robot in scenario.robots)
        for team in scenario.teams:
            if min(len(team.coverage_cost or ()), sensors) > TABLE_LENGTH:
                raise InputError(
                    f"The team {team.name!r} lists more coverage costs than the {TABLE_LENGTH} "
                    "that an export takes. Shorten its coverage_cost."
                )
        return {**site, "unit_coverage": site["unit_coverage"][:, :TABLE_LENGTH]}

    def advance_on_testbed(self, site: Site, load: Array, coverage: Array) -> Site:
        # The measured cost covers all of a team's sensors, so they count as one.
        load = jnp.stack([jnp.minimum(load[0], 1), load[1]])
        after = self.mission.advance({**site, "unit_coverage": coverage[None]}, load)
        return {**after, "unit_coverage": site["unit_coverage"]}


def _to_team(
    form: fire_forms.Team,
    density: np.ndarray,
    arrays: site_forms.Shapes,
    document: Document,
    place: Place,
) -> FireTeam:
    costs = tuple(form.coverage_cost) if form.coverage_cost else None
    rate, cap = (form.growth.rate, form.growth.cap) if form.growth else (0.0, 0.0)
    shared, fire = (form.name, form.position, form.size, form.weight), (density, costs, rate, cap)
    site = site_forms.given_among(form.overrides, arrays)
    team = FireTeam(*shared, *fire, form.refills, site=site, may_be_empty=form.may_be_empty)
    mass = team.fire_mass
    if form.growth and cap < mass * (1 - 1e-6):
        document.complain(
            (*place, "growth", "cap"),
            f"is {cap:g}, below the fire's initial mass of {mass:g}. Raise it",
        )
    if (largest := max(mass, density.max())) > LARGEST:
        document.complain(
            (*place, "fire"),
            f"its mass or density reaches {largest:g}, over the limit of {LARGEST:g}. "
            "Change the units",
        )
    if costs and mass > 0 and min(costs) == 0:
        document.complain((*place, "coverage_cost"), "must be above 0 where there is fire")
    return team


def _in_use(parameters: Mapping[str, float]) -> dict[str, float]:
    return without_unused(SCENARIO_PARAMETERS, _DEFAULTS | dict(parameters))


def _needing_lloyd(scenario: Any) -> list[FireTeam]:
    """Costs that were given for no fire say nothing of a later one, which is spread evenly."""
    anywhere = any(scenario.parameters.get(name) for name in ("ignition_rate", "spread_rate"))
    struck = {event.team for event in scenario.events}
    return [
        team
        for team in scenario.teams
        if "unit_coverage" not in team.site
        if team.coverage_cost is None or (not team.fire_mass and (anywhere or team.name in struck))
    ]


def _sites(scenario: Any, size: int, computed: Mapping[FireTeam, np.ndarray]) -> Site:
    teams, needing = scenario.teams, set(_needing_lloyd(scenario))
    masses = [team.fire_mass for team in teams]

    def table_of(team: FireTeam, mass: float) -> Any:
        if team in needing:
            return computed[team]
        own = team.site.get("unit_coverage")
        return np.array(team.coverage_cost) / (mass or 1) if own is None else own

    tables = list(map(table_of, teams, masses))
    width = round_up(max(map(len, tables)), least=TABLE_LENGTH)
    site: Any = fire_site(
        mass=padded(masses, size),
        unit_coverage=padded([_lengthen(table, width) for table in tables], size, fill=1),
        growth_rate=padded([float(team.growth_rate) for team in teams], size),
        growth_cap=padded([float(team.growth_cap) for team in teams], size),
        parameters=_in_use(scenario.parameters),
    )
    for index, team in enumerate(teams):
        for name in team.site.keys() - {"unit_coverage"}:
            site[name][index] = team.site[name]
    refills = [float(team.refills) for team in teams]
    return site | ({"refills": padded(refills, size)} if any(refills) else {})


def _lengthen(table: Any, length: int) -> Any:
    """Continues `L(1..K)`, `[..., K]`, by `L(n) = L(K) K / n`."""
    if (known := table.shape[-1]) == length:
        return table
    return np.concatenate([table, table[..., -1:] * known / np.arange(known + 1, length + 1)], -1)
