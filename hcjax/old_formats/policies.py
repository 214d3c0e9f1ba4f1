"""Makes a policy file of an earlier format decide as it did.

In format 1, `gnn-horizon` has another design, and a refined policy trades with no offers first.
In format 2, `gnn-horizon` does not wait for a neighbour whose answer is lost.
"""

import dataclasses
from collections.abc import Mapping

from jax import Array

from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.policy import Policy
from hcjax.core.problem import Problem
from hcjax.networks.choice_policy import NetworkPolicy
from hcjax.networks.horizon.horizon_policy import HorizonPolicy, Preparation
from hcjax.networks.horizon.neighbourhood import Neighbourhood
from hcjax.networks.horizon.valuation import Valuation, first_valuation
from hcjax.old_formats.first_horizon import FirstHorizon
from hcjax.solvers import trading
from hcjax.teams import negotiation
from hcjax.teams.exchange import Inbox, Outbox
from hcjax.teams.negotiation import Negotiation
from hcjax.teams.view import View


def is_retired(network: str, format: int) -> bool:
    return network == "gnn-horizon" and format == 1


def retired_architecture(
    network: str, format: int, settings: Mapping[str, float]
) -> FirstHorizon | None:
    """Returns a file's architecture if the network of that name now has another, or else None."""
    return FirstHorizon.from_settings(settings) if is_retired(network, format) else None


def refuse_retired(name: str, network: str, format: int, reason: str) -> None:
    """Raises if the file `name` has such an architecture. `reason` ends the message."""
    if is_retired(network, format):
        raise InputError(f"{name} is a gnn-horizon of format 1, {reason}")


def deciding_as_in(format: int, policy: Policy) -> Policy:
    """Returns a policy with the same weights that decides as files of this format do."""
    if isinstance(policy, NetworkPolicy) and format == 1:
        return _TradingAlone(**vars(policy))
    if isinstance(policy, HorizonPolicy) and format == 2:
        return _NeverWaiting(**vars(policy))
    return policy


class _TradingAlone(NetworkPolicy):
    def refine(self, instance: Instance, problem: Problem, assignment: Array) -> Array:
        return trading.trade(problem, assignment, self.trading_rounds)


def _offer_to_the_heard(state: Negotiation, answers: Inbox) -> tuple[Negotiation, Outbox]:
    market, ledger = state
    heard = answers.heard(market.view)
    ledger, outbox = negotiation.offer_to(heard, answers.to_all, market, ledger, answers)
    return (market, ledger), outbox


class _NeverWaiting(HorizonPolicy):
    """Leaves a neighbour out of a round if its answer is lost."""

    offer_stage = staticmethod(_offer_to_the_heard)

    def opening_valuation(self, view: View, load: Array) -> Valuation:
        never_cut_off = dataclasses.replace(self.constants, cut_off_isolation=0)
        return first_valuation(never_cut_off, view, load).replace(constants=self.constants)

    def with_interim_valuation(self, state: Preparation, around: Neighbourhood) -> Preparation:
        return state
