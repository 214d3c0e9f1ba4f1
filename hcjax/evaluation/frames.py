"""Draws an episode one state at a time, for an environment's `render`."""

import dataclasses

import jax
import numpy as np

from hcjax.core.instance import Instance
from hcjax.core.links import link_pairs, slots_of
from hcjax.core.robot_states import robot_status
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import take
from hcjax.missions.adapter import Adapter
from hcjax.missions.members import Robot, Team
from hcjax.scenarios.moving_work import regions_at, work_can_move
from hcjax.scenarios.scenario import Scenario, to_world
from hcjax.viz.world import History, World


class FramePainter:
    """Keeps one colour scale through an episode. A `scenario` gives it names and regions."""

    def __init__(self, scenario: Scenario | None) -> None:
        self._scenario = scenario
        self._first: History | None = None

    def restart(self) -> None:
        self._first = None

    def paint(self, instance: Instance) -> np.ndarray:
        """Returns the map, `[height, width, 3]`, always at the same size."""
        from hcjax.viz.pictures import frame

        teams, robots = (np.asarray(part.valid).sum() for part in (instance.teams, instance.robots))
        left, value = (np.asarray(amounts)[None, :teams] for amounts in _status(instance)[:2])
        world = (
            to_world(self._scenario) if self._scenario else _unnamed_world(instance, teams, robots)
        )
        world = dataclasses.replace(world, homes=np.asarray(instance.robots.team)[:robots])
        status, closed = (
            np.asarray(robot_status(instance.robots))[None, :robots],
            instance.links.closed,
        )
        if closed is not None:
            closed = np.asarray(closed)[slots_of(instance.links, world.links)][:1]
        regions = world.regions
        if self._scenario and work_can_move(instance.mission):
            regions = regions_at(self._scenario, instance.teams.site)
        now = History(left, value, robot_status=status, closed=closed, regions=[regions])
        self._first = self._first or now
        return frame(world, now, self._first, f"{int(instance.steps_left)} steps left")


_status = jax.jit(standard_numerics(lambda instance: Adapter(instance.mission).status(instance)))


def _unnamed_world(instance: Instance, teams: int, robots: int) -> World:
    one = jax.device_get(instance)
    scenario = Scenario(
        teams=tuple(
            Team(
                f"t{t}",
                (x, y),
                (1.0, 1.0),
                float(one.teams.weight[t]),
                site=take(one.teams.site, t),
            )
            for t, (x, y) in enumerate(one.teams.position[:teams].tolist())
        ),
        links=tuple((f"t{a}", f"t{b}") for a, b in link_pairs(one.links)),
        robots=tuple(
            Robot(f"r{r}", "t0", 1.0, tuple(row))
            for r, row in enumerate(one.robots.capability[:robots].tolist())
        ),
        parameters={},
        mission=one.mission,
    )
    # Arrays hold no map of their own, so the plain adapter serves every mission.
    return to_world(scenario, Adapter(one.mission))
