"""Trips of several links, for a policy that sees all the teams: to work, and to recover."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.problem import Problem
from hcjax.core.robot_states import SPENT, robot_status, state_by_name
from hcjax.core.rules import Site
from hcjax.core.transition import remaining
from hcjax.core.travel import link_lengths
from hcjax.teams import releases, routing
from hcjax.teams.market import PlannedLoad
from hcjax.teams.view import View


def add_errands(view: View, problem: Problem, assignment: Array) -> Array:
    """Returns a feasible `assignment`, `[robots]`, with idle and spent robots sent one link on."""
    home, plan = problem.home, view.ports_to(assignment)
    margins, load = problem.margins(home), problem.load(assignment)
    least = loads.team_sum(problem.contribution * (assignment == home)[:, None], home, len(load))
    planned = PlannedLoad(load[:, :-1], least, margins.load + load - least)
    time = jnp.where(problem.admissible, problem.option_time, jnp.inf)
    length = link_lengths(view.links, view.teams.position)
    calls = routing.call(view, margins, time, length, plan, planned)
    proposals = routing.route(*calls, reach=problem.team_count)
    if view.robots.state is not None:
        spent = (robot_status(view.robots) == SPENT) & remaining(view).any() & (assignment == home)
        to_go = _distances_to_goal(view, length, _restoring(view, spent.argmax()) & spent.any())
        options = problem.options
        ahead = options.of_team(to_go)
        nearer = problem.admissible & (ahead < options.spread(to_go[home]))
        way, team = options.best_team(jnp.where(nearer, -options.of_link(length) - ahead, -jnp.inf))
        port = jnp.where(spent & (way > -jnp.inf), view.ports_to(team), proposals.port)
        proposals = proposals.replace(port=port)
    return releases.carry_out(proposals)


def _restoring(view: View, robot: Array) -> Array:
    """Marks the teams, `[teams]`, at which a step would make this spent robot able again."""
    mission, robots = view.mission, view.robots
    assert robots.state is not None and robots.full_capability is not None
    state, capability = state_by_name(mission, robots.state[robot]), robots.full_capability[robot]

    def restores(site: Site, valid: Array) -> Array:
        rested = mission.advance_robot(state, site)
        return valid & mission.robot_capability(rested, capability).any()

    return jax.vmap(restores)(view.teams.site, view.teams.valid)


def _distances_to_goal(view: View, length: Array, goal: Array) -> Array:
    """Returns each team's shortest road to any `goal`, both `[teams]`, by Bellman-Ford."""
    # A link of no length must still bring a robot nearer.
    length += 1e-4 * jnp.max(length, where=length < jnp.inf, initial=1e-20)

    def relax(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shorter = jnp.minimum(state[0], -view.rows.max(-length - state[0][view.links.table]))
        return shorter, (shorter < state[0]).any()

    start = jnp.where(goal, 0.0, jnp.inf), goal.any()
    return loops.while_loop(lambda state: state[1], relax, start)[0]
