"""How a team finds its relay: the robot that it would miss least, whoever's it is."""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.trees import Tree, take
from hcjax.teams.market import Market, Relay
from hcjax.teams.view import View, choose


class Candidate(Tree):
    """A possible relay, and the gain of its best move, which is not above 0."""

    relay: Relay
    readiness: Array


def nominate(market: Market, plan: Array, readiness: Array, loss: Array) -> Candidate:
    """Names the readiest of a team's own robots at each port, `[rows, slots]`.

    Args:
      market: The negotiation's.
      plan: Each robot's port, `[robots]`.
      readiness: The gain of its best move, or -inf to rule it out, `[robots]`.
      loss: What that port would lose by it, `[robots]`.
    """
    table = market.view.links.table
    best = loads.team_best(readiness, jnp.arange(len(plan)), plan, table.size).reshape(table.shape)
    robots = Candidate(Relay(market.counted_loads(plan), readiness + loss), readiness)
    return choose(best >= 0, take(robots, jnp.maximum(best, 0)), 0.0)


def elect(view: View, own: Candidate, heard: Candidate, came: Array) -> Relay:
    """Returns each team's relay, from its `own`, `[teams]`, and those at the ports that `came`."""
    every = choose(view.is_own, view.rows.spread(own), heard)
    named = (came | view.is_own) & (every.relay.elsewhere > 0)
    top, port = view.rows.best(jnp.where(named, every.readiness, -jnp.inf), view.port)
    return choose(top > -jnp.inf, view.at_port(every.relay, port), 0.0)
