"""Where robots should stand, and what the sensors see from where they do stand."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from hcjax.deploy.onboard.arena import HALF_SIZE, ROBOT_RADIUS, distances, lattice
from hcjax.deploy.onboard.plan import Plan
from hcjax.deploy.onboard.steering import ELBOW_ROOM, LOOK_AHEAD, WALL_CLEARANCE

NEAR = 0.15
_MARGIN = WALL_CLEARANCE + LOOK_AHEAD
_SPACING = ELBOW_ROOM + 0.01
_FLOOR = lattice(_MARGIN)


def assign_posts(plan: Plan, team: np.ndarray, places: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Returns a post for each robot, `[robots, 2]`, with the least driving.

    Sensors get the best tessellation, and firefighters the hottest ground that is left. A crew
    too large for its region spills round the edge. A lost robot heads for its region's centre.

    Args:
      plan: The layout.
      team: Each robot's team, `[robots]`.
      places: Where the robots are, `[robots, 2]`.
      lost: Which of them have timed out, `[robots]`.
    """
    posts = plan.centres[team]

    def deal(crew: np.ndarray, spots: np.ndarray) -> None:
        posts[crew] = spots[linear_sum_assignment(distances(places[crew], spots) ** 2)[1]]

    sensors, fighters = plan.is_sensor & ~lost, ~plan.is_sensor & ~lost
    for index in np.unique(team[sensors]):
        crew = np.flatnonzero(sensors & (team == index))
        deal(crew, _reachable(plan.sensor_posts[index, len(crew) - 1, : len(crew)]))
    room = distances(_FLOOR, np.vstack([posts[sensors], places[lost]])).min(axis=1)
    for index in np.unique(team[fighters]):
        crew, appeal, spots = np.flatnonzero(fighters & (team == index)), _appeal(plan, index), []
        for _ in crew:
            spots.append(_FLOOR[np.argmax(np.where(room >= _SPACING, appeal, room - 100))])
            room = np.minimum(room, distances(_FLOOR, spots[-1][None])[:, 0])
        deal(crew, np.array(spots))
    return posts


def _appeal(plan: Plan, team: int) -> np.ndarray:
    """Ranks the floor for a firefighter: by the fire within the region, by nearness outside."""
    offset, size, shares = _FLOOR - plan.centres[team], plan.sizes[team], plan.shares[team]
    outside = np.linalg.norm(np.maximum(np.abs(offset) - size / 2 + ROBOT_RADIUS, 0), axis=1)
    column, row = ((offset / size * [1, -1] + 0.5).clip(0, 0.999) * shares.shape[::-1]).T
    heat = shares[row.astype(int), column.astype(int)] / shares.max()
    heart = (plan.cells[team] * shares[..., None]).sum(axis=(0, 1))
    return np.where(outside > 0, -1 - outside, heat - 0.01 * distances(_FLOOR, heart[None])[:, 0])


def at_post(plan: Plan, team: np.ndarray, places: np.ndarray, posts: np.ndarray) -> np.ndarray:
    """Says which robots, `[robots]`, are in their regions, or at posts that spilled outside."""

    def beyond(points: np.ndarray) -> np.ndarray:
        return (np.abs(points - plan.centres[team]) - plan.sizes[team] / 2).max(axis=1)

    near = np.linalg.norm(places - posts, axis=1) < NEAR
    return (beyond(places) <= 0) | (near & (beyond(posts) > -ROBOT_RADIUS))


def centroids(plan: Plan, team: int, sensors: np.ndarray) -> np.ndarray:
    """Returns the fire's centroid in each Voronoi cell of `sensors`, both `[sensors, 2]`."""
    cells, shares = plan.cells[team].reshape(-1, 2), plan.shares[team].ravel()
    owned = (distances(sensors, cells).argmin(axis=0) == np.arange(len(sensors))[:, None]) * shares
    mass = owned.sum(axis=1, keepdims=True)
    return _reachable(np.where(mass > 1e-12, owned @ cells / np.maximum(mass, 1e-12), sensors))


def coverage_cost(plan: Plan, team: int, sensors: np.ndarray) -> float:
    """Returns `L` for a mass of 1, in the scenario's units, with sensors at `[sensors, 2]`."""
    nearest = distances(sensors, plan.cells[team].reshape(-1, 2)).min(axis=0)
    return float(nearest**2 @ plan.shares[team].ravel() + plan.cell_moments[team]) / plan.scale**2


def _reachable(points: np.ndarray) -> np.ndarray:
    return points.clip(_MARGIN - HALF_SIZE, HALF_SIZE - _MARGIN)
