"""Refuses poses that cannot be trusted, so that no robot is driven blind."""

import numpy as np

from hcjax.deploy.onboard.arena import PERIOD

STALE_SECONDS = 0.5
_DOUBT_SECONDS = 0.2
_TURN_ON_THE_SPOT = (0.0, 0.3)


class PoseError(RuntimeError):
    """The poses are missing, old or not numbers."""


class Watchdog:
    """Checks each reading.

    A tracker that has failed may repeat its last pose, which looks like a robot that is stuck.
    Either way the robot only turns on the spot until its pose changes. If no pose changes, all
    the robots turn, and if that shows nothing either, the poses are stale.
    """

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._last = np.full((len(names), 3), np.nan)
        self._driven = np.zeros(len(names), bool)
        self._unmoved_seconds = np.zeros(len(names))
        self._frozen_seconds = 0.0

    @property
    def unresponsive(self) -> np.ndarray:
        """Which robots' poses ignore their commands, `[robots]`."""
        return self._unmoved_seconds > _DOUBT_SECONDS

    def check(self, reading: np.ndarray, age: float) -> np.ndarray:
        """Returns a copy of the poses, `[robots, 3]`, or raises `PoseError`."""
        poses = np.array(reading, float)
        if poses.shape != self._last.shape:
            raise PoseError(f"The poses have the shape {poses.shape}, not {self._last.shape}.")
        if unknown := [self._names[r] for r in np.flatnonzero(~np.isfinite(poses).all(axis=1))]:
            raise PoseError(f"The pose of {', '.join(map(repr, unknown))} is not a finite number.")
        if not np.max(age) <= STALE_SECONDS:
            raise PoseError(f"The poses are stale: they are {np.max(age):.2f} s old.")
        same = (poses == self._last).all(axis=1)
        self._unmoved_seconds = same * (self._unmoved_seconds + PERIOD * self._driven)
        self._frozen_seconds = same.all() * (self._frozen_seconds + PERIOD * self._driven.any())
        if self._frozen_seconds > STALE_SECONDS:
            raise PoseError(f"The poses are stale: none has changed for {STALE_SECONDS} s.")
        self._last = poses
        return poses

    def guard(self, commands: np.ndarray) -> np.ndarray:
        """Returns the commands to send, `[robots, 2]`."""
        doubted = self.unresponsive | (self._frozen_seconds > _DOUBT_SECONDS)
        commands = np.where(doubted[:, None] & commands.any(), _TURN_ON_THE_SPOT, commands)
        self._driven = (np.abs(commands) > [0.005, 0.1]).any(axis=1)
        return commands
