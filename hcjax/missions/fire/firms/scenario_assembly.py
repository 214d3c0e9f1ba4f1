"""Deals a fleet out to the fires, and picks parameters that suit their units."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from hcjax.core.errors import InputError
from hcjax.core.settings import resolve
from hcjax.missions.file_limits import MAX_LINKS, MAX_ROBOTS
from hcjax.missions.fire.fire_members import FireRobot, FireTeam
from hcjax.missions.fire.fire_sites import SCENARIO_PARAMETERS
from hcjax.missions.fire.firms.fire_clusters import Fires
from hcjax.missions.fire.firms.geography import link_lengths, link_neighbours

CREDIT = (
    "Fire detections from NASA FIRMS (LANCE, ESDIS). "
    "A research model, not a forecast of real fires."
)

# These three are as in the generator's default scenarios, where the model's behaviour is known.
_STEPS_TO_DECAY = 3.2
_TRAVEL_SHARE = 0.25
_EXTINGUISHED_SHARE = 0.004


@dataclasses.dataclass(frozen=True)
class Calibration:
    """What the chosen parameters mean at the start.

    Attributes:
      sensing: Each team's sensing effect, the paper's `psi`, with one sensor, `[teams]`.
      benefit: What a mean firefighter puts out in a step at the median fire.
      link_km: The median link's length, or 0 with no links.
      travel_cost: What that link costs at the mean speed.
    """

    sensing: np.ndarray
    benefit: float
    link_km: float
    travel_cost: float


def deal_fleet(
    teams: Sequence[FireTeam],
    sensors: int,
    firefighters: int,
    ranges: Mapping[str, float],
    seed: int,
) -> list[FireRobot]:
    """Gives each team a sensor, and every other robot a team at random.

    `ranges` holds the least and greatest speed and capacity, as `speed_min` and so on.
    """
    if sensors < len(teams):
        raise InputError(
            f"--sensors={sensors} is too few: each of the {len(teams)} teams needs a sensor."
        )
    if sensors + firefighters > MAX_ROBOTS:
        raise InputError(f"The fleet is over the limit of {MAX_ROBOTS:,} robots.")
    random = np.random.default_rng(seed)

    def draw(name: str) -> float:
        low, high = ranges[f"{name}_min"], ranges[f"{name}_max"]
        return min(max(_three_digits(random.uniform(low, high)), low), high)

    spare = random.integers(len(teams), size=sensors + firefighters - len(teams))
    homes = [teams[index].name for index in [*range(len(teams)), *spare]]
    return [
        FireRobot(f"s{number}", home, draw("speed"), "sensor", 0.0)
        for number, home in enumerate(homes[:sensors], 1)
    ] + [
        FireRobot(f"f{number}", home, draw("speed"), "firefighter", draw("capacity"))
        for number, home in enumerate(homes[sensors:], 1)
    ]


def assemble(
    fires: Fires, robots: Sequence[FireRobot], neighbours: int
) -> tuple[dict[str, Any], Calibration]:
    """Returns the fields of a `Scenario`, and what its parameters mean."""
    teams = fires.teams
    positions = np.array([team.position for team in teams])
    links = link_neighbours(positions, neighbours)
    if len(links) > MAX_LINKS:
        raise InputError(f"That is over the limit of {MAX_LINKS:,} links. Lower --neighbours.")
    parameters, calibration = _calibrate(teams, robots, link_lengths(positions, links))
    description = (
        f"Lengths are in km, east and north of {fires.origin}; fire mass is radiative power in MW; "
        f"speeds are in km/h. {CREDIT}"
    )
    named = tuple((teams[first].name, teams[second].name) for first, second in links)
    members = {"teams": tuple(teams), "links": named, "robots": tuple(robots)}
    words = {"description": description, "units": {"length": "km", "work": "MW"}}
    return {**members, "parameters": parameters, **words}, calibration


def one_sensor_cost(team: FireTeam) -> float:
    """Returns the coverage cost `L(1)`: the fire's second moment about its centroid."""
    spread = 0.0
    for axis, length in enumerate(team.size):
        profile = team.density.sum(axis=axis)
        cells = np.arange(len(profile))
        variance = np.average((cells - np.average(cells, weights=profile)) ** 2, weights=profile)
        spread += (variance + 1 / 12) * (length / len(profile)) ** 2
    return team.fire_mass * float(spread)


def _calibrate(
    teams: Sequence[FireTeam], robots: Sequence[FireRobot], lengths: np.ndarray
) -> tuple[dict[str, float], Calibration]:
    masses = np.array([team.fire_mass for team in teams])
    quality = 1 / np.array([one_sensor_cost(team) for team in teams])
    # Real fires' coverage costs span orders of magnitude. With the midpoint at a compact fire,
    # and a slope of its inverse, few teams start near 1 and none can be below 0.27.
    midpoint = _three_digits(np.clip(np.quantile(quality, 2 / 3, method="nearest"), 1e-11, 1e11))
    slope = _three_digits(1 / midpoint)
    sensing = expit(slope * (quality - midpoint))
    capacity = float(np.mean([robot.capacity for robot in robots if robot.capacity] or [1]))
    decay_time = _three_digits(_STEPS_TO_DECAY * capacity)
    benefit = float(np.median(-masses * np.expm1(-capacity * sensing / decay_time)))
    link_km = float(np.median(lengths)) if len(lengths) else 0.0
    hours = link_km / float(np.mean([robot.speed for robot in robots]))
    cost_weight = SCENARIO_PARAMETERS["cost_weight"].default
    cost_scale = _three_digits(_TRAVEL_SHARE * benefit / (cost_weight * (hours or 1)))
    threshold = min(_EXTINGUISHED_SHARE * float(np.median(masses)), masses.min() / 10)
    chosen = {
        "cost_scale": cost_scale,
        "decay_time": decay_time,
        "sigmoid_slope": slope,
        "sigmoid_midpoint": midpoint,
        "extinguished_below": _three_digits(threshold),
    }
    calibration = Calibration(sensing, benefit, link_km, cost_weight * cost_scale * hours)
    return resolve(SCENARIO_PARAMETERS, chosen), calibration


def _three_digits(number: float) -> float:
    return float(f"{number:.3g}")
