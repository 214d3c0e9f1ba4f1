"""One allocation step for named scenarios: in batches, or singly and soon for an operator."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import FIELDS, Instance, all_options
from hcjax.core.mission import Mission
from hcjax.core.policy import Policy, propose, traits_of, warn_if_losses_are_ignored
from hcjax.core.problem import make_problem
from hcjax.core.referee import judge, warn_of_refusals
from hcjax.core.rules import notice_changes
from hcjax.core.settings import Setting, resolve
from hcjax.core.solution import Solution
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import Tree, stack, static, take
from hcjax.evaluation.named_moves import (
    move_terms,
    named_assignment,
    named_options,
    named_transfers,
)
from hcjax.evaluation.results import Decision
from hcjax.missions.file_limits import MAX_ROBOTS, MAX_TEAMS
from hcjax.missions.mission_lookup import adapter_for, mission_or_default
from hcjax.policies.policy_lookup import PolicyLike, for_size, kept_policy, policy_for
from hcjax.policies.policy_table import AUTO
from hcjax.runtime import devices
from hcjax.runtime.batches import decide_each, map_instances
from hcjax.runtime.compiling import stored_jit
from hcjax.runtime.launches import stored_per_item
from hcjax.runtime.players import as_argument
from hcjax.runtime.tiling import Tiling
from hcjax.scenarios.generator import distribution
from hcjax.scenarios.padding import to_batches, to_instance, usual_size, with_every_feature
from hcjax.scenarios.random_scenarios import sample_scenarios
from hcjax.scenarios.reach import stranded_robots, work_and_help
from hcjax.scenarios.scenario import Scenario
from hcjax.scenarios.scenario_files import given_scenario, given_scenarios

PathLike = str | os.PathLike[str]

_SIZES = {
    "teams": Setting(1, low=1, high=MAX_TEAMS, whole=True),
    "robots": Setting(1, low=1, high=MAX_ROBOTS, whole=True),
}
_BARS = 8
# For each mission and kind of policy, the numbers of teams and robots that are compiled.
_WARM: dict[Any, set[tuple[int, int]]] = {}


def decide(
    scenario: Scenario | PathLike,
    policy: PolicyLike = AUTO,
    *,
    mission: Mission | str | None = None,
) -> Decision:
    """Makes one allocation step.

    Args:
      scenario: A scenario, or its file.
      policy: A name, a path, `module:name`, or a function of an instance. By default `auto`,
        as for `run`. It plans for the whole episode. For the best single step, name `exact`.
      mission: The mission to read a file with, or its name. By default the paper's.

    Returns:
      Each robot's next team, with the terms of Hamilton's rule for those that move.
    """
    scenario = given_scenario(scenario, mission)
    name, function = policy_for([scenario], policy)[scenario.mission]
    warm = sorted(_WARM.get(_kind(scenario.mission, function), ())) if _WARM else []
    counts = len(scenario.teams), len(scenario.robots)
    size = next((x for x in warm if x[0] >= counts[0] and x[1] >= counts[1]), None)
    instance = to_instance(scenario, *size or ()).without_events()
    if size and _uses_a_feature(instance):
        instance = with_every_feature(instance, _BARS)
    decision = _decision(scenario, name, instance, *_decide_one(instance, function))
    warn_of_refusals(name, len(decision.refused))
    return decision


def decide_all(
    scenarios: Sequence[Scenario] | PathLike,
    policy: PolicyLike = AUTO,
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
    scenarios, decisions, name = given_scenarios(scenarios, mission), {}, ""
    policy_for(scenarios, policy)  # Any refusal comes before the work.
    for members, batch in to_batches(scenarios):
        name, function = policy_for([scenarios[at] for at in members], policy)[batch.mission]
        found = batch, *_decide_batch(batch, function)
        for row, index in enumerate(members):
            decisions[index] = _decision(scenarios[index], name, *take(found, row))
    warn_of_refusals(name, sum(len(decision.refused) for decision in decisions.values()))
    return [decisions[index] for index in range(len(scenarios))]


def warm_up(
    policy: PolicyLike = AUTO,
    teams: int = 8,
    robots: int = 32,
    mission: Mission | str | None = None,
) -> None:
    """Compiles ahead, so that no later `decide` with this policy up to these sizes has to.

    Such a `decide` is padded to them, whatever features of the wider world it uses.

    Args:
      policy: As for `decide`.
      teams: The most teams.
      robots: The most robots.
      mission: The mission, or its name. By default the paper's.
    """
    resolve(_SIZES, {"teams": teams, "robots": robots})
    mission = mission_or_default(mission)
    function = kept_policy(for_size(policy, teams, robots), mission)[1]
    example = next(sample_scenarios(distribution(2, mission), 0, 1))
    size = usual_size(int(teams), max(int(robots), len(example.robots)))
    adapter_for(mission).compile_ahead()
    # Robots that have failed, with a state or without, need a small program of their own.
    for state in ({}, mission.read_robot({})):
        failed = (dataclasses.replace(x, failed=True, state=state) for x in example.robots)
        to_instance(dataclasses.replace(example, robots=tuple(failed)), *size)
    instance = to_instance(example, *size).without_events()
    for one in [instance] * (not _uses_a_feature(instance)) + [with_every_feature(instance, _BARS)]:
        _decide_one(one, function)
    _WARM.setdefault(_kind(mission, function), set()).add(size)


def _kind(mission: Mission, policy: Policy) -> Any:
    """Policies that differ only in their weights share a program."""
    return type(mission), jax.tree.structure(policy) if isinstance(policy, Tree) else id(policy)


def _uses_a_feature(instance: Instance) -> bool:
    in_site = instance.teams.site.keys() & instance.mission._optional_arrays
    return bool(in_site) or any(x.optional and x.of(instance) is not None for x in FIELDS)


class _Reach(Tree):
    """Whether a policy `ignores_rule`, as in `Traits`."""

    ignores_rule: bool = static()


def _explain(instance: Instance, assignment: Array, reach: _Reach) -> tuple[Array, ...]:
    """Returns what `named_options` takes, `J` if all stay, `move_terms` and `work_and_help`."""
    problem, travelled = make_problem(instance), in_jax(instance)
    terms = move_terms(travelled.off_the_links() if reach.ignores_rule else travelled, assignment)
    team = jnp.where(problem.admissible, problem.options.team, -1)
    if_all_stay = problem.objective(problem.home)
    return problem.options.robot, team, if_all_stay, terms, *work_and_help(instance)


_launch_explaining = stored_per_item(_explain)


def _decide_batch(batch: Instance, policy: Policy) -> tuple[Solution, Any]:
    solution, reach = decide_each(batch, policy), _Reach(traits_of(policy).ignores_rule)
    items = batch.without_events(), solution.assignment
    return solution, map_instances(_launch_explaining, items, None, reach, footprint=UNKNOWN)


def _decide_one(instance: Instance, policy: Policy) -> tuple[Solution, Any]:
    """Takes one call of one program, since a launch would cost more than a small decision."""
    if traits_of(policy).on_host:
        return take(_decide_batch(stack([instance]), policy), 0)
    warn_if_losses_are_ignored(policy, instance)
    notice_changes(instance.mission, samplers=False)
    with devices.suited_to(all_options(instance)):
        tiling = Tiling(1, 1, layout="alone" if traits_of(policy).footprint.alone else "lanes")
        found = _decide_and_explain(tiling, instance, as_argument(policy, instance))
    assignment, objective, refused, *explained = map(np.asarray, found)
    return Solution(assignment, objective, np.array(np.inf), np.array(False), refused), explained


@stored_jit
@standard_numerics
def _decide_and_explain(_: Tiling, instance: Instance, policy: Policy) -> tuple[Array, ...]:
    judged = judge(instance, propose(policy, in_jax(instance)))
    return *judged, *_explain(instance, judged[0], _Reach(False))


def _decision(
    scenario: Scenario, policy: str, instance: Instance, solution: Solution, explanation: Any
) -> Decision:
    robot, team, if_all_stay, terms, busy, free = explanation
    return Decision(
        assignment=named_assignment(scenario, solution.assignment),
        objective=float(solution.objective),
        objective_if_all_stay=float(if_all_stay),
        transfers=named_transfers(scenario, instance.robots.team, solution.assignment, terms),
        admissible=named_options(scenario, robot, team),
        optimal=bool(solution.optimal),
        bound=float(solution.bound) if np.isfinite(solution.bound) else None,
        refused=[scenario.robots[at].name for at in np.flatnonzero(solution.refused)],
        policy=policy,
        stranded=stranded_robots(scenario, busy, free),
        **adapter_for(scenario.mission).decision_details(scenario, instance.teams.site),
    )
