"""Rounds of offers and answers, in which neighbours move robots to raise their total utility.

A team places any number of its own robots against its neighbours' announced utilities and loads,
and offers each neighbour the result. A neighbour takes offers from the best down, while they
still pay. A robot moves only on an answer that its home team has heard, and each team stays
feasible whichever of the agreed moves happen. So a lost message can cost gain, but not safety.

A move may pay only if a robot at its destination then moves on. Each team announces one such
relay. The first move is made in one round. In the next, the second follows or the first is undone.
"""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.trees import take, where
from hcjax.teams.exchange import Inbox, Outbox, deliver
from hcjax.teams.ledger import Candidate, Ledger, Memory, Offer, elect_relay, no_offers, with_offers
from hcjax.teams.market import Market, PlannedLoad, Ports, Profile, Relay
from hcjax.teams.placing import place_robots
from hcjax.teams.programs import Stage
from hcjax.teams.view import View

Negotiation = tuple[Market, Ledger]
_Answering = tuple[Array, Array, PlannedLoad, Array]


def open_ledger(
    view: View, own: Profile, rounds: int, with_relays: bool = False
) -> tuple[Ledger, Outbox]:
    """Starts with every robot at home. The outbox holds the answers to no offers."""
    plan, shape = view.home_port, view.links.table.shape
    planned, zero = _without_arrivals(view, own, plan), jnp.zeros_like(own.degree)
    incoming, most = (jnp.zeros((*shape, x.shape[-1])) for x in (planned.expected, planned.most))
    nobody = Candidate(Relay(jnp.zeros_like(planned.expected), zero), zero) if with_relays else None
    planned = planned.replace(relay=nobody.relay if nobody else None)
    ledger = Ledger(plan, plan, planned, incoming, most, jnp.array(rounds, int), nobody)
    return ledger, Outbox(planned, jnp.zeros(shape, bool))


def declare(market: Market, ledger: Ledger, plan: Array) -> tuple[Ledger, Outbox]:
    """Takes the place of `offer`, to start from a feasible `plan` of ports, `[robots]`."""
    planned = _without_arrivals(market.view, market.own, plan)
    ledger = ledger.replace(plan=plan, proposal=plan, planned=planned)
    return ledger, Outbox(None, _with_agreed(market, no_offers(ledger), plan))


def offer(market: Market, ledger: Ledger, answers: Inbox) -> tuple[Ledger, Outbox]:
    """Reads the answers, and makes each team's new offers.

    A team keeps robots for a neighbour whose answer was lost, rather than give them to the rest.
    """
    told = answers.to_all
    if answers.arrived is not None:
        memory = _remember(market, ledger.memory, answers)
        ledger, told = ledger.replace(memory=memory), memory.planned
    return offer_to(market.view.is_link, told, market, ledger, answers)


def offer_to(
    reachable: Array, told: PlannedLoad, market: Market, ledger: Ledger, answers: Inbox
) -> tuple[Ledger, Outbox]:
    """Makes offers to the `reachable` neighbours, `[rows, slots]`, given the loads they `told`."""
    view, rows, constants = market.view, market.view.rows, market.constants
    ledger = ledger.replace(plan=settle(view, ledger, answers))
    home = planned_loads(market, ledger, ledger.plan).replace(relay=ledger.planned.relay)
    planned = where(view.is_own, rows.spread(home), told)
    relaying = ledger.rounds_left == constants.relay_round
    planned = planned.replace(relay=where(relaying, planned.relay, 0.0))
    utility = market.neighbours.utility(planned.expected)
    ports = Ports(market.neighbours, planned, utility, view.port, view.is_own)
    draft = place_robots(market, ledger, home, ports, reachable | view.is_own)

    offers = _with_agreed(market, draft.offers, ledger.plan)
    likely = rows.spread(1 - constants.refusal_share * market.contention)[..., None] * offers.change
    expected = rows.sum(where(view.is_own, offers.agreed + likely, 0.0))
    ledger = ledger.replace(
        proposal=draft.proposal,
        planned=PlannedLoad(expected, draft.least, market.own.margins.load),
        candidate=view.at_port(offers.candidate, view.own_port),
        memory=ledger.memory and ledger.memory.replace(offered=offers.priority > 0),
    )
    return ledger, Outbox(None, offers)


