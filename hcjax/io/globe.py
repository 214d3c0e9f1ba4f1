"""Lays places on the Earth flat. Working in 3-D avoids any seam at 180°."""

import numpy as np
from numpy.typing import ArrayLike

EARTH_RADIUS_KM = 6371.0088
STRETCH_WORTH_A_WARNING = 1.1


def to_vectors(degrees: np.ndarray) -> np.ndarray:
    """Returns unit vectors, `[..., 3]`, from latitude and longitude, `[..., 2]`."""
    latitude, longitude = np.radians(np.moveaxis(degrees, -1, 0))
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)


def to_degrees(vectors: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], -1))


def middle(vectors: np.ndarray) -> np.ndarray:
    """Returns the mean direction of `[points, 3]`, or the first if they cancel out."""
    mean = vectors.mean(axis=0)
    length = np.linalg.norm(mean)
    return mean / length if length > 1e-6 else vectors[0]


def _east_and_north(centre: np.ndarray) -> np.ndarray:
    longitude = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    return np.stack([east, np.cross(centre, east)])


def project(vectors: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Returns kilometres east and north, `[points, 2]`, in an azimuthal equidistant projection."""
    east, north = _east_and_north(centre) @ vectors.T
    distance = EARTH_RADIUS_KM * np.arctan2(np.hypot(east, north), vectors @ centre)
    bearing = np.arctan2(north, east)
    return distance[:, None] * np.stack([np.cos(bearing), np.sin(bearing)], axis=1)


def unproject(point: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Returns the unit vector that `project` would put at `point`."""
    angle = np.linalg.norm(point) / EARTH_RADIUS_KM
    flat = point / EARTH_RADIUS_KM @ _east_and_north(centre)
    return np.cos(angle) * centre + np.sinc(angle / np.pi) * flat


def greatest_stretch(points: ArrayLike) -> float:
    """Returns the most by which `project` overstates a short link among `points`, `[points, 2]`."""
    angle = np.hypot(*np.transpose(points)).max() / EARTH_RADIUS_KM
    return float(1 / max(np.sinc(angle / np.pi), 1e-3))


def place_name(vector: np.ndarray, decimals: int) -> str:
    """Writes a unit vector, `[3]`, as in `43.5N 96.7W`."""
    north, east = to_degrees(vector).round(decimals).tolist()
    latitude = f"{abs(north):.{decimals}f}{'S' if north < 0 else 'N'}"
    return f"{latitude} {abs(east):.{decimals}f}{'W' if east < 0 else 'E'}"
