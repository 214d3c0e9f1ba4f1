"""The offers of a negotiation, and each team's record of them."""

import jax.numpy as jnp
from jax import Array

from hcjax.core.trees import Tree
from hcjax.teams.market import Standing
from hcjax.teams.relays import Candidate


class Offer(Tree):
    """What one team has agreed to send another, and how it would change that.

    Attributes:
      agreed: The expected load, `[capabilities]`.
      agreed_robots: The same robots in full, `[capabilities + 1]`.
      change: The proposed change in `agreed`.
      added_robots: The robots that it adds, `[capabilities + 1]`.
      price: What the change must be worth to the receiver.
      priority: The gain of its best move, or 0 if there is no change.
      bid: The best gain that any of the sender's robots could make there, offered or not.
      hopes: Whether it counts on the receiver's relay, which serves only one offer.
      candidate: Of the sender's robots that are to stay there, the one that is readiest to move.
    """

    agreed: Array
    agreed_robots: Array
    change: Array
    added_robots: Array
    price: Array
    priority: Array
    bid: Array
    hopes: Array
    candidate: Candidate | None = None


class Ledger(Tree):
    """What changes during a negotiation.

    Attributes:
      plan: The port that each robot has been promised to, or its team's own, `[robots]`.
      proposal: The same, if the open offers are accepted.
      standing: Each team's, if its open offers are accepted, leaving out arrivals.
      expected: The load that each neighbour will send, `[rows, slots, capabilities]`.
      granted: The most that it may send, `[rows, slots, capabilities + 1]`.
      rounds_left: This one included.
      candidate: The readiest of the team's robots that stay at home, or None with no relays.
    """

    plan: Array
    proposal: Array
    standing: Standing
    expected: Array
    granted: Array
    rounds_left: Array
    candidate: Candidate | None


def no_offers(ledger: Ledger) -> Offer:
    load, robots = jnp.zeros_like(ledger.expected), jnp.zeros_like(ledger.granted)
    return Offer(load, robots, load, robots, *(load[..., 0],) * 3, jnp.zeros(load.shape[:-1], bool))


def with_offers(standing: Standing, offers: Offer) -> Standing:
    return standing.replace(
        load=standing.load + offers.change, most=standing.most + offers.added_robots
    )
