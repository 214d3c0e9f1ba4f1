"""How a team places its own robots against its neighbours' plans, to make its offers."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.trees import Tree, take
from hcjax.teams import relays
from hcjax.teams.ledger import Ledger, Offer, no_offers, with_offers
from hcjax.teams.market import Market, Ports, Standing, price_moves
from hcjax.teams.view import Rows, View, choose

# In a crowd a team holds out for this share of the gain that it saw.
_RESERVE = 0.4
# With more choices than this, a team's first choice is partly arbitrary.
_FEW_CHOICES = 7
# With more than these, a robot out of turn may take the place that best suits another. So all
# that wait are priced again where one has gone. With fewer, that would seldom change the order.
_FEW_CAPABILITIES = 2

_Movers = tuple[Array, Array, Array]


class Draft(Tree):
    """Offers in the making.

    `waiting` is the gain that each robot had at first, or -inf. `gains`, if tracked, holds every
    move's, and is out of date at each team's `latest` port.
    """

    waiting: Array
    gains: Array | None
    latest: Array
    proposal: Array
    least: Array
    worth: Array
    offers: Offer


def place_robots(
    market: Market, ledger: Ledger, home: Standing, ports: Ports, reachable: Array
) -> Draft:
    """Places each team's robots in turn, the most promising first, each at its best port.

    `home` is the teams' own standings. `reachable`, `[rows, slots]`, marks the ports with news.
    """
    view, rows, robots, plan = market.view, market.view.rows, market.view.robots, ledger.plan
    contribution, robot = loads.contributions(robots), jnp.arange(len(plan))
    taken = contribution * (plan == view.own_port[robots.team])[:, None]
    movers, (copies, row, _) = (contribution, robots.transit, plan), view.robot_rows()

    trip = jnp.where(reachable[row], market.trip, jnp.inf)
    own, spared = take((market.own, home), robots.team)
    free = copies.spread(own.allows(spared.least - taken, spared.most))
    first_moves = price_moves(view, copies, ports.copied(row), movers, trip)
    gains = jnp.where(free & (first_moves.gain > 0), first_moves.gain, -jnp.inf)
    bid = jnp.maximum(view.row_max(gains, row), 0)
    liking = _liking(market, bid, ledger.rounds_left)
    reserve = rows.spread(jnp.where(ledger.rounds_left > 1, _RESERVE * market.crowding, 0))

    def place_next(draft: Draft) -> Draft:
        offers, waiting = draft.offers, draft.waiting
        # A relay serves only one move.
        relay = choose(offers.priority == 0, ports.standing.relay, 0.0)
        standing = with_offers(ports.standing, offers).replace(relay=relay)
        so_far = ports.replace(standing=standing, worth=draft.worth)
        gains = draft.gains
        if gains is not None:
            gains = _priced_again(view, gains, so_far, movers, trip, draft.latest)
            waiting = jnp.where(waiting > -jnp.inf, jnp.maximum(copies.max(gains), 0), -jnp.inf)
        best = loads.team_best(waiting, robot, robots.team, rows.count)
        who = jnp.maximum(best, 0)
        own_trip = jnp.where(reachable, market.trip[view.copies_of(who)], jnp.inf)
        moves = price_moves(view, rows, so_far, take(movers, who), own_trip)
        liked, port = rows.best(jnp.where(moves.gain > 0, moves.gain * liking, -jnp.inf), view.port)
        least = draft.least - taken[who]
        made = (best >= 0) & (liked > -jnp.inf) & market.own.allows(least, home.most)
        joined = rows.spread(made) & (view.port == rows.spread(port))
        touched = joined | (rows.spread(made) & (view.port == rows.spread(plan[who])))
        gain, turn = rows.spread(view.at_port(moves.gain, port)), best[robots.team] == robot
        price = moves.worth - draft.worth - gain * (1 - reserve)
        return Draft(
            gains=gains,
            latest=port,
            waiting=jnp.where(turn, -jnp.inf, draft.waiting),
            proposal=jnp.where(turn & made[robots.team], port[robots.team], draft.proposal),
            least=choose(made, least, draft.least),
            worth=jnp.where(touched, moves.worth, draft.worth),
            offers=offers.replace(
                change=offers.change + choose(touched, moves.change, 0.0),
                added_robots=offers.added_robots
                + choose(joined & ~view.is_own, rows.spread(contribution[who]), 0.0),
                hopes=offers.hopes | (joined & (moves.plain_gain <= 0)),
                price=offers.price + jnp.where(touched, price, 0),
                priority=jnp.where(touched, jnp.maximum(offers.priority, gain), offers.priority),
            ),
        )

    blank = Draft(
        offers=no_offers(ledger),
        waiting=copies.max(gains),
        gains=gains if robots.capability.shape[1] > _FEW_CAPABILITIES else None,
        latest=view.own_port,
        proposal=plan,
        least=home.least,
        worth=ports.worth,
    )
    draft = jax.lax.while_loop(lambda draft: (draft.waiting > -jnp.inf).any(), place_next, blank)
    offers = draft.offers.replace(bid=bid)
    if ports.standing.relay:
        at_plan = view.port[row] == copies.spread(plan)
        loss = copies.max(jnp.where(at_plan, ports.worth[row] - first_moves.worth, -jnp.inf))
        readiness = copies.max(jnp.where(free, first_moves.plain_gain, -jnp.inf))
        staying = (draft.proposal == plan) & (readiness <= 0) & jnp.isfinite(readiness + loss)
        readiness = jnp.where(staying, readiness, -jnp.inf)
        offers = offers.replace(candidate=relays.nominate(market, plan, readiness, loss))
    return draft.replace(offers=offers)


def _priced_again(
    view: View, gains: Array, ports: Ports, movers: _Movers, trip: Array, changed: Array
) -> Array:
    """Renews `gains`, `[copies, slots]` like `trip`, at each team's `changed` port, `[teams]`."""
    copies, row, _ = view.robot_rows()
    pair = jnp.stack([movers[2], changed[view.robots.team]], axis=1)
    marks = [view.port[row] == copies.spread(port) for port in pair.T]
    trips = jnp.stack([-copies.max(jnp.where(mark, -trip, -jnp.inf)) for mark in marks], axis=1)
    moves = price_moves(view, Rows(None, len(pair)), view.at_port(ports, pair), movers, trips)
    return jnp.where(marks[1], copies.spread(moves.gain[:, 1]), gains)


def _liking(market: Market, bid: Array, rounds_left: Array) -> Array:
    """Returns arbitrary factors on the gain at each port, `[rows, slots]`, or ones.

    Where many teams have the same many choices, they would all court the best one.
    """
    view, rows = market.view, market.view.rows
    choices = jnp.minimum(rows.sum((bid > 0).astype(float)), market.rivals)
    here, there = rows.spread(view.identity) % 1009 + 1, view.links.table % 1013 + 1
    mixed = here * there % 251 * (here + 3 * there + 17 * rounds_left) + 97 * here + 59 * there
    power = rows.spread(jnp.clip((choices - _FEW_CHOICES) / 2, 0, 4))
    return jnp.exp(power * jnp.log((mixed % 251 + 1).astype(float) / 251))
