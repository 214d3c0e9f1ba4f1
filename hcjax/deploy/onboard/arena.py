"""A lab's floor and robots, in metres and seconds, and what a back end must do."""

from typing import NamedTuple, Protocol

import numpy as np

# The share of its radius that a robot may cover before a command takes effect.
_BLIND_TRAVEL = 0.36
# The gap between two robots that brake for each other, in radii and in deviations of noise.
_LEAST_GAP_RADII, _LEAST_GAP_DEVIATIONS = 0.37, 4
_MOST_LATTICE_POINTS = 20_000


class Lab(NamedTuple):
    """A floor, centred on the origin, with round differential-drive robots.

    The driving code states its lengths and times for the Robotarium's robots.
    `scale` and `pace` turn them into this lab's.

    Attributes:
      width: The floor's extent along x.
      depth: Its extent along y.
      period: The time between commands.
      radius: A robot's radius.
      top_speed: The most that a wheel does over the ground.
      noise: The standard deviation of each coordinate of a tracked position.
      latency: The age of a pose when it is read.
    """

    width: float
    depth: float
    period: float
    radius: float
    top_speed: float
    noise: float = 0.0
    latency: float = 0.0

    @property
    def half_size(self) -> np.ndarray:
        return np.array([self.width, self.depth]) / 2

    @property
    def lag(self) -> float:
        """The time from a pose to the end of the command that answers it. No tracker is instant."""
        return self.period + max(self.latency, self.period)

    @property
    def scale(self) -> float:
        """The room that a robot needs, over a Robotarium robot's. A noisy tracker adds to it."""
        blurred = (2 * self.radius + _LEAST_GAP_DEVIATIONS * self.noise) / (2 + _LEAST_GAP_RADII)
        return max(self.radius, blurred) / ROBOTARIUM.radius

    @property
    def speed(self) -> float:
        """The top speed, or less if a robot could not then stop in time."""
        return min(self.top_speed, _BLIND_TRAVEL * self.scale * ROBOTARIUM.radius / self.lag)

    @property
    def pace(self) -> float:
        """The time that a manoeuvre takes, over a Robotarium robot's."""
        return self.scale * ROBOTARIUM.top_speed / self.speed

    @property
    def patience(self) -> float:
        """The time to cross the floor, over the Robotarium's, and at least 1."""
        across = np.hypot(self.width, self.depth) / np.hypot(ROBOTARIUM.width, ROBOTARIUM.depth)
        return max(1.0, self.pace, float(across) * ROBOTARIUM.top_speed / self.speed)

    @property
    def stale_seconds(self) -> float:
        """The age at which a pose is no longer trusted."""
        return max(0.5, 4 * self.lag)

    def wheel_speed(self, commands: np.ndarray) -> np.ndarray:
        """Returns the ground speed of each robot's faster wheel, `[robots]`, from `[robots, 2]`."""
        return np.abs(commands[:, 0]) + self.radius * np.abs(commands[:, 1])

    def lattice(self, margin: float) -> np.ndarray:
        """Returns points, `[points, 2]`, all over the floor but for a margin along the walls."""
        pitch = max(0.025 * self.scale, np.sqrt(self.width * self.depth / _MOST_LATTICE_POINTS))
        halves = self.half_size - margin
        x, y = (np.linspace(-half, half, round(2 * half / pitch) + 1) for half in halves)
        return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


ROBOTARIUM = Lab(width=3.2, depth=2.0, period=0.033, radius=0.055, top_speed=0.2)
ROBOTARIUM_ROBOTS = 20
ROBOTARIUM_SECONDS = 900.0


class Backend(Protocol):
    """Robots, real or simulated. A back end is made from the wanted start poses, `[robots, 3]`.

    It may also have `certify(points, velocities)`, which gets the steered points and their
    planar velocities, each `[robots, 2]`, and returns safer velocities.
    """

    def read(self) -> tuple[np.ndarray, float | np.ndarray]:
        """Returns each robot's `(x, y, heading)`, `[robots, 3]`, and their ages or the oldest."""

    def send(self, commands: np.ndarray) -> None:
        """Sets each robot's speed and rate of turn, `[robots, 2]`, and waits out one period."""

    def close(self) -> dict[str, int] | None:
        """Releases the robots. It may return counts of safety errors, by kind."""


def headings(poses: np.ndarray) -> np.ndarray:
    """Returns each robot's heading as a unit vector, `[robots, 2]`, from poses `[robots, 3]`."""
    return np.stack([np.cos(poses[:, 2]), np.sin(poses[:, 2])], axis=1)


def distances(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """Returns the distances, `[m, n]`, between points `[m, 2]` and `[n, 2]`."""
    return np.hypot(here[:, None, 0] - there[:, 0], here[:, None, 1] - there[:, 1])
