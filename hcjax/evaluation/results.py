"""What a policy did in a scenario, by name."""

import collections
import dataclasses

import numpy as np

from hcjax.core.errors import InputError
from hcjax.io.row_tables import Table
from hcjax.scenarios.later_states import States, scenario_after
from hcjax.scenarios.moving_work import regions_by_step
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
      stranded: The robots that Hamilton's rule keeps from all work, which `rule: spare` frees.
      policy: The name of the policy that decided.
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
    stranded: list[str] = dataclasses.field(default_factory=list)
    policy: str = ""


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
      team_cost: Each team's part of each step's cost, `[steps, teams]`: its `-w F`, and the travel
        of the robots that it sends. They add up to `episode_cost`.
      stranded: The robots that Hamilton's rule keeps from all work at the start.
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
    team_cost: np.ndarray | None = None
    _states: States | None = None
    stranded: list[str] = dataclasses.field(default_factory=list)

    @property
    def steps(self) -> int:
        return len(self.assignments)

    @property
    def remaining(self) -> list[float]:
        """The total work left after each step."""
        return self.team_remaining[1:].sum(axis=1).tolist()

    def state_after(self, step: int) -> Scenario:
        """Gives the state after a step as a scenario, to decide from, run on, edit or save.

        Args:
          step: From 0, which is the start, to `steps`.

        Returns:
          The work left, the robots as they then are, and the steps and events still to come.
        """
        if not isinstance(step, int | np.integer) or not 0 <= step <= self.steps:
            raise InputError(f"step must be a whole number from 0 to {self.steps}, not {step!r}.")
        if not step:
            return self.scenario
        if self._states is None:
            raise InputError("Only an episode from hcjax.run keeps its states.")
        return scenario_after(self.scenario, int(step), self.assignments[step - 1], self._states)

    def table(self) -> Table:
        """Gives a tidy table, for pandas or for a file.

        Returns:
          A row for each `step`, from 1, and each `team`. It has the team's `cost`, the
          `travel_cost` within that, its `robots`, `arrivals` and `departures`, and the work
          `remaining` after the step.
        """
        if self.team_cost is None:
            raise InputError("Only an episode from hcjax.run has its teams' costs.")
        rows = Table()
        for at, (assignment, moves) in enumerate(
            zip(self.assignments, self.transfers, strict=True)
        ):
            robots = collections.Counter(assignment.values())
            arrivals = collections.Counter(move.destination for move in moves)
            sent: dict[str, list[float]] = {}
            for move in moves:
                sent.setdefault(move.source, []).append(move.travel_cost)
            amounts = self.team_cost[at].tolist(), self.team_remaining[at + 1].tolist()
            rows += (
                {
                    "policy": self.policy,
                    "step": at + 1,
                    "team": team.name,
                    "cost": cost,
                    "travel_cost": sum(sent.get(team.name, ()), 0.0),
                    "robots": robots[team.name],
                    "arrivals": arrivals[team.name],
                    "departures": len(sent.get(team.name, ())),
                    "remaining": left,
                }
                for team, cost, left in zip(self.scenario.teams, *amounts, strict=True)
            )
        return rows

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
    closed = closed_links(episode.scenario, episode.steps)
    return History(
        episode.team_remaining,
        episode.team_value,
        episode.policy,
        episode.episode_cost,
        endings.get(episode.outcome, "finished"),
        table[:, :4].astype(int),
        table[:, 4:],
        episode.robot_status if np.any(episode.robot_status) else None,
        closed if episode.scenario.events or closed.any() else None,
        episode.stalled_because,
        regions_by_step(episode.scenario, episode._states),
    )
