"""Where robots should stand, and how well they cover a region from where they do stand."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from hcjax.deploy.onboard.arena import distances
from hcjax.deploy.onboard.plan import Plan
from hcjax.deploy.onboard.steering import ELBOW_ROOM, LOOK_AHEAD, WALL_CLEARANCE

# For the Robotarium's robots. A lab scales them.
_NEAR = 0.15
_SPACING = ELBOW_ROOM + 0.01


def assign_posts(plan: Plan, team: np.ndarray, places: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Returns a post for each robot, `[robots, 2]`, with the least driving.

    Robots go to their stations, or with none to the densest ground that is left. A crew
    too large for its region spills round the edge. A lost robot heads for its region's centre.

    Args:
      plan: The layout.
      team: Each robot's team, `[robots]`.
      places: Where the robots are, `[robots, 2]`.
      lost: Which of them have timed out, `[robots]`.
    """
    posts, ground, spacing = plan.centres[team], _ground(plan), _SPACING * plan.lab.scale
    room = distances(ground, places[lost]).min(axis=1, initial=np.inf)

    def claim(appeal: np.ndarray) -> np.ndarray:
        free = room >= spacing
        spot = ground[np.argmax(np.where(free, appeal, -np.inf) if free.any() else room)]
        np.minimum(room, distances(ground, spot[None])[:, 0], out=room)
        return spot

    # The covering robots choose first, since where they stand matters to the mission.
    for role in dict.fromkeys([*plan.roles[plan.covers], *np.unique(plan.roles)]):
        kind = (plan.roles == role) & ~lost
        for index in np.unique(team[kind]):
            crew = np.flatnonzero(kind & (team == index))
            stations = plan.stations[index, role, len(crew) - 1, : len(crew)]
            if np.isfinite(stations).all():
                appeals = -distances(stations, ground)
            else:
                appeals = np.tile(_appeal(plan, index, ground), (len(crew), 1))
            spots = np.array([claim(appeal) for appeal in appeals])
            posts[crew] = spots[linear_sum_assignment(distances(places[crew], spots) ** 2)[1]]
    return posts


def resampled(density: np.ndarray, cells: int) -> np.ndarray:
    """Returns each cell's share of the work, `[cells, cells]`, from `[rows, columns]`."""
    edges = np.linspace(0, 1, cells + 1)[:, None]
    rows, columns = (
        np.diff(np.clip(edges * n - np.arange(n), 0, 1), axis=0) for n in np.shape(density)
    )
    shares = rows @ density @ columns.T
    return shares / shares.sum()


def with_work_at(plan: Plan, densities: Sequence[np.ndarray]) -> Plan:
    """Returns the plan for when each team's work lies as in its `[rows, columns]`."""
    shares = np.array([resampled(density, plan.shares.shape[1]) for density in densities])
    moved = ~np.isclose(shares, plan.shares, atol=1e-6).all(axis=(1, 2))
    # Covering robots then set out from the densest ground, and no longer from their stations.
    stations = plan.stations.copy()
    stations[np.ix_(moved, np.unique(plan.roles[plan.covers]))] = np.nan
    return dataclasses.replace(plan, shares=shares, stations=stations)


@functools.lru_cache(1)
def _ground(plan: Plan) -> np.ndarray:
    """Returns where robots may stand, `[points, 2]`."""
    margin = (WALL_CLEARANCE + LOOK_AHEAD) * plan.lab.scale
    # On a vast floor, the lattice alone could miss a small region.
    cells = plan.cells[:, 2::4, 2::4].reshape(-1, 2)
    clear = (np.abs(cells) <= plan.lab.half_size - margin).all(axis=1)
    return np.concatenate([plan.lab.lattice(margin), cells[clear]])


def _appeal(plan: Plan, team: int, ground: np.ndarray) -> np.ndarray:
    """Ranks `[points, 2]` for a robot with no station: by the work inside, by nearness outside."""
    offset, size, shares = ground - plan.centres[team], plan.sizes[team], plan.shares[team]
    outside = np.linalg.norm(np.maximum(np.abs(offset) - size / 2 + plan.lab.radius, 0), axis=1)
    column, row = ((offset / size * [1, -1] + 0.5).clip(0, 0.999) * shares.shape[::-1]).T
    heat = shares[row.astype(int), column.astype(int)] / shares.max()
    centroid = (plan.cells[team] * shares[..., None]).sum(axis=(0, 1))
    off_centroid = distances(ground, centroid[None])[:, 0] / size.max()
    return np.where(outside > 0, -1 - outside, heat - 0.01 * off_centroid)


def at_post(plan: Plan, team: np.ndarray, places: np.ndarray, posts: np.ndarray) -> np.ndarray:
    """Says which robots, `[robots]`, are in their regions, or at posts that spilled outside."""
    spilled = depth(plan, team, posts) < plan.lab.radius
    return (depth(plan, team, places) >= 0) | (spilled & near(plan, places, posts))


def near(plan: Plan, places: np.ndarray, posts: np.ndarray) -> np.ndarray:
    """Says which robots, `[robots]`, are close to their posts, both `[robots, 2]`."""
    return np.linalg.norm(places - posts, axis=1) < _NEAR * plan.lab.scale


def depth(plan: Plan, team: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Returns how far inside its team's region each point of `[robots, 2]` lies, `[robots]`."""
    return (plan.sizes[team] / 2 - np.abs(points - plan.centres[team])).min(axis=1)


def centroids(plan: Plan, team: int, places: np.ndarray) -> np.ndarray:
    """Returns the work's centroid in each Voronoi cell of `places`, both `[robots, 2]`."""
    cells, shares = plan.cells[team].reshape(-1, 2), plan.shares[team].ravel()
    owned = (distances(places, cells).argmin(axis=0) == np.arange(len(places))[:, None]) * shares
    mass = owned.sum(axis=1, keepdims=True)
    return np.where(mass > 1e-12, owned @ cells / np.maximum(mass, 1e-12), places)


def coverage_cost(plan: Plan, team: int, places: np.ndarray) -> float:
    """Returns `L` for a mass of 1, in the scenario's units, with robots at `[robots, 2]`."""
    nearest = distances(places, plan.cells[team].reshape(-1, 2)).min(axis=0)
    return float(nearest**2 @ plan.shares[team].ravel() + plan.cell_moments[team]) / plan.scale**2
