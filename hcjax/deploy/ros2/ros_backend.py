"""The back end for ROS 2: poses in as `PoseStamped` or `Odometry`, commands out on `cmd_vel`."""

import collections
import functools
import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from hcjax.core.errors import InputError
from hcjax.deploy.lab_files import Wiring
from hcjax.deploy.onboard.arena import Lab, distances
from hcjax.deploy.onboard.stopping import GIVE_UP_AFTER, Stopper
from hcjax.deploy.onboard.watchdog import PoseError
from hcjax.deploy.ros2.nodes import CLIENT_NODE, FLEET_NODE, Session, Topics
from hcjax.deploy.ros2.poses import PoseMessage, in_other_frame, read_pose
from hcjax.deploy.simulator import safety_errors

_REMINDER_SECONDS = 5.0
_NAMING_SECONDS = 5
_DISCOVERY_SECONDS = 1.0


class RosBackend:
    """Drives robots from wherever they stand, once each has been heard and is listening.

    A pose's age runs from its arrival, by this computer's clock. Its stamp is never read.
    A robot's first odometry, whatever it reads, stands for its start in the lab file.
    """

    def __init__(self, lab: Lab, wiring: Wiring, topics: Sequence[Topics]) -> None:
        self._lab, self._wiring, self._topics = lab, wiring, topics
        self._poses = np.full((len(topics), 3), np.nan)
        self._first_odometry = self._poses.copy()
        self._arrived = np.full(len(topics), -np.inf)
        self._errors = collections.Counter(collision=0, boundary=0)
        self._session = session = Session(CLIENT_NODE, wiring, lab.period)
        self._collected = time.monotonic()
        self._publishers: list[Any] = []
        self._stops_began = -np.inf  # Infinite while they are driven.
        try:
            for robot, (_, pose, command) in enumerate(topics):
                session.subscribe(session.pose_type, pose, functools.partial(self._take, robot))
                self._publishers.append(session.publisher(session.command_type, command, True))
            self._wait_for_every_robot()
            self._require_sound_places()
        except BaseException:
            self.close()
            raise

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        fresh = self._lab.stale_seconds / 2
        paused = time.monotonic() - self._collected > fresh
        self._collect()
        # What came during a pause, such as a slow decision, has no known age. Stand and listen.
        deadline = self._collected + self._lab.stale_seconds
        while paused and self._ages().max() > fresh and time.monotonic() < deadline:
            self._stand()
            self._collect()
        if conflict := self._conflict():
            raise PoseError(conflict)
        self._errors.update(safety_errors(self._lab, self._poses))
        return self._poses.copy(), self._ages()

    def send(self, commands: np.ndarray) -> None:
        self._stops_began = np.inf if commands.any() else min(self._stops_began, time.monotonic())
        stamp = self._session.node.get_clock().now().to_msg()
        for publisher, (speed, turn) in zip(self._publishers, commands.tolist(), strict=True):
            message = twist = self._session.command_type()
            if hasattr(message, "header"):
                message.header.stamp, twist = stamp, message.twist
            twist.linear.x, twist.angular.z = speed, turn
            publisher.publish(message)
        self._session.wait_out_period()

    def close(self) -> dict[str, int]:
        """Stops the robots. Returns how many periods showed a collision or a wall crossed."""
        try:
            # Whoever drove the robots, stops go on until they work or have had their time.
            if time.monotonic() - self._stops_began < GIVE_UP_AFTER * self._lab.stale_seconds:
                (stopper := Stopper(self._lab, self, len(self._topics))).stop()
                for index in np.flatnonzero(stopper.moving).tolist():
                    print(f"{self._topics[index].robot!r} MAY STILL BE MOVING.", file=sys.stderr)
        finally:
            self._session.close()
        return dict(self._errors)

    def _stand(self) -> None:
        self.send(np.zeros((len(self._publishers), 2)))

    def _collect(self) -> None:
        began = time.monotonic()
        self._session.collect()
        self._collected = began

    def _take(self, robot: int, message: PoseMessage) -> None:
        pose = read_pose(message)
        if start := (self._wiring.start or {}).get(self._topics[robot].robot):
            if not np.isfinite(self._first_odometry[robot]).all():
                self._first_odometry[robot] = pose
            pose = in_other_frame(pose, self._first_odometry[robot], np.array(start))
        self._poses[robot] = pose
        # It came after the last collection, so this never makes it younger than it is.
        self._arrived[robot] = self._collected

    def _ages(self) -> np.ndarray:
        return time.monotonic() - self._arrived

    def _wait_for_every_robot(self) -> None:
        began = reminded = last_silence = time.monotonic()
        # Once all are heard, a second publisher may still be about to be discovered.
        while (silent := self._silent()) or time.monotonic() - last_silence < _DISCOVERY_SECONDS:
            # A publisher is found before its name is, and some never give one.
            if self._has_unnamed_publisher() and time.monotonic() - began < _NAMING_SECONDS:
                last_silence = time.monotonic()
            elif conflict := self._conflict():
                raise InputError(f"{conflict} No robot has moved.")
            if silent:
                last_silence = time.monotonic()
                if last_silence - began > self._wiring.wait:
                    raise InputError(self._complaint(silent))
                if last_silence - reminded > _REMINDER_SECONDS:
                    reminded = last_silence
                    print(f"Waiting for {', '.join(map(repr, silent))}.", file=sys.stderr)
            self._stand()
            self._collect()

    def _has_unnamed_publisher(self) -> bool:
        topics = (topic for _, *own in self._topics for topic in own)
        return any("_NODE_NAME_UNKNOWN_" in self._session.publishing_nodes(x) for x in topics)

    def _conflict(self) -> str | None:
        """Says why a robot's poses may not be those of the robot that obeys, if they may not."""
        for (robot, pose, command), publisher in zip(self._topics, self._publishers, strict=True):
            sources = self._session.publishing_nodes(pose)
            if len(sources) > 1:
                return (
                    f"{pose} has {len(sources)} publishers ({', '.join(sorted(sources))}), so the "
                    f"pose of {robot!r} cannot be trusted. Stop all but one."
                )
            if self._session.publishing_nodes(command).count(CLIENT_NODE) > 1:
                return f"Another hcjax-testbed is sending on {command}. Stop it first."
            has_other_listeners = publisher.get_subscription_count() > 1
            if self._wiring.network == "open" and sources == [FLEET_NODE] and has_other_listeners:
                return (
                    f"The pose of {robot!r} comes from `hcjax fleet`, but another node, perhaps "
                    f"the real robot, takes {command}. Stop one of them."
                )
        return None

    def _silent(self) -> dict[str, list[str]]:
        """Returns what is amiss with each robot that is not ready."""
        amiss = collections.defaultdict(list)
        stale = self._ages() > self._lab.stale_seconds
        for index, (robot, pose, command) in enumerate(self._topics):
            if stale[index]:
                amiss[robot].append(f"no {self._wiring.pose_type} on {pose}")
            elif not np.isfinite(self._poses[index]).all():
                amiss[robot].append(f"no valid pose on {pose}")
            if not self._publishers[index].get_subscription_count():
                amiss[robot].append(f"nothing takes {self._wiring.command_type} on {command}")
        return amiss

    def _complaint(self, silent: dict[str, list[str]]) -> str:
        lines = [f"  {robot!r}: {', and '.join(faults)}." for robot, faults in silent.items()]
        ours = {name for _, *names in self._topics for name in names}
        kinds = {self._wiring.pose_type, self._wiring.command_type}
        others = {
            kind.rpartition("/")[2]
            for name, found in self._session.node.get_topic_names_and_types()
            for kind in found
            if {name, name[1:]} & ours
        }
        if others - kinds:
            lines.append(f"Other nodes use {' and '.join(sorted(others - kinds))} on these topics.")
        if self._wiring.network == "loopback":
            lines.append(
                "Only this computer was searched. For others, put `ros2: {network: open}` in the "
                "lab file. `hcjax fleet` starts stand-in robots."
            )
        heading = f"After {self._wiring.wait:g} s, {len(silent)} of {len(self._topics)} robots"
        return "\n".join([f"{heading} are silent, so none has moved:", *lines])

    def _require_sound_places(self) -> None:
        for (robot, *_), (x, y, _) in zip(self._topics, self._poses, strict=True):
            if (np.abs([x, y]) > self._lab.half_size).any():
                raise InputError(
                    f"Robot {robot!r} is at ({x:.3g}, {y:.3g}), off the floor of "
                    f"{self._lab.width:g} by {self._lab.depth:g} m, so none has moved. "
                    "Poses must be in metres from the middle of the floor."
                )
        touching = distances(self._poses, self._poses) < 2 * self._lab.radius
        for one, other in np.argwhere(np.triu(touching, 1)):
            raise InputError(
                f"Robots {self._topics[one].robot!r} and {self._topics[other].robot!r} touch, or "
                "have one pose between them, so none has moved. Set them well apart."
            )
