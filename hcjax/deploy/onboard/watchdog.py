"""Refuses poses that cannot be trusted, so that no robot is driven blind."""

import numpy as np

from hcjax.deploy.onboard.arena import Lab

_DOUBT_SHARE_OF_STALE = 0.4
# For the Robotarium's robots. A lab scales them.
_TURN_ON_THE_SPOT = 0.3
_LEAST_SPEED, _LEAST_TURN = 0.005, 0.1
_JUMP_DEVIATIONS = 8


class PoseError(RuntimeError):
    """The poses are missing, old, impossible or not numbers."""


class Watchdog:
    """Checks each reading.

    A tracker that has failed may repeat its last pose, which looks like a robot that is stuck.
    Either way the robot only turns on the spot until its pose changes. If no pose changes, all
    the robots turn, and if that shows nothing either, the poses are stale.
    """

    def __init__(self, lab: Lab, names: list[str]) -> None:
        self._lab, self._names = lab, names
        self._doubt_seconds = _DOUBT_SHARE_OF_STALE * lab.stale_seconds
        # The last pose may have been all but stale, and a robot may be nudged by its own width.
        blur = 2 * lab.radius + _JUMP_DEVIATIONS * lab.noise
        self._longest_jump = lab.speed * lab.stale_seconds + blur
        self._last = np.full((len(names), 3), np.nan)
        self._driven = np.zeros(len(names), bool)
        self._unmoved_seconds = np.zeros(len(names))
        self._frozen_seconds = 0.0

    @property
    def unresponsive(self) -> np.ndarray:
        """Which robots' poses ignore their commands, `[robots]`."""
        return self._unmoved_seconds > self._doubt_seconds

    @property
    def suspect_poses(self) -> np.ndarray:
        """The last poses, `[robots, 3]`, of robots whose tracker may have failed. Else NaN."""
        return np.where(self._doubted()[:, None], self._last, np.nan)

    def check(self, reading: np.ndarray, age: float | np.ndarray) -> np.ndarray:
        """Returns a copy of the poses, `[robots, 3]`, or raises `PoseError`."""
        poses, period, limit = np.array(reading, float), self._lab.period, self._lab.stale_seconds
        if poses.shape != self._last.shape:
            raise PoseError(f"The poses have the shape {poses.shape}, not {self._last.shape}.")
        if (unknown := ~np.isfinite(poses).all(axis=1)).any():
            raise PoseError(f"The pose of {self._listed(unknown)} is lost, or not a finite number.")
        if (old := ~(np.asarray(age) <= limit)).any():
            if old.shape == unknown.shape and not (np.asarray(age) > limit / 2).all():
                raise PoseError(
                    f"The pose of {self._listed(old)} is stale: it is {np.max(age):.2f} s old."
                )
            raise PoseError(f"The poses are stale: they are {np.max(age):.2f} s old.")
        jumps = np.linalg.norm((poses - self._last)[:, :2], axis=1)
        if (jumped := jumps > self._longest_jump).any():
            raise PoseError(
                f"The pose of {self._listed(jumped)} is lost: it jumped {jumps.max():.2f} m, and "
                f"no robot can move over {self._longest_jump:.2f} m between two readings."
            )
        same = (poses == self._last).all(axis=1)
        self._unmoved_seconds = same * (self._unmoved_seconds + period * self._driven)
        self._frozen_seconds = same.all() * (self._frozen_seconds + period * self._driven.any())
        if self._frozen_seconds > limit:
            raise PoseError(f"The poses are stale: none has changed for {limit:g} s.")
        self._last = poses
        return poses

    def guard(self, commands: np.ndarray) -> np.ndarray:
        """Returns the commands to send, `[robots, 2]`."""
        scale, pace = self._lab.scale, self._lab.pace
        turning = (0.0, _TURN_ON_THE_SPOT / pace)
        commands = np.where(self._doubted()[:, None] & commands.any(), turning, commands)
        self._driven = (np.abs(commands) * pace > [_LEAST_SPEED * scale, _LEAST_TURN]).any(axis=1)
        return commands

    def _doubted(self) -> np.ndarray:
        return self.unresponsive | (self._frozen_seconds > self._doubt_seconds)

    def _listed(self, robots: np.ndarray) -> str:
        return ", ".join(repr(self._names[robot]) for robot in np.flatnonzero(robots))
