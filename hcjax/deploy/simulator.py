"""The built-in back end: unicycles on a lab's floor, seen by a tracker that may be poor."""

import collections

import numpy as np

from hcjax.deploy.onboard.arena import ROBOTARIUM, Lab, distances, headings

# Version 2 of `rps` also keeps points this far ahead of the axles this far apart.
_ROBOTARIUM_RULE = (0.025, 0.135)


def safety_errors(lab: Lab, poses: np.ndarray) -> dict[str, int]:
    """Says whether any two robots touch, and whether any crosses a wall, from `[robots, 3]`."""
    rules = [(0.0, 2 * lab.radius), *[_ROBOTARIUM_RULE] * (lab.radius == ROBOTARIUM.radius)]
    robot_pairs = np.triu_indices(len(poses), 1)

    def touch(ahead: float, gap: float) -> bool:
        points = poses[:, :2] + ahead * headings(poses)
        return bool((distances(points, points)[robot_pairs] <= gap).any())

    return {
        "collision": int(any(touch(*rule) for rule in rules)),
        "boundary": int((np.abs(poses[:, :2]) + lab.radius > lab.half_size).any()),
    }


class Simulator:
    """Robots that do as they are told, as fast as the computer allows.

    Errors count the periods with a fault, by the true poses.
    """

    def __init__(self, start: np.ndarray, lab: Lab = ROBOTARIUM, seed: int = 0) -> None:
        self.poses, self._lab = np.array(start, float), lab
        self._random = np.random.default_rng(seed)
        periods_late = int(np.ceil(lab.latency / lab.period - 1e-9))
        self._earlier = collections.deque([self.poses.copy()], maxlen=periods_late)
        self._errors = collections.Counter(collision=0, boundary=0, actuator=0)

    def read(self) -> tuple[np.ndarray, float]:
        seen, lab = self._earlier[0] if self._earlier else self.poses, self._lab
        # A heading comes from markers about a radius from the centre.
        deviations = lab.noise * np.array([1, 1, 1 / lab.radius])
        return seen + deviations * self._random.standard_normal(seen.shape), lab.latency

    def send(self, commands: np.ndarray) -> None:
        lab = self._lab
        self._earlier.append(self.poses.copy())
        overdrive = lab.wheel_speed(commands) / lab.top_speed
        speed, turn = (commands / np.maximum(overdrive, 1)[:, None]).T
        self.poses[:, :2] += lab.period * speed[:, None] * headings(self.poses)
        self.poses[:, 2] = (self.poses[:, 2] + lab.period * turn + np.pi) % (2 * np.pi) - np.pi
        self._errors.update(safety_errors(lab, self.poses), actuator=int((overdrive > 1).any()))

    def close(self) -> dict[str, int]:
        return dict(self._errors)
