"""Simulated robots behind the topics that real ones have."""

import functools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from hcjax.deploy.lab_files import Wiring
from hcjax.deploy.onboard.arena import Lab
from hcjax.deploy.ros2.nodes import FLEET_NODE, Session, Topics
from hcjax.deploy.ros2.poses import in_other_frame, write_pose
from hcjax.deploy.simulator import Simulator


class StandInFleet:
    """One node for all the robots. Like a good driver, each halts when its commands cease."""

    def __init__(
        self, lab: Lab, wiring: Wiring, topics: Sequence[Topics], start: np.ndarray, seed: int
    ) -> None:
        """Takes the robots' first poses, `[robots, 3]`, and the seed of the tracker's noise.

        Robots with odometry start where the lab file says instead, and count from there.
        """
        self._origins = None
        if wiring.start:
            start = self._origins = np.array([wiring.start[one.robot] for one in topics])
        self._lab, self._simulator = lab, Simulator(start, lab, seed)
        self._session = session = Session(FLEET_NODE, wiring, lab.period)
        self._commands = np.zeros((len(topics), 2))
        self._commanded = np.full(len(topics), -np.inf)
        self._driven_periods = 0
        # Best effort, as motion capture often is.
        self._publishers = [session.publisher(session.pose_type, x.pose, False) for x in topics]
        for robot, one in enumerate(topics):
            session.subscribe(
                session.command_type, one.command, functools.partial(self._take, robot)
            )

    @property
    def seconds_driven(self) -> float:
        """The robots' time since the first command to move."""
        return self._driven_periods * self._lab.period

    def tick(self, unseen: np.ndarray) -> None:
        """Runs one period. The tracker reports nothing of the `unseen` robots, `[robots]`."""
        self._session.collect()
        in_force = time.monotonic() - self._commanded < self._lab.stale_seconds
        self._simulator.send(self._commands * in_force[:, None])
        self._driven_periods += bool(self._driven_periods or self._commands.any())
        stamp, poses = self._session.node.get_clock().now().to_msg(), self._simulator.read()[0]
        for robot in np.flatnonzero(~unseen):
            message, pose, frame = self._session.pose_type(), poses[robot], "map"
            if self._origins is not None:
                pose, frame = in_other_frame(pose, self._origins[robot], np.zeros(3)), "odom"
            message.header.stamp, message.header.frame_id = stamp, frame
            write_pose(message, pose)
            self._publishers[robot].publish(message)
        self._session.wait_out_period()

    def close(self) -> dict[str, Any]:
        """Returns the safety errors, and how many robots were last told to move."""
        self._session.close()
        moving = int(self._commands.any(axis=1).sum())
        return {"errors": self._simulator.close(), "left_moving": moving}

    def _take(self, robot: int, message: Any) -> None:
        twist = getattr(message, "twist", message)
        if np.isfinite(command := (twist.linear.x, twist.angular.z)).all():
            self._commands[robot], self._commanded[robot] = command, time.monotonic()
