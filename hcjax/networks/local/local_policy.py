"""Runs a local network: as a Jraph graph over a whole instance, or as one team's program."""

import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.arguments import in_jax
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance
from hcjax.core.policy import Traits
from hcjax.core.rules import Rules
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import Tree, broadcast_map, static, take, where
from hcjax.networks.architecture import Params, require_mission, with_finite_gradient
from hcjax.networks.local import local_features
from hcjax.networks.local.local_valuation import valuation
from hcjax.networks.message_passing import pass_messages
from hcjax.teams import negotiation
from hcjax.teams.exchange import Inbox, Outbox, deliver
from hcjax.teams.market import Market, Profile, open_market, own_profile
from hcjax.teams.negotiation_constants import NegotiationConstants
from hcjax.teams.programs import Stage, run_program
from hcjax.teams.view import View, whole_view

# A score is kept within this, so that its bonus is finite.
_WIDEST_SCORE = 20


class _Team(Tree):
    """What a team tells its neighbours in each round: its profile, and its state, `[width]`."""

    profile: Profile
    state: Array


class _Rounds(Tree):
    """The teams' state during the network's rounds.

    Attributes:
      view: The teams.
      own: `[teams]`.
      neighbours: The latest from each port, `[rows or 1, slots]`.
      known: Whether anything has come from that neighbour, `[rows, slots]`.
    """

    view: View
    own: _Team
    neighbours: _Team
    known: Array

    def receive(self, inbox: Inbox, told: _Team) -> Self:
        neighbours = inbox.newest(self.view, told, self.neighbours)
        return self.replace(neighbours=neighbours, known=self.known | inbox.heard(self.view))


