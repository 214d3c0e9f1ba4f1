"""Rounds in which nearby teams offer and accept trades on true gains.

A trade moves one robot into a team, and may move one of that team's robots out: back the other
way (a swap) or on to a third team (a relay). Each team takes part in at most one trade a round,
so the gains add up and `J` never falls. A round takes 10 exchanges: loads out, margins back,
partners out and back, an offer over 3 links, verdicts over 2, and a commit.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core import loops
from hcjax.core.loads import team_best
from hcjax.core.problem import Problem
from hcjax.core.shortlist import shortlist
from hcjax.core.trees import Tree, take

_PARTNERS = 4


class _Offers(Tree):
    """Each robot's best trade, as arrays `[robots]`. With no partner, `partner` is the robot."""

    gain: Array
    team: Array
    partner: Array
    partner_team: Array


def trade(problem: Problem, assignment: Array, rounds: int) -> Array:
    """Improves a feasible assignment, `[robots]`, among each robot's shortlisted teams."""
    problem = shortlist(problem)
    travel = problem.option_travel

    def one_round(_: Array, assignment: Array) -> Array:
        return _settle(problem, assignment, _offers(problem, travel, assignment))

    return loops.fori_loop(0, rounds, one_round, assignment)


def _offers(problem: Problem, travel: Array, assignment: Array) -> _Offers:
    """Finds each robot's best trade. `travel`, `[robots, slots]`, is infinite where not allowed."""
    options, contribution = problem.options, problem.contribution
    margins = problem.margins(assignment)
    source, destination = take(margins, assignment), options.of_team(margins)
    refund = problem.travel(assignment)
    trip = jnp.where(options.team == assignment[:, None], jnp.inf, travel)
    leave = source.feasible_gain(-contribution)
    join = destination.feasible_gain(contribution[:, None]) - trip
    best_join, onward = options.best_team(jnp.where(trip < jnp.inf, join, -jnp.inf))
    alone = leave + refund + best_join

    # Axes from here on: robot, slot, partner.
    movable = (trip < jnp.inf).any(axis=1)
    readiness = jnp.where(movable, jnp.nan_to_num(alone), -jnp.inf)
    partner, exists = options.of_team(_partners(readiness, assignment, problem.team_count))
    exchanged = contribution[:, None, None] - contribution[partner]
    origin = assignment[:, None, None]
    common = take(destination, np.s_[:, :, None]).feasible_gain(exchanged)
    common += refund[:, None, None] + refund[partner] - trip[..., None]
    trip_back = jnp.where(options.team[partner] == origin[..., None], travel[partner], jnp.inf)
    swap = take(source, np.s_[:, None, None]).feasible_gain(-exchanged) - trip_back.min(axis=-1)
    returns = onward[partner] == origin
    relay = jnp.where(returns, -jnp.inf, leave[:, None, None] + best_join[partner])
    paired = common + jnp.maximum(swap, relay)
    paired = jnp.where(exists & (paired > -jnp.inf), paired, -jnp.inf)

    def at_best(values: Array) -> Array:
        flat = jnp.broadcast_to(values, paired.shape).reshape(len(paired), -1)
        best = paired.reshape(flat.shape).argmax(axis=1, keepdims=True)
        return jnp.take_along_axis(flat, best, axis=1)[:, 0]

    pair_gain, chosen = paired.max(axis=(1, 2)), at_best(partner)
    in_pair = pair_gain > alone
    team = jnp.where(in_pair, assignment[chosen], onward)
    partner_team = jnp.where(at_best(swap >= relay), assignment, onward[chosen])
    partner_team = jnp.where(in_pair, partner_team, team)
    gain = jnp.where(in_pair, pair_gain, alone)
    rounding = source.rounding + margins.rounding[team] + margins.rounding[partner_team]
    return _Offers(
        gain=jnp.where(gain > rounding, gain, -jnp.inf),
        team=team,
        partner=jnp.where(in_pair, chosen, jnp.arange(len(team))),
        partner_team=partner_team,
    )


def _partners(readiness: Array, assignment: Array, teams: int) -> tuple[Array, Array]:
    """Returns each team's readiest robots and which of them exist, each `[teams, partners]`."""
    robot = jnp.arange(len(assignment))

    def next_partner(readiness: Array, _: None) -> tuple[Array, Array]:
        winner = team_best(readiness, robot, assignment, teams)
        return jnp.where(winner[assignment] == robot, -jnp.inf, readiness), winner

    winners = loops.scan(next_partner, readiness, length=_PARTNERS)[1].T
    return jnp.maximum(winners, 0), winners >= 0


def _settle(problem: Problem, assignment: Array, offers: _Offers) -> Array:
    """Carries out each trade that is the best on offer at all of its teams."""
    robot = jnp.arange(len(assignment))
    parties = jnp.stack([assignment, offers.team, offers.partner_team])
    winner = team_best(
        jnp.tile(offers.gain, 3), jnp.tile(robot, 3), parties.ravel(), problem.team_count
    )
    agreed = (winner[parties] == robot).all(axis=0)
    # A partner learns of its move from the trade that its own team accepted.
    local = winner[assignment]
    displaced = (local >= 0) & agreed[local] & (offers.partner[local] == robot)
    return jnp.where(
        agreed, offers.team, jnp.where(displaced, offers.partner_team[local], assignment)
    )
