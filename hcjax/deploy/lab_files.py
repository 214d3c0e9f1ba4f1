"""Reads a lab file: the floor, the period, the robots and how to reach them."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PlainValidator

from hcjax.core.settings import Setting
from hcjax.deploy.onboard.arena import ROBOTARIUM, ROBOTARIUM_ROBOTS, Lab
from hcjax.io import forms
from hcjax.io.documents import read_document
from hcjax.io.forms import Form, one_of, within
from hcjax.io.spellings import shown, to_key, to_name

FORMAT = 1

# Both for the Robotarium's robots: a lane in which two can pass, and the floor that each needs.
_LEAST_SIDE = 0.6
_AREA_A_ROBOT = 0.2
_MOST_PERIODS_LATE = 100
_COMMAND_TYPES = {"twist": "Twist", "twiststamped": "TwistStamped"}


def _between(low: float, high: float, whole: bool = False) -> Any:
    return within(Setting(low, low=low, high=high, whole=whole))


def _to_pair(content: Any) -> Any:
    if not isinstance(content, list | tuple) or len(content) != 2:
        raise ValueError(f"must be two lengths in metres, as [10, 6], not {shown(content)}")
    return content


def _to_command_type(value: Any) -> str:
    if found := _COMMAND_TYPES.get(to_key(value).replace("_", "").rpartition("/")[2]):
        return found
    raise ValueError(f"cannot be {shown(value)}. Write Twist or TwistStamped")


def _to_pattern(value: Any) -> str:
    if not isinstance(value, str) or "{robot}" not in value:
        raise ValueError(f"must be a topic with {{robot}} in it, in quotes, not {shown(value)}")
    return to_name(value)


def _to_names(content: Any) -> dict[str, str]:
    if not isinstance(content, dict):
        raise ValueError(f"must map robots to their names in ROS, not be {shown(content)}")
    if repeated := getattr(content, "repeated", ()):
        raise ValueError(f"gives {shown(repeated[0])} twice. Keep one")
    return {to_name(robot): to_name(name) for robot, name in content.items()}


class _Robot(Form):
    radius: Annotated[float, _between(0.001, 10)]
    top_speed: Annotated[float, _between(0.001, 100)]


class _Tracker(Form):
    noise: Annotated[float, _between(0, 10)] = 0.0
    latency: Annotated[float, _between(0, 10)] = 0.0


class Wiring(Form):
    """How to reach the robots over ROS 2."""

    pose_topic: Annotated[str, PlainValidator(_to_pattern)] = "/{robot}/pose"
    command_topic: Annotated[str, PlainValidator(_to_pattern)] = "/{robot}/cmd_vel"
    command_type: Annotated[str, PlainValidator(_to_command_type)] = "Twist"
    names: Annotated[dict[str, str] | None, PlainValidator(_to_names)] = None
    network: Annotated[Literal["loopback", "open"], one_of("loopback", "open")] = "loopback"
    wait: Annotated[float, _between(0.1, 86_400)] = 30.0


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
    document.mistakes.raise_if_any()
    room = int(width * depth / (_AREA_A_ROBOT * lab.scale**2))
    most_robots = min(room, form.most_robots or room)
    return LabFile(f"the floor of {path}", lab, most_robots, form.ros2 or Wiring())
