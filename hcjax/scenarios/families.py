"""Named kinds of instance. Free of JAX, so that help can list them."""

import dataclasses
from collections.abc import Mapping

from hcjax.core.errors import InputError, suggest
from hcjax.core.settings import MAX_STEPS, OPEN, Setting

LAYOUTS = ("scattered", "star", "line", "ring", "grid")


@dataclasses.dataclass(frozen=True)
class Family:
    """Changes to the default distribution. A user's own settings go over them.

    Attributes:
      help: What sets it apart.
      settings: New defaults. A mission that lacks one cannot have this family.
      hints: New defaults for the missions that have these settings.
      layout: How teams are placed and linked, one of `LAYOUTS`.
      bases: If not 0, every robot but the founders starts in one of the first so many teams.
      base_hints: Like `hints`, for the sites of those teams only.
      steps: The length of an episode.
    """

    help: str
    settings: Mapping[str, float] = dataclasses.field(default_factory=dict)
    hints: Mapping[str, float] = dataclasses.field(default_factory=dict)
    layout: str = "scattered"
    bases: int = 0
    base_hints: Mapping[str, float] = dataclasses.field(default_factory=dict)
    steps: int = int(MAX_STEPS.default)

    def defaults(self, table: Mapping[str, Setting]) -> dict[str, float]:
        """Returns its defaults for a mission that has the settings in `table`."""
        if missing := [name for name in self.settings if name not in table]:
            raise InputError(
                f"This family needs the setting {missing[0]}, which the mission lacks."
            )
        return {name: x for name, x in {**self.hints, **self.settings}.items() if name in table}


def _span(name: str, low: float, high: float) -> dict[str, float]:
    return {f"{name}_min": low, f"{name}_max": high}


NO_WORK = _span("mass", 1e-12, 1e-12)
_GROWTH = {"growth_rate_max": 0.15}
_TRAVEL = {"travel_takes_time": 1}
_IGNITIONS = {"ignition_rate": 0.02}
_OPEN_WORLD = {"rule": OPEN, "idle_share": 0.25}

FAMILIES = {
    "default": Family("The default distribution."),
    "depot": Family(
        "A base with no work holds a large fleet, and is every other team's only neighbour.",
        _span("robots_per_team", 7, 10),
        hints=_span("mass", 60, 2500),
        layout="star",
        bases=1,
        base_hints=NO_WORK,
    ),
    "strong": Family("One robot ends a task in a step.", _span("capacity", 20, 100)),
    "weak": Family("The fleet cannot finish in time.", _span("capacity", 0.03, 0.2)),
    "corridor": Family(
        "Teams lie in a line, and the fleet starts at one end.",
        hints=_span("mass", 3, 60),
        layout="line",
        bases=1,
    ),
    "dense": Family(
        "All teams are linked, and travel is nearly free.",
        {"link_probability": 1, "link_radius": 1e6, "cost_weight": 0.01},
    ),
    "skewed": Family(
        "Weights and tasks differ by orders of magnitude.",
        _span("weight", 0.5, 20),
        hints=_span("mass", 0.3, 4000),
    ),
    "dear": Family("Few trips repay their cost.", {"cost_weight": 50}),
    "short": Family("An episode has 3 steps.", {"cost_weight": 1.5}, steps=3),
    "bases": Family(
        "Two bases with no work hold the fleet, in an ordinary graph.",
        {**_span("robots_per_team", 7, 10), "link_probability": 0.5},
        hints=_span("mass", 20, 500),
        bases=2,
        base_hints=NO_WORK,
    ),
    "ring": Family("Teams lie on a perimeter.", layout="ring"),
    "grid": Family(
        "Teams lie on a grid, and the fleet starts in a corner.", layout="grid", bases=1
    ),
    "tree": Family("There is one path between any two teams.", {"link_probability": 0}),
    "scarce": Family("There are fewer workers than tasks.", _span("robots_per_team", 2, 2)),
    "crowded": Family("Every team has many robots.", _span("robots_per_team", 7, 10)),
    "mixed": Family(
        "Robots differ widely in speed and strength.",
        _span("speed", 0.05, 3),
        hints=_span("capacity", 0.05, 8),
    ),
    "blind": Family(
        "A large task is hard to see, and so to work on.",
        {"sigmoid_slope": 4, "sigmoid_midpoint": 1},
    ),
    "growing": Family(
        "Work grows while it waits.", {"growth_rate_max": 0.3, "growth_cap_ratio": 5}
    ),
    "distant": Family("A robot helps nobody on its way.", _TRAVEL),
    "ignitions": Family("New work appears at random.", _IGNITIONS),
    "changing": Family(
        "Travel time, growth and new work together.", _TRAVEL | _GROWTH | _IGNITIONS
    ),
    "quiet_road": Family(
        "The fleet must cross teams with no work, along a tree.",
        {"rule": OPEN, "link_probability": 0, "idle_share": 0.6},
        bases=1,
    ),
    "rivers": Family(
        "Roads are far from straight, take time, and meet at empty junctions.",
        {"rule": OPEN, "detour_max": 4, "junction_share": 0.35, **_TRAVEL},
    ),
    "tanks": Family(
        "Robots run dry, and some teams refill them.",
        {**_OPEN_WORLD, "tank_max": 6, "refill_share": 0.3},
    ),
    "spreading": Family("Work spreads along the links.", {**_OPEN_WORLD, "spread_rate": 0.05}),
    "restricted": Family(
        "Some robots are pinned, barred from a team, or on their way.",
        {**_OPEN_WORLD, "pinned_share": 0.2, "barred_share": 0.15, "late_share": 0.2},
    ),
    "surprises": Family(
        "A link closes, robots fail and work comes back, with no warning.",
        {**_OPEN_WORLD, "surprise_steps": 8},
    ),
}
WIDER_WORLD = tuple(name for name, family in FAMILIES.items() if "rule" in family.settings)
UNDER_HAMILTON = tuple(name for name in FAMILIES if name not in WIDER_WORLD)


def get_family(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(f"Unknown family {name!r}. {suggest(str(name), FAMILIES)}")
    return FAMILIES[name]
