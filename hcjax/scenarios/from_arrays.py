"""Builds an instance of any mission from plain arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from hcjax.core.errors import InputError
from hcjax.core.instance import FIELDS, Instance, assemble
from hcjax.core.links import build_links
from hcjax.core.mission import Mission
from hcjax.core.radio import radio_with
from hcjax.core.settings import COMMON, LARGEST, MAX_STEPS, resolve
from hcjax.core.tracing import standard_numerics
from hcjax.core.travel import travel_terms
from hcjax.core.trees import padded
from hcjax.missions.generator_defaults import default_settings, setting_table
from hcjax.missions.starting_teams import judge_start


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
    **travel: float,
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
      **travel: `cost_weight`, `cost_scale`, `travel_takes_time` or `message_loss`.

    Returns:
      One instance, without padding.
    """
    if not isinstance(mission, Mission):
        raise InputError("mission must be an instance of a Mission, as get_mission returns.")
    table = setting_table(mission)
    settings = resolve(table, {}) | resolve({name: table[name] for name in COMMON}, travel)
    home = _indices("team", team, np.inf)
    if home.ndim != 1 or not len(home):
        raise InputError(f"team must have the shape [robots], not {list(home.shape)}.")
    sites, teams = _sites(mission, site, int(home.max()) + 1)
    home, robots = _indices("team", team, teams), len(home)
    width = len(mission.capabilities)
    arrays = {
        "team_weight": _numbers("weight", weight, (teams,)),
        "team_position": _numbers("position", position, (teams, 2), low=-LARGEST),
        "robot_team": home,
        "robot_capability": _numbers("capability", capability, (robots, width), low=-LARGEST),
        "robot_speed": _numbers("speed", speed, (robots,)),
    }
    instance = with_site(lay_out(mission, settings, _pairs(links, teams), arrays), sites)
    _check_start(instance)
    return instance


def lay_out(
    mission: Mission,
    settings: Mapping[str, float],
    pairs: np.ndarray,
    arrays: Mapping[str, Any],
    size: tuple[int, int] | None = None,
    widest: int = 0,
) -> Instance:
    """Returns an instance of NumPy arrays, with no sites yet.

    Args:
      mission: The rules.
      settings: The model's parameters.
      pairs: Each link's teams, once, `[links, 2]`.
      arrays: The teams' and the robots' fields, by their labels.
      size: The numbers of teams and robots to pad to.
      widest: As for `build_links`.
    """
    position, home = np.array(arrays["team_position"], float), arrays["robot_team"]
    teams, robots = size or (len(position), len(home))
    # Padding robots take slots like any other, so they wait where the links are fewest.
    home = padded(home, robots, int(np.bincount(pairs.ravel(), minlength=len(position)).argmin()))
    given = {
        "robot_transit": [0],
        **arrays,
        **travel_terms(settings),
        # Map coordinates can be large, and float32 would lose the distances between them.
        "team_position": position - np.median(position, axis=0),
        "team_valid": [True] * len(position),
        "robot_team": home,
        "robot_valid": [True] * len(arrays["robot_team"]),
        "steps_left": settings.get("max_steps", MAX_STEPS.default),
    }
    fields = {x: np.asarray(given[x.label], x.kind) for x in FIELDS if x.label in given}
    sizes = {"teams": teams, "robots": robots}
    fields |= {x: padded(array, sizes[x.part], x.padding) for x, array in fields.items() if x.part}
    instance = assemble(mission, {}, build_links(pairs, teams, home, widest), fields)
    return instance.replace(radio=radio_with(x) if (x := settings.get("message_loss")) else None)


def with_site(instance: Instance, site: Any) -> Instance:
    """Completes what `lay_out` returned, and gives its arrays JAX's present widths."""
    instance = instance.replace(teams=instance.teams.replace(site=site))
    return jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)), instance)


def _array(name: str, given: Any) -> Any:
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} is ragged. Give rows of equal length.") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold numbers.")
    return array


def _require(name: str, array: np.ndarray, fine: Any, rule: str) -> None:
    if not np.all(fine):
        at = np.argwhere(~fine)[0].tolist()
        raise InputError(f"{name}{at or ''} is {array[tuple(at)]:g}, but must be {rule}.")


def _numbers(name: str, given: Any, shape: tuple[int, ...], low: float = 1 / LARGEST) -> Any:
    array = _array(name, given).astype(float)
    if array.shape not in ((), shape):
        raise InputError(f"{name} must have the shape {list(shape)}, not {list(array.shape)}.")
    _require(name, array, (array >= low) & (array <= LARGEST), f"from {low:g} to {LARGEST:g}")
    return np.broadcast_to(array, shape)


def _indices(name: str, given: Any, teams: float) -> Any:
    array = _array(name, given).astype(float)
    fine = (array >= 0) & (array < teams) & (array == np.floor(array))
    last = f" to {teams - 1}" if teams < np.inf else ""
    _require(name, array, fine, f"a team's index, a whole number from 0{last}")
    return array.astype(int)


def _sites(mission: Mission, given: Any, least_teams: int) -> tuple[Any, int]:
    """Returns the arrays in the sampler's types, and the number of teams."""
    like = jax.eval_shape(mission.sample_site, jax.random.key(0), default_settings(mission))
    optional = mission._later_arrays.keys() & like.keys()
    if not isinstance(given, Mapping) or given.keys() | optional != like.keys():
        raise InputError(
            f"site must be a dict with exactly the keys {sorted(like.keys() - optional)}."
        )
    sites = {}
    for key in given:
        sample = like[key]
        array, name = _array(f"site[{key!r}]", given[key]), f"site[{key!r}]"
        if array.ndim != sample.ndim + 1:
            shape = ", ".join(map(str, ["teams", *sample.shape]))
            raise InputError(f"{name} must have a shape like [{shape}], not {list(array.shape)}.")
        _require(name, array, ~np.isnan(array), "a number")
        sites[key] = array.astype(sample.dtype)
    lengths = {key: len(array) for key, array in sites.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"Each array of site needs one row a team, but they have {lengths}.")
    teams = max(lengths.values(), default=least_teams)
    return {key: np.full(teams, mission._later_arrays[key]) for key in optional} | sites, teams


def _pairs(links: Any, teams: int) -> np.ndarray:
    if links is None:
        return np.transpose(np.triu_indices(teams, 1))
    pairs = _indices("links", links, teams)
    if pairs.size and pairs.shape[1:] != (2,):
        raise InputError(f"links must have the shape [links, 2], not {list(pairs.shape)}.")
    pairs = np.sort(pairs.reshape(-1, 2), axis=1)
    for loop in np.flatnonzero(pairs[:, 0] == pairs[:, 1]):
        raise InputError(f"links[{loop}] joins team {pairs[loop, 0]} to itself. Remove it.")
    return np.unique(pairs, axis=0)


def _check_start(instance: Instance) -> None:
    mission, teams, robots = instance.mission, len(instance.teams.weight), instance.robots
    home, capability = np.asarray(robots.team), np.asarray(robots.capability)
    for team in np.setdiff1d(np.arange(teams), home):
        raise InputError(f"Team {team} has no robot. Every team needs one.")
    start = judge_start(mission, instance.teams.site, teams, home, capability)
    for team in np.flatnonzero(~start.usable):
        raise InputError(start.complaint(mission, team, f"team {team}"))
