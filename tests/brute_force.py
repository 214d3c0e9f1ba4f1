"""Every assignment of one instance, judged in plain NumPy and float64."""

import numpy as np


def coverage_cost(table, count):
    """Returns `L(count)` for tables `[teams, K]` and whole counts `[..., teams]` of at least 1."""
    known, count = table.shape[1], np.maximum(count, 1).astype(int)
    cost = table.astype(float)[np.arange(len(table)), np.minimum(count, known) - 1]
    return cost * known / np.maximum(count, known)


def fire_values(site, load):
    mass = site["mass"].astype(float)
    cost = np.maximum(mass * coverage_cost(site["unit_coverage"], load[..., 0]), 1e-30)
    sensing = 1 / (1 + np.exp(-site["sigmoid_slope"] * (1 / cost - site["sigmoid_midpoint"])))
    left = mass * np.exp(-load[..., 1] * sensing * site["full_rate"])
    return np.where(load[..., 0] > 0, -left, -np.inf)


def judge(instance, values, assignments):
    """Returns `J`, or -inf if infeasible, for assignments `[count, robots]`."""
    teams, robots = instance.teams, instance.robots
    valid, real = teams.valid, robots.valid
    assignments, home = assignments[:, real], robots.team[real]
    member = assignments[:, None, :] == np.flatnonzero(valid)[:, None]
    load = member @ robots.capability[real].astype(float)
    site = {name: array[valid] for name, array in teams.site.items()}
    value = np.where(member.any(axis=-1), values(site, load), -np.inf)
    feasible = (value != -np.inf).all(axis=1)
    # A weight may be negative.
    worth = np.where(feasible, np.where(feasible[:, None], value, 0) @ teams.weight[valid], -np.inf)
    position = teams.position.astype(float)
    length = np.linalg.norm(position[assignments] - position[home], axis=-1)
    return worth - instance.travel_price * (length / robots.speed[real]).sum(axis=1)


def options(instance, mask=None):
    """Returns each robot's teams: its own and those in `mask`, `[robots, teams]`, or all."""
    teams, robots = instance.teams, instance.robots
    mask = np.outer(robots.valid, teams.valid) if mask is None else mask
    return [
        sorted({home, *np.flatnonzero(row)}) for home, row in zip(robots.team, mask, strict=True)
    ]


def optimum(instance, values, choices):
    assignments = np.stack(np.meshgrid(*choices, copy=False), axis=-1).reshape(-1, len(choices))
    return judge(instance, values, assignments).max()
