"""`gnn-horizon`: one team's program between exchanges, and its run over a whole instance."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance
from hcjax.core.loads import takes_any_arrival
from hcjax.core.mission import Mission
from hcjax.core.policy import Traits
from hcjax.core.rules import Rules
from hcjax.core.tracing import standard_numerics
from hcjax.core.travel import link_lengths
from hcjax.core.trees import Tree, static, where
from hcjax.networks.architecture import require_mission
from hcjax.networks.horizon import horizon_network
from hcjax.networks.horizon.constants import Constants
from hcjax.networks.horizon.horizon_network import Weights
from hcjax.networks.horizon.neighbourhood import Neighbourhood, survey
from hcjax.networks.horizon.sensitivities import own_fleet, sensitivities
from hcjax.networks.horizon.valuation import Valuation, first_valuation, valuation
from hcjax.teams import negotiation, releases, routing
from hcjax.teams.exchange import Inbox, Outbox, deliver
from hcjax.teams.ledger import Ledger
from hcjax.teams.market import Market, Profile, open_market, own_profile, single_changes
from hcjax.teams.negotiation import Negotiation
from hcjax.teams.programs import Stage, run_program
from hcjax.teams.view import View, whole_view


class Preparation(Tree):
    """The teams' state before the negotiation.

    Each message repeats its sender's profile, so that any one of them makes the link usable.

    Attributes:
      view: The teams.
      own: Their profiles so far, `[teams]`.
      neighbours: The latest profile at each port, `[rows or 1, slots]`.
      known: Whether any has come from that neighbour, `[rows, slots]`.
      result: That of the last stage.
    """

    view: View
    own: Profile
    neighbours: Profile
    known: Array
    result: Any

    def receive(self, inbox: Inbox) -> Self:
        neighbours = inbox.newest(self.view, inbox.to_all[0], self.neighbours)
        return self.replace(neighbours=neighbours, known=self.known | inbox.heard(self.view))

    def send(self, message: Any, result: Any) -> tuple[Self, Outbox]:
        return self.replace(result=result), Outbox((self.own, message))


class HorizonPolicy(Tree):
    """A policy for the whole episode, and the `TeamProgram` that each team runs for it.

    Attributes:
      mission: The name of the mission that it was trained for, or None if it serves any.
      move_rounds: How many rounds of offers and answers follow the network.
      weights: The network's, or None for a network whose output is zero.
      constants: The hand-set numbers.
      last_stages: Those that follow the negotiation where robots may cross teams with no work.
    """

    mission: str | None = static()
    move_rounds: int = static()
    weights: Weights | None
    constants: Constants = static(default=Constants())
    last_stages: tuple[Stage, ...] = static(default=())

    offer_stage = staticmethod(negotiation.offer_stage)

    @property
    def traits(self) -> Traits:
        return Traits(Footprint(True, 160), central=False, team_program=lambda _: self)

    @standard_numerics
    def __call__(self, instance: Instance) -> Array:
        if in_jax(instance).radio:
            return run_program(self, instance)
        # With no losses, the same stages can stop as soon as nobody makes an offer.
        market, ledger, answers = self.prepare(instance)
        ledger, plan = negotiation.negotiate(market, ledger, answers)
        if instance.rule is None:
            return market.view.teams_at(plan)
        return releases.carry_out(routing.route(*_calls(market, ledger, plan)))

    @standard_numerics
    def move_gains(self, instance: Instance, assignment: Array) -> tuple[Array, Array, Array]:
        """Returns `single_changes` of an assignment, `[robots]`, by the teams' valuations."""
        return single_changes(self.prepare(instance)[0], assignment)

    def prepare(self, instance: Instance) -> tuple[Market, Ledger, Outbox]:
        """Runs all the teams up to their first offers, with no losses."""
        state, outbox = self.start(view := whole_view(instance))
        for stage in self._preparing_stages:
            state, outbox = stage(state, deliver(view, outbox))
        answers = outbox.replace(to_all=outbox.to_all[1])
        return *self._open(state, deliver(view, outbox)), answers

    def suited_to(self, mission: Rules, rule: Array | None) -> Self:
        consent = () if takes_any_arrival(mission) else (_ask, releases.admit)
        stages: Any = (_call, *(routing.pass_on,) * (routing.REACH - 1), *consent)
        return self.replace(last_stages=() if rule is None else stages)

    def start(self, view: View) -> tuple[Any, Outbox]:
        if self.mission is not None:
            require_mission(self.mission, view.mission)
        own = own_profile(view)
        own = own.replace(valuation=self.opening_valuation(view, own.margins.load[:, :-1]))
        fleet, nobody = own_fleet(view, own.margins.load), jnp.zeros_like(view.is_link)
        return Preparation(view, own, view.rows.spread(own), nobody, None).send(fleet, fleet)

    @property
    def stages(self) -> tuple[Stage, ...]:
        later = negotiation.later_stages(self.move_rounds, self.offer_stage)
        return *self._preparing_stages, self._first_offer, *later, *self.last_stages

    def finish(self, state: Any, inbox: Inbox) -> Array:
        if isinstance(state, routing.Routing):
            proposals = routing.propose(routing.pass_on(state, inbox)[0])
            return proposals.outcome(proposals.released())
        if self.last_stages:
            return releases.conclude(state, inbox)
        market, ledger = state
        return market.view.teams_at(negotiation.settle(market.view, ledger, inbox))

    def opening_valuation(self, view: View, load: Array) -> Valuation:
        """Returns what teams at `load`, `[teams, capabilities]`, announce at first."""
        return first_valuation(self.constants, view, load)

    def with_interim_valuation(self, state: Preparation, around: Neighbourhood) -> Preparation:
        """Has the hand-set valuation go with each message, in case the network's is lost."""
        interim = valuation(self.constants, state.view, around, None)
        return state.replace(own=state.own.replace(valuation=interim))

    @property
    def _rounds(self) -> int:
        """The network's rounds of message passing."""
        return 0 if self.weights is None else len(self.weights) - 2

    @property
    def _preparing_stages(self) -> tuple[Stage, ...]:
        passes = (functools.partial(self._pass, number) for number in range(self._rounds))
        return self._sense, self._survey, *passes

    def _sense(self, state: Preparation, inbox: Inbox) -> tuple[Any, Outbox]:
        view, fleets = state.view, inbox.to_all[1]
        found = sensitivities(self.constants, view, state.result, fleets, inbox.heard(view))
        return state.receive(inbox).send(found, found)

    def _survey(self, state: Preparation, inbox: Inbox) -> tuple[Any, Outbox]:
        view, (profile, theirs), load = state.view, inbox.to_all, state.own.margins.load[:, :-1]
        heard = inbox.heard(view)
        around = survey(self.constants, view, state.result, load, theirs, profile.position, heard)
        hidden = self.weights and horizon_network.encode(self.weights, around.features)
        state = self.with_interim_valuation(state, around)
        return self._after_rounds(0, state.receive(inbox), around, hidden)

    def _pass(self, number: int, state: Preparation, inbox: Inbox) -> tuple[Any, Outbox]:
        assert self.weights is not None
        view, (around, hidden), layer = state.view, state.result, self.weights[f"round_{number}"]
        theirs = where(inbox.heard(view), inbox.to_all[1], 0.0)
        hidden = horizon_network.update(layer, view.rows, hidden, theirs, around.attention)
        return self._after_rounds(number + 1, state.receive(inbox), around, hidden)

    def _after_rounds(
        self, done: int, state: Preparation, around: Neighbourhood, hidden: Any
    ) -> tuple[Any, Outbox]:
        """Sends the hidden state, or after the network's last round the valuation."""
        if done < self._rounds:
            return state.send(hidden, (around, hidden))
        output: Any = self.weights and horizon_network.head(self.weights, around.features, hidden)
        own = state.own.replace(valuation=valuation(self.constants, state.view, around, output))
        ledger, answers = negotiation.open_ledger(state.view, own, self.move_rounds, True)
        return state.replace(own=own, result=ledger), answers.replace(to_all=(own, answers.to_all))

    def _open(self, state: Preparation, inbox: Inbox) -> Negotiation:
        state = state.receive(inbox)
        market = open_market(self.constants, state.view, state.own, state.neighbours, state.known)
        return market, state.result

    def _first_offer(self, state: Preparation, inbox: Inbox) -> tuple[Negotiation, Outbox]:
        answers = inbox.replace(to_all=inbox.to_all[1])
        return self.offer_stage(self._open(state, inbox), answers)


