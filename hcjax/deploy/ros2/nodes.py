"""ROS 2 topics, and a node that keeps to the control period, for the client and the stand-ins."""

import collections
import importlib.util
import os
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hcjax.core.errors import InputError, suggest
from hcjax.deploy.lab_files import Wiring

CLIENT_NODE, FLEET_NODE = "hcjax_testbed", "hcjax_fleet"
_TOPIC = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
_PROFILE = str(Path(__file__).with_name("loopback.xml"))
_LOOPBACK = {
    "RMW_IMPLEMENTATION": "rmw_fastrtps_cpp",
    # With any other range, ROS adds transports of its own to the profile's.
    "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",
    "FASTDDS_DEFAULT_PROFILES_FILE": _PROFILE,
    "FASTRTPS_DEFAULT_PROFILES_FILE": _PROFILE,
}
_WAYS_OUT = ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "FASTDDS_ENVIRONMENT_FILE")


class Topics(NamedTuple):
    robot: str
    pose: str
    command: str


def topics_for(wiring: Wiring, robots: Sequence[str]) -> list[Topics]:
    """Returns each robot's topics. Raises if any is unusable, or if ROS 2 is missing."""
    names = wiring.names or {}
    # A lab's list may name more robots than one scenario has, but not only others.
    if names and not names.keys() & set(robots):
        stranger = next(iter(names))
        raise InputError(
            f"The lab file's ros2.names has no robot of this scenario, which has no {stranger!r}. "
            f"{suggest(stranger, robots)}"
        )
    odometry, patterns = wiring.pose_type == "Odometry", wiring.patterns
    if odometry and (unplaced := [robot for robot in robots if robot not in (wiring.start or {})]):
        raise InputError(
            "Odometry does not say where on the floor a robot is. Under ros2.start in the lab "
            f"file, give [x, y, heading] for {', '.join(map(repr, unplaced))}."
        )
    found = [
        Topics(robot, *(one.replace("{robot}", names.get(robot, robot)) for one in patterns))
        for robot in robots
    ]
    uses = collections.Counter(topic for _, *topics in found for topic in topics)
    for robot, *topics in found:
        for topic in topics:
            if not _TOPIC.fullmatch(topic):
                raise InputError(
                    f"Robot {robot!r} would have the topic {topic!r}, but each part of a ROS topic "
                    "holds only letters, digits and underscores, and starts with no digit. "
                    "Mend the pattern, or rename the robot, under ros2.names in the lab file."
                )
            if uses[topic] > 1:
                raise InputError(f"The topic {topic} would have two uses. See the lab file's ros2.")
    needed = "rclpy", "geometry_msgs", *["nav_msgs"] * odometry
    if missing := [x for x in needed if not importlib.util.find_spec(x)]:
        raise InputError(
            f"ROS 2 is needed, but this Python cannot import {' or '.join(missing)}. Install ROS 2 "
            "(https://docs.ros.org), source its setup.bash, and install hcjax in a virtual "
            "environment made from ROS's own Python with --system-site-packages."
        )
    return found


class Session:
    """A node in a context of its own, which no signal shuts down: it must outlive the last stop."""

    def __init__(self, name: str, wiring: Wiring, period: float) -> None:
        if wiring.network == "loopback":
            os.environ.update(_LOOPBACK)
            for variable in _WAYS_OUT:
                os.environ.pop(variable, None)
        import rclpy
        from geometry_msgs import msg
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.signals import SignalHandlerOptions

        poses = importlib.import_module("nav_msgs.msg") if wiring.pose_type == "Odometry" else msg
        self.pose_type = getattr(poses, wiring.pose_type)
        self.command_type = getattr(msg, wiring.command_type)
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node(name, context=self._context, start_parameter_services=False)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._period, self._due = period, time.monotonic()
        self._subscriptions = self._heard = 0

    def subscribe(self, kind: type, topic: str, take: Callable[[Any], None]) -> None:
        """Keeps a topic's newest message for `collect`. It takes any publisher, reliable or not."""

        def count_and_take(message: object) -> None:
            self._heard += 1
            take(message)

        self.node.create_subscription(kind, topic, count_and_take, _newest_only(reliable=False))
        self._subscriptions += 1

    def publisher(self, kind: type, topic: str, reliable: bool) -> Any:
        return self.node.create_publisher(kind, topic, _newest_only(reliable))

    def publishing_nodes(self, topic: str) -> list[str]:
        """Returns the name of the node behind each of a topic's publishers."""
        return [one.node_name for one in self.node.get_publishers_info_by_topic(topic)]

    def collect(self) -> None:
        """Takes what has come, without waiting. Fast publishers cannot keep it here."""
        idle = 0
        for _ in range(self._subscriptions + 2):
            before = self._heard
            self._executor.spin_once(timeout_sec=0)
            # One turn may go to the executor's own business.
            idle = idle + 1 if self._heard == before else 0
            if idle == 2:
                return

    def wait_out_period(self) -> None:
        now = time.monotonic()
        self._due = max(self._due + self._period, now)
        time.sleep(self._due - now)

    def close(self) -> None:
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.try_shutdown()


def _newest_only(reliable: bool) -> Any:
    from rclpy.qos import QoSProfile, ReliabilityPolicy

    policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
    return QoSProfile(depth=1, reliability=policy)
