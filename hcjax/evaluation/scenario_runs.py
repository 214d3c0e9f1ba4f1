"""Episodes of named scenarios."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.episode import Trajectory
from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import Instance, all_options
from hcjax.core.mission import Mission
from hcjax.core.policy import traits_of
from hcjax.core.referee import warn_of_refusals
from hcjax.core.robot_states import robot_status
from hcjax.core.transition import expects_events, team_objectives
from hcjax.core.trees import Tree, changed, concatenate, static, take
from hcjax.evaluation.named_moves import move_terms, named_assignment, named_transfers
from hcjax.evaluation.results import Episode
from hcjax.evaluation.stalls import why_stalled
from hcjax.missions.mission_lookup import adapter_for
from hcjax.policies.policy_lookup import PolicyLike, policy_for
from hcjax.policies.policy_table import AUTO
from hcjax.runtime import devices
from hcjax.runtime.batches import map_instances
from hcjax.runtime.launches import read, stored_per_item
from hcjax.runtime.segments import play_segments
from hcjax.scenarios.episode_keys import keys_if_random
from hcjax.scenarios.later_states import CHANGING, States
from hcjax.scenarios.padding import to_batches
from hcjax.scenarios.reach import stranded_robots, work_and_help
from hcjax.scenarios.scenario import Scenario, closed_links
from hcjax.scenarios.scenario_files import given_scenario, given_scenarios

PathLike = str | os.PathLike[str]


def run(
    scenario: Scenario | PathLike,
    policy: PolicyLike = AUTO,
    *,
    seed: int = 0,
    mission: Mission | str | None = None,
) -> Episode:
    """Runs a whole episode.

    Args:
      scenario: A scenario, or its file.
      policy: A name, a path, `module:name`, or a function of an instance. By default `auto`:
        `planner-quick`, or a local policy past its sizes or where messages are lost.
      seed: Draws any random events. Every policy meets the same ones.
      mission: The mission to read a file with, or its name. By default the paper's.

    Returns:
      The episode's cost and outcome, and what happened at each step.
    """
    return run_all([given_scenario(scenario, mission)], policy, seed=seed)[0]


def run_all(
    scenarios: Sequence[Scenario] | PathLike,
    policy: PolicyLike = AUTO,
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
    return run_from(0, given_scenarios(scenarios, mission), policy, name, seed)


def run_from(
    first_place: int, scenarios: Sequence[Scenario], policy: PolicyLike, name: str, seed: int
) -> list[Episode]:
    """Runs scenarios that start at `first_place` in a longer list, with that list's events."""
    policy_for(scenarios, policy)  # Any refusal comes before the work.
    episodes, own_name = {}, ""
    for members, batch in to_batches(scenarios):
        own_name, function = policy_for([scenarios[at] for at in members], policy)[batch.mission]
        pieces: list[list[Any]] = [[] for _ in members]
        explain = _Explanation(traits_of(function).ignores_rule)
        with devices.suited_to(all_options(batch)):
            open_ended, *start = map_instances(_describe_start, batch, None, footprint=UNKNOWN)
            keys = keys_if_random(batch, seed, first_place + np.array(members), open_ended)
            for segment in play_segments(batch, function, keys, note=explain):
                found = read((Trajectory(*segment.played), *segment.notes))
                for at, row in enumerate(segment.episodes):
                    pieces[row].append(take(found, at))
        for row, index in enumerate(members):
            first = take((open_ended, *start, batch.robots.team, batch.teams.site), row)
            label, planned = name or own_name, bool(traits_of(function).plan)
            episodes[index] = _episode(scenarios[index], label, planned, first, pieces[row])
    warn_of_refusals(name or own_name, sum(episode.refused for episode in episodes.values()))
    return [episodes[index] for index in range(len(scenarios))]


@stored_per_item
def _describe_start(instance: Instance) -> tuple[Array, Any, Any]:
    return expects_events(instance), _status(in_jax(instance)), work_and_help(instance)


def _status(instance: Instance) -> tuple[Array, ...]:
    """Returns the adapter's `status` of the teams, and then the robots'."""
    return *adapter_for(instance.mission).status(instance), robot_status(instance.robots)


class _Explanation(Tree):
    """Records the `_status` after a step, its moves' terms, its `J` by team, and the state."""

    ignores_rule: bool = static()

    def __call__(self, before: Instance, step: Trajectory, after: Instance) -> tuple[Any, ...]:
        travelled = before.off_the_links() if self.ignores_rule else before
        state = {k: x for k, x in changed(before, after).items() if k.startswith(CHANGING)}
        shares = team_objectives(travelled, step.assignment)
        return *_status(after)[1:], move_terms(travelled, step.assignment), shares, state


def _episode(
    scenario: Scenario, policy: str, planned: bool, start: Any, segments: list[Any]
) -> Episode:
    """`segments` each hold a trajectory, and then its `_Explanation`."""
    open_ended, first, reach, home, site = start
    trajectory, *status_after, terms, shares, states = concatenate(segments)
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
    trajectory, terms, shares = take((trajectory, terms, shares), status[1:] - 1)
    # A copy, so that the steps that only repeat are let go.
    states = jax.tree.map(lambda array: array[: status[-1]].copy(), states)
    path = np.vstack([home, trajectory.assignment])
    of_robots, because = of_robots[status, : len(scenario.robots)], tuple[str, ...]()
    if not left[steps].any():
        outcome = adapter_for(scenario.mission).wording.get("finished", "finished")
    elif (left * worked_on)[steps].any():
        outcome = "out_of_steps"
    else:
        last = path[-1, : len(scenario.robots)], of_robots[-1], closed_links(scenario, steps)[-1]
        outcome, because = "stalled", why_stalled(scenario, left[-1], *last, planned)
    return Episode(
        scenario=scenario,
        policy=policy,
        episode_cost=0.0 - float(np.sum(trajectory.objective, dtype=float)),
        outcome=outcome,
        team_remaining=left,
        assignments=tuple(named_assignment(scenario, assignment) for assignment in path[1:]),
        transfers=tuple(
            named_transfers(scenario, path[at], path[at + 1], terms[at]) for at in range(steps)
        ),
        team_value=value,
        refused=int(trajectory.refused.sum()),
        robot_status=of_robots,
        stalled_because=because,
        team_cost=0.0 - shares[:, : len(scenario.teams)].astype(float),
        _states=States(site, states),
        stranded=stranded_robots(scenario, *reach),
    )
