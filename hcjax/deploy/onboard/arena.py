"""The Robotarium's floor and robots, in metres and seconds, and what a back end must do."""

from typing import Protocol

import numpy as np

HALF_SIZE = np.array([1.6, 1.0])
MOST_ROBOTS = 20
MOST_SECONDS = 900.0
PERIOD = 0.033
TOP_SPEED = 0.2
ROBOT_RADIUS = 0.055


class Backend(Protocol):
    """Robots, real or simulated. A back end is made from the wanted start poses, `[robots, 3]`.

    It may also have `certify(points, velocities)`, which gets the steered points and their
    planar velocities, each `[robots, 2]`, and returns safer velocities.
    """

    def read(self) -> tuple[np.ndarray, float]:
        """Returns each robot's `(x, y, heading)`, `[robots, 3]`, and the oldest one's age."""

    def send(self, commands: np.ndarray) -> None:
        """Sets each robot's speed and rate of turn, `[robots, 2]`, and waits out one period."""

    def close(self) -> dict[str, int] | None:
        """Releases the robots. It may return counts of safety errors, by kind."""


def headings(poses: np.ndarray) -> np.ndarray:
    """Returns unit vectors, `[robots, 2]`, from poses `[robots, 3]`."""
    return np.stack([np.cos(poses[:, 2]), np.sin(poses[:, 2])], axis=1)


def wheel_speed(commands: np.ndarray) -> np.ndarray:
    """Returns the ground speed of each robot's faster wheel, `[robots]`, from `[robots, 2]`."""
    return np.abs(commands[:, 0]) + ROBOT_RADIUS * np.abs(commands[:, 1])


def distances(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """Returns `[m, n]` from points `[m, 2]` and `[n, 2]`."""
    return np.hypot(here[:, None, 0] - there[:, 0], here[:, None, 1] - there[:, 1])


def lattice(margin: float, pitch: float = 0.025) -> np.ndarray:
    """Returns points, `[points, 2]`, all over the floor but for a margin along the walls."""
    x, y = (np.linspace(-half, half, round(2 * half / pitch) + 1) for half in HALF_SIZE - margin)
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
