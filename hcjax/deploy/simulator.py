"""The built-in back end: ideal unicycles, judged by the Robotarium's rules."""

import numpy as np

from hcjax.deploy.onboard import arena

# The rules of both versions of `rps`: points this far ahead of the axles, and their least gap.
_COLLISION_RULES = ((0.0, 0.11), (0.025, 0.135))


class Simulator:
    """Robots that do as they are told, as fast as the computer allows."""

    def __init__(self, start: np.ndarray) -> None:
        self.poses = np.array(start, float)
        self._pairs = np.triu_indices(len(start), 1)
        self._errors = {"collision": 0, "boundary": 0, "actuator": 0}

    def read(self) -> tuple[np.ndarray, float]:
        return self.poses.copy(), 0.0

    def send(self, commands: np.ndarray) -> None:
        overdrive = arena.wheel_speed(commands) / arena.TOP_SPEED
        speed, turn = (commands / np.maximum(overdrive, 1)[:, None]).T
        self.poses[:, :2] += arena.PERIOD * speed[:, None] * arena.headings(self.poses)
        self.poses[:, 2] = (self.poses[:, 2] + arena.PERIOD * turn + np.pi) % (2 * np.pi) - np.pi
        self._errors["actuator"] += bool((overdrive > 1).any())
        self._errors["boundary"] += bool((np.abs(self.poses[:, :2]) > arena.HALF_SIZE).any())
        self._errors["collision"] += any(self._gap(ahead) <= gap for ahead, gap in _COLLISION_RULES)

    def close(self) -> dict[str, int]:
        return self._errors

    def _gap(self, ahead: float) -> float:
        points = self.poses[:, :2] + ahead * arena.headings(self.poses)
        return arena.distances(points, points)[self._pairs].min(initial=np.inf)
