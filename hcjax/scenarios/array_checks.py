"""Checks the plain arrays that users build an instance from. Each error names the entry."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.links import link_pairs
from hcjax.core.mission import Mission
from hcjax.core.settings import LARGEST, MAX_STEPS, resolve
from hcjax.missions.generator_defaults import default_settings
from hcjax.missions.members import Event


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


def numbers(name: str, given: Any, shape: tuple[int, ...], low: float = 1 / LARGEST) -> Any:
    array = _array(name, given).astype(float)
    if array.shape not in ((), shape):
        raise InputError(f"{name} must have the shape {list(shape)}, not {list(array.shape)}.")
    _require(name, array, (array >= low) & (array <= LARGEST), f"from {low:g} to {LARGEST:g}")
    return np.broadcast_to(array, shape)


def indices(name: str, given: Any, teams: float) -> Any:
    array = _array(name, given).astype(float)
    fine = (array >= 0) & (array < teams) & (array == np.floor(array))
    last = f" to {teams - 1}" if teams < np.inf else ""
    _require(name, array, fine, f"a team's index, a whole number from 0{last}")
    return array.astype(int)


def sites(mission: Mission, given: Any, least_teams: int) -> tuple[Any, int]:
    """Returns the arrays in the sampler's types, and the number of teams."""
    like = jax.eval_shape(mission.sample_site, jax.random.key(0), default_settings(mission))
    if isinstance(given, Mapping):
        like |= dict.fromkeys(given.keys() & set(mission._optional_arrays), np.float32(0))
    if not isinstance(given, Mapping) or given.keys() != like.keys():
        raise InputError(f"site must be a dict with exactly the keys {sorted(like)}.")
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
    return sites, max(lengths.values(), default=least_teams)


def whole_numbers(name: str, given: Any, shape: tuple[int, ...], most: float, low: int = 0) -> Any:
    array = _array(name, given).astype(float)
    _require(
        name, array, np.isin(array, np.floor(array).clip(low, most)), f"whole, {low} to {most:g}"
    )
    return numbers(name, array, shape, low).astype(int)


def links(given: Any, lengths: Any, teams: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns each link's teams once, `[links, 2]`, and any lengths, `[links]`."""
    if given is None and lengths is not None:
        raise InputError("lengths needs links, to say which link has which.")
    if given is None:
        return np.transpose(np.triu_indices(teams, 1)), None
    pairs = np.sort(_pairs("links", indices("links", given, teams)), axis=1)
    for loop in np.flatnonzero(pairs[:, 0] == pairs[:, 1]):
        raise InputError(f"links[{loop}] joins team {pairs[loop, 0]} to itself. Remove it.")
    once, first, same = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    if lengths is None:
        return once, None
    lengths = numbers("lengths", lengths, (len(pairs),), low=0)
    _require("lengths", lengths, lengths == lengths[first][same], "the same for the same link")
    return once, lengths[first]


def bars(given: Any, home: np.ndarray, teams: int) -> np.ndarray:
    """Returns `Robots.barred` from pairs of a robot and a team."""
    pairs, lists = _pairs("barred", _array("barred", given)), [list[int]() for _ in home]
    robot = whole_numbers("barred's robot", pairs[:, 0], (len(pairs),), len(home) - 1)
    team = indices("barred's team", pairs[:, 1], teams)
    _require("barred's team", team, team != home[robot], "another than the robot's own")
    for one, barred in zip(robot, team, strict=True):
        lists[one].append(barred)
    return bar_table(lists)


def bar_table(lists: Sequence[Sequence[int]]) -> np.ndarray:
    """Returns `Robots.barred` from a list of teams for each robot."""
    table = np.full((len(lists), max(1, *map(len, lists))), -1)
    for row, teams in zip(table, lists, strict=True):
        row[: len(teams)] = teams
    return table


def states(mission: Mission, given: Mapping[str, Any], robots: int) -> np.ndarray | None:
    """Returns `Robots.state` from an array for some of the mission's `robot_keys`."""
    columns = {k: numbers(f"state[{k!r}]", x, (robots,), -LARGEST) for k, x in given.items()}
    each = [{name: column[at] for name, column in columns.items()} for at in range(robots)]
    for one in each if given else ():
        resolve(mission.robot_keys, one)
    return state_table(mission, each)


def state_table(mission: Mission, given: Sequence[Mapping[str, float]]) -> np.ndarray | None:
    """Returns `Robots.state` from each robot's own keys, or None if they need no state."""
    if not any(given) and mission.robot_keys.keys() <= set(mission._optional_state):
        return None
    rows = []
    for robot, keys in enumerate(given):
        try:
            state = mission.read_robot(keys)
        except ValueError as error:
            raise InputError(f"Robot {robot}: {error}.") from None
        rows.append([state[name] for name in mission.robot_keys])
    return np.array(rows, float)


def event(instance: Instance, number: int, given: Mapping[str, Any]) -> Event:
    """Reads one of an instance's events, which has indices for names."""
    name, site, teams = f"events[{number}]", instance.teams.site, len(instance.teams.valid)
    kind = given.keys() - {"step"} if isinstance(given, Mapping) and "step" in given else None
    what: dict[str, Any] = {}
    if kind == {"fail"}:
        last = len(instance.robots.valid) - 1
        what["fail"] = int(whole_numbers(f"{name}'s robot", given["fail"], (), last))
    elif kind in ({"close"}, {"open"}):
        (key,) = kind
        what[key] = tuple(sorted(whole_numbers(f"{name}'s link", given[key], (2,), teams - 1)))
        if not (link_pairs(instance.links) == what[key]).all(axis=1).any():
            raise InputError(f"{name} names teams that have no link.")
    elif kind == {"ignite", "mass"} and "mass" in site:
        what = {"team": given["ignite"], "adds": {"mass": numbers(name, given["mass"], (), 0)}}
    elif kind == {"team", "site"} and given["site"] and given["site"].keys() <= site.keys():
        arrays = given["site"].items()
        new = {k: numbers(f"{name}'s {k}", x, site[k].shape[1:], -LARGEST) for k, x in arrays}
        what = {"team": given["team"], "site": new}
    else:
        raise InputError(
            f"{name} must have a step, and then close, open, fail, ignite and mass, or a team and "
            f"a site with some of {sorted(site)}."
        )
    if "team" in what:
        what["team"] = int(whole_numbers(f"{name}'s team", what["team"], (), teams - 1))
    return Event(int(whole_numbers(f"{name}'s step", given["step"], (), MAX_STEPS.high, 1)), **what)


def _pairs(name: str, array: np.ndarray) -> np.ndarray:
    if array.size and array.shape[1:] != (2,):
        raise InputError(f"{name} must have the shape [{name}, 2], not {list(array.shape)}.")
    return array.reshape(-1, 2)
