"""The model in plain float64 NumPy, one instance at a time, vectorised over robots and teams.

It shares no code with the engine. It is the benchmarks' baseline and the tests' reference.
"""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass
class World:
    """One unpadded fire-fighting instance, with its coverage tables and travel costs cached.

    Attributes:
      weight: `[teams]`.
      mass: `[teams]`.
      coverage: `L(n)` at a mass of 1 for `n` from 0, `[teams, robots + 2]`.
      linked: `[teams, teams]`.
      distance: `[teams, teams]`.
      team: `[robots]`.
      sensor: 1 for a sensor, `[robots]`.
      capacity: `[robots]`.
      pace: Travel cost for a unit of distance, `[robots]`.
      constants: `dt / eta`, the sigmoid's slope and midpoint, and the least mass that burns.
    """

    weight: np.ndarray
    mass: np.ndarray
    coverage: np.ndarray
    linked: np.ndarray
    distance: np.ndarray
    team: np.ndarray
    sensor: np.ndarray
    capacity: np.ndarray
    pace: np.ndarray
    constants: tuple[float, ...]

    def loads(self, assignment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each team's sensors and power, `[teams]`."""
        teams = len(self.mass)
        count = np.bincount(assignment[self.sensor > 0], minlength=teams)
        return count, np.bincount(assignment, self.capacity, teams)

    def rates(self) -> np.ndarray:
        """Returns `psi dt / eta` for each number of sensors, `[teams, robots + 2]`."""
        full_rate, slope, midpoint, _ = self.constants
        cost = np.maximum(self.mass[:, None] * self.coverage, 1e-30)
        rates = full_rate / (1 + np.exp(-slope * (1 / cost - midpoint)))
        rates[:, 0] = 0
        return rates

    def changes(self, rates: np.ndarray, assignment: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns weighted benefits, `[robots, teams]`, weighted costs, and who may leave."""
        count, power = self.loads(assignment)
        teams, stake = np.arange(len(self.mass)), self.weight * self.mass
        now = np.exp(-power * rates[teams, count])
        joined = (power + self.capacity[:, None]) * rates[teams, count + self.sensor[:, None]]
        sensors_left = count[assignment] - self.sensor
        left = (power[assignment] - self.capacity) * rates[assignment, sensors_left]
        cost = stake[assignment] * (np.exp(-left) - now[assignment])
        return stake * (now - np.exp(-joined)), cost, sensors_left > 0

    def mask(self, rates: np.ndarray) -> np.ndarray:
        """Returns Hamilton's mask, `[robots, teams]`."""
        benefit, cost, _ = self.changes(rates, self.team)
        stake = self.weight * self.mass
        rounding = 1e-6 * (stake + stake[self.team, None])
        return self.linked[self.team] & (benefit - cost[:, None] > rounding)

    def fire_left(self, rates: np.ndarray, assignment: np.ndarray) -> np.ndarray:
        count, power = self.loads(assignment)
        return self.mass * np.exp(-power * rates[np.arange(len(count)), count])

    def objective(self, rates: np.ndarray, assignment: np.ndarray) -> float:
        travel = self.pace @ self.distance[self.team, assignment]
        return float(-self.weight @ self.fire_left(rates, assignment) - travel)

    def burn(self, rates: np.ndarray, assignment: np.ndarray) -> np.ndarray:
        """Returns the masses after the step, `[teams]`."""
        mass = self.fire_left(rates, assignment)
        return np.where(mass < self.constants[3], 0, mass)

    def greedy(self, rates: np.ndarray) -> np.ndarray:
        robots, assignment = np.arange(len(self.team)), self.team.copy()
        allowed = self.mask(rates)
        if not allowed.any():
            return assignment
        allowed[robots, self.team] = True
        travel = np.where(allowed, self.pace[:, None] * self.distance[self.team], np.inf)
        while True:
            benefit, cost, free = self.changes(rates, assignment)
            gain = (
                benefit
                - travel
                + np.where(free, travel[robots, assignment] - cost, -np.inf)[:, None]
            )
            gain[robots, assignment] = 0
            robot, team = divmod(int(gain.argmax()), len(self.mass))
            if gain[robot, team] <= 1e-9:
                return assignment
            assignment[robot] = team

    def greedy_episode(self, steps: int = 50) -> float:
        """Returns the episode cost. It stops as soon as the fires are out."""
        world, cost = dataclasses.replace(self), 0.0
        for _ in range(steps):
            if not world.mass.any():
                break
            rates = world.rates()
            assignment = world.greedy(rates)
            cost -= world.objective(rates, assignment)
            world.mass, world.team = world.burn(rates, assignment), assignment
        return cost


def to_world(instance: Any) -> World:
    """Copies the numbers out of one instance."""
    teams, robots = int(instance.teams.valid.sum()), int(instance.robots.valid.sum())
    site = {name: np.asarray(array, float)[:teams] for name, array in instance.teams.site.items()}
    position = np.asarray(instance.teams.position, float)[:teams]
    capability = np.asarray(instance.robots.capability, float)[:robots]
    in_row = (np.asarray(instance.links.table)[:, :, None] == np.arange(teams)).any(axis=1)
    linked = np.logical_or.reduceat(in_row, instance.links.first_row[:-1])[:teams]
    known, count = site["unit_coverage"].shape[1], np.maximum(np.arange(robots + 2), 1)
    coverage = site["unit_coverage"][:, np.minimum(count, known) - 1] * np.minimum(known / count, 1)
    names = ("full_rate", "sigmoid_slope", "sigmoid_midpoint", "extinguished_below")
    return World(
        weight=np.asarray(instance.teams.weight, float)[:teams],
        mass=site["mass"],
        coverage=coverage,
        linked=linked & ~np.eye(teams, dtype=bool),
        distance=np.linalg.norm(position[:, None] - position, axis=-1),
        team=np.asarray(instance.robots.team, int)[:robots],
        sensor=capability[:, 0].astype(int),
        capacity=capability[:, 1],
        pace=float(instance.travel_price) / np.asarray(instance.robots.speed, float)[:robots],
        constants=tuple(float(site[name][0]) for name in names),
    )