ZERO_NETWORK = HorizonPolicy(mission=None, move_rounds=6, weights=None)
"""The hand-set program alone, which serves any mission with no training."""


@dataclasses.dataclass(frozen=True)
class HorizonArchitecture:
    """The sizes of `gnn-horizon`, from which its weights' shapes and its policy follow."""

    width: int
    rounds: int
    move_rounds: int

    @classmethod
    def from_settings(cls, settings: Mapping[str, float]) -> Self:
        return cls(*(int(settings[field.name]) for field in dataclasses.fields(cls)))

    def untrained_variables(self, mission: Mission, key: Array) -> Weights:
        capabilities = len(mission.capabilities)
        return horizon_network.initial_weights(key, capabilities, self.width, self.rounds)

    def as_policy(self, mission: str, trading_rounds: int, variables: Weights) -> HorizonPolicy:
        return HorizonPolicy(mission, self.move_rounds, variables)


def _call(state: Negotiation, inbox: Inbox) -> tuple[routing.Routing, Outbox]:
    return _calls(*state, negotiation.settle(state[0].view, state[1], inbox))


def _calls(market: Market, ledger: Ledger, plan: Array) -> tuple[routing.Routing, Outbox]:
    view, planned = market.view, negotiation.planned_loads(market, ledger, plan)
    length = link_lengths(view.links, market.own.position, market.neighbours.position)
    return routing.call(view, market.own.margins, market.time, length, plan, planned)


def _ask(state: routing.Routing, inbox: Inbox) -> tuple[Any, Outbox]:
    return releases.ask(routing.propose(routing.pass_on(state, inbox)[0]))
