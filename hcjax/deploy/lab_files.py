"""Reads a lab file: the floor, the period, the robots and how to reach them."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, PlainValidator

from hcjax.core.settings import Setting
from hcjax.deploy.onboard.arena import ROBOTARIUM, ROBOTARIUM_ROBOTS, Lab
from hcjax.io import forms
from hcjax.io.documents import read_document
from hcjax.io.forms import Form, one_of, within
from hcjax.io.spellings import shown, to_key, to_name, to_number

FORMAT = 1

# Both for the Robotarium's robots: a lane in which two can pass, and the floor that each needs.
_LEAST_SIDE = 0.6
_AREA_A_ROBOT = 0.2
_MOST_PERIODS_LATE = 100
_MOST_RADIANS = 6.3
_POSE_TOPICS = {"PoseStamped": "/{robot}/pose", "Odometry": "/{robot}/odom"}


def _between(low: float, high: float, whole: bool = False) -> PlainValidator:
    return within(Setting(low, low=low, high=high, whole=whole))


def _to_pair(content: object) -> Sequence[object]:
    if not isinstance(content, list | tuple) or len(content) != 2:
        raise ValueError(f"must be two lengths in metres, as [10, 6], not {shown(content)}")
    return content


def _message_type(*names: str) -> PlainValidator:
    def validate(value: object) -> str:
        given = to_key(value).replace("_", "").rpartition("/")[2]
        for name in names:
            if given == name.lower():
                return name
        raise ValueError(f"cannot be {shown(value)}. Write {' or '.join(names)}")

    return PlainValidator(validate)


def _to_pattern(value: object) -> str:
    if not isinstance(value, str) or "{robot}" not in value:
        raise ValueError(f"must be a topic with {{robot}} in it, in quotes, not {shown(value)}")
    return to_name(value)


def _to_pose(content: object) -> tuple[float, ...]:
    if not isinstance(content, list | tuple) or len(content) != 3:
        raise ValueError(f"must give each robot [x, y, heading], not {shown(content)}")
    pose = tuple(map(to_number, content))
    if not abs(pose[2]) < _MOST_RADIANS:
        raise ValueError(f"has the heading {pose[2]:g}. Give it in radians")
    return pose


def _by_robot(read: Callable[[object], object], what: str) -> PlainValidator:
    def validate(content: object) -> dict[str, object]:
        if not isinstance(content, dict):
            raise ValueError(f"must map robots to {what}, not be {shown(content)}")
        if repeated := getattr(content, "repeated", ()):
            raise ValueError(f"gives {shown(repeated[0])} twice. Keep one")
        return {to_name(robot): read(entry) for robot, entry in content.items()}

    return PlainValidator(validate)


class _Robot(Form):
    radius: Annotated[float, _between(0.001, 10)]
    top_speed: Annotated[float, _between(0.001, 100)]


class _Tracker(Form):
    noise: Annotated[float, _between(0, 10)] = 0.0
    latency: Annotated[float, _between(0, 10)] = 0.0


class Wiring(Form):
    """How to reach the robots over ROS 2."""

    pose_topic: Annotated[str | None, PlainValidator(_to_pattern)] = None
    pose_type: Annotated[str, _message_type(*_POSE_TOPICS)] = "PoseStamped"
    start: Annotated[dict[str, tuple[float, ...]] | None, _by_robot(_to_pose, "poses")] = None
    command_topic: Annotated[str, PlainValidator(_to_pattern)] = "/{robot}/cmd_vel"
    command_type: Annotated[str, _message_type("Twist", "TwistStamped")] = "Twist"
    names: Annotated[dict[str, str] | None, _by_robot(to_name, "their names in ROS")] = None
    network: Annotated[Literal["loopback", "open"], one_of("loopback", "open")] = "loopback"
    wait: Annotated[float, _between(0.1, 86_400)] = 30.0

    @property
    def patterns(self) -> tuple[str, str]:
        """The topics of a robot's poses and of its commands."""
        return self.pose_topic or _POSE_TOPICS[self.pose_type], self.command_topic


class _LabForm(Form):
    format: Annotated[int, forms.version(FORMAT)] = FORMAT
    description: str | None = None
    floor: Annotated[list[Annotated[float, _between(0.01, 1000)]], BeforeValidator(_to_pair)]
    period: Annotated[float, _between(0.001, 10)]
    robot: _Robot
    most_robots: Annotated[int, _between(1, 100_000, whole=True)] | None = None
    tracker: _Tracker | None = None
    ros2: Wiring | None = None


@dataclasses.dataclass(frozen=True)
class LabFile:
    """A checked lab file.

    Attributes:
      name: What to call its floor in a message.
      lab: The floor and the robots.
      most_robots: How many robots it takes.
      wiring: Its topics.
    """

    name: str
    lab: Lab
    most_robots: int
    wiring: Wiring = dataclasses.field(default_factory=Wiring)


DEFAULT_LAB = LabFile("the arena", ROBOTARIUM, ROBOTARIUM_ROBOTS)


def load_lab(path: Path) -> LabFile:
    """Reads a YAML or JSON file, or raises an InputError that lists all its mistakes."""
    document = read_document(path)
    form = forms.check(_LabForm, document)
    tracker, robot, (width, depth) = form.tracker or _Tracker(), form.robot, form.floor
    lab = Lab(
        width, depth, form.period, robot.radius, robot.top_speed, tracker.noise, tracker.latency
    )
    if min(form.floor) < (least := _LEAST_SIDE * lab.scale):
        noisy = f", seen with a noise of {lab.noise:g} m," if lab.noise else ""
        document.complain(
            ("floor",),
            f"is {width:g} by {depth:g} m, but robots of radius {lab.radius:g} m{noisy} "
            f"need {least:.3g} m a side to pass each other. All lengths are in metres",
        )
    if lab.latency > _MOST_PERIODS_LATE * lab.period:
        complaint = f"is over {_MOST_PERIODS_LATE} periods. Give it in seconds"
        document.complain(("tracker", "latency"), complaint)
    wiring = form.ros2 or Wiring()
    for complaint in _faults_of_start(wiring, lab):
        document.complain(("ros2", "start"), complaint)
    document.mistakes.raise_if_any()
    room = int(width * depth / (_AREA_A_ROBOT * lab.scale**2))
    most_robots = min(room, form.most_robots or room)
    return LabFile(f"the floor of {path}", lab, most_robots, wiring)


def _faults_of_start(wiring: Wiring, lab: Lab) -> Iterator[str]:
    start = wiring.start or {}
    if start and wiring.pose_type != "Odometry":
        yield "is only for `pose_type: Odometry`. A PoseStamped says where the robot is"
    for robot, (x, y, _) in start.items():
        if not (abs(x) <= lab.width / 2 and abs(y) <= lab.depth / 2):
            yield f"puts {shown(robot)} off the floor. Give metres from its middle"
    for (one, here), (other, there) in itertools.combinations(start.items(), 2):
        if math.dist(here[:2], there[:2]) < 2 * lab.radius:
            yield f"puts {shown(one)} and {shown(other)} on top of each other"
            return
