"""A made-up episode with a junction, closed links and robots that are not at work."""

import dataclasses

import numpy as np

from hcjax import Region
from hcjax.scenarios.scenario import to_world
from hcjax.viz.world import History
from tests.drawn import grid_scenario


def troubled(teams=5, spacing=2.0):
    """Returns the world, that episode, and one in which nothing happens.

    Firefighter 0 takes 3 steps to team 1, then 2 steps to team 2. Sensor 0 joins it on the first
    trip, and leaves its team empty. Firefighter 2 begins on the road. After step 2 firefighter 3
    is dry, sensor 3 has failed, the link from 3 to 4 is closed, and team 4 has its first fire.
    """
    world = to_world(grid_scenario([f"t{k}" for k in range(teams)], spacing, columns=20))
    regions = [*world.regions[:4], Region((1, 1), np.zeros((2, 2))), *world.regions[5:]]
    fire = np.tile(np.arange(1.0, teams + 1), (6, 1))
    fire[:2, 4] = 0
    status, closed = np.zeros((6, 2 * teams), np.int8), np.zeros((6, teams - 1), bool)
    status[1:3, :2] = status[4, 1] = status[0, 5] = 1
    status[2:, 7], status[2:, 6], closed[2:, 3] = 2, 3, True
    transfers = np.array([[0, 0, 0, 1], [0, 1, 0, 1], [3, 1, 1, 2]])
    history = History(
        fire, -fire, "p", 1.0, "stalled", transfers, np.ones((3, 4)), status, closed, ["<b>t4</b>."]
    )
    calm = History(fire[:2], -fire[:2], "calm")
    return dataclasses.replace(world, regions=regions, spent="dry"), history, calm
