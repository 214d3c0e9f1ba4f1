"""Estimates what changes to a plan would gain, with every other robot doing just as it did."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.admission import free_to_move
from hcjax.core.instance import Robots
from hcjax.core.transition import State, move, state_like, working_load
from hcjax.core.trees import PyTree, changed, take, updated
from hcjax.runtime.lane_arrays import unfused
from hcjax.runtime.lanes import in_lanes
from hcjax.solvers.planner.changes import Changes
from hcjax.solvers.planner.outlook import Outlook, lookup
from hcjax.solvers.planner.plans import Plan, rule_for_any_move


def estimate_gains(
    outlook: Outlook, plan: Plan, changes: Changes, routes: Array
) -> tuple[Array, Array]:
    """Plays each change with its own two robots alone, beside the loads of the rest.

    Returns:
      Each change's gain, `[changes]`, which is -inf if it leaves a team infeasible, and the teams
      whose value it alters, `[teams, changes]`.
    """
    start, nothing = outlook.start, jnp.zeros(len(outlook.start.teams.valid))

    def begin(pair: Array) -> PyTree:
        two = take(start.robots, jnp.maximum(pair, 0)).replace(valid=pair >= 0)
        state = state_like(plan.states, start.replace(robots=two))
        feasible = loads.feasible_teams(start, loads.held_load(start))
        return two, (state, feasible, nothing > 0, nothing, nothing[0])

    def play_step(step: Array, carry: PyTree) -> PyTree:
        before, planned = plan.at(outlook, step)
        held, working = loads.held_load(planned), working_load(planned)
        admits = rule_for_any_move(before)

        def one_change(change: Changes, two: Robots, state: State, *so_far: Array) -> PyTree:
            feasible, broken, value, travel = so_far
            now, pair = updated(start.replace(robots=two), state), change.robots
            home = now.robots.team
            ahead = lookup(outlook.toward, pair, home, change.goals(routes, step))
            admitted = admits(pair, home, ahead) & free_to_move(now.robots)
            moved, time = move(now, jnp.where(admitted, ahead, home))
            was = updated(two, take(changed(start.robots, planned.robots), pair))
            load = _exchanged(working, loads.at_work, was, moved.robots)
            after, gained = outlook.work(moved, step, plan.steps, load)
            counted = _exchanged(held, loads.contributions, was, moved.robots)
            still = loads.feasible_teams(now, counted)
            totals = value + gained, travel + now.travel_price * time.sum()
            return state_like(state, after), still, broken | (feasible & ~still), *totals

        return in_lanes(one_change, changes, robot_pairs, *carry)

    robot_pairs, first = in_lanes(begin, changes.robots)
    *_, broken, value, travel = loops.fori_loop(0, plan.steps, play_step, first)
    planned_travel = jnp.where(robot_pairs.valid, _travel(outlook, plan)[changes.robots], 0)
    saved = planned_travel.sum(axis=0) - travel
    difference = value - value[:, :1]
    altered = jnp.abs(difference) > loads.ROUNDING * jnp.abs(value[:, :1])
    unsound = (broken & ~broken[:, :1]) | jnp.isnan(difference)
    (by_team,) = unfused([jnp.where(unsound, -jnp.inf, jnp.where(altered, difference, 0))])
    return by_team.sum(axis=0) + saved - loads.ROUNDING * travel, altered


def _exchanged(load: Array, adds: Callable[[Robots], Array], old: Robots, new: Robots) -> Array:
    """Takes two robots out of the teams' `load`, `[teams, capabilities + 1]`, and puts two in."""
    team = jnp.arange(len(load))[:, None]
    for k in range(2):
        leaves, joins = (jnp.where(team == x.team[k], adds(x)[k], 0) for x in (old, new))
        load += joins - leaves
    return load


def _travel(outlook: Outlook, plan: Plan) -> Array:
    """Returns the price of each robot's route, `[robots]`."""
    start = outlook.start
    homes = jnp.vstack([start.robots.team, plan.route[:-1]])
    time = lookup(outlook.time, jnp.arange(homes.shape[1]), homes, plan.route)
    return start.travel_price * time.sum(axis=0)
