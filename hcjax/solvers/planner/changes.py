"""Random changes to the routes of one or two robots."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core import loads
from hcjax.core.robot_states import full_capabilities
from hcjax.core.transition import remaining
from hcjax.core.trees import Tree, take
from hcjax.runtime.lane_arrays import unfused
from hcjax.solvers.planner.draws import uniform
from hcjax.solvers.planner.outlook import Outlook, lookup
from hcjax.solvers.planner.plans import HORIZON, Plan

CHANGES = 256

# What a robot follows for a while: a route, or one team.
_OWN_ROUTE, _THE_OTHERS, _ITS_BEST, _HERE, _NEARBY, _NEAR_THE_OTHER, _NO_PARTNER = range(7)
# When, and how it goes on: it may run a step early or late, or resume its route where it left off.
# Or the two take turns, and the partner's change starts only once the robot's is over.
_IN_TIME, _EARLY, _LATE, _RESUMES, _AT_ONCE, _IN_TURN = range(6)
_KINDS = [
    # The robot, its partner, the timing, and how often.
    (_NEARBY, _NO_PARTNER, _IN_TIME, 4),
    (_NEARBY, _NO_PARTNER, _RESUMES, 1),
    (_HERE, _NO_PARTNER, _IN_TIME, 2),
    (_HERE, _NO_PARTNER, _RESUMES, 1),
    (_OWN_ROUTE, _NO_PARTNER, _EARLY, 1),
    (_OWN_ROUTE, _NO_PARTNER, _LATE, 1),
    (_ITS_BEST, _NO_PARTNER, _IN_TIME, 3),
    (_ITS_BEST, _NO_PARTNER, _AT_ONCE, 2),
    (_THE_OTHERS, _NO_PARTNER, _IN_TIME, 2),
    (_THE_OTHERS, _THE_OTHERS, _IN_TIME, 9),
    (_THE_OTHERS, _THE_OTHERS, _IN_TURN, 4),
    (_THE_OTHERS, _NEAR_THE_OTHER, _IN_TIME, 1),
    (_NEARBY, _NEAR_THE_OTHER, _IN_TIME, 1),
]
# While some team needs two robots at once, so many of the changes send it a pair.
_PAIRS = CHANGES // 4


class Changes(Tree):
    """Changes to a plan, along a last axis.

    Attributes:
      robots: The two that change, `[2, changes]`. The second is -1 if only one does.
      follows: The column of `routes` that each takes meanwhile, `[2, changes]`.
      first: The first step of each one's change, `[2, changes]`.
      end: The first after it, from which each heads back to its own route, `[2, changes]`.
      lead: How many steps ahead of those routes they are, meanwhile and after, `[2, changes]`.
    """

    robots: Array
    follows: Array
    first: Array
    end: Array
    lead: Array

    def goals(self, routes: Array, step: Array) -> Array:
        """Returns the two robots' goals at a step, `[2, ...]`."""
        during, after = (self.first <= step) & (step < self.end), step >= self.end
        when = step + jnp.where(during, self.lead[0], jnp.where(after, self.lead[1], 0))
        return lookup(routes, when + 1, jnp.where(during, self.follows, self.robots))


