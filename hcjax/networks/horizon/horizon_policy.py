"""`gnn-horizon`: one team's program between exchanges, and its run over a whole instance."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from hcjax.core.instance import Instance, in_jax
from hcjax.core.mission import Mission
from hcjax.core.tracing import standard_promotion
from hcjax.core.trees import Tree, static
from hcjax.networks.architecture import require_mission
from hcjax.networks.horizon import horizon_features, horizon_network
from hcjax.networks.horizon.horizon_network import Weights
from hcjax.networks.horizon.valuation import first_valuation, valuation
from hcjax.runtime.plans import Work
from hcjax.teams import negotiation
from hcjax.teams.exchange import Inbox, Outbox, deliver
from hcjax.teams.ledger import Ledger
from hcjax.teams.market import Market, Profile, open_market, own_profile, single_changes
from hcjax.teams.programs import Stage, run_program
from hcjax.teams.view import View, choose, whole_view

_Negotiation = tuple[Market, Ledger]


class _Survey(Tree):
    """The state before the negotiation.

    Each message repeats its sender's profile, so that any one of them opens the link.

    Attributes:
      view: The teams.
      own: Their profiles so far, `[teams]`.
      around: The latest profile at each port, `[rows or 1, slots]`.
      known: Whether any has come from that neighbour, `[rows, slots]`.
      findings: What the last stage worked out.
    """

    view: View
    own: Profile
    around: Profile
    known: Array
    findings: Any

    def hearing(self, inbox: Inbox) -> Self:
        around = inbox.newest(self.view, inbox.to_all[0], self.around)
        return self.replace(around=around, known=self.known | inbox.came(self.view))

    def telling(self, news: Any, findings: Any) -> tuple[Self, Outbox]:
        return self.replace(findings=findings), Outbox((self.own, news))


class HorizonPolicy(Tree):
    """A policy for the whole episode, as a program that each team runs.

    `start` gives the first outbox. Each of `stages` reads one exchange's inbox and gives the next
    outbox. `finish` reads the last inbox. All are pure, and serve a view of one team or of many.

    Attributes:
      mission: The name of the mission that it was trained for, or None if it serves any.
      move_rounds: How many rounds of offers and answers follow the network.
      weights: The network's, or None for a network whose output is zero.
    """

    mission: str | None = static()
    move_rounds: int = static()
    weights: Weights | None

    sends_messages: ClassVar = True
    work: ClassVar = Work(lanes=True, bytes_an_option=160)

    @standard_promotion
    def __call__(self, instance: Instance) -> Array:
        if in_jax(instance).radio:
            return run_program(self, instance)
        # With no losses, the same stages can stop as soon as nobody makes an offer.
        market, ledger, answers = self._survey(whole_view(instance))
        return market.view.teams_at(negotiation.negotiate(market, ledger, answers))

    @standard_promotion
    def move_gains(self, instance: Instance, assignment: Array) -> tuple[Array, Array, Array]:
        """Returns `single_changes` of an assignment, `[robots]`, by the teams' valuations."""
        return single_changes(self._survey(whole_view(instance))[0], assignment)

    def _survey(self, view: View) -> tuple[Market, Ledger, Outbox]:
        """Runs all the teams up to their first offers, with no losses."""
        state, outbox = self.start(view)
        for stage in self._survey_stages:
            state, outbox = stage(state, deliver(view, outbox))
        answers = outbox.replace(to_all=outbox.to_all[1])
        return *_open_negotiation(state, deliver(view, outbox)), answers

    @property
    def exchanges(self) -> int:
        """How often neighbours talk in one decision. No team further away can sway a robot."""
        return len(self.stages) + 1

    @standard_promotion
    def start(self, view: View) -> tuple[Any, Outbox]:
        """Returns the first state and outbox."""
        if self.mission is not None:
            require_mission(self.mission, view.mission)
        own = own_profile(view)
        own = own.replace(valuation=first_valuation(view, own.margins.load[:, :-1]))
        fleet = horizon_features.own_fleet(view, own.margins.load)
        around = view.rows.spread(own)
        return _Survey(view, own, around, jnp.zeros_like(view.is_link), None).telling(fleet, fleet)

    @property
    def stages(self) -> tuple[Stage, ...]:
        """What a team does after each exchange but the last. Later rounds repeat two functions."""
        later_rounds = (_offer, _answer) * (self.move_rounds - 1)
        return (*self._survey_stages, _first_offer, _answer, *later_rounds)

    @standard_promotion
    def finish(self, state: _Negotiation, inbox: Inbox) -> Array:
        """Returns each robot's next team, `[robots]`, as `view.links.table` names it."""
        market, ledger = state
        return market.view.teams_at(negotiation.settle(market.view, ledger, inbox))

    @property
    def _survey_stages(self) -> tuple[Stage, ...]:
        layers = 0 if self.weights is None else len(self.weights) - 2
        return _probe, *(functools.partial(self._layer, layers, k) for k in range(layers + 1))

    @standard_promotion
    def _layer(self, layers: int, index: int, survey: _Survey, inbox: Inbox) -> tuple[Any, Outbox]:
        """Encodes the features at index 0, and then passes messages. The last also values loads."""
        view, weights, came = survey.view, self.weights, inbox.came(survey.view)
        survey, (profile, news) = survey.hearing(inbox), inbox.to_all
        if index == 0:
            prospects, load = survey.findings, survey.own.margins.load[:, :-1]
            outlook = horizon_features.outlook(view, prospects, load, news, profile.position, came)
            hidden: Any = weights and horizon_network.encode(weights, outlook.features)
        else:
            assert weights is not None
            (outlook, hidden), layer = survey.findings, weights[f"round_{index - 1}"]
            heard = choose(came, news, 0.0)
            hidden = horizon_network.update(layer, view.rows, hidden, heard, outlook.attention)
        if index < layers:
            return survey.telling(hidden, (outlook, hidden))
        output = None
        if weights is not None:
            output = horizon_network.corrections(weights, outlook.features, hidden)
        own = survey.own.replace(valuation=valuation(view, outlook, output))
        ledger, answers = negotiation.open_ledger(view, own, self.move_rounds, with_relays=True)
        outbox = answers.replace(to_all=(own, answers.to_all))
        return survey.replace(own=own, findings=ledger), outbox


