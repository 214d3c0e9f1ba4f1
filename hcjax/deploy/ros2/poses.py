"""Poses on the floor, `(x, y, heading)`, to and from `PoseStamped` and `Odometry`."""

import math
from typing import Any

import numpy as np

_QUATERNION_TOLERANCE = 0.1

PoseMessage = Any
"""A `PoseStamped` or an `Odometry`, whose classes exist only where ROS 2 is installed."""


def read_pose(message: PoseMessage) -> np.ndarray:
    """Returns `(x, y, heading)`, `[3]`, which is NaN if the tracker has lost the body."""
    place, turn = _parts(message)
    x, y, z, w = turn.x, turn.y, turn.z, turn.w
    # For a hidden body, trackers send the origin with a quaternion that is no rotation.
    if not abs(math.hypot(x, y, z, w) - 1) <= _QUATERNION_TOLERANCE:
        return np.full(3, np.nan)
    heading = math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    return np.array([place.x, place.y, heading])


def write_pose(message: PoseMessage, pose: np.ndarray) -> None:
    """Puts `pose`, `[3]`, in a new message."""
    (place, turn), (x, y, heading) = _parts(message), pose.tolist()
    place.x, place.y, turn.z, turn.w = x, y, math.sin(heading / 2), math.cos(heading / 2)


def in_other_frame(pose: np.ndarray, known: np.ndarray, known_there: np.ndarray) -> np.ndarray:
    """Returns `pose` in the frame in which the pose `known` is `known_there`. All are `[3]`."""
    turn = np.exp(1j * (known_there[2] - known[2]))
    x, y = known_there[:2]
    offset = turn * complex(*(pose - known)[:2])
    return np.array([x + offset.real, y + offset.imag, np.angle(turn * np.exp(1j * pose[2]))])


def _parts(message: PoseMessage) -> tuple[Any, Any]:
    # Odometry wraps its pose with a covariance.
    pose = getattr(message.pose, "pose", message.pose)
    return pose.position, pose.orientation