def answer(market: Market, ledger: Ledger, offers: Inbox) -> tuple[Ledger, Outbox]:
    """Accepts offers in turn, the best first, and announces each team's new planned load."""
    view, rows, own = market.view, market.view.rows, market.own
    heard, offered = offers.heard(view), offers.to_each
    ledger = ledger.replace(
        incoming=where(heard, offered.agreed, ledger.incoming),
        most_incoming=where(heard, offered.agreed_robots, ledger.most_incoming),
    )

    def answer_next(state: _Answering) -> _Answering:
        waiting, accepted, planned, utility = state
        priority, port = rows.best(waiting, view.port)
        one = view.at_port(offered, port)
        after = with_offers(planned, one)
        new_utility = own.utility(after.expected)
        accept = (priority > -jnp.inf) & (new_utility - utility > one.price)
        accept &= own.margins.allows_between(after.least, after.most)
        answered = rows.spread(priority > -jnp.inf) & (view.port == rows.spread(port))
        relay_taken = offered.needs_relay & rows.spread(accept & one.needs_relay)
        return (
            jnp.where(answered | relay_taken, -jnp.inf, waiting),
            accepted | (answered & rows.spread(accept)),
            *where(accept, (after, new_utility), (planned, utility)),
        )

    planned = _with_arrivals(view, ledger.planned, ledger)
    waiting = _priorities(market, offered, heard, ledger.rounds_left)
    start = (waiting, jnp.zeros_like(heard), planned, own.utility(planned.expected))
    _, accepted, planned, _ = loops.while_loop(
        lambda state: (state[0] > -jnp.inf).any(), answer_next, start
    )
    relay = None
    if ledger.candidate and offered.candidate:
        relay = elect_relay(view, ledger.candidate, offered.candidate, heard)
    ledger = ledger.replace(
        planned=ledger.planned.replace(relay=relay),
        incoming=ledger.incoming + where(accepted, offered.change, 0.0),
        most_incoming=ledger.most_incoming + where(accepted, offered.added_robots, 0.0),
        rounds_left=ledger.rounds_left - 1,
    )
    return ledger, Outbox(planned.replace(relay=relay), accepted)


def offer_stage(state: Negotiation, answers: Inbox) -> tuple[Negotiation, Outbox]:
    ledger, outbox = offer(*state, answers)
    return (state[0], ledger), outbox


def answer_stage(state: Negotiation, offers: Inbox) -> tuple[Negotiation, Outbox]:
    ledger, outbox = answer(*state, offers)
    return (state[0], ledger), outbox


def later_stages(rounds: int, offering: Stage = offer_stage) -> tuple[Stage, ...]:
    """Returns the stages of a team's program that follow its first offer."""
    return answer_stage, *(offering, answer_stage) * (rounds - 1)


def settle(view: View, ledger: Ledger, answers: Inbox) -> Array:
    """Returns each robot's port, `[robots]`, once the answers to the open offers are in."""
    accepted = (answers.to_each & answers.heard(view)) | view.is_own
    agreed = view.at_port(accepted, ledger.plan) & view.at_port(accepted, ledger.proposal)
    return jnp.where(agreed, ledger.proposal, ledger.plan)


