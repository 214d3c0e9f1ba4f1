"""Stops the robots, and believes it only when their poses show it."""

import collections
import contextlib
import time
from collections.abc import Callable

import numpy as np

from hcjax.deploy.onboard.arena import Backend, Lab

# In units of the lab's `stale_seconds`. Fast DDS takes about 3 s to recover from a gap.
_ALARM_AFTER, GIVE_UP_AFTER = 4, 20
_RESTING_SHARE_OF_SPEED = 0.02
_NOISE_DEVIATIONS = 3


class Stopper:
    """Sends zero commands until every robot is seen at rest. No error or Ctrl-C cuts that short.

    Attributes:
      moving: The robots that have not been seen at rest, `[robots]`.
      error: What the back end last raised in refusing a command, if it took none afterwards.
    """

    def __init__(self, lab: Lab, backend: Backend, robots: int) -> None:
        self._lab, self._backend = lab, backend
        self.moving = np.ones(robots, bool)
        self.error: BaseException | None = None
        self._recent: collections.deque[np.ndarray] = collections.deque(
            maxlen=2 * int(np.ceil(lab.stale_seconds / lab.period / 2))
        )

    def stop(
        self,
        suspect_poses: np.ndarray | None = None,
        alarm: Callable[[np.ndarray], None] = lambda moving: None,
    ) -> None:
        """Returns when all are at rest, or when the time is up.

        Args:
          suspect_poses: Poses that a failed tracker may be repeating, and which therefore show
            nothing, `[robots, 3]`. NaN for the other robots.
          alarm: Is told once which robots may be moving, if stopping takes unusually long.
        """
        lab, began, periods, alarmed = self._lab, time.monotonic(), 0, False
        while True:
            with contextlib.suppress(Exception, KeyboardInterrupt):
                periods += 1
                # A simulator outruns the clock, and a back end that blocks lags behind it.
                waited = max(periods * lab.period, time.monotonic() - began) / lab.stale_seconds
                self._send_zeros()
                if not self.moving.any() or waited > GIVE_UP_AFTER:
                    return
                if waited > _ALARM_AFTER and not alarmed:
                    alarmed = True
                    alarm(self.moving)
                self._watch(suspect_poses)

    def _send_zeros(self) -> None:
        try:
            self._backend.send(np.zeros((len(self.moving), 2)))
            self.error = None
        except (Exception, KeyboardInterrupt) as error:
            self.error, self.moving[:] = error, True
            self._recent.clear()
            time.sleep(self._lab.period)  # A refusal has not waited out the period.

    def _watch(self, suspect_poses: np.ndarray | None) -> None:
        poses, ages = np.full((len(self.moving), 3), np.nan), np.zeros(len(self.moving))
        with contextlib.suppress(Exception):
            reading, ages[:] = self._backend.read()
            if np.shape(reading) == poses.shape:
                poses[:] = reading
        poses[~(ages <= self._lab.stale_seconds) | (poses == suspect_poses).all(axis=1)] = np.nan
        self._recent.append(poses)
        if len(self._recent) == self._recent.maxlen:
            # A stream that has just ceased looks like rest, so the last pose must be younger.
            fresh = ages <= self._lab.stale_seconds / 2
            self.moving = ~(fresh & at_rest(self._lab, np.array(self._recent)))


def at_rest(lab: Lab, poses: np.ndarray) -> np.ndarray:
    """Says which robots, `[robots]`, neither drive nor turn in `[periods, robots, 3]`.

    It compares the mean poses of the two halves, and allows for the jitter that it sees.
    """
    with np.errstate(invalid="ignore"):
        metres = np.dstack([poses[..., :2], lab.radius * np.unwrap(poses[..., 2], axis=0)])
        first, second = np.split(metres, 2)
        drift = np.abs(second.mean(axis=0) - first.mean(axis=0))
        noise_of_drift = np.diff(metres, axis=0).std(axis=0) / np.sqrt(len(first))
    creep = _RESTING_SHARE_OF_SPEED * lab.speed * lab.period * len(first)
    return (drift <= creep + _NOISE_DEVIATIONS * noise_of_drift).all(axis=1)
