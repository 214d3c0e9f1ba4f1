"""A fire-fighting scenario as users see it: names, regions and robots, with no padding."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Team:
    """A team and its rectangular region.

    Attributes:
      name: Unique among the teams.
      position: The centre of the region.
      size: The region's width and height.
      weight: How much the team's mission counts.
      density: Fire density, `[rows, columns]`. The first row is the top.
      coverage_cost: `L(1), L(2), ...` at the initial fire, or None to compute them.
      growth_rate: The fire's exponential growth per unit of time.
      growth_cap: The fire mass at which growth stops.
    """

    name: str
    position: tuple[float, float]
    size: tuple[float, float]
    weight: float
    density: np.ndarray
    coverage_cost: tuple[float, ...] | None = None
    growth_rate: float = 0.0
    growth_cap: float = 0.0

    @property
    def fire_mass(self) -> float:
        return float(self.density.mean()) * self.size[0] * self.size[1]


@dataclasses.dataclass(frozen=True)
class Robot:
    """A robot and the name of the team that it starts in. A sensor's capacity is 0."""

    name: str
    kind: Literal["sensor", "firefighter"]
    team: str
    speed: float
    capacity: float


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario.

    Attributes:
      teams: The teams, each of which starts with a sensor.
      links: Pairs of team names, each pair once.
      robots: The robots.
      parameters: A value for every model parameter, defaults included.
      description: What it shows, and where it came from.
    """

    teams: tuple[Team, ...]
    links: tuple[tuple[str, str], ...]
    robots: tuple[Robot, ...]
    parameters: Mapping[str, float]
    description: str = ""

    def __repr__(self) -> str:
        return (
            f"<Scenario: {len(self.teams)} teams, {len(self.links)} links, "
            f"{len(self.robots)} robots>"
        )

    def _repr_png_(self) -> bytes:
        """Draws the map in a notebook."""
        from hcjax.viz import notebook

        return notebook.scenario_png(self)