ZERO_NETWORK = HorizonPolicy(mission=None, move_rounds=6, weights=None)
"""The hand-set program alone, which serves any mission with no training."""


@dataclasses.dataclass(frozen=True)
class HorizonArchitecture:
    """The `Architecture` of `gnn-horizon`."""

    width: int
    rounds: int
    move_rounds: int

    @classmethod
    def from_settings(cls, settings: Mapping[str, float]) -> Self:
        return cls(*(int(settings[field.name]) for field in dataclasses.fields(cls)))

    def untrained_variables(self, mission: Mission, key: Array) -> Weights:
        capabilities = len(mission.capabilities)
        return horizon_network.initial_weights(key, capabilities, self.width, self.rounds)

    def as_policy(self, mission: str, trading_rounds: int, variables: Any) -> HorizonPolicy:
        return HorizonPolicy(mission, self.move_rounds, variables)


@standard_promotion
def _probe(survey: _Survey, inbox: Inbox) -> tuple[_Survey, Outbox]:
    view, fleets = survey.view, inbox.to_all[1]
    prospects = horizon_features.own_prospects(view, survey.findings, fleets, inbox.came(view))
    return survey.hearing(inbox).telling(prospects, prospects)


def _open_negotiation(survey: _Survey, inbox: Inbox) -> _Negotiation:
    survey = survey.hearing(inbox)
    return open_market(survey.view, survey.own, survey.around, survey.known), survey.findings


@standard_promotion
def _first_offer(survey: _Survey, inbox: Inbox) -> tuple[_Negotiation, Outbox]:
    return _offer(_open_negotiation(survey, inbox), inbox.replace(to_all=inbox.to_all[1]))


@standard_promotion
def _offer(state: _Negotiation, inbox: Inbox) -> tuple[_Negotiation, Outbox]:
    ledger, outbox = negotiation.offer(*state, inbox)
    return (state[0], ledger), outbox


@standard_promotion
def _answer(state: _Negotiation, inbox: Inbox) -> tuple[_Negotiation, Outbox]:
    ledger, outbox = negotiation.answer(*state, inbox)
    return (state[0], ledger), outbox
