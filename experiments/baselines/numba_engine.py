"""`greedy` episodes of fire as plain compiled loops: the fastest peer that we could write.

It shares no code with the engine. It prices only the admissible moves, prices again only those
that a move has touched, and stops an episode once nothing changes. It knows fire alone, with no
growth, travel time or events.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np

from experiments.baselines.numpy_engine import World

_FIELDS = ("weight", "mass", "coverage", "linked", "distance", "team", "sensor", "capacity", "pace")
_ROUNDING = 1e-6
_compiled: Any = numba.njit(fastmath=True, error_model="numpy", nogil=True)


def greedy_episodes(worlds: Sequence[World], steps: int = 50) -> Callable[[slice], np.ndarray]:
    """Returns a function that plays some of these worlds, all of one size, and gives the costs."""
    arrays = [np.stack([getattr(world, name) for world in worlds]) for name in _FIELDS]
    arrays.append(np.array([world.constants for world in worlds]))
    return lambda some: _play_all(*(array[some] for array in arrays), steps)


@_compiled
def _exp(x: float) -> float:
    """In float32, as the engine works, which is the quicker."""
    return float(np.exp(np.float32(x)))


@_compiled
def _play_all(
    weights: Any, masses: Any, coverages: Any, links: Any, distances: Any, homes: Any,
    sensors: Any, capacities: Any, paces: Any, constants: Any, steps: int,
) -> np.ndarray:  # fmt: skip
    (worlds, teams), robots = masses.shape, homes.shape[1]
    costs, rates = np.zeros(worlds), np.zeros((teams, robots + 2))
    mass, power, left = np.zeros(teams), np.zeros(teams), np.zeros(teams)
    count, degree = np.zeros(teams, np.int64), np.zeros(teams, np.int64)
    burning = np.zeros((teams, teams), np.int64)
    home, plan = np.zeros(robots, np.int64), np.zeros(robots, np.int64)
    # The robots that have an admissible move, and each one's options, of which staying is first.
    movers, choices = np.zeros(robots, np.int64), np.zeros(robots, np.int64)
    target, change = np.zeros((robots, teams), np.int64), np.zeros((robots, teams))
    fare, chosen = np.zeros((robots, teams)), np.zeros(robots, np.int64)

    def rate_of(world: int, team: int, sensors: int) -> float:
        """Returns `psi dt / eta`, working it out only once in a step."""
        if rates[team, sensors] < 0:
            sensing = 1 / (mass[team] * coverages[world, team, sensors]) - constants[world, 2]
            rates[team, sensors] = constants[world, 0] / (1 + _exp(-constants[world, 1] * sensing))
        return rates[team, sensors]

    for world in range(worlds):
        weight, least_mass = weights[world], constants[world, 3]
        sensor, capacity = sensors[world], capacities[world]
        mass[:], home[:], count[:], power[:] = masses[world], homes[world], 0, 0
        for robot in range(robots):
            count[home[robot]] += sensor[robot]
            power[home[robot]] += capacity[robot]

        for done in range(steps):
            for team in range(teams):
                left[team] = degree[team] = 0
                for other in range(teams):
                    if links[world, team, other] and mass[other] > 0:
                        burning[team, degree[team]] = other
                        degree[team] += 1
                if mass[team] > 0:
                    for some in range(1, rates.shape[1]):
                        rates[team, some] = -1
                    rate = rate_of(world, team, count[team])
                    left[team] = mass[team] * _exp(-power[team] * rate)

            moving = 0
            for robot in range(robots):
                here = plan[robot] = home[robot]
                if not degree[here]:
                    continue
                change[robot, 0] = 0
                if mass[here] > 0:
                    rate = rate_of(world, here, count[here] - sensor[robot])
                    rest = mass[here] * _exp(-(power[here] - capacity[robot]) * rate)
                    change[robot, 0] = weight[here] * (left[here] - rest)
                target[robot, 0], fare[robot, 0], chosen[robot], options = here, 0, 0, 1
                for neighbour in range(degree[here]):
                    there = burning[here, neighbour]
                    if weight[there] * left[there] + change[robot, 0] <= 0:
                        continue
                    rate = rate_of(world, there, count[there] + sensor[robot])
                    rest = mass[there] * _exp(-(power[there] + capacity[robot]) * rate)
                    benefit = weight[there] * (left[there] - rest)
                    stakes = weight[here] * mass[here] + weight[there] * mass[there]
                    if benefit + change[robot, 0] > _ROUNDING * stakes:
                        target[robot, options], change[robot, options] = there, benefit
                        fare[robot, options] = paces[world, robot] * distances[world, here, there]
                        options += 1
                if options > 1:
                    movers[moving], choices[robot] = robot, options
                    moving += 1

            cost = 0.0
            while True:
                best, who, option = 1e-9, -1, 0
                for mover in range(moving):
                    robot = movers[mover]
                    if count[plan[robot]] > sensor[robot]:
                        leaving = change[robot, chosen[robot]] + fare[robot, chosen[robot]]
                        for slot in range(choices[robot]):
                            gain = leaving + change[robot, slot] - fare[robot, slot]
                            if gain > best and slot != chosen[robot]:
                                best, who, option = gain, robot, slot
                if who < 0:
                    break
                source, destination = plan[who], target[who, option]
                cost += fare[who, option] - fare[who, chosen[who]]
                plan[who], chosen[who] = destination, option
                for team, sign in ((source, -1), (destination, 1)):
                    count[team] += sign * sensor[who]
                    power[team] += sign * capacity[who]
                    if mass[team] > 0:
                        rate = rate_of(world, team, count[team])
                        left[team] = mass[team] * _exp(-power[team] * rate)
                for mover in range(moving):
                    robot = movers[mover]
                    for slot in range(choices[robot]):
                        team = target[robot, slot]
                        if team in (source, destination) and mass[team] > 0:
                            sign = -1 if slot == chosen[robot] else 1
                            then = count[team] + sign * sensor[robot]
                            rate = rate_of(world, team, then)
                            rest = _exp(-(power[team] + sign * capacity[robot]) * rate)
                            change[robot, slot] = weight[team] * (left[team] - mass[team] * rest)

            settled = cost == 0
            for team in range(teams):
                cost += weight[team] * left[team]
                after = left[team] if left[team] >= least_mass else 0
                settled &= after > mass[team] * (1 - 1e-9) or mass[team] == 0
                mass[team] = after
            for robot in range(robots):
                home[robot] = plan[robot]
            costs[world] += cost * (steps - done if settled else 1)
            if settled:
                break
    return costs
