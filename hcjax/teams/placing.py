"""How a team makes its offers: it places its own robots against its neighbours' planned loads."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.links import Rows
from hcjax.core.trees import Tree, take, where
from hcjax.teams.ledger import Ledger, Offer, no_offers, nominate_relays, with_offers
from hcjax.teams.market import Market, PlannedLoad, Ports, price_moves

_Robots = tuple[Array, Array, Array]


class Draft(Tree):
    """Offers in the making.

    Attributes:
      waiting: Each robot's best gain at the start, or -inf once it has had its turn, `[robots]`.
      gains: Each option's, if robots are priced again. It is out of date at the `latest` port.
      latest: The port at which each team last placed a robot, `[teams]`.
      proposal: Each robot's port, `[robots]`.
      least: Each team's load without the robots that it sends, `[teams, capabilities + 1]`.
      utility: Each port's, with the robots placed so far, `[rows, slots]`.
      offers: To each port.
    """

    waiting: Array
    gains: Array | None
    latest: Array
    proposal: Array
    least: Array
    utility: Array
    offers: Offer


def place_robots(
    market: Market, ledger: Ledger, home: PlannedLoad, ports: Ports, heard: Array
) -> Draft:
    """Places each team's robots in turn, the one with most to gain first, each at its best port.

    `home` is the teams' own planned loads. Robots go only to the ports `heard`, `[rows, slots]`.
    """
    view, constants, plan, margins = market.view, market.constants, ledger.plan, market.own.margins
    rows, options, robots = view.rows, view.options, view.robots
    contribution, robot = loads.contributions(robots), jnp.arange(len(plan))
    at_home = contribution * (plan == view.home_port)[:, None]
    movers = contribution, robots.transit, plan

    time = jnp.where(options.of_link(heard), market.time, jnp.inf)
    team, planned = take((margins, home), robots.team)
    spare = options.spread(team.allows_between(planned.least - at_home, planned.most))
    if ledger.memory:
        # Trading promised robots takes several answers. If only some come, a team can starve.
        trades = ~rows.any(ledger.memory.missed)[robots.team]
        spare &= options.spread((plan == view.home_port) | trades)
    first = price_moves(market, options, options.of_link(ports), movers, time, market.bonus)
    gains = jnp.where(spare & (first.gain > 0), first.gain, -jnp.inf)
    best_gain = jnp.maximum(jax.ops.segment_max(gains, options.link_row, len(heard)), 0)
    noise = _symmetry_breaking(market, best_gain, ledger.rounds_left)
    markup = rows.spread(jnp.where(ledger.rounds_left > 1, constants.markup * market.contention, 0))

    def place_next(draft: Draft) -> Draft:
        offers, waiting, gains = draft.offers, draft.waiting, draft.gains
        # A relay serves only one move.
        relay = where(offers.priority == 0, ports.planned.relay, 0.0)
        planned = with_offers(ports.planned, offers).replace(relay=relay)
        so_far = ports.replace(planned=planned, utility=draft.utility)
        if gains is not None:
            gains = _priced_again(market, gains, so_far, movers, time, draft.latest)
            waiting = jnp.where(waiting > -jnp.inf, jnp.maximum(options.max(gains), 0), -jnp.inf)

        # Each team's next robot finds its best port.
        best = loads.team_best(waiting, robot, robots.team, rows.count)
        chosen, has_turn = jnp.maximum(best, 0), best[robots.team] == robot
        its_time, bonus = take((market.time, market.bonus), view.option_rows(chosen))
        its_time = jnp.where(heard, its_time, jnp.inf)
        moves = price_moves(market, rows, so_far, take(movers, chosen), its_time, bonus)
        top, port = rows.best(jnp.where(moves.gain > 0, moves.gain * noise, -jnp.inf), view.port)
        least = draft.least - at_home[chosen]
        goes = (best >= 0) & (top > -jnp.inf) & margins.allows_between(least, home.most)

        # The offers change at the port that it joins, and at the one that it leaves.
        joins = rows.spread(goes) & (view.port == rows.spread(port))
        changes = joins | (rows.spread(goes) & (view.port == rows.spread(plan[chosen])))
        gain = rows.spread(view.at_port(moves.gain, port))
        price = moves.utility - draft.utility - gain * (1 - markup)
        added = where(joins & ~view.is_own, rows.spread(contribution[chosen]), 0.0)
        return Draft(
            gains=gains,
            latest=port,
            waiting=jnp.where(has_turn, -jnp.inf, draft.waiting),
            proposal=jnp.where(has_turn & goes[robots.team], port[robots.team], draft.proposal),
            least=where(goes, least, draft.least),
            utility=jnp.where(changes, moves.utility, draft.utility),
            offers=offers.replace(
                change=offers.change + where(changes, moves.change, 0.0),
                added_robots=offers.added_robots + added,
                needs_relay=offers.needs_relay | (joins & (moves.direct_gain <= 0)),
                price=offers.price + jnp.where(changes, price, 0),
                priority=jnp.where(changes, jnp.maximum(offers.priority, gain), offers.priority),
            ),
        )

    blank = Draft(
        offers=no_offers(ledger),
        waiting=options.max(gains),
        gains=gains if robots.capability.shape[1] > constants.few_capabilities else None,
        latest=view.own_port,
        proposal=plan,
        least=home.least,
        utility=ports.utility,
    )
    draft = loops.while_loop(lambda draft: (draft.waiting > -jnp.inf).any(), place_next, blank)
    offers = draft.offers.replace(best_gain=best_gain)
    if ports.planned.relay:
        at_plan = options.of_link(view.port) == options.spread(plan)
        loss = options.max(options.of_link(ports.utility) - first.utility, where=at_plan)
        gain = options.max(first.direct_gain, where=spare)
        stays = (draft.proposal == plan) & (gain <= 0) & jnp.isfinite(gain + loss)
        candidate = nominate_relays(market, plan, jnp.where(stays, gain, -jnp.inf), loss)
        offers = offers.replace(candidate=candidate)
    return draft.replace(offers=offers)


def _priced_again(
    market: Market, gains: Array, ports: Ports, movers: _Robots, time: Array, changed: Array
) -> Array:
    """Renews the options' `gains` at each team's `changed` port, `[teams]`."""
    view, options = market.view, market.view.options
    pair = jnp.stack([movers[2], changed[view.robots.team]], axis=1)
    marks = [options.of_link(view.port) == options.spread(port) for port in pair.T]
    terms = jax.tree.map(
        lambda x: jnp.stack([-options.max(-x, where=mark) for mark in marks], axis=1),
        (time, market.bonus),
    )
    moves = price_moves(market, Rows(None, len(pair)), view.at_port(ports, pair), movers, *terms)
    return jnp.where(marks[1], options.spread(moves.gain[:, 1]), gains)


def _symmetry_breaking(market: Market, best_gain: Array, rounds_left: Array) -> Array:
    """Returns pseudo-random factors on the gain at each port, `[rows, slots]`, or else ones."""
    view, rows, constants = market.view, market.view.rows, market.constants
    choices = jnp.minimum(rows.sum((best_gain > 0).astype(float)), market.neighbour_degree)
    power = (choices - constants.few_choices) / constants.choices_a_power
    power = rows.spread(jnp.clip(power, 0, constants.greatest_power))
    # A policy has no key, so a hash of the two teams and the round stands in for a uniform draw.
    here, there = rows.spread(view.identity) % 1009 + 1, view.links.table % 1013 + 1
    hashed = here * there % 251 * (here + 3 * there + 17 * rounds_left) + 97 * here + 59 * there
    return jnp.exp(power * jnp.log((hashed % 251 + 1).astype(float) / 251))
