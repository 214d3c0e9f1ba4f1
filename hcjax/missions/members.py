"""The teams, robots and events of a scenario, by name, for any mission."""

import dataclasses
from collections.abc import Mapping

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Team:
    """A team and its rectangular region.

    Attributes:
      name: Unique among the teams.
      position: The centre of the region.
      size: The region's width and height.
      weight: How much the team's mission counts.
      site: The mission's arrays, by name. For fire, only those that override its file's keys.
      may_be_empty: Whether it counts as feasible with any robots or none, as a junction does.
    """

    name: str
    position: tuple[float, float]
    size: tuple[float, float]
    weight: float
    site: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict, kw_only=True)
    may_be_empty: bool = dataclasses.field(default=False, kw_only=True)


@dataclasses.dataclass(frozen=True)
class Robot:
    """A robot.

    Attributes:
      name: Unique among the robots.
      team: The name of the team that it starts in.
      speed: Its speed.
      capability: A number for each of the mission's capabilities, when it is not spent.
      pinned: Whether it never moves.
      barred: The names of the teams that it never enters.
      arrives_in: The steps until it reaches its team.
      failed: Whether it counts for nothing.
      state: Those of the mission's `robot_keys` that it was given.
    """

    name: str
    team: str
    speed: float
    capability: tuple[float, ...]
    _: dataclasses.KW_ONLY
    pinned: bool = False
    barred: tuple[str, ...] = ()
    arrives_in: int = 0
    failed: bool = False
    state: Mapping[str, float] = dataclasses.field(default_factory=dict, hash=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """One thing that happens after a step's work. No policy sees it coming.

    Attributes:
      step: Counted from 1.
      close: The two teams of a link that closes.
      open: Those of a link that opens again.
      fail: A robot that fails for good.
      team: A team whose site changes.
      site: The arrays of that site that are replaced, by name.
      adds: What is added to its arrays, by name, such as the `mass` of a new fire.
    """

    step: int
    _: dataclasses.KW_ONLY
    close: tuple[str, str] | None = None
    open: tuple[str, str] | None = None
    fail: str | None = None
    team: str | None = None
    site: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    adds: Mapping[str, float] = dataclasses.field(default_factory=dict)