def negotiate(market: Market, ledger: Ledger, answers: Outbox) -> tuple[Ledger, Array]:
    """Runs the rounds for all the teams of an instance, with no losses. Also returns the ports.

    It skips the rounds that are sure to change nothing.
    """
    view, relay_round = market.view, market.constants.relay_round

    def one_round(state: tuple[Ledger, Outbox, Array]) -> tuple[Ledger, Outbox, Array]:
        before, answers, _ = state
        ledger, offers = offer(market, before, deliver(view, answers))
        ledger, answers = answer(market, ledger, deliver(view, offers))
        # A round with no offers repeats, unless the loads that it saw were wrong: an earlier offer
        # was refused, or contention made its sender announce only a part of it.
        discounted = (market.contention > 0)[view.robots.team] & (before.proposal != before.plan)
        active = (ledger.proposal != ledger.plan) | (before.proposal != ledger.plan) | discounted
        busy, left = active.any(), ledger.rounds_left
        if relay := ledger.planned.relay:
            skipped_to = jnp.where(busy, left, jnp.minimum(left, relay_round))
            ledger = ledger.replace(rounds_left=skipped_to)
            busy |= (relay.onward_gain != 0).any() & (left >= relay_round)
        return ledger, answers, busy & (ledger.rounds_left > 0)

    start = (ledger, answers, jnp.array(True))
    ledger, answers, _ = loops.while_loop(lambda state: state[2], one_round, start)
    return ledger, settle(view, ledger, deliver(view, answers))


def _remember(market: Market, memory: Memory | None, answers: Inbox) -> Memory:
    """Takes in the neighbours' planned loads, but for any that is lost or may count too much."""
    heard, told = answers.heard(market.view), answers.to_all
    if memory is None:
        load, never = market.neighbours.margins.load, jnp.zeros_like(heard)
        memory = Memory(PlannedLoad(load[..., :-1], load, load), never, never, never)
    # To accept an offer, a neighbour must have heard what was really agreed before it.
    fresh = heard & (answers.to_each | ~memory.in_doubt)
    planned = where(fresh, told.replace(relay=None), memory.planned.replace(relay=None))
    return memory.replace(
        planned=planned.replace(relay=where(fresh, told.relay, 0.0)),
        in_doubt=~fresh & (memory.in_doubt | memory.offered),
        missed=memory.missed | (market.view.is_link & ~heard),
    )


def planned_loads(market: Market, ledger: Ledger, plan: Array) -> PlannedLoad:
    """Returns each team's planned load, once its robots take their ports in `plan`, `[robots]`."""
    return _with_arrivals(market.view, _without_arrivals(market.view, market.own, plan), ledger)


def _priorities(market: Market, offered: Offer, heard: Array, rounds_left: Array) -> Array:
    """Returns each offer's priority, `[rows, slots]`, or -inf for one to refuse outright.

    A neighbour may have a better robot that it has offered elsewhere. In early rounds, a team
    refuses a single worse robot, in case that one becomes free.
    """
    rows, constants = market.view.rows, market.constants
    clearly_better = offered.priority * (1 + constants.tie)
    withheld = heard & (offered.best_gain > clearly_better)
    awaited = rows.spread(rows.max(jnp.where(withheld, offered.best_gain, 0)))
    waits = rows.sum(withheld.astype(int)) <= constants.most_awaited
    waits &= rounds_left > constants.final_rounds
    single = offered.added_robots[..., -1] == 1
    outbid = rows.spread(waits) & single & (clearly_better < awaited)
    return jnp.where(heard & (offered.priority > 0) & ~outbid, offered.priority, -jnp.inf)


def _with_agreed(market: Market, offers: Offer, plan: Array) -> Offer:
    view = market.view
    return offers.replace(
        agreed=view.by_port(market.counted_loads(plan), plan),
        agreed_robots=view.by_port(loads.contributions(view.robots), plan),
    )


def _without_arrivals(view: View, own: Profile, plan: Array) -> PlannedLoad:
    """Returns each team's planned load, from only those of its own robots that `plan` keeps."""
    robots = view.robots
    kept = loads.contributions(robots) * (plan == view.home_port)[:, None]
    share, _ = take(own.valuation, robots.team).delay_discounts(robots.transit.astype(kept.dtype))
    expected = view.by_team(share[:, None] * kept[:, :-1])
    return PlannedLoad(expected, view.by_team(kept), own.margins.load)


def _with_arrivals(view: View, planned: PlannedLoad, ledger: Ledger) -> PlannedLoad:
    return planned.replace(
        expected=planned.expected + view.rows.sum(ledger.incoming),
        most=planned.most + view.rows.sum(ledger.most_incoming),
    )
