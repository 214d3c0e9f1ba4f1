"""Beam search for the cheapest fire-fighting episode, in NumPy, apart from the engine.

It decides one robot at a time, under Hamilton's mask. If nothing is ever cut from the beam, the
search is exhaustive. Fires do not grow and moves are instant, as in the paper's model.
"""

from typing import NamedTuple

import numpy as np

from experiments.baselines.numpy_engine import World
from hcjax.core.trees import Tree, concatenate, take

# Plans are ranked by their cost so far, and the fire left after each of this many more steps.
_FORESIGHT = 4
# At most one part in this many of a full beam may share a plan, which keeps it varied.
_PLANS = 256


class Found(NamedTuple):
    """The cheapest episode found: its cost, and each robot's team by step, `[steps, robots]`."""

    cost: float
    assignments: np.ndarray


class _Beam(Tree):
    """Episodes part of the way through a step, as arrays `[beam, ...]`."""

    parent: np.ndarray
    plan: np.ndarray
    sensors: np.ndarray
    power: np.ndarray
    paid: np.ndarray
    rank: np.ndarray


def best_episode(world: World, steps: int, width: int) -> Found:
    """Searches one instance with a beam of this width."""
    team, mass = np.arange(len(world.mass)), world.mass[None]
    sensors, power = world.loads(world.team)
    beam = _Beam(np.zeros(1, int), world.team[None], sensors[None], power[None], *np.zeros((2, 1)))
    history: list[_Beam] = []
    best = Found(np.inf, np.empty((0, len(world.team)), int))
    for step in range(1, steps + 1):
        rank = beam.paid + _outlook(world, team, mass, beam.sensors, beam.power).sum(axis=1)
        beam = start = beam.replace(parent=np.arange(len(mass)), rank=rank)
        for robot in range(len(world.team)):
            allowed = _admissible(world, start, mass, robot)[beam.parent]
            if allowed.any():
                beam = _narrow(_branch(world, beam, mass, robot, allowed), width)
        beam = take(beam, (beam.sensors > 0).all(axis=1))
        mass = mass[beam.parent] * _kept(world, team, mass[beam.parent], beam.sensors, beam.power)
        beam = beam.replace(paid=beam.paid + mass @ world.weight)
        mass = np.where(mass < world.constants[3], 0, mass)

        ended = np.where(~mass.any(axis=1) | (step == steps), beam.paid, np.inf)
        if ended.min(initial=np.inf) < best.cost:
            best = Found(float(ended.min()), _trace([*history, beam], int(ended.argmin())))
        hopeful = beam.paid < best.cost
        if not hopeful.any():
            break
        beam, mass = take(beam, hopeful), mass[hopeful]
        history.append(beam)
    return best


def _kept(
    world: World, team: np.ndarray, mass: np.ndarray, sensors: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """Returns the share of a fire that survives a step. All shapes broadcast."""
    full_rate, slope, midpoint, _ = world.constants
    coverage = np.maximum(mass * world.coverage[team, sensors], 1e-30)
    psi = (sensors > 0) / (1 + np.exp(-slope * (1 / coverage - midpoint)))
    return np.exp(-full_rate * psi * np.maximum(power, 0))


def _outlook(
    world: World, team: np.ndarray, mass: np.ndarray, sensors: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """Returns a team's part of the rank. A missing sensor may yet be replaced."""
    kept = _kept(world, team, mass, np.maximum(sensors, 1), power)
    return world.weight[team] * mass * kept * np.polyval(np.ones(_FORESIGHT), kept)


def _admissible(world: World, start: _Beam, mass: np.ndarray, robot: int) -> np.ndarray:
    """Returns one robot's part of Hamilton's mask, `[beam, teams]`."""
    team, stake = np.arange(len(world.mass)), world.weight * mass
    sensor, capacity, home = world.sensor[robot], world.capacity[robot], start.plan[:, robot]
    now, joined, left = (
        stake * _kept(world, team, mass, start.sensors + k * sensor, start.power + k * capacity)
        for k in (0, 1, -1)
    )
    at_home = np.arange(len(mass)), home, None
    net = now - joined - (left - now)[at_home]
    # Twice the engine's allowance, so that float32 admits every move that is found here.
    return world.linked[home] & (net > 2e-6 * (stake + stake[at_home]))


def _branch(world: World, beam: _Beam, mass: np.ndarray, robot: int, allowed: np.ndarray) -> _Beam:
    """Adds to the beam every way of moving this robot."""
    row, target = np.nonzero(allowed)
    moved, source = take(beam, row), beam.plan[row, robot]
    moved.plan[:, robot] = target
    fare = world.pace[robot] * world.distance[source, target]
    rank = moved.rank + fare
    for team, sign in ((source, -1), (target, 1)):
        at, fire = (np.arange(len(row)), team), mass[moved.parent, team]
        rank -= _outlook(world, team, fire, moved.sensors[at], moved.power[at])
        moved.sensors[at] += sign * world.sensor[robot]
        moved.power[at] += sign * world.capacity[robot]
        rank += _outlook(world, team, fire, moved.sensors[at], moved.power[at])
    return concatenate([beam, moved.replace(paid=moved.paid + fare, rank=rank)])


def _narrow(beam: _Beam, width: int) -> _Beam:
    """Keeps the best `width` episodes, of which only a few may share a plan."""
    if len(beam.rank) <= width:
        return beam
    code = beam.plan @ np.random.default_rng(0).integers(2**48, size=beam.plan.shape[1])
    order = np.lexsort((beam.rank, code))
    place = np.arange(len(order)) - np.searchsorted(code[order], code[order])
    order = order[place <= width // _PLANS]
    order = order[np.argsort(beam.rank[order])]
    # Plans that still owe some team a sensor rank too well, so they get only a part of the beam.
    owing = (beam.sensors == 0).any(axis=1)[order]
    return take(beam, order[~owing | (np.cumsum(owing) <= width // 4)][:width])


def _trace(history: list[_Beam], row: int) -> np.ndarray:
    plans = []
    for beam in reversed(history):
        plans.append(beam.plan[row])
        row = beam.parent[row]
    return np.array(plans[::-1])
