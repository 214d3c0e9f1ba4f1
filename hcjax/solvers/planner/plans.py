"""Plays plans by the engine's own rules. Only a plan that has been played is ever kept."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.admission import rule_in_force
from hcjax.core.instance import Instance
from hcjax.core.links import FEW_TEAMS
from hcjax.core.options import one_team_each
from hcjax.core.problem import problem_among
from hcjax.core.selection import broken_teams
from hcjax.core.transition import State, move, remaining, state_like, state_of
from hcjax.core.trees import PyTree, Tree, take, updated
from hcjax.runtime.lanes import in_lanes
from hcjax.solvers.planner.outlook import Outlook, lookup

HORIZON = 32
# So many steps are played after a plan has come to rest, so that a change may take longer.
_SPARE_STEPS = 2
# A plan that outlasts the horizon may be played up to this step, with no more moves.
_LAST_STEP = 2 * HORIZON


class Plan(Tree):
    """A plan that has been played.

    Attributes:
      route: Each robot's team after each step, `[HORIZON, robots]`.
      states: The state before each step, `[HORIZON, ...]`.
      objective: The sum of `J` over the rest of the episode. -inf if a team became infeasible.
      first_objective: The part of that which the first step has.
      steps: How many steps are worth playing, for this plan or one like it.
    """

    route: Array
    states: State
    objective: Array
    first_objective: Array
    steps: Array

    def at(self, outlook: Outlook, step: Array) -> tuple[Instance, Instance]:
        """Returns the instance before a step, and once the robots have moved in it."""
        before = updated(outlook.start, take(self.states, step))
        return before, move(before, self.route[step])[0]


def rule_for_any_move(instance: Instance) -> Callable[[Array, Array, Array], Array]:
    """Returns `admits(robot, source, destination)`: the rule, had the robot been at `source`.

    The three indices broadcast. The sites and the other robots are taken to be as they are.
    """
    margins = loads.margins(instance.mission, instance.teams, loads.held_load(instance))
    sign = jnp.where(instance.robots.team[:, None] == jnp.arange(len(margins.weight)), -1, 1)
    change = sign[..., None] * loads.contributions(instance.robots)[:, None]
    worth = sign * take(margins, None).gain(change)

    def admits(robot: Array, source: Array, destination: Array) -> Array:
        benefit, cost = lookup(worth, robot, destination), lookup(worth, robot, source)
        rounding = margins.rounding[source], margins.rounding[destination]
        return rule_in_force(instance, benefit, cost, rounding)

    return admits


def for_each_lane(tree: PyTree, lanes: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, lanes)), tree)


def play(outlook: Outlook, goals: Array, steps: Array) -> Plan:
    """Plays several plans for so many `steps`, and returns them along a last axis.

    At each step a robot takes one link towards its team in `goals`, `[HORIZON, robots, plans]`, if
    the rule admits that.
    """
    start, robot = outlook.start, jnp.arange(goals.shape[1])
    plays_on = (steps == HORIZON) & outlook.to_the_end
    steps = jnp.where(plays_on, jnp.minimum(start.steps_left, _LAST_STEP), steps)

    def play_step(step: Array, carry: PyTree) -> PyTree:
        def one_plan(
            goal: Array, state: State, objective: Array, first: Array, busy: Array
        ) -> PyTree:
            now = updated(start, state)
            home = now.robots.team
            ahead = lookup(outlook.toward, robot, home, goal)
            problem = problem_among(now, one_team_each(ahead))
            assignment = jnp.where(problem.admissible[:, 0] & (step < HORIZON), ahead, home)
            moved, time = move(now, assignment)
            after, value = outlook.work(moved, step, steps)
            objective += value.sum() - now.travel_price * time.sum()
            sound = ~broken_teams(problem, assignment).any() & ~jnp.isnan(objective)
            at_rest = ~remaining(now).any() & (assignment == home).all()
            objective = jnp.where(sound, objective, -jnp.inf)
            busy = jnp.where(at_rest, busy, step + 1)
            return state_like(state, after), objective, jnp.where(step > 0, first, objective), busy

        states, so_far = carry
        states = jax.tree.map(
            lambda record, x: record.at[step].set(x, mode="drop"), states, so_far[0]
        )
        # Lanes add up loads by a mask of robots and teams, which is too large for many teams.
        if len(start.teams.valid) > FEW_TEAMS:
            return states, jax.vmap(one_plan, -1, -1)(goals[step], *so_far)
        return states, in_lanes(one_plan, goals[step], *so_far)

    state = state_of(start, lambda now: outlook.work(move(now, goals[0, :, 0])[0], steps, steps)[0])
    first = for_each_lane((state, *jnp.zeros(2), jnp.zeros((), int)), goals.shape[-1])
    states = jax.tree.map(lambda x: jnp.zeros((HORIZON, *x.shape), x.dtype), first[0])
    states, (last, total, at_first, busy) = loops.fori_loop(0, steps, play_step, (states, first))
    played = jnp.arange(HORIZON)[:, None, None] < jnp.minimum(steps, HORIZON) - 1
    route = jnp.where(played, jnp.roll(states["robots/team"], -1, axis=0), last["robots/team"])
    return Plan(route, states, total, at_first, jnp.minimum(busy + _SPARE_STEPS, most_steps(start)))


def most_steps(instance: Instance) -> Array:
    return jnp.minimum(instance.steps_left, HORIZON)
