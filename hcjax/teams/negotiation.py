"""Rounds of offers and answers, in which neighbours move robots to raise the sum of their values.

A team places any number of its own robots against its neighbours' announced values and loads,
and offers each neighbour the result. A neighbour takes offers from the best down, while they
still pay. A robot moves only on an answer that its home team has heard, and each team stays
feasible whichever of the agreed moves happen. So a lost message can cost gain, but not safety.

A move may pay only if a robot at its destination then moves on. Each team announces one such
relay. The first move is made in one round. In the next, the second follows or the first is undone.
"""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.trees import take
from hcjax.teams import relays
from hcjax.teams.exchange import Inbox, Outbox, deliver
from hcjax.teams.ledger import Ledger, Offer, no_offers, with_offers
from hcjax.teams.market import Market, Ports, Profile, Relay, Standing
from hcjax.teams.placing import place_robots
from hcjax.teams.relays import Candidate
from hcjax.teams.view import View, choose

EXCHANGES_A_ROUND = 2
# Until so many rounds are left, a team waits for a better robot, unless many could send one.
_FINAL_ROUNDS = 3
_MOST_AWAITED = 3
_TIE = 1e-4
# In a crowd most offers are refused. There a team counts on this share less of its own offers.
_DOUBT = 0.85
# Relays begin when so many rounds are left: after the plain moves, and in time to end.
_RELAY_ROUND = 2

_Answering = tuple[Array, Array, Standing, Array]


def open_ledger(
    view: View, own: Profile, rounds: int, with_relays: bool = False
) -> tuple[Ledger, Outbox]:
    """Starts with every robot at home. The outbox holds the answers to no offers."""
    plan, shape = view.own_port[view.robots.team], view.links.table.shape
    standing = _standing_at_home(view, own, plan)
    expected, granted = (jnp.zeros((*shape, x.shape[-1])) for x in (standing.load, standing.most))
    zero = jnp.zeros_like(own.degree)
    nobody = Candidate(Relay(jnp.zeros_like(standing.load), zero), zero) if with_relays else None
    standing = standing.replace(relay=nobody.relay if nobody else None)
    ledger = Ledger(plan, plan, standing, expected, granted, jnp.array(rounds, int), nobody)
    return ledger, Outbox(standing, jnp.zeros(shape, bool))


def declare(market: Market, ledger: Ledger, plan: Array) -> tuple[Ledger, Outbox]:
    """Takes the place of `offer`, to start from a feasible `plan` of ports, `[robots]`."""
    standing = _standing_at_home(market.view, market.own, plan)
    ledger = ledger.replace(plan=plan, proposal=plan, standing=standing)
    return ledger, Outbox(None, _with_agreed(market, no_offers(ledger), plan))


def offer(market: Market, ledger: Ledger, answers: Inbox) -> tuple[Ledger, Outbox]:
    """Reads the answers, and makes each team's new offers."""
    view, rows = market.view, market.view.rows
    ledger = ledger.replace(plan=settle(view, ledger, answers))
    home = _with_arrivals(view, _standing_at_home(view, market.own, ledger.plan), ledger)
    home = home.replace(relay=ledger.standing.relay)
    standing = choose(view.is_own, rows.spread(home), answers.to_all)
    relaying = ledger.rounds_left == _RELAY_ROUND
    standing = standing.replace(relay=choose(relaying, standing.relay, 0.0))
    worth = market.around.worth(standing.load)
    ports = Ports(market.around, standing, worth, view.port, view.is_own)
    draft = place_robots(market, ledger, home, ports, answers.came(view) | view.is_own)

    offers = _with_agreed(market, draft.offers, ledger.plan)
    likely = rows.spread(1 - _DOUBT * market.crowding)[..., None] * offers.change
    kept = rows.sum(choose(view.is_own, offers.agreed + likely, 0.0))
    candidate = view.at_port(offers.candidate, view.own_port)
    standing = Standing(kept, draft.least, market.own.margins.load)
    ledger = ledger.replace(proposal=draft.proposal, standing=standing, candidate=candidate)
    return ledger, Outbox(None, offers)