def draw_changes(
    outlook: Outlook, plan: Plan, chosen: Array, best: Array, key: Array
) -> tuple[Changes, Array]:
    """Draws changes, of which the first changes nothing.

    Args:
      outlook: The roads.
      plan: What to change.
      chosen: Some robots, `[count]`.
      best: Their `best_routes`, `[HORIZON, count]`.
      key: A random key.

    Returns:
      The changes, and the `routes` that they follow, `[1 + HORIZON, robots + teams + count]`: the
      robots' own from the start on, one that stays at each team, and the `best`.
    """
    robots, teams = outlook.toward.shape[:2]
    own = jnp.vstack([outlook.start.robots.team, plan.route])
    staying = jnp.broadcast_to(jnp.arange(teams), (len(own), teams))
    routes = jnp.hstack([own, staying, jnp.vstack([best[0], best])])
    draws = iter(uniform(key, (14, CHANGES)))

    def pick(weight: Array) -> Array:
        """Draws from the first axis, by `weight`, `[choices]` or `[choices, changes]`."""
        if weight.ndim == 1:
            running = jnp.cumsum(weight)
            found = jnp.searchsorted(running, next(draws) * running[-1], side="right")
        else:
            running = jnp.tri(len(weight)) @ weight.astype(float)  # A CPU's `cumsum` is slower.
            found = (running <= next(draws) * running[-1]).sum(axis=0)
        return jnp.minimum(found, len(weight) - 1).astype(int)

    def nearby(robot: Array, origin: Array) -> Array:
        """Draws a team that the robot can reach: one link away, or two, or any number."""
        far, links = pick(origin != outlook.toward[robot, origin].T), next(draws)
        one = outlook.toward[robot, origin, far]
        return jnp.select([links < 0.5, links < 0.75], [one, outlook.toward[robot, one, far]], far)

    kinds = jnp.asarray(np.repeat([kind[:3] for kind in _KINDS], [x[3] for x in _KINDS], axis=0))
    follows, partner_follows, timing = kinds[(next(draws) * len(kinds)).astype(int)].T

    # Early steps matter most, and a change tends to pay where the robot moves already.
    step, moves = jnp.arange(HORIZON)[:, None], own[1:] != own[:-1]
    beside = moves | jnp.roll(moves, 1, axis=0) | jnp.roll(moves, -1, axis=0)
    weight = outlook.mobility * (step < plan.steps) / (1 + step) * (1 + beside + 3 * moves)
    first, robot = jnp.divmod(pick(weight.ravel()), robots)
    column = pick(outlook.mobility[chosen])
    robot = jnp.where(follows == _ITS_BEST, chosen[column], robot)

    # Most changes are short. Some last until the robot's next move, and some for good.
    lasts, how = 1 + (next(draws) ** 3 * plan.steps).astype(int), next(draws)
    in_turn = timing == _IN_TURN
    next_move = jax.lax.cummin(jnp.where(moves, step, HORIZON), reverse=True)
    end = jnp.where(how < 0.7, HORIZON, lookup(next_move, first + lasts, robot))
    end = jnp.where((how < 0.45) | (timing == _RESUMES) | in_turn, first + lasts, end)
    first = jnp.where(timing == _AT_ONCE, 0, first)

    here = own[first, robot]
    goal = nearby(robot, here)
    meeting = jnp.where(jnp.arange(CHANGES) % 4 == 0, here, goal)
    before, after = unfused([own[first].T, own[first + 1].T])
    others = jnp.arange(robots)[:, None] != robot
    meets = ((before == meeting) | (after == meeting)) & others
    partner = pick(meets * outlook.mobility[:, None])
    places = [teams + column, here, goal, nearby(partner, own[first, partner])]

    def route_of(kind: Array, itself: Array, other: Array) -> Array:
        return jnp.choose(kind, [itself, other, *(robots + x for x in places)], mode="clip")

    alone = (partner_follows == _NO_PARTNER) | ~meets[partner, jnp.arange(CHANGES)]
    shift = (timing == _EARLY).astype(int) - (timing == _LATE)
    turn = end + (next(draws) ** 4 * plan.steps).astype(int)
    turn_ends = jnp.where(next(draws) < 0.5, HORIZON, turn + lasts)
    changes = Changes(
        robots=jnp.stack([robot, jnp.where(alone, -1, partner)]),
        follows=jnp.stack(
            [route_of(follows, robot, partner), route_of(partner_follows, partner, robot)]
        ),
        first=jnp.stack([first, jnp.where(in_turn, turn, first)]).at[:, 0].set(HORIZON),
        end=jnp.stack([end, jnp.where(in_turn, turn_ends, end)]).at[:, 0].set(HORIZON),
        lead=jnp.stack([shift, jnp.where(timing == _RESUMES, -lasts, 0)]),
    )
    wanting = _teams_needing_two(outlook, plan)
    paired = changes.replace(
        robots=jnp.stack([robot, pick(others * outlook.mobility[:, None])]),
        follows=jnp.tile(robots + pick(wanting.astype(float)), (2, 1)),
        first=jnp.stack([first, first]),
        end=jnp.stack([end, end]),
        lead=0 * changes.lead,
    )
    sends_pair = wanting.any() & (jnp.arange(CHANGES) >= CHANGES - _PAIRS)
    sends_pair &= robot != paired.robots[1]
    return jax.tree.map(lambda new, old: jnp.where(sends_pair, new, old), paired, changes), routes


def _teams_needing_two(outlook: Outlook, plan: Plan) -> Array:
    """Marks the teams, `[teams]`, left with work to which no one robot would make a difference."""
    last = plan.at(outlook, plan.steps - 1)[0]
    able = last.robots.replace(capability=full_capabilities(last.robots))
    margins = loads.margins(last.mission, last.teams, loads.held_load(last))
    gains = take(margins, None).gain(loads.contributions(able)[:, None])
    return (remaining(last) > 0) & (gains == 0).all(axis=0)
