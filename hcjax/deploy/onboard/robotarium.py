"""The back end for the Robotarium's API, `rps`, in its versions 0.0.0 and 2."""

import contextlib
import time

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import linear_sum_assignment

from hcjax.deploy.onboard.arena import ROBOTARIUM, distances

# The certificate guards a smaller circle than the steering does, and is the last line of defence.
_SAFETY_RADIUS = 0.185
# At the default of 100, robots that are 0.25 m apart can hardly approach, and crowds jam.
_BARRIER_GAIN = 3000.0
_ERRORS = {
    "collision": ("collision", "robots_too_close"),
    "boundary": ("boundary", "robots_outside_boundaries"),
    "actuator": ("actuator", "exceeded_actuator_limits"),
}
# The Robotarium's own controller keeps robots 0.25 m apart, so it needs lanes of twice that.
_PARKING = np.stack(np.meshgrid(np.linspace(-1.3, 1.3, 5), np.linspace(-0.8, 0.8, 4)), axis=-1)


def parking_places(start: np.ndarray) -> np.ndarray:
    """Returns poses near `start`, both `[robots, 3]`, that the Robotarium can reach quickly."""
    places = _PARKING.reshape(-1, 2)
    chosen = linear_sum_assignment(distances(start[:, :2], places) ** 2)[1]
    return np.column_stack([places[chosen], start[:, 2]])


class RobotariumBackend:
    """Drives `rps` through its barrier certificates, which are control barrier functions.

    Args:
      start: The poses to start from, `[robots, 3]`. Version 2 first drives the robots from
        their chargers to parking places near these.
      live: Show the figure, which the Robotarium projects on its floor, and keep to real time.
    """

    def __init__(self, start: np.ndarray, live: bool = False) -> None:
        from rps import robotarium
        from rps.utilities import barrier_certificates as barriers

        self._live, self._began = live, time.monotonic()
        is_version_2 = hasattr(robotarium.Robotarium, "debug")
        if is_version_2:
            start = parking_places(start)
            create_barrier = barriers.create_si_barrier_certificate_with_boundary
        else:
            create_barrier = barriers.create_single_integrator_barrier_certificate_with_boundary
            # It counts errors in a default argument, which every instance shares.
            for shared in getattr(robotarium.Robotarium._validate, "__defaults__", None) or ():
                shared.clear()
        self._barrier = create_barrier(
            barrier_gain=_BARRIER_GAIN,
            safety_radius=_SAFETY_RADIUS,
            magnitude_limit=ROBOTARIUM.top_speed,
            boundary_points=np.outer(ROBOTARIUM.half_size, [-1, 1]).ravel(),
        )
        self._ids = np.arange(len(start))
        self._rps = robotarium.Robotarium(
            number_of_robots=len(start),
            # Version 0.0.0 cannot draw with current Matplotlib.
            show_figure=live and is_version_2,
            sim_in_real_time=live,
            initial_conditions=np.array(start.T, float),
        )
        self._finish = self._rps.debug if is_version_2 else self._rps.call_at_scripts_end
        self._has_read, self._periods = False, getattr(self._rps, "_iteration", 0)

    def seconds_used(self) -> float:
        """Returns how long the Robotarium has been held, with its drive to the start."""
        by_the_clock = time.monotonic() - self._began if self._live else 0
        return max(self._periods * ROBOTARIUM.period, by_the_clock)

    @property
    def axes(self) -> Axes | None:
        """The Matplotlib axes that are projected on the floor, or None."""
        return getattr(self._rps, "_axes_handle", None)

    def read(self) -> tuple[np.ndarray, float]:
        poses = self._rps.get_poses().T.copy()
        self._has_read = True
        return poses, 0.0

    def certify(self, points: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        return np.asarray(self._barrier(velocities.T.copy(), points.T.copy())).T

    def send(self, commands: np.ndarray) -> None:
        has_read, self._has_read = self._has_read, False
        if not has_read:
            # A step needs exactly one reading before it, and an interrupt may have cut either.
            with contextlib.suppress(Exception):
                self._rps.get_poses()
        self._rps.set_velocities(self._ids, commands.T.copy())
        self._rps.step()
        self._periods += 1

    def close(self) -> dict[str, int]:
        self._finish()
        counts = getattr(self._rps, "_errors", {})
        return {kind: sum(counts.get(key, 0) for key in keys) for kind, keys in _ERRORS.items()}
