"""Steers unicycles to their goals, clear of each other and of the walls.

It steers a point just ahead of each axle, which unlike the axle can move in any direction.
Lengths, speeds and times here are for the Robotarium's robots. A lab scales them.
"""

import numpy as np

from hcjax.deploy.onboard.arena import Lab, headings

LOOK_AHEAD = 0.035
# No point moves toward another that is this near. The Robotarium's rules need 0.18.
CLEARANCE = 0.2
WALL_CLEARANCE = 0.11
# Robots nearer than this push each other away, so a parked one makes room for a traveller.
ELBOW_ROOM = 0.27

_CRUISE = 0.17
_GAIN = 1.5
_PUSH = 0.25
_BRAKING = 2.0
_CREEP = 0.008
_HEADWAY = 0.1
_WALLS = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])


def steered_points(lab: Lab, poses: np.ndarray) -> np.ndarray:
    """Returns the look-ahead point of each robot, `[robots, 2]`, from poses `[robots, 3]`."""
    return poses[:, :2] + LOOK_AHEAD * lab.scale * headings(poses)


def steer(lab: Lab, poses: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Returns safe velocities for the steered points, `[robots, 2]`, toward `[robots, 2]`."""
    points, error = steered_points(lab, poses) / lab.scale, (goals - poses[:, :2]) / lab.scale
    bounds = lab.half_size / lab.scale - WALL_CLEARANCE
    offset = points[None] - points[:, None]
    gap = np.linalg.norm(offset, axis=-1) + np.diag(np.full(len(points), 1e3))
    toward = offset / np.maximum(gap, 1e-9)[..., None]

    pull = _capped(_GAIN * error, _CRUISE)
    pressure = np.clip((ELBOW_ROOM - gap) / (ELBOW_ROOM - CLEARANCE), 0, 1)
    push = -_PUSH * (pressure[..., None] * toward).sum(axis=1)
    # A traveller slides round whoever is in its way: on the nearer side, or head on to the right,
    # unless a wall is there.
    right = toward[..., ::-1] * [1, -1]
    ahead, aside = ((axis * pull[:, None]).sum(axis=-1) for axis in (toward, right))
    side = np.where(aside > -0.3 * ahead, 1, -1)
    passing = points + ELBOW_ROOM * side[..., None] * right
    side[(np.abs(passing) > bounds).any(axis=-1)] *= -1
    far = np.clip(np.linalg.norm(error, axis=1) / 0.1 - 1, 0, 1)
    sliding = side * np.maximum(ahead, 0) * np.clip((ELBOW_ROOM + 0.08 - gap) / 0.08, 0, 1)
    wanted = _capped(pull + push + far[:, None] * (sliding[..., None] * right).sum(axis=1), _CRUISE)

    # Each robot keeps its own control barrier functions, so a stuck one is as safe as any other.
    normals = np.concatenate([toward, np.broadcast_to(_WALLS, (len(points), 4, 2))], axis=1)
    to_walls = np.tile(bounds, 2) - points @ _WALLS.T
    safe = _within(wanted, normals, _BRAKING * np.hstack([gap - CLEARANCE, to_walls]).clip(min=0))
    return safe * (np.linalg.norm(safe, axis=1, keepdims=True) > _CREEP) * lab.scale / lab.pace


class Detours:
    """Sends a traveller that has stopped making headway somewhere else for a moment."""

    def __init__(self, lab: Lab, robots: int) -> None:
        self._lab, self._random = lab, np.random.default_rng(0)
        self._before = np.full((robots, 2), np.inf)
        self._waypoints = np.zeros((robots, 2))
        self._diverted = np.zeros(robots, bool)

    def review(self, places: np.ndarray, travelling: np.ndarray) -> None:
        """Diverts, until the next review, each traveller that is about where it was at the last."""
        stuck = np.linalg.norm(places - self._before, axis=1) < _HEADWAY * self._lab.scale
        self._diverted, self._before = travelling & stuck, places
        self._waypoints = self._lab.half_size * self._random.uniform(-1, 1, places.shape)

    def divert(self, goals: np.ndarray) -> np.ndarray:
        return np.where(self._diverted[:, None], self._waypoints, goals)


def to_commands(lab: Lab, poses: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """Returns speeds and rates of turn that the wheels can do, `[robots, 2]`."""
    (cosine, sine), (x, y) = headings(poses).T, velocities.T
    turn = (cosine * y - sine * x) / (LOOK_AHEAD * lab.scale)
    commands = np.stack([cosine * x + sine * y, turn], axis=1)
    return commands / np.maximum(lab.wheel_speed(commands) / (0.995 * lab.speed), 1)[:, None]


def _capped(vectors: np.ndarray, most: float) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True) / most, 1)


def _within(velocities: np.ndarray, normals: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Projects, then slows, each velocity until `normal . velocity <= limit` for all its limits."""
    robots = np.arange(len(velocities))
    for _ in range(3):
        excess = (normals * velocities[:, None]).sum(axis=-1) - limits
        worst = robots, excess.argmax(axis=1)
        velocities = velocities - np.maximum(excess[worst], 0)[:, None] * normals[worst]
    speeds = (normals * velocities[:, None]).sum(axis=-1)
    allowed = np.where(speeds > limits + 1e-9, limits / np.maximum(speeds, 1e-9), 1)
    return velocities * allowed.min(axis=1, keepdims=True)
