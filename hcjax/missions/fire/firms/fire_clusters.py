"""Turns the strongest clusters of detections into teams' regions, in kilometres and megawatts."""

import collections
import dataclasses

import numpy as np

from hcjax.io import globe
from hcjax.missions.fire.fire_members import FireTeam
from hcjax.missions.fire.firms import geography
from hcjax.missions.fire.firms.detections import Detections

_CELLS = 16
# Room around the outermost pixels, so that a fire of one pixel still reads as a spot on a map.
_MARGIN = 8 / 7


@dataclasses.dataclass(frozen=True)
class Fires:
    """The fires that became teams, strongest first.

    Attributes:
      teams: Their regions.
      detections: How many detections each holds, all from its strongest overpass or scan.
      other_overpasses: How many more saw those fires, at other times.
      found: How many fires there were, weaker ones included.
      origin: The latitude and longitude of position (0, 0), in words.
    """

    teams: list[FireTeam]
    detections: list[int]
    other_overpasses: int
    found: int
    origin: str


def strongest_fires(detections: Detections, most: int, reach_km: float) -> Fires:
    vectors = globe.to_vectors(detections.degrees)
    fire = geography.cluster(vectors, reach_km)
    # Power is a rate, so two looks at a fire do not add up. Each fire is its strongest look.
    order = np.lexsort([detections.minutes, detections.satellite, fire])
    another = (np.diff(fire[order]) != 0) | (np.diff(detections.satellite[order]) != 0)
    longest_gap = detections.look_minutes[detections.satellite[order[1:]]]
    another |= np.diff(detections.minutes[order]) > longest_gap
    edges = np.concatenate([[0], np.flatnonzero(another) + 1, [len(order)]])
    # Rounded, so that the order of the rows cannot break a tie.
    power = np.add.reduceat(detections.power[order], edges[:-1]).round(6)
    fire_of_look = fire[order[edges[:-1]]]
    ranked = np.lexsort([detections.minutes[order[edges[:-1]]], fire_of_look, -power])
    best = ranked[np.sort(np.unique(fire_of_look[ranked], return_index=True)[1])]
    members = [order[edges[look] : edges[look + 1]] for look in best[:most]]
    counts = [len(rows) for rows in members]
    unused = int(np.isin(fire, fire_of_look[best[:most]]).sum()) - sum(counts)
    regions = [
        _region(vectors[rows], detections.footprint[rows], detections.power[rows])
        for rows in members
    ]
    centres = np.array([centre for centre, _, _ in regions])
    origin = globe.middle(centres)
    positions = globe.project(centres, origin).round(3) + 0.0
    teams = [
        FireTeam(name, (x, y), (side, side), 1.0, density)
        for name, (x, y), (_, side, density) in zip(
            _names(centres), positions.tolist(), regions, strict=True
        )
    ]
    return Fires(teams, counts, unused, len(best), globe.place_name(origin, 4))


def _region(
    vectors: np.ndarray, footprint: np.ndarray, power: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Returns a square's centre, side and density. Each pixel's power covers its footprint."""
    middle = globe.middle(vectors)
    pixels = globe.project(vectors, middle)
    low, high = pixels - footprint / 2, pixels + footprint / 2
    centre = (low.min(axis=0) + high.max(axis=0)) / 2
    side = float(f"{_MARGIN * (high.max(axis=0) - low.min(axis=0)).max():.4g}")
    edges = centre[:, None] + np.linspace(-side / 2, side / 2, _CELLS + 1)
    shares = np.diff(np.clip((edges - low[..., None]) / footprint[..., None], 0, 1))
    masses = (power[:, None] * shares[:, 1, ::-1]).T @ shares[:, 0]
    density = masses * (_CELLS / side) ** 2
    decimals = 7 - int(np.log10(density.max()))
    return globe.unproject(centre, middle), side, density.round(decimals)


def _names(centres: np.ndarray) -> list[str]:
    """Names each fire by its place, with a number after any that would share a name."""
    seen = collections.Counter[str]()
    names = []
    for centre in centres:
        seen[name := globe.place_name(centre, 1)] += 1
        names.append(name if seen[name] == 1 else f"{name} {seen[name]}")
    return names
