"""Decisions and episodes for named scenarios."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.episode import Trajectory
from hcjax.core.errors import InputError
from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import Instance
from hcjax.core.mission import Mission
from hcjax.core.policy import traits_of
from hcjax.core.problem import admissible_moves, make_problem
from hcjax.core.referee import warn_of_refusals
from hcjax.core.robot_states import robot_status
from hcjax.core.transition import expects_events
from hcjax.core.trees import HostArray, Tree, concatenate, static, take
from hcjax.evaluation.batch_runs import keys_if_random
from hcjax.evaluation.results import Decision, Episode, Transfer
from hcjax.evaluation.stalls import why_stalled
from hcjax.missions.mission_lookup import adapter_for, mission_or_default
from hcjax.policies.policy_lookup import PolicyLike, named_policy
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE, BEST_FOR_ONE_STEP
from hcjax.runtime.batches import decide_each, map_instances
from hcjax.runtime.episode_batches import play_segments
from hcjax.runtime.launches import stored_per_item
from hcjax.scenarios.padding import to_batches
from hcjax.scenarios.scenario import Scenario, as_scenarios, closed_links
from hcjax.scenarios.scenario_files import load_scenario, load_scenarios

PathLike = str | os.PathLike[str]


def decide(
    scenario: Scenario | PathLike,
    policy: PolicyLike = BEST_FOR_ONE_STEP,
    *,
    mission: Mission | str | None = None,
) -> Decision:
    """Makes one allocation step.

    Args:
      scenario: A scenario, or its file.
      policy: A name, a path, `module:name`, or a function of an instance. By default
        `gnn-refined`, or `greedy` for a mission that has no shipped weights.
      mission: The mission to read a file with, or its name. By default the paper's.

    Returns:
      Each robot's next team, with the terms of Hamilton's rule for those that move.
    """
    return decide_all(_only(scenario, mission), policy)[0]


def run(
    scenario: Scenario | PathLike,
    policy: PolicyLike = BEST_FOR_AN_EPISODE,
    *,
    seed: int = 0,
    mission: Mission | str | None = None,
) -> Episode:
    """Runs a whole episode.

    Args:
      scenario: A scenario, or its file.
      policy: A name, a path, `module:name`, or a function of an instance. By default
        `gnn-horizon`.
      seed: Draws any random events. Every policy meets the same ones.
      mission: The mission to read a file with, or its name. By default the paper's.

    Returns:
      The episode's cost and outcome, and what happened at each step.
    """
    return run_all(_only(scenario, mission), policy, seed=seed)[0]


def decide_all(
    scenarios: Sequence[Scenario] | PathLike,
    policy: PolicyLike = BEST_FOR_ONE_STEP,
    *,
    mission: Mission | str | None = None,
) -> list[Decision]:
    """Makes one allocation step for each scenario, in a few batches.

    Args:
      scenarios: Any mix of sizes, or their file.
      policy: As for `decide`.
      mission: The mission to read a file with, or its name. By default the paper's.

    Returns:
      A decision for each scenario, in order.
    """
    scenarios, decisions, name = _listed(scenarios, mission), {}, ""
    for members, batch in to_batches(scenarios):
        name, function = named_policy(policy, batch.mission)
        solutions = decide_each(batch, function)
        explain = _Explanation(traits_of(function).ignores_rule)
        explained = map_instances(
            _explain_decision, (batch, solutions.assignment), None, explain, footprint=UNKNOWN
        )
        for row, index in enumerate(members):
            scenario, solution = scenarios[index], take(solutions, row)
            moves, stay_objective, terms = take(explained, row)
            site = take(batch.teams.site, row)
            decisions[index] = Decision(
                assignment=_named(scenario, solution.assignment),
                objective=float(solution.objective),
                objective_if_all_stay=float(stay_objective),
                transfers=_transfers(scenario, batch.robots.team[row], solution.assignment, terms),
                admissible=_named_moves(scenario, *moves),
                optimal=bool(solution.optimal),
                bound=float(solution.bound) if np.isfinite(solution.bound) else None,
                refused=[scenario.robots[at].name for at in np.flatnonzero(solution.refused)],
                **adapter_for(batch.mission).decision_details(scenario, site),
            )
    warn_of_refusals(name, sum(len(decision.refused) for decision in decisions.values()))
    return [decisions[index] for index in range(len(scenarios))]


def run_all(
    scenarios: Sequence[Scenario] | PathLike,
    policy: PolicyLike = BEST_FOR_AN_EPISODE,
    name: str = "",
    *,
    seed: int = 0,
    mission: Mission | str | None = None,
) -> list[Episode]:
    """Runs a whole episode for each scenario, in a few batches.

    Args:
      scenarios: Any mix of sizes, or their file.
      policy: As for `run`.
      name: What the episodes call the policy. By default its own name.
      seed: With a scenario's place in the list, it draws any random events.
      mission: The mission to read a file with, or its name. By default the paper's.

    Returns:
      An episode for each scenario, in order.
    """
    return run_from(0, _listed(scenarios, mission), policy, name, seed)


def run_from(
    first_place: int, scenarios: Sequence[Scenario], policy: PolicyLike, name: str, seed: int
) -> list[Episode]:
    """Does `run_all` for part of a longer list."""
    episodes, own_name = {}, ""
    for members, batch in to_batches(scenarios):
        own_name, function = named_policy(policy, batch.mission)
        open_ended, start = map_instances(_describe_start, batch, None, footprint=UNKNOWN)
        keys = keys_if_random(batch, seed, first_place + np.array(members), open_ended)
        pieces: list[list[Any]] = [[] for _ in members]
        explain = _Explanation(traits_of(function).ignores_rule)
        for segment in play_segments(batch, function, keys, note=explain):
            for at, row in enumerate(segment.episodes):
                pieces[row].append(take((segment.played, *segment.notes), at))
        for row, index in enumerate(members):
            first = take((open_ended, start, batch.robots.team), row)
            episodes[index] = _episode(scenarios[index], name or own_name, first, pieces[row])
    warn_of_refusals(name or own_name, sum(episode.refused for episode in episodes.values()))
    return [episodes[index] for index in range(len(scenarios))]


def _listed(given: Any, mission: Mission | str | None) -> list[Scenario]:
    if isinstance(given, str | os.PathLike):
        return load_scenarios(given, mission)
    scenarios = as_scenarios(given)
    if mission is not None and any(one.mission != mission_or_default(mission) for one in scenarios):
        raise InputError(
            "A scenario keeps the mission that it was read with. Read it with this one."
        )
    return scenarios


def _only(given: Any, mission: Mission | str | None) -> list[Scenario]:
    if isinstance(given, str | os.PathLike):
        return [load_scenario(given, mission)]
    return _listed([given], mission)


@stored_per_item
def _explain_decision(instance: Instance, assignment: Array, explain: "_Explanation") -> Any:
    stay_objective = make_problem(instance).objective(instance.robots.team)
    return admissible_moves(instance), stay_objective, explain.terms(instance, assignment)


@stored_per_item
def _describe_start(instance: Instance) -> tuple[Array, Any]:
    return expects_events(instance), _status(in_jax(instance))


def _status(instance: Instance) -> tuple[Array, ...]:
    """Returns the adapter's `status` of the teams, and then the robots'."""
    return *adapter_for(instance.mission).status(instance), robot_status(instance.robots)


class _Explanation(Tree):
    """A `Note` of the `_status` after a step, and of the terms of a policy's moves in it."""

    ignores_rule: bool = static()

    def __call__(self, before: Instance, step: Trajectory, after: Instance) -> tuple[Array, ...]:
        return *_status(after)[1:], self.terms(before, step.assignment)

    def terms(self, instance: Instance, assignment: Array) -> Array:
        """Returns each robot's benefit, cost, weight ratio and travel cost, `[robots, 4]`."""
        problem = make_problem(in_jax(instance).off_the_links() if self.ignores_rule else instance)
        weight, home = problem.teams.weight, problem.home
        benefit = take(problem.margins(home), assignment).gain(problem.contribution)
        terms = [
            benefit / weight[assignment],
            problem.cost / weight[home],
            weight[assignment] / weight[home],
            problem.travel(assignment),
        ]
        return jax.numpy.stack(terms, axis=1)


