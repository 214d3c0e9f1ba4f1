"""What a policy did in a scenario, by name."""

import dataclasses

import numpy as np

from hcjax.scenarios.scenario import Scenario, closed_links, to_world
from hcjax.viz.world import Ending, History

Outcome = str
"""`finished` (for fire, `extinguished`), `stalled` or `out_of_steps`."""


@dataclasses.dataclass(frozen=True)
class Transfer:
    """One robot's move, with the terms of Hamilton's rule before anyone moved.

    Attributes:
      robot: Who moved.
      source: The team that it left.
      destination: The team that it joined.
      benefit: `B`, what the destination gains from this robot alone.
      cost: `C`, what the source loses.
      weight_ratio: The destination's weight over the source's.
      travel_cost: What the trip takes off the objective, `lambda alpha d / s`.
    """

    robot: str
    source: str
    destination: str
    benefit: float
    cost: float
    weight_ratio: float
    travel_cost: float


@dataclasses.dataclass(frozen=True, eq=False)
class Decision:
    """One allocation step.

    Attributes:
      assignment: Each robot's next team.
      objective: `J` of that assignment.
      objective_if_all_stay: `J` if nobody moves.
      transfers: The moves.
      admissible: The teams that the rule in force lets each robot move to.
      optimal: True only if the assignment is proven best.
      bound: A proven upper bound on `J`, or None if the policy gives none.
      refused: The robots that were kept back from a move that is not allowed.
      coverage_cost: For fire, each team's `L(1), L(2), ...`.
    """

    assignment: dict[str, str]
    objective: float
    objective_if_all_stay: float
    transfers: tuple[Transfer, ...]
    admissible: dict[str, list[str]]
    optimal: bool
    bound: float | None
    refused: list[str]
    coverage_cost: dict[str, list[float]] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False)
class Episode:
    """A whole episode, up to the step that ends the last work or else `max_steps`.

    With random events it always runs to `max_steps`. In a notebook it shows its report.

    Attributes:
      scenario: Where it started.
      policy: The policy's name.
      episode_cost: The sum of `-J` over the steps.
      outcome: How it ended.
      team_remaining: Each team's work left at the start and after each step, `[1 + steps, teams]`.
      assignments: Each robot's team after each step.
      transfers: The moves of each step.
      team_value: Each team's `F` at the start and after each step, `[1 + steps, teams]`.
      refused: How many times a robot was kept back from a move that is not allowed.
      robot_status: 0 for a robot at work, 1 on the road, 2 if spent, as when it has run dry, and 3
        if failed, at the start and after each step, `[1 + steps, robots]`.
      stalled_because: If it stalled, which teams are cut off and what would let robots reach them.
    """

    scenario: Scenario
    policy: str
    episode_cost: float
    outcome: Outcome
    team_remaining: np.ndarray
    assignments: tuple[dict[str, str], ...]
    transfers: tuple[tuple[Transfer, ...], ...]
    team_value: np.ndarray
    refused: int = 0
    robot_status: np.ndarray | None = None
    stalled_because: tuple[str, ...] = ()

    @property
    def steps(self) -> int:
        return len(self.assignments)

    @property
    def remaining(self) -> list[float]:
        """The total work left after each step."""
        return self.team_remaining[1:].sum(axis=1).tolist()

    @property
    def fire(self) -> list[float]:
        """Another name for `remaining`."""
        return self.remaining

    @property
    def team_fire(self) -> np.ndarray:
        """Another name for `team_remaining`."""
        return self.team_remaining

    def __repr__(self) -> str:
        return (
            f"<Episode: {self.policy}, cost {self.episode_cost:.6g}, {self.outcome}, "
            f"{self.steps} steps>"
        )

    def _repr_html_(self) -> str:
        """Shows the report in a notebook."""
        from hcjax.viz import notebook

        return notebook.episode_html(to_world(self.scenario), to_history(self))

    def _repr_png_(self) -> bytes:
        """Draws the start and the end, for a notebook that runs no scripts."""
        from hcjax.viz import notebook

        return notebook.episode_png(to_world(self.scenario), to_history(self))


def to_history(episode: Episode) -> History:
    """Returns what pictures need to know of an episode."""
    team = {one.name: index for index, one in enumerate(episode.scenario.teams)}
    robot = {one.name: index for index, one in enumerate(episode.scenario.robots)}
    rows = [
        (
            step,
            robot[one.robot],
            team[one.source],
            team[one.destination],
            *dataclasses.astuple(one)[3:],
        )
        for step, transfers in enumerate(episode.transfers)
        for one in transfers
    ]
    table = np.reshape(rows, (-1, 8))
    endings: dict[str, Ending] = {"stalled": "stalled", "out_of_steps": "out_of_steps"}
    return History(
        episode.team_remaining,
        episode.team_value,
        episode.policy,
        episode.episode_cost,
        endings.get(episode.outcome, "finished"),
        table[:, :4].astype(int),
        table[:, 4:],
        episode.robot_status if np.any(episode.robot_status) else None,
        closed_links(episode.scenario, episode.steps) if episode.scenario.events else None,
        episode.stalled_because,
    )
