"""Finds a back end by name: the simulator, the Robotarium, ROS 2 or the user's class."""

import functools
import importlib.util
from collections.abc import Callable, Sequence

import numpy as np

from hcjax.core.errors import InputError, how_to_install, suggest
from hcjax.deploy.lab_files import DEFAULT_LAB, LabFile
from hcjax.deploy.onboard.arena import ROBOTARIUM, Backend
from hcjax.deploy.onboard.robotarium import RobotariumBackend
from hcjax.deploy.ros2.nodes import topics_for
from hcjax.deploy.ros2.ros_backend import RosBackend
from hcjax.deploy.simulator import Simulator
from hcjax.io.user_code import import_member

Connect = Callable[[np.ndarray], Backend]
"""Makes a back end from the start poses, `[robots, 3]`."""

_BUILT_IN = ("simulator", "rps", "ros2")


def get_backend(
    name: str, lab_file: LabFile = DEFAULT_LAB, robots: Sequence[str] = (), seed: int = 0
) -> Connect:
    """Returns a function that connects to the robots. Nothing is connected until it is called.

    Args:
      name: A built-in back end, or `package.module:Class`.
      lab_file: The floor, the robots and their topics.
      robots: The robots' names.
      seed: Draws the simulator's noise.
    """
    if name == "simulator":
        return functools.partial(Simulator, lab=lab_file.lab, seed=seed)
    if name == "ros2":
        topics = topics_for(lab_file.wiring, robots)
        return lambda start: RosBackend(lab_file.lab, lab_file.wiring, topics)
    if name == "rps":
        if lab_file.lab._replace(noise=0, latency=0) != ROBOTARIUM:
            raise InputError("The back end rps has the Robotarium's floor and robots. Drop --lab.")
        if not importlib.util.find_spec("rps"):
            raise InputError(f"The back end rps is not installed: {how_to_install('robotarium')}.")
        return RobotariumBackend
    if ":" not in name:
        raise InputError(
            f"Unknown back end {name!r}. {suggest(name, _BUILT_IN)} Name your own as "
            "package.module:Class, such as lab:Fleet for a class in ./lab.py."
        )
    kind = import_member(name, "a class", callable)
    if missing := [method for method in ("read", "send", "close") if not hasattr(kind, method)]:
        raise InputError(f"The back end {name} must be a class with {' and '.join(missing)}.")
    return kind
