"""The wider world's rules for fire, in plain NumPy and float64. It shares no code with hcjax.

It reads a scenario as a dict, in which each fire is a grid of one cell with its `coverage_cost`.
An assignment is each robot's team, `[..., robots]`.
"""

import numpy as np

DEFAULTS = {
    "time_step": 1,
    "decay_time": 4,
    "cost_weight": 0.3,
    "cost_scale": 1,
    "sigmoid_slope": 1,
    "sigmoid_midpoint": 0,
    "extinguished_below": 0.05,
    "max_steps": 50,
    "travel_takes_time": False,
    "rule": "hamilton",
    "altruism": 1,
    "spread_rate": 0,
}
ROUNDING = 1e-6


def column(rows, key, default=None):
    return np.array([row.get(key, default) for row in rows])


def fire_mass(team):
    return team["fire"]["grid"][0][0] * np.prod(team.get("size", 1)) if "fire" in team else 0.0


class World:
    """One episode, which `step` changes in place."""

    def __init__(self, scenario):
        vars(self).update(DEFAULTS | scenario.get("parameters", {}))
        teams, robots = scenario["teams"], scenario["robots"]
        self.index = {one["name"]: at for rows in (teams, robots) for at, one in enumerate(rows)}
        self.events, self.steps_done = scenario.get("events", []), 0

        self.weight = column(teams, "weight", 1)
        self.may_be_empty = column(teams, "may_be_empty", False)
        self.refills = column(teams, "refills", False)
        self.mass = np.array([fire_mass(one) for one in teams])
        self.unit_coverage = [
            np.divide(one["coverage_cost"], mass) if mass else np.full(1, np.nan)
            for one, mass in zip(teams, self.mass, strict=True)
        ]
        self.mass = self.put_out(self.mass)

        position = column(teams, "position")
        self.length = np.linalg.norm(position[:, None] - position, axis=-1)
        self.linked = np.zeros(self.length.shape, bool)
        self.has_lengths = any(len(link) > 2 for link in scenario["links"])
        for a, b, *length in scenario["links"]:
            self.linked[self.both_ways(a, b)] = True
            if length:
                self.length[self.both_ways(a, b)] = length[0]
        self.open = self.linked.copy()

        self.team = np.array([self.index[one["team"]] for one in robots])
        self.senses = column(robots, "kind") == "sensor"
        self.capacity, self.speed = column(robots, "capacity", 0), column(robots, "speed", 1)
        self.pinned, self.failed = column(robots, "pinned", False), column(robots, "failed", False)
        self.barred = np.array([[t["name"] in r.get("barred", ()) for t in teams] for r in robots])
        self.on_way = column(robots, "arrives_in", 0)
        self.tank = column(robots, "tank", np.inf)
        self.water = np.array([one.get("water", one.get("tank", np.inf)) for one in robots])

    def both_ways(self, a, b):
        return [self.index[a], self.index[b]], [self.index[b], self.index[a]]

    def put_out(self, mass):
        return np.where(mass < self.extinguished_below, 0, mass)

    def contributions(self):
        """Returns each robot's sensors and power, `[robots, 2]`."""
        return np.c_[self.senses, self.capacity * (self.water > 0)] * ~self.failed[:, None]

    def load(self, assignment, counted=True):
        """Returns each team's sensors and power, `[..., teams, 2]`."""
        member = assignment[..., None, :] == np.arange(len(self.mass))[:, None]
        return (member & counted) @ self.contributions()

    def fire_left(self, load):
        """Returns `-F`, `[..., teams]`."""
        left = np.zeros(load.shape[:-1])
        for team in np.flatnonzero(self.mass):
            mass, table = self.mass[team], self.unit_coverage[team]
            sensors, power = np.rint(load[..., team, 0]).astype(int), load[..., team, 1]
            known = np.clip(sensors, 1, len(table))
            coverage = mass * table[known - 1] * known / np.maximum(sensors, 1)
            psi = 1 / (1 + np.exp(-self.sigmoid_slope * (1 / coverage - self.sigmoid_midpoint)))
            rate = power * psi * (sensors > 0) * self.time_step / self.decay_time
            left[..., team] = mass * np.exp(-rate)
        return left

    def may_go(self, reached):
        """Returns `[robots, teams]`, given which teams reach which, `[teams, teams]`."""
        free = (self.on_way == 0) & ~self.pinned & ~self.failed
        return reached[self.team] & free[:, None] & ~self.barred

    def mask(self, doubt=0.0):
        """Returns `[robots, teams]`, staying included. `doubt` is a share that favours a move."""
        load, home, own = self.load(self.team), self.team, self.contributions()[:, None]
        left, size = self.fire_left(load), self.weight * self.mass
        stays = home[:, None] == np.arange(len(left))
        benefit = self.weight * (left - self.fire_left(load + own)) * (1 + doubt)
        without = self.fire_left(load - own * stays[..., None])
        cost = (self.weight * (without - left))[stays][:, None] * (1 - doubt)
        hamilton = self.altruism * benefit - cost > ROUNDING * (size[home, None] + size)
        spare = hamilton | (cost <= ROUNDING * size[home, None])
        admitted = {"hamilton": hamilton, "spare": spare, "open": True}[self.rule]
        return stays | (admitted & self.may_go(self.open))

    def feasible_teams(self, assignment):
        return (self.load(assignment)[..., 0] > 0) | self.may_be_empty

    def keeps_feasible(self, assignment):
        return (self.feasible_teams(assignment) | ~self.feasible_teams(self.team)).all(axis=-1)

    def is_legal(self, assignment, doubt=0.0):
        in_mask = self.mask(doubt)[np.arange(len(assignment)), assignment]
        return in_mask.all() and self.keeps_feasible(assignment)

    def travel_time(self, assignment):
        return self.length[self.team, assignment] / self.speed

    def objective(self, assignment, counted=True):
        """Returns `J`. Policies maximise it with every robot counted, even those on their way."""
        travel = self.cost_weight * self.cost_scale * self.travel_time(assignment).sum(axis=-1)
        return -self.fire_left(self.load(assignment, counted)) @ self.weight - travel

    def step(self, assignment):
        """Returns the step's `J`."""
        if self.travel_takes_time:
            self.on_way = self.on_way + np.ceil(self.travel_time(assignment) / self.time_step)
        there = self.on_way == 0
        objective = self.objective(assignment, there)
        left = self.put_out(self.fire_left(self.load(assignment, there)))

        used = there & (self.mass[assignment] > 0)
        self.water = np.maximum(self.water - used, 0)
        self.water = np.where(there & self.refills[assignment], self.tank, self.water)
        spread = self.spread_rate * self.time_step * (self.linked @ left)
        self.mass = self.put_out(np.minimum(left + spread, 1e12))
        self.team, self.on_way = assignment, np.maximum(self.on_way - 1, 0)
        self.steps_done += 1
        for event in self.events:
            if event["step"] == self.steps_done:
                self.happen(event)
        return objective

    def happen(self, event):
        match event:
            case {"close": link}:
                self.open[self.both_ways(*link)] = False
            case {"open": link}:
                self.open[self.both_ways(*link)] = True
            case {"fail": robot}:
                self.failed[self.index[robot]] = True
            case {"ignite": team, "mass": mass}:
                self.mass[self.index[team]] += mass
            case {"team": team, "site": {"mass": mass}}:
                self.mass[self.index[team]] = mass

    def shortest_roads(self):
        """Returns the length of the shortest way between any two teams, or inf."""
        roads = np.where(self.linked | np.eye(len(self.mass), dtype=bool), self.length, np.inf)
        for via in range(len(roads)):
            roads = np.minimum(roads, roads[:, via, None] + roads[via])
        return roads


def plan_cost(scenario, plan):
    """Returns the cost of an episode in which all stay once these assignments are made."""
    world, cost = World(scenario), 0.0
    for step in range(world.max_steps):
        assignment = plan[step] if step < len(plan) else world.team
        assert world.is_legal(assignment), f"step {step + 1}"
        cost -= world.step(assignment)
    return cost
