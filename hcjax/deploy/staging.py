"""Lays a scenario out on a lab's floor, or says why it does not fit."""

import json
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import to_rgba_array

from hcjax.core.errors import InputError
from hcjax.deploy.lab_files import DEFAULT_LAB, LabFile
from hcjax.deploy.onboard.arena import ROBOTARIUM_SECONDS, Lab, distances
from hcjax.deploy.onboard.plan import Plan
from hcjax.deploy.onboard.posts import resampled
from hcjax.scenarios.episode_keys import event_keys
from hcjax.scenarios.scenario import Scenario, to_world
from hcjax.viz import style
from hcjax.viz.world import World

_CELLS = 32
# For the Robotarium. A lab scales them.
_TIMEOUT = 60.0
_LEAST_SIDE = 0.3
_FIT_MARGIN = 0.1
_START_SPACING = 0.36
_START_MARGIN = 0.2


def stage(
    source: str,
    scenario: Scenario,
    place: LabFile = DEFAULT_LAB,
    *,
    fit: bool = False,
    seed: int = 0,
    timeout: float | None = None,
    max_seconds: float | None = None,
) -> Plan:
    """Returns the plan of a run.

    Args:
      source: The scenario's file, for messages.
      scenario: What to run. Its lengths are metres from the middle of the floor.
      place: The lab.
      fit: Move and scale the map to fill the floor. The model keeps the scenario's own units.
      seed: Draws the start poses, and any random events.
      timeout: The seconds that a robot has to reach its region. By default, what suits the lab.
      max_seconds: The longest run, likewise.
    """
    world, lab = to_world(scenario), place.lab
    if (robots := len(world.homes)) > place.most_robots:
        raise InputError(
            f"{source}: has {robots} robots, but {place.name} takes at most "
            f"{place.most_robots}. Remove {robots - place.most_robots}."
        )
    centres, sizes = world.positions, world.sizes
    origin, scale = np.zeros(2), 1.0
    if fit:
        low, high = (centres - sizes / 2).min(axis=0), (centres + sizes / 2).max(axis=0)
        room = 2 * (lab.half_size - _FIT_MARGIN * lab.scale)
        origin, scale = (low + high) / 2, (room / (high - low)).min()
    centres, sizes = (centres - origin) * scale, sizes * scale
    _check_regions(source, place, world.team_names, centres, sizes, fit)

    middles = (np.arange(_CELLS) + 0.5) / _CELLS - 0.5
    unit_cells = np.stack(np.meshgrid(middles, -middles), axis=-1)
    role_inks = map(style.role_colour, range(len(world.role_names)))
    return Plan(
        lab=lab,
        team_names=np.array(world.team_names),
        robot_names=np.array(world.robot_names),
        roles=world.roles,
        role_names=np.array(world.role_names),
        covers=np.array([role == world.covering_role for role in world.roles]),
        start=start_poses(lab, centres[world.homes], sizes[world.homes], seed),
        centres=centres,
        sizes=sizes,
        cells=centres[:, None, None] + sizes[:, None, None] * unit_cells,
        shares=np.array([resampled(region.shares, _CELLS) for region in world.regions]),
        cell_moments=((sizes / _CELLS) ** 2).sum(axis=1) / 12,
        stations=(_stations(world) - origin) * scale,
        scale=float(scale),
        max_steps=int(scenario.parameters["max_steps"]),
        event_key=event_keys(seed, np.arange(1))[0],
        max_seconds=max_seconds or ROBOTARIUM_SECONDS * lab.patience,
        timeout=timeout or _TIMEOUT * lab.patience,
        inks=to_rgba_array([style.INK, style.BORDER, style.NO_WORK, *role_inks]),
        heat_colours=style.HEAT_RGBA,
        words=json.dumps({"work": world.work, "wording": world.wording}),
    )


def _check_regions(
    source: str,
    place: LabFile,
    names: Sequence[str],
    centres: np.ndarray,
    sizes: np.ndarray,
    fit: bool,
) -> None:
    least_side = _LEAST_SIDE * place.lab.scale
    for name, centre, size in zip(names, centres, sizes, strict=True):
        region = f"{source}: the region of team {name!r}"
        for axis, middle, side, half in zip("xy", centre, size, place.lab.half_size, strict=True):
            if abs(middle) + side / 2 > half + 1e-9:
                raise InputError(
                    f"{region} spans {axis} = {middle - side / 2:g} to {middle + side / 2:g}, but "
                    f"{place.name} spans {-half:g} to {half:g} m. Move or shrink it, or pass --fit "
                    "to scale the whole map."
                )
        if size.min() < least_side - 1e-9:
            raise InputError(
                f"{region} is {size[0]:.3g} by {size[1]:.3g} m on the floor, but robots need "
                f"{least_side:.3g} m a side. "
                f"Enlarge it, or {'bring the teams closer together' if fit else 'pass --fit'}."
            )


def start_poses(lab: Lab, centres: np.ndarray, sizes: np.ndarray, seed: int) -> np.ndarray:
    """Returns poses, `[robots, 3]`, well apart, and in or near each one's region, `[robots, 2]`."""
    random = np.random.default_rng(seed)
    wishes = centres + sizes * random.uniform(-0.4, 0.4, centres.shape)
    free = lab.lattice(_START_MARGIN * lab.scale)
    places: list[np.ndarray] = []
    for wish in wishes:
        if not len(free):
            raise InputError(
                f"Only {len(places)} of the {len(wishes)} robots can start well apart on this "
                "floor. Remove some."
            )
        places.append(free[distances(wish[None], free).argmin()])
        free = free[distances(places[-1][None], free)[0] >= _START_SPACING * lab.scale]
    return np.column_stack([places, random.uniform(-np.pi, np.pi, len(places))])


def _stations(world: World) -> np.ndarray:
    """Returns `Plan.stations`, in the scenario's units."""
    teams, counts = len(world.regions), np.bincount(world.roles, minlength=len(world.role_names))
    stations = np.full((teams, len(counts), counts.max(), counts.max(), 2), np.nan)
    for role in np.flatnonzero(counts).tolist():
        wanted = [(team, count) for team in range(teams) for count in range(1, counts[role] + 1)]
        found = world.stations(role, [world.regions[t] for t, _ in wanted], [n for _, n in wanted])
        for (team, count), places in zip(wanted, found, strict=True):
            if places is not None:
                stations[team, role, count - 1, :count] = world.positions[team] + places
    return stations
