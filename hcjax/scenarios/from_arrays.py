"""Builds an instance of any mission from plain arrays."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from hcjax.core.errors import InputError
from hcjax.core.instance import FIELDS, Instance, Robots, assemble, model_terms
from hcjax.core.links import build_links, slots_of
from hcjax.core.mission import Mission
from hcjax.core.radio import radio_with
from hcjax.core.robot_states import present_capabilities
from hcjax.core.settings import COMMON, LARGEST, MAX_STEPS, resolve, without_unused
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import padded
from hcjax.missions.generator_defaults import setting_table
from hcjax.missions.starting_teams import judge_start
from hcjax.scenarios import array_checks
from hcjax.scenarios.array_checks import indices, numbers, whole_numbers
from hcjax.scenarios.event_arrays import with_events

_FIELDS = {field.label: field for field in FIELDS}


@standard_numerics
def make_instance(
    mission: Mission,
    *,
    site: Mapping[str, ArrayLike],
    team: ArrayLike,
    capability: ArrayLike,
    links: ArrayLike | None = None,
    weight: ArrayLike = 1.0,
    position: ArrayLike = 0.0,
    speed: ArrayLike = 1.0,
    lengths: ArrayLike | None = None,
    may_be_empty: ArrayLike = False,
    pinned: ArrayLike = False,
    barred: ArrayLike = (),
    arrives_in: ArrayLike = 0,
    failed: ArrayLike = False,
    state: Mapping[str, ArrayLike] | None = None,
    events: Sequence[Mapping[str, Any]] = (),
    **travel: float | str,
) -> Instance:
    """Builds an instance of any mission from plain arrays, and checks it.

    Args:
      mission: The rules.
      site: The arrays that `mission.sample_site` names, each `[teams, ...]`.
      team: Each robot's current team, counted from 0, `[robots]`.
      capability: `[robots, capabilities]`.
      links: Pairs of teams, `[links, 2]`. By default every pair is linked.
      weight: A number or `[teams]`.
      position: `[teams, 2]`. By default all teams are in one place, so travel is free.
      speed: A number or `[robots]`.
      lengths: One for each of `links`, `[links]`. By default those of the straight lines.
      may_be_empty: A boolean or `[teams]`.
      pinned: A boolean or `[robots]`.
      barred: Pairs of a robot and a team that it never enters, `[bars, 2]`.
      arrives_in: A whole number or `[robots]`.
      failed: A boolean or `[robots]`.
      state: A number or `[robots]` for any of the mission's `robot_keys`.
      events: As in a scenario file, with indices for names.
      **travel: `cost_weight`, `cost_scale`, `travel_takes_time`, `message_loss`, `rule`,
        `altruism` or `failure_rate`.

    Returns:
      One instance, without padding.
    """
    if not isinstance(mission, Mission):
        raise InputError("mission must be an instance of a Mission, as get_mission returns.")
    table = setting_table(mission)
    settings = resolve(table, {}) | resolve({name: table[name] for name in COMMON}, travel)
    home = indices("team", team, np.inf)
    if home.ndim != 1 or not len(home):
        raise InputError(f"team must have the shape [robots], not {list(home.shape)}.")
    sites, teams = array_checks.sites(mission, site, int(home.max()) + 1)
    home, robots = indices("team", team, teams), len(home)
    width = len(mission.capabilities)
    arrays = {
        "team_weight": numbers("weight", weight, (teams,)),
        "team_position": numbers("position", position, (teams, 2), low=-LARGEST),
        "robot_team": home,
        "robot_capability": numbers("capability", capability, (robots, width), low=-LARGEST),
        "robot_speed": numbers("speed", speed, (robots,)),
        "team_may_be_empty": whole_numbers("may_be_empty", may_be_empty, (teams,), 1),
        "robot_pinned": whole_numbers("pinned", pinned, (robots,), 1),
        "robot_failed": whole_numbers("failed", failed, (robots,), 1),
        "robot_transit": whole_numbers("arrives_in", arrives_in, (robots,), MAX_STEPS.high),
        "robot_barred": array_checks.bars(barred, home, teams),
        "robot_state": array_checks.states(mission, state or {}, robots),
    }
    link_ends, arrays["link_length"] = array_checks.links(links, lengths, teams)
    instance = lay_out(mission, settings, link_ends, arrays)
    instance = instance.replace(teams=instance.teams.replace(site=sites))
    checked = [array_checks.event(instance, at, one) for at, one in enumerate(events)]
    instance = narrowed(with_events(instance, checked, range(teams), range(robots)))
    _check_start(instance)
    return instance


def lay_out(
    mission: Mission,
    settings: Mapping[str, float],
    link_ends: np.ndarray,
    arrays: Mapping[str, Any],
    size: tuple[int, int] | None = None,
    widest: int = 0,
) -> Instance:
    """Returns an instance of NumPy arrays, with no sites yet.

    Args:
      mission: The rules.
      settings: The model's parameters.
      link_ends: Each link's teams, once, `[links, 2]`.
      arrays: The teams' and the robots' fields by their labels, and any `link_length`, `[links]`.
        The instance gets no optional field that is None, or has only its default.
      size: The numbers of teams and robots to pad to.
      widest: As for `build_links`.
    """
    position, home = np.array(arrays["team_position"], float), arrays["robot_team"]
    teams, robots = size or (len(position), len(home))
    # Padding robots take slots like any other, so they wait where the links are fewest.
    degree = np.bincount(link_ends.ravel(), minlength=len(position))
    home = padded(home, robots, int(degree.argmin()))
    given = {
        **arrays,
        **model_terms(without_unused(COMMON, settings)),
        # Map coordinates can be large, and float32 would lose the distances between them.
        "team_position": position - _median(position),
        "team_valid": [True] * len(position),
        "robot_team": home,
        "robot_valid": [True] * len(arrays["robot_team"]),
        "steps_left": settings.get("max_steps", MAX_STEPS.default),
    }
    links, sizes = build_links(link_ends, teams, home, widest), {"teams": teams, "robots": robots}
    fields = {
        x: np.asarray(given[k], x.kind) for k, x in _FIELDS.items() if given.get(k) is not None
    }
    needed = {"failed": "failure_chance" in given, "state": True}
    for field, array in list(fields.items()):
        if field.optional and (array == field.default).all() and not needed.get(field.name):
            del fields[field]
        elif field.part == "links":
            fields[field] = np.full(links.table.shape, field.default)
            fields[field][slots_of(links, link_ends)] = array
        elif field.part:
            fields[field] = padded(array, sizes[field.part], field.padding)
    instance = assemble(mission, {}, links, fields)
    if (fleet := instance.robots).state is not None:
        fleet = fleet.replace(full_capability=fleet.capability)
    if fleet.state is not None or fleet.failed is not None:
        # Without the other optional arrays, so that one program serves any mix of them.
        failed = np.zeros(robots, bool) if fleet.failed is None else fleet.failed
        now = _present_capabilities(mission, fleet.replace(pinned=None, barred=None, failed=failed))
        instance = instance.replace(robots=fleet.replace(capability=np.asarray(now)))
    return instance.replace(radio=radio_with(x) if (x := settings.get("message_loss")) else None)


@functools.partial(jax.jit, static_argnums=0)
@standard_numerics
def _present_capabilities(mission: Mission, robots: Robots) -> jax.Array:
    return present_capabilities(mission, robots).capability


def _median(rows: np.ndarray) -> np.ndarray:
    """NumPy's own would be a tenth of the time that a small scenario takes."""
    ordered = np.sort(rows, axis=0)
    return (ordered[len(rows) // 2] + ordered[(len(rows) - 1) // 2]) / 2


def narrowed(instance: Instance) -> Instance:
    """Gives the arrays of an instance on the host JAX's present widths."""
    return jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)), instance)


def _check_start(instance: Instance) -> None:
    mission, teams, robots = instance.mission, len(instance.teams.weight), instance.robots
    home, capability = np.asarray(robots.team), np.asarray(robots.capability)
    # A team that has lost a robot may be infeasible, as it would be in the middle of an episode.
    excused = np.isin(np.arange(teams), home[~robots.working])
    if instance.teams.may_be_empty is not None:
        excused |= instance.teams.may_be_empty
    for team in np.setdiff1d(np.flatnonzero(~excused), home):
        raise InputError(f"Team {team} has no robot. Every team needs one, unless it may_be_empty.")
    start = judge_start(mission, instance.teams.site, teams, home, capability, excused)
    for team in np.flatnonzero(~start.usable):
        raise InputError(start.complaint(mission, team, f"team {team}"))
