"""The teams and robots of a fire-fighting scenario."""

import dataclasses
from typing import Literal

import numpy as np

from hcjax.core.appearance import Region
from hcjax.missions.members import Robot, Team


@dataclasses.dataclass(frozen=True, eq=False)
class FireTeam(Team):
    """A team and its fire.

    Attributes:
      density: Fire density, `[rows, columns]`. The first row is the top.
      coverage_cost: `L(1), L(2), ...` at the initial fire, or None to compute them.
      growth_rate: The fire's exponential growth per unit of time.
      growth_cap: The fire mass at which growth stops.
      refills: Whether it fills the tanks of the firefighters that are there.
    """

    density: np.ndarray
    coverage_cost: tuple[float, ...] | None = None
    growth_rate: float = 0.0
    growth_cap: float = 0.0
    refills: bool = False

    @property
    def fire_mass(self) -> float:
        return float(self.density.sum()) / self.density.size * self.size[0] * self.size[1]

    @property
    def region(self) -> Region:
        return Region(self.size, self.density)


@dataclasses.dataclass(frozen=True)
class FireRobot(Robot):
    """A sensor, whose capacity is 0, or a firefighter."""

    capability: tuple[float, ...] = dataclasses.field(init=False, repr=False)
    kind: Literal["sensor", "firefighter"]
    capacity: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "capability", (float(self.kind == "sensor"), float(self.capacity)))