def _episode(scenario: Scenario, policy: str, start: Any, segments: list[Any]) -> Episode:
    """`segments` each hold a trajectory, and then its `_Explanation`."""
    open_ended, first, home = start
    trajectory, *status_after, terms = concatenate(segments)
    later = trajectory.remaining, *status_after
    *of_teams, of_robots = (np.vstack(rows) for rows in zip(first, later, strict=True))
    left, value, worked_on = (rows[:, : len(scenario.teams)].astype(float) for rows in of_teams)
    most = int(scenario.parameters["max_steps"])
    coming = [x.step for x in scenario.events if x.team is not None and x.step <= most]
    if scenario.parameters.get("rule"):
        # Such a rule admits moves when no work is left, and those still cost their travel.
        coming += (
            1 + np.flatnonzero(np.diff([home, *trajectory.assignment], axis=0).any(1))
        ).tolist()
    done = np.flatnonzero(~left.any(axis=1) & ~open_ended)
    steps = int(min([most, *done[done >= max(coming, default=0)]]))
    # An episode that stopped with work left repeats its last step to the end.
    status = np.minimum(np.arange(steps + 1), len(terms))
    left, value, worked_on = take((left, value, worked_on), status)
    trajectory, terms = take((trajectory, terms), status[1:] - 1)
    path = np.vstack([home, trajectory.assignment])
    of_robots, because = of_robots[status, : len(scenario.robots)], tuple[str, ...]()
    if not left[steps].any():
        outcome = adapter_for(scenario.mission).synonyms.get("finished", "finished")
    elif (left * worked_on)[steps].any():
        outcome = "out_of_steps"
    else:
        last = path[-1, : len(scenario.robots)], of_robots[-1], closed_links(scenario, steps)[-1]
        outcome, because = "stalled", why_stalled(scenario, left[-1], *last)
    return Episode(
        scenario=scenario,
        policy=policy,
        episode_cost=0.0 - float(np.sum(trajectory.objective, dtype=float)),
        outcome=outcome,
        team_remaining=left,
        assignments=tuple(_named(scenario, assignment) for assignment in path[1:]),
        transfers=tuple(
            _transfers(scenario, path[at], path[at + 1], terms[at]) for at in range(steps)
        ),
        team_value=value,
        refused=int(trajectory.refused.sum()),
        robot_status=of_robots,
        stalled_because=because,
    )


def _named(scenario: Scenario, assignment: np.ndarray) -> dict[str, str]:
    robots = zip(scenario.robots, assignment.tolist(), strict=False)
    return {robot.name: scenario.teams[team].name for robot, team in robots}


def _named_moves(
    scenario: Scenario, robot: np.ndarray, team: np.ndarray, admissible: np.ndarray
) -> dict[str, list[str]]:
    moves: dict[str, list[str]] = {one.name: [] for one in scenario.robots}
    pairs = zip(robot[admissible].tolist(), team[admissible].tolist(), strict=True)
    for mover, destination in sorted(pairs):
        moves[scenario.robots[mover].name].append(scenario.teams[destination].name)
    return moves


def _transfers(
    scenario: Scenario, before: HostArray, after: np.ndarray, terms: np.ndarray
) -> tuple[Transfer, ...]:
    teams = scenario.teams
    return tuple(
        Transfer(
            scenario.robots[robot].name,
            teams[before[robot]].name,
            teams[after[robot]].name,
            *(terms[robot] + 0.0).tolist(),
        )
        for robot in np.flatnonzero(before != after)
    )
