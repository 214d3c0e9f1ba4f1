"""Joins a mission to scenario files, pictures and robots, with a default for each."""

import functools
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.appearance import Region
from hcjax.core.errors import InputError, describe_failure
from hcjax.core.instance import Instance
from hcjax.core.loads import team_loads
from hcjax.core.mission import Mission, Settings
from hcjax.core.rules import Rules, Site
from hcjax.core.settings import COMMON, MAX_STEPS, Setting
from hcjax.core.tracing import standard_numerics
from hcjax.core.transition import remaining
from hcjax.core.trees import stack
from hcjax.io.columns import Column, array_columns
from hcjax.io.documents import Document, Place, peek
from hcjax.io.forms import Form, check_part, to_setting
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import to_key
from hcjax.missions import file_limits, scenario_forms, site_forms, tessellation
from hcjax.missions.generator_defaults import default_settings, setting_table
from hcjax.missions.members import Event, Robot, Team
from hcjax.missions.starting_teams import TeamsAtStart, capability_in, judge_start


class Adapter:
    """Serves a mission through its public members alone. A built-in one may have a subclass.

    Attributes:
      wording: Its own words for the outcome `finished`, for a log's event `work`, and for the
        picture of what is `remaining`.
      required_robot: What every team must start with, in a message.
      names_mission: Whether a saved file says which mission it is for.
    """

    wording: ClassVar[Mapping[str, str]] = {}
    required_robot: ClassVar[str] = "robot"
    names_mission: ClassVar[bool] = True

    def __init__(self, mission: Mission) -> None:
        self.mission = mission

    # Reading and writing a scenario file.

    @functools.cached_property
    def parameters(self) -> Mapping[str, Setting]:
        table = setting_table(self.mission)
        used = {name: table[name] for name in (*COMMON, "time_step") if name in table}
        return used | {"max_steps": MAX_STEPS}

    @functools.cached_property
    @standard_numerics
    def site_shapes(self) -> site_forms.Shapes:
        settings = default_settings(self.mission)
        return jax.eval_shape(
            lambda key, given: self.mission.sample_site(key, given),
            jax.eval_shape(jax.random.key, 0),
            settings,
        )

    @functools.cached_property
    def team_form(self) -> type[scenario_forms.TeamForm]:
        return site_forms.team_form(self.site_shapes, self.mission.scenario_keys)

    @functools.cached_property
    def robot_form(self) -> type[scenario_forms.RobotForm]:
        plain = site_forms.robot_form(self.mission.capabilities)
        return site_forms.with_state(plain, self.mission.robot_keys)

    @functools.cached_property
    def event_form(self) -> type[scenario_forms.EventForm]:
        return site_forms.event_form(self.site_shapes)

    @functools.cached_property
    def file_form(self) -> type[Form]:
        return scenario_forms.file_form(
            self.team_form, self.robot_form, self.event_form, self.parameters
        )

    def nested_columns(self, table: str) -> list[Column]:
        """Returns the columns, in a table of `teams` or `robots`, for the keys that files nest."""
        kinds = list(map(to_key, self.mission.capabilities))
        if table == "robots":
            return [Column(("capability", kind), (kind, f"capability_{kind}")) for kind in kinds]
        shapes = {} if self.mission.scenario_keys else self.site_shapes
        return [
            column
            for name, like in shapes.items()
            for column in array_columns(("site", to_key(name)), like.shape, kinds)
        ]

    def open_folder(self, folder: Path, mistakes: Mistakes) -> Any:
        """Returns what `read_teams` needs for all the scenarios of one file in this folder."""

    def read_teams(self, entries: Sequence[Any], document: Document, folder: Any) -> list[Any]:
        """Returns the teams that are sound, and notes the others' mistakes."""
        teams = []
        for index, entry in enumerate(entries):
            if form := check_part(self.team_form, entry, document, place := ("teams", index)):
                site = self._read_site(site_forms.given_keys(form), document, place)
                shared = form.name, form.position, form.size, form.weight
                teams.append(Team(*shared, site=site, may_be_empty=form.may_be_empty))
        return teams

    def read_robot(self, form: Any) -> Robot:
        return Robot(form.name, form.team, form.speed, form.capability, **self._standing(form))

    def read_event(self, form: Any, parameters: Mapping[str, float]) -> Event:
        site = site_forms.given_among(form.site, self.site_shapes)
        return Event(
            form.step, close=form.close, open=form.open, fail=form.fail, team=form.team, site=site
        )

    def check_robot(self, robot: Any, document: Document, place: Place) -> None:
        """Notes what the mission has against a robot's own keys."""
        if keys := self.mission.robot_keys:
            state = self._read("read_robot", robot.state, keys, document, place)
            for name, value in state.items():
                if complaint := file_limits.COORDINATE.complaint(value):
                    document.complain(place, f"the {name} that its keys give {complaint}")

    def may_be_exempt(self, entry: Any) -> bool:
        """Says whether a team's entry, not yet checked, could be one that `may_be_empty`."""
        if (given := peek(entry, "may_be_empty")) is None:
            return False
        try:
            return bool(to_setting(file_limits.SWITCH, given))
        except ValueError:
            return True

    def may_be_required(self, entry: Any) -> bool:
        """Says whether a robot's entry, not yet checked, could be a `required_robot`."""
        return True

    def check(self, scenario: Any, document: Document) -> None:
        """Notes what is wrong with a scenario whose entries are each sound."""
        start = self.at_start(scenario)
        for index in np.flatnonzero(~start.usable):
            document.complain(("teams", int(index)), start.complaint(self.mission, index))

    def team_entry(self, team: Any) -> dict[str, Any]:
        """Returns a team's own keys, in plain lists and numbers."""
        return {"site": {name: array.tolist() for name, array in team.site.items()}}

    def robot_entry(self, robot: Any) -> dict[str, Any]:
        return {"capability": list(robot.capability)}

    def event_entry(self, event: Event) -> dict[str, Any]:
        """Returns an event's keys, but for its step."""
        if event.adds:
            raise InputError(f"A file cannot hold an event that adds {', '.join(event.adds)}.")
        entry = {
            "close": list(event.close or ()),
            "open": list(event.open or ()),
            "fail": event.fail,
            "team": event.team,
            "site": {name: np.asarray(array).tolist() for name, array in event.site.items()},
        }
        return {key: value for key, value in entry.items() if value}

    def _standing(self, form: Any) -> dict[str, Any]:
        """Returns the keyword arguments of a `Robot`."""
        return {
            "pinned": form.pinned,
            "barred": tuple(dict.fromkeys(form.barred or ())),
            "arrives_in": form.arrives_in,
            "failed": form.failed,
            "state": site_forms.given_among(form, self.mission.robot_keys),
        }

    def _read(
        self, method: str, given: Any, wanted: Collection[str], document: Document, place: Place
    ) -> dict[str, Any]:
        """Calls one of the mission's readers. If that fails, notes why and returns no keys."""
        owner = f"{type(self.mission).__name__}.{method}"
        try:
            made = dict(getattr(self.mission, method)(dict(given)))
        except ValueError as error:
            document.complain(place, str(error))
            return {}
        except Exception as error:  # A user's mission may raise anything.
            document.complain(place, f"{owner} failed{describe_failure(error)}")
            return {}
        if made.keys() != set(wanted):
            raise InputError(f"{owner} must return {list(wanted)}, not {list(made)}.")
        return {name: made[name] for name in wanted}

    def _read_site(self, keys: dict[str, Any], document: Document, place: Place) -> dict[str, Any]:
        own = {name: keys[to_key(name)] for name in self.mission.scenario_keys}
        if keys["site"] is not None:
            for name in (name for name, value in own.items() if value is not None):
                document.complain((*place, to_key(name)), "is given beside site. Keep one of them")
            arrays = site_forms.given_keys(keys["site"])
            return {name: arrays[to_key(name)] for name in self.site_shapes}
        given = {
            name: np.array(setting.default, float) if own[name] is None else own[name]
            for name, setting in self.mission.scenario_keys.items()
        }
        site = {}
        for name, made in self._read("read_site", given, self.site_shapes, document, place).items():
            try:
                site[name] = site_forms.to_site_array(self.site_shapes[name], made)
            except ValueError as error:
                document.complain(place, f"the {name} that its keys give {error}")
        return site

    # Random scenarios.

    def sample_extras(self, key: Array, settings: Settings) -> Any:
        """Draws again, from a site's key, what a file holds but the site does not."""

    def sampled_team(self, team: Team, extras: Any, settings: Settings) -> Team:
        """Returns a random team, which has its `site` so far, as a file would give it."""
        return team

    def sampled_robot(self, robot: Robot) -> Robot:
        return robot

    # Arrays.

    def team_with(self, team: Any, site: Site, parameters: Mapping[str, float]) -> Team:
        """Returns the team whose site has become this one, of NumPy arrays."""
        arrays = {name: np.asarray(site[name]) for name in self.site_shapes}
        shared = team.name, team.position, team.size, team.weight
        return Team(*shared, site=arrays, may_be_empty=team.may_be_empty)

    def compile_ahead(self) -> None:
        """Compiles whatever `padded_sites` may need."""

    def padded_sites(self, scenarios: Sequence[Any], sizes: Sequence[int]) -> list[Site]:
        """Returns each scenario's sites as arrays `[size, ...]`. Padding copies the first team."""
        return [
            stack([team.site for team in (*one.teams, *one.teams[:1] * (size - len(one.teams)))])
            for one, size in zip(scenarios, sizes, strict=True)
        ]

    def alike(self, sites: Sequence[Site]) -> list[Site]:
        """Returns several scenarios' sites, which have as many teams, in the same shapes."""
        return list(sites)

    def at_start(self, scenario: Any) -> TeamsAtStart:
        index = {team.name: number for number, team in enumerate(scenario.teams)}
        home = np.array([index[robot.team] for robot in scenario.robots])
        capability = np.array([robot.capability for robot in scenario.robots])
        site = self.padded_sites([scenario], [len(index)])[0]
        exempt = np.array([team.may_be_empty for team in scenario.teams])
        judge = functools.partial(judge_start, self.mission, site, len(index), home)
        as_built = judge(capability, exempt)
        present = self._present_capability(scenario.robots, capability)
        # A team that failures have left infeasible may stay so.
        return (
            as_built
            if np.allclose(present, capability, 1e-6, 0)
            else judge(present, as_built.feasible)
        )

    def roughly(self, scenario: Any) -> Any:
        """Returns a scenario with the same work and constraints, whose sites are quick to make."""
        return scenario

    def _present_capability(self, robots: Sequence[Robot], capability: np.ndarray) -> np.ndarray:
        if keys := self.mission.robot_keys:
            states = [self.mission.read_robot(robot.state) for robot in robots]
            state = {name: np.array([one[name] for one in states], float) for name in keys}
            capability = capability_in(self.mission, state, capability)
        return capability * np.array([[not robot.failed] for robot in robots])

    def decision_details(self, scenario: Any, site: Site) -> dict[str, Any]:
        """Returns any further attributes of a `Decision`."""
        return {}

    def status(self, instance: Instance) -> tuple[Array, Array, Array]:
        """Returns each team's work left, its value, and whether its robots help, each `[teams]`."""
        site, load = instance.teams.site, team_loads(instance)
        value, helped = (
            jax.vmap(rule)(site, load) for rule in (self.mission.value, self.is_worked_on)
        )
        return remaining(instance), value, helped

    def is_worked_on(self, site: Site, load: Array) -> Array:
        """Says whether a team's robots do anything for its work left. If not, it has stalled."""
        mission = self.mission
        if not self.measures_work:
            return jnp.array(True)
        worked, idle = (mission.remaining(mission.advance(site, at)) for at in (load, 0 * load))
        return worked < idle

    # Pictures and robots.

    @property
    def measures_work(self) -> bool:
        return type(self.mission).remaining is not Rules.remaining

    @property
    def roles(self) -> tuple[str, ...]:
        return tuple(self.mission.appearance.roles or self.mission.capabilities)

    def region(self, team: Any) -> Region:
        density = self._ask("region_density", team.site)
        if density is not None and not (density.ndim == 2 and density.size and density.min() >= 0):
            raise self._error("region_density", "rows of numbers that are not negative")
        return Region(team.size, density)

    def stations(
        self, role: int, regions: Sequence[Region], counts: Sequence[int]
    ) -> list[np.ndarray | None]:
        """Returns where so many robots of a role stand in each region, `[count, 2]` or None."""
        name, found = self.roles[role], []
        for region, count in zip(regions, counts, strict=True):
            found.append(places := self._ask("robot_stations", region, name, count))
            if places is not None and places.shape != (count, 2):
                raise self._error(
                    "robot_stations", f"the shape [{count}, 2] for a count of {count}"
                )
        if name == self.mission.appearance.covering_role:
            spread = tessellation.covering_places(regions, counts)
            return [usual if own is None else own for own, usual in zip(found, spread, strict=True)]
        return found

    def input_name(self, key: str) -> str:
        """Returns the name of the export's input that takes one of a site's arrays."""
        return f"site_{key}"

    def exported_site(self, scenario: Any, site: Site) -> Site:
        """Returns a scenario's sites in `site_shapes`, which an export is fixed to."""
        return site

    def advance_on_testbed(self, site: Site, load: Array, coverage: Array) -> Site:
        """Returns the site a step later, given the measured `coverage` cost for a mass of 1."""
        return self.mission.advance(site, load)

    def _ask(self, method: str, *arguments: Any) -> np.ndarray | None:
        try:
            answer = getattr(self.mission, method)(*arguments)
            array = None if answer is None else np.asarray(answer, float)
        except Exception as error:  # A user's mission may raise anything.
            owner = type(self.mission).__name__
            raise InputError(f"{owner}.{method} failed{describe_failure(error)}") from error
        if array is not None and not np.isfinite(array).all():
            raise self._error(method, "finite numbers")
        return array

    def _error(self, method: str, wanted: str) -> InputError:
        return InputError(f"{type(self.mission).__name__}.{method} must return {wanted}, or None.")
