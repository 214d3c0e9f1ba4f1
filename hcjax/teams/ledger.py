"""The offers of a negotiation, the relays that they name, and each team's record of them."""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.trees import Tree, take, where
from hcjax.teams.market import Market, PlannedLoad, Relay
from hcjax.teams.view import View


class Candidate(Tree):
    """A possible relay, and the gain of its best move, which is not above 0."""

    relay: Relay
    gain: Array


class Offer(Tree):
    """What one team has agreed to send another, and how it proposes to change that.

    Attributes:
      agreed: The expected load, in which a late robot counts for less, `[capabilities]`.
      agreed_robots: The same robots in full, `[capabilities + 1]`.
      change: The proposed change in `agreed`.
      added_robots: The robots that it adds, `[capabilities + 1]`.
      price: The least that the change must add to the receiver's utility.
      priority: The gain of its best move, or 0 if there is no change.
      best_gain: The most that any of the sender's robots could gain there, offered or not.
      needs_relay: Whether it pays only with the receiver's relay, which serves one offer.
      candidate: The best relay among the sender's robots that are planned to be there.
    """

    agreed: Array
    agreed_robots: Array
    change: Array
    added_robots: Array
    price: Array
    priority: Array
    best_gain: Array
    needs_relay: Array
    candidate: Candidate | None = None


class Memory(Tree):
    """What a team falls back on when answers are lost, as arrays `[rows, slots, ...]`.

    Attributes:
      planned: Each neighbour's last planned load that agreed with this team's own plan.
      offered: Whether the open offer to it changes anything.
      in_doubt: Whether it may be counting on an offer whose answer was lost.
      missed: Whether any of its answers was lost.
    """

    planned: PlannedLoad
    offered: Array
    in_doubt: Array
    missed: Array


class Ledger(Tree):
    """What changes during a negotiation.

    Attributes:
      plan: The port that each robot has been promised to, or its team's own, `[robots]`.
      proposal: The same, if the open offers are accepted.
      planned: Each team's load if its open offers are accepted, leaving out arrivals.
      incoming: The expected load that each neighbour will send, `[rows, slots, capabilities]`.
      most_incoming: The most that it may send, `[rows, slots, capabilities + 1]`.
      rounds_left: This one included.
      candidate: The best relay among the team's robots that stay, or None with no relays.
      memory: None until the first offer, or if no message can be lost.
    """

    plan: Array
    proposal: Array
    planned: PlannedLoad
    incoming: Array
    most_incoming: Array
    rounds_left: Array
    candidate: Candidate | None
    memory: Memory | None = None


def no_offers(ledger: Ledger) -> Offer:
    load, robots = jnp.zeros_like(ledger.incoming), jnp.zeros_like(ledger.most_incoming)
    return Offer(load, robots, load, robots, *(load[..., 0],) * 3, jnp.zeros(load.shape[:-1], bool))


def with_offers(planned: PlannedLoad, offers: Offer) -> PlannedLoad:
    return planned.replace(
        expected=planned.expected + offers.change, most=planned.most + offers.added_robots
    )


def nominate_relays(market: Market, plan: Array, gain: Array, loss: Array) -> Candidate:
    """Names the best candidate among a team's own robots at each port, `[rows, slots]`.

    A robot's `gain` is that of its best move, or -inf to rule it out. By that move, its port in
    `plan` would have the `loss`. All three are `[robots]`.
    """
    table = market.view.links.table
    best = loads.team_best(gain, jnp.arange(len(plan)), plan, table.size).reshape(table.shape)
    robots = Candidate(Relay(market.counted_loads(plan), gain + loss), gain)
    return where(best >= 0, take(robots, jnp.maximum(best, 0)), 0.0)


def elect_relay(view: View, own: Candidate, offered: Candidate, heard: Array) -> Relay:
    """Returns each team's relay, from its `own`, `[teams]`, and those at the ports `heard`."""
    every = where(view.is_own, view.rows.spread(own), offered)
    named = (heard | view.is_own) & (every.relay.onward_gain > 0)
    top, port = view.rows.best(jnp.where(named, every.gain, -jnp.inf), view.port)
    return where(top > -jnp.inf, view.at_port(every.relay, port), 0.0)
