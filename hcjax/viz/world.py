"""What is drawn, as plain data. Pictures know nothing else of a mission or a scenario."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np

from hcjax.core.appearance import Region

Ending = Literal["finished", "stalled", "out_of_steps"]
ROBOT_STATUSES = ("at work", "on the road", "spent", "failed")
"""A spent robot can do nothing in its present state, as when its tank is empty."""
Stations = Callable[[int, Sequence[Region], Sequence[int]], list[np.ndarray | None]]
"""Maps a role, regions and a count for each to offsets, `[count, 2]`, or None for anywhere."""


@dataclasses.dataclass(frozen=True, eq=False)
class World:
    """A scenario, by index.

    Attributes:
      description: What it shows.
      parameters: The model's parameters.
      units: Those of `length` and `work`, as far as they are known.
      work: The word for what remains, or None if the mission does not measure that.
      wording: The mission's own words for `finished`, `work` and `remaining`, if it has any.
      team_names: `[teams]`.
      positions: `[teams, 2]`.
      weights: `[teams]`.
      regions: At the start, `[teams]`.
      links: Pairs of teams, `[links, 2]`.
      robot_names: `[robots]`.
      homes: Each robot's first team, `[robots]`.
      roles: Each robot's role, `[robots]`.
      role_names: `[roles]`.
      covering_role: The role whose robots share out their region, if any.
      stations: Where robots stand.
      spent: The word for a robot that is spent.
    """

    description: str
    parameters: Mapping[str, float]
    units: Mapping[str, str]
    work: str | None
    wording: Mapping[str, str]
    team_names: Sequence[str]
    positions: np.ndarray
    weights: np.ndarray
    regions: Sequence[Region]
    links: np.ndarray
    robot_names: Sequence[str]
    homes: np.ndarray
    roles: np.ndarray
    role_names: Sequence[str]
    covering_role: int | None
    stations: Stations
    spent: str = "spent"

    def length_unit(self, length: float) -> str:
        return self.units.get("length") or ("unit" if length == 1 else "units")

    @property
    def sizes(self) -> np.ndarray:
        """Each region's width and height, `[teams, 2]`."""
        return np.array([region.size for region in self.regions], float)


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """An episode, by index. The defaults suit a start with no step yet.

    Attributes:
      remaining: Each team's work left at the start and after each step, `[1 + steps, teams]`.
      value: Each team's `F`, likewise.
      policy: The policy's name.
      cost: The episode cost.
      ending: How it ended.
      transfers: Each one's step from 0, robot, source and destination, `[transfers, 4]`.
      terms: Each one's benefit, cost, weight ratio and travel cost, `[transfers, 4]`.
      robot_status: Each robot's index into `ROBOT_STATUSES`, at the start and after each step,
        `[1 + steps, robots]`. None if all are at work throughout.
      closed: Which of the world's links are closed, likewise, `[1 + steps, links]`, or None.
      stalled_because: For an episode that stalled, a sentence on each group of teams cut off.
      regions: The teams' regions at the start and after each step, `[1 + steps][teams]`. The last
        stands for all later steps. None if the work lies throughout as in the world's.
    """

    remaining: np.ndarray
    value: np.ndarray
    policy: str = ""
    cost: float = 0.0
    ending: Ending = "out_of_steps"
    transfers: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 4), int))
    terms: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 4)))
    robot_status: np.ndarray | None = None
    closed: np.ndarray | None = None
    stalled_because: Sequence[str] = ()
    regions: Sequence[Sequence[Region]] | None = None