class LocalPolicy(Tree):
    """A local network and the negotiation that follows it. It is also its own `TeamProgram`.

    Attributes:
      network: A `LocalNetwork`.
      mission: The name of the mission that it was trained for.
      rounds: How many rounds of message passing there are.
      move_rounds: How many rounds of offers and answers follow them.
      variables: The `params` of each method, and the features' `statistics`.
    """

    network: Any = static()
    mission: str = static()
    rounds: int = static()
    move_rounds: int = static()
    variables: Params

    @property
    def traits(self) -> Traits:
        return Traits(Footprint(False, 1024), central=False, team_program=lambda _: self)

    @standard_numerics
    def __call__(self, instance: Instance) -> Array:
        if in_jax(instance).radio:
            return run_program(self, instance)
        return self.negotiate(self.market(instance)[0])

    def market(self, instance: Instance, for_gradient: bool = False) -> tuple[Market, Array]:
        """Runs the network with no losses. Also returns the teams' states, `[teams, width]`.

        `for_gradient` gives the same, with no loop to copy what each round keeps, and among few
        teams with no gather, whose gradient is a scatter.
        """
        view = whole_view(instance)
        own, rows, table = self.start(view)[0].own, view.rows, view.links.table
        link = self._links(view, deliver(view, Outbox(own.profile)).to_all)
        receivers = jnp.broadcast_to(rows.spread(view.identity), table.shape)

        def one_round(state: Array) -> Array:
            if for_gradient and view.links.slot_is_team:
                return self._updated(view, state, state[None], link, view.is_link)
            return pass_messages(
                state,
                link.reshape(table.size, -1),
                jnp.maximum(table, 0).ravel(),
                receivers.ravel(),
                lambda link, sender, _: self._mapped("message", 1, sender, link),
                functools.partial(self._mapped, "update", 1),
                # A team's edges lie together, so they are pooled with no scatter.
                lambda sent, *_: _pooled(view, sent.reshape(*table.shape, -1), view.is_link),
            )[0]

        rounds: dict[str, Any] = {"length": self.rounds, "unroll": for_gradient}
        state, _ = loops.scan(lambda state, _: (one_round(state), None), own.state, **rounds)
        own = own.replace(state=state)
        after = _Rounds(view, own, deliver(view, Outbox(own)).to_all, view.is_link)
        return self._open_market(after), own.state

    def negotiate(self, market: Market) -> Array:
        """Returns each robot's next team, `[robots]`, with no losses."""
        start = negotiation.open_ledger(market.view, market.own, self.move_rounds, True)
        return market.view.teams_at(negotiation.negotiate(market, *start)[1])

    def call_method(self, method: str, *inputs: Array) -> Array:
        params = {"params": self.variables["params"].get(method, {})}
        return jnp.asarray(self.network.apply(params, *inputs, method=method), float)

    def suited_to(self, mission: Rules, rule: Array | None) -> Self:
        return self

    def start(self, view: View) -> tuple[Any, Outbox]:
        require_mission(self.mission, view.mission)
        profile, robots = own_profile(view), local_features.robot_features(view)
        fleet = self._mapped("encode_robot", 1, self._scaled("robot", robots))
        fleet = view.by_team(where(view.robots.working, fleet, 0.0))
        team = self._scaled("team", local_features.team_features(view, profile))
        own = _Team(profile, self._mapped("encode", 1, team, fleet))
        return _Rounds(view, own, view.rows.spread(own), jnp.zeros_like(view.is_link)), Outbox(own)

    @property
    def stages(self) -> tuple[Stage, ...]:
        network = *(self._round,) * (self.rounds - 1), self._last_round
        return *network, self._first_offer, *negotiation.later_stages(self.move_rounds)

    def finish(self, state: Any, inbox: Inbox) -> Array:
        market, ledger = state
        return market.view.teams_at(negotiation.settle(market.view, ledger, inbox))

    def _round(self, now: _Rounds, inbox: Inbox) -> tuple[_Rounds, Outbox]:
        """A state is the same for every link, so it is sent, and the receiver applies `message`."""
        now = now.receive(inbox, inbox.to_all)
        link = self._links(now.view, now.neighbours.profile)
        states = now.own.state, now.neighbours.state
        own = now.own.replace(state=self._updated(now.view, *states, link, now.known))
        return now.replace(own=own), Outbox(own)

    def _updated(self, view: View, own: Array, told: Array, link: Array, heard: Array) -> Array:
        """Returns the next states, given the neighbours', `[rows or 1, slots, width]`."""
        pooled = _pooled(view, self._mapped("message", 2, told, link), heard)
        return self._mapped("update", 1, own, pooled)

    def _last_round(self, now: _Rounds, inbox: Inbox) -> tuple[Any, Outbox]:
        now, _ = self._round(now, inbox)
        own = self._valued(now.view, now.own)
        ledger, answers = negotiation.open_ledger(now.view, own, self.move_rounds, True)
        return (now, ledger), answers.replace(to_all=(now.own, answers.to_all))

    def _first_offer(self, state: Any, inbox: Inbox) -> tuple[Any, Outbox]:
        (now, ledger), (told, planned) = state, inbox.to_all
        market = self._open_market(now.receive(inbox, told))
        return negotiation.offer_stage((market, ledger), inbox.replace(to_all=planned))

    def _open_market(self, now: _Rounds) -> Market:
        view, options = now.view, now.view.options
        profiles = self._valued(view, now.own), self._valued(view, now.neighbours)
        market = open_market(NegotiationConstants(), view, *profiles, now.known)
        here = options.spread(take(now.own.state, view.robots.team))
        move = self._scaled("move", local_features.move_features(market))
        score = self._mapped("score", 2, here, options.of_link(now.neighbours.state), move)
        bonus = self._as_gain(score.reshape(market.time.shape))
        return market.replace(bonus=jnp.where(options.of_link(now.known), bonus, 0))

    def _valued(self, view: View, teams: _Team) -> Profile:
        weight = teams.profile.margins.weight
        output = with_finite_gradient(self._mapped("value", weight.ndim, teams.state))
        kinds = jnp.eye(len(view.mission.capabilities))
        each = teams.state[..., None, :], jnp.expand_dims(kinds, range(weight.ndim))
        reserve = self._mapped("reserve", weight.ndim + 1, *each).reshape(*weight.shape, -1)
        enough = local_features.small_load(self.variables["statistics"], len(kinds))
        terms = output, with_finite_gradient(self._as_gain(reserve)), enough, weight
        return teams.profile.replace(valuation=valuation(*terms, view.steps_left))

    def _as_gain(self, score: Array) -> Array:
        score = jnp.clip(score, -_WIDEST_SCORE, _WIDEST_SCORE)
        return local_features.typical_gain(self.variables["statistics"]) * jnp.sinh(score)

    def _links(self, view: View, neighbours: Profile) -> Array:
        return self._scaled("link", local_features.link_features(view, neighbours.position))

    def _scaled(self, table: str, features: Array) -> Array:
        return local_features.standardised(self.variables["statistics"][table], features)

    def _mapped(self, method: str, axes: int, *inputs: Array) -> Array:
        return broadcast_map(functools.partial(self.call_method, method), axes, *inputs)


def feature_tables(instance: Instance) -> dict[str, tuple[Array, Array]]:
    """Returns each table's features, `[..., features]`, and which rows count, `[...]`."""
    view = whole_view(instance)
    own = own_profile(view)
    neighbours = deliver(view, Outbox(own)).to_all
    market = open_market(NegotiationConstants(), view, own, neighbours, view.is_link)
    admitted = (market.time < jnp.inf) & view.options.of_link(view.is_link)
    return {
        "team": (local_features.team_features(view, own), view.teams.valid),
        "robot": (local_features.robot_features(view), view.robots.working),
        "link": (local_features.link_features(view, neighbours.position), view.is_link),
        "move": (local_features.move_features(market), admitted),
    }


def _pooled(view: View, messages: Array, heard: Array) -> Array:
    """Joins the mean and the maximum of the `messages`, `[rows, slots, width]`, that were heard."""
    count = view.rows.sum(heard.astype(float))[:, None]
    mean = view.rows.sum(where(heard, messages, 0.0)) / jnp.maximum(count, 1)
    return jnp.hstack([mean, jnp.where(count > 0, view.rows.max(messages, heard[..., None]), 0)])