def answer(market: Market, ledger: Ledger, offers: Inbox) -> tuple[Ledger, Outbox]:
    """Accepts offers in turn, the best first, and announces each team's new standing."""
    view, rows, own = market.view, market.view.rows, market.own
    came, offered = offers.came(view), offers.to_each
    ledger = ledger.replace(
        expected=choose(came, offered.agreed, ledger.expected),
        granted=choose(came, offered.agreed_robots, ledger.granted),
    )

    def answer_next(state: _Answering) -> _Answering:
        waiting, accepted, standing, worth = state
        priority, port = rows.best(waiting, view.port)
        one = view.at_port(offered, port)
        after = with_offers(standing, one)
        new_worth = own.worth(after.load)
        accept = (priority > -jnp.inf) & (new_worth - worth > one.price)
        accept &= own.allows(after.least, after.most)
        turn = rows.spread(priority > -jnp.inf) & (view.port == rows.spread(port))
        too_late = offered.hopes & rows.spread(accept & one.hopes)
        return (
            jnp.where(turn | too_late, -jnp.inf, waiting),
            accepted | (turn & rows.spread(accept)),
            *choose(accept, (after, new_worth), (standing, worth)),
        )

    standing = _with_arrivals(view, ledger.standing, ledger)
    waiting = _worth_answering(view, offered, came, ledger.rounds_left)
    start = (waiting, jnp.zeros_like(came), standing, own.worth(standing.load))
    _, accepted, standing, _ = jax.lax.while_loop(
        lambda state: (state[0] > -jnp.inf).any(), answer_next, start
    )
    relay = None
    if ledger.candidate and offered.candidate:
        relay = relays.elect(view, ledger.candidate, offered.candidate, came)
    ledger = ledger.replace(
        standing=ledger.standing.replace(relay=relay),
        expected=ledger.expected + choose(accepted, offered.change, 0.0),
        granted=ledger.granted + choose(accepted, offered.added_robots, 0.0),
        rounds_left=ledger.rounds_left - 1,
    )
    return ledger, Outbox(standing.replace(relay=relay), accepted)


def settle(view: View, ledger: Ledger, answers: Inbox) -> Array:
    """Returns each robot's port, `[robots]`, once the answers to the open offers are in."""
    accepted = (answers.to_each & answers.came(view)) | view.is_own
    agreed = view.at_port(accepted, ledger.plan) & view.at_port(accepted, ledger.proposal)
    return jnp.where(agreed, ledger.proposal, ledger.plan)


def negotiate(market: Market, ledger: Ledger, answers: Outbox) -> Array:
    """Runs the rounds for all the teams of an instance, with no losses. Returns their ports."""
    view = market.view

    def one_round(state: tuple[Ledger, Outbox, Array]) -> tuple[Ledger, Outbox, Array]:
        before, answers, _ = state
        ledger, offers = offer(market, before, deliver(view, answers))
        ledger, answers = answer(market, ledger, deliver(view, offers))
        # If nobody makes an offer on true standings, only the round for relays could differ.
        doubted = (market.crowding > 0)[view.robots.team] & (before.proposal != before.plan)
        active = (ledger.proposal != ledger.plan) | (before.proposal != ledger.plan) | doubted
        busy, left = active.any(), ledger.rounds_left
        if relay := ledger.standing.relay:
            ledger = ledger.replace(
                rounds_left=jnp.where(busy, left, jnp.minimum(left, _RELAY_ROUND))
            )
            busy |= (relay.elsewhere != 0).any() & (left >= _RELAY_ROUND)
        return ledger, answers, busy & (ledger.rounds_left > 0)

    start = (ledger, answers, jnp.array(True))
    ledger, answers, _ = jax.lax.while_loop(lambda state: state[2], one_round, start)
    return settle(view, ledger, deliver(view, answers))


def _worth_answering(view: View, offered: Offer, came: Array, rounds_left: Array) -> Array:
    """Returns each offer's priority, `[rows, slots]`, or -inf for one to refuse outright.

    A better robot may be held up by an offer elsewhere. Early on, a team waits to see.
    """
    rows, priority = view.rows, offered.priority
    held_up = came & (offered.bid > priority * (1 + _TIE))
    hoped = rows.spread(rows.max(jnp.where(held_up, offered.bid, 0)))
    patient = (rounds_left > _FINAL_ROUNDS) & (rows.sum(held_up.astype(int)) <= _MOST_AWAITED)
    alone = offered.added_robots[..., -1] == 1
    outbid = rows.spread(patient) & alone & (priority * (1 + _TIE) < hoped)
    return jnp.where(came & (priority > 0) & ~outbid, priority, -jnp.inf)


def _with_agreed(market: Market, offers: Offer, plan: Array) -> Offer:
    view = market.view
    return offers.replace(
        agreed=view.by_port(market.counted_loads(plan), plan),
        agreed_robots=view.by_port(loads.contributions(view.robots), plan),
    )


def _standing_at_home(view: View, own: Profile, plan: Array) -> Standing:
    """Returns each team's standing with only those of its own robots that `plan` keeps."""
    robots = view.robots
    kept = loads.contributions(robots) * (plan == view.own_port[robots.team])[:, None]
    share, _ = take(own.valuation, robots.team).lateness(robots.transit.astype(kept.dtype))
    load = view.by_team(share[:, None] * kept[:, :-1])
    return Standing(load, view.by_team(kept), own.margins.load)


def _with_arrivals(view: View, standing: Standing, ledger: Ledger) -> Standing:
    return standing.replace(
        load=standing.load + view.rows.sum(ledger.expected),
        most=standing.most + view.rows.sum(ledger.granted),
    )
