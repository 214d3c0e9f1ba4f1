"""A negotiation on one step's true gains, which can hand out any number of robots."""

import jax.numpy as jnp
from jax import Array

from hcjax.core.instance import Instance
from hcjax.core.rules import Rules, Site
from hcjax.core.trees import Tree
from hcjax.teams import negotiation
from hcjax.teams.exchange import Outbox, deliver
from hcjax.teams.market import open_market, own_profile
from hcjax.teams.negotiation_constants import NegotiationConstants
from hcjax.teams.view import whole_view

_ROUNDS = 6


class _StepValue(Tree):
    """Takes a team's utility to be `w F` for this step alone, in which a move is instant."""

    weight: Array

    def utility(self, mission: Rules, site: Site, load: Array) -> Array:
        return self.weight * mission.value(site, load)

    def delay_discounts(self, delay: Array) -> tuple[Array, Array]:
        return jnp.ones_like(delay), jnp.ones_like(delay)


def renegotiate(instance: Instance, assignment: Array) -> Array:
    """Improves an assignment, `[robots]`, that the selection rule has accepted."""
    view = whole_view(instance)
    own = own_profile(view, _StepValue(view.teams.weight))
    neighbours = deliver(view, Outbox(own)).to_all
    market = open_market(NegotiationConstants(), view, own, neighbours, view.is_link)
    # One round more declares the starting assignment.
    ledger, _ = negotiation.open_ledger(view, own, _ROUNDS + 1)
    ledger, offers = negotiation.declare(market, ledger, view.ports_to(assignment))
    ledger, answers = negotiation.answer(market, ledger, deliver(view, offers))
    return view.teams_at(negotiation.negotiate(market, ledger, answers)[1])
