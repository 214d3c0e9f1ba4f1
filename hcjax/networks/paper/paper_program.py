"""`gnn-paper` as one team's program between exchanges. It needs no Flax."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.loads import takes_any_arrival
from hcjax.core.rules import Rules
from hcjax.core.trees import Tree, static, take, where
from hcjax.networks.architecture import Params
from hcjax.networks.paper import paper_features
from hcjax.networks.paper.paper_layers import Layers
from hcjax.teams import releases
from hcjax.teams.exchange import Inbox, Outbox
from hcjax.teams.market import option_times, own_profile
from hcjax.teams.programs import Stage
from hcjax.teams.releases import Proposals
from hcjax.teams.view import View

_Embedded = tuple[View, Array]


class PaperProgram(Tree):
    """What a team runs: rounds of messages, a score for each choice, and the selection rule.

    Attributes:
      rounds: How many rounds of message passing there are.
      asks: Whether a move needs the receiver's consent, which takes two more exchanges.
      variables: The weights and the normalisation.
    """

    rounds: int = static()
    asks: bool = static()
    variables: Params

    def suited_to(self, mission: Rules, rule: Array | None) -> "PaperProgram":
        return self

    def start(self, view: View) -> tuple[_Embedded, Outbox]:
        robots, load = view.robots, own_profile(view).margins.load
        holders = view.by_team(((robots.capability != 0) & robots.valid[:, None]).astype(float))
        features = paper_features.team_features(view.mission, view.teams, load, holders)
        return self._send(0, view, self._encode("team", features))

    @property
    def stages(self) -> tuple[Stage, ...]:
        passes = tuple(functools.partial(self._pass, number) for number in range(self.rounds))
        return (*passes, self._ask, releases.admit) if self.asks else passes

    def finish(self, state: Any, inbox: Inbox) -> Array:
        if self.asks:
            return releases.conclude(state, inbox)
        proposals = self._propose(state, inbox)
        return proposals.outcome(proposals.released())

    def _send(self, rounds_done: int, view: View, hidden: Array) -> tuple[_Embedded, Outbox]:
        last = rounds_done == self.rounds
        about = own_profile(view) if last else (view.teams.position, view.teams.weight)
        return (view, hidden), Outbox((about, hidden))

    def _pass(self, number: int, state: _Embedded, inbox: Inbox) -> tuple[_Embedded, Outbox]:
        (view, hidden), (sender, theirs), layers = state, inbox.to_all, Layers(self._mlp)
        rows, heard = view.rows, inbox.heard(view)
        receiver = rows.spread((view.teams.position, view.teams.weight))
        link = paper_features.link_features(sender, receiver, True, view.links.length)
        link = self._standardised("edge", link)
        sent = layers.message(number, theirs, rows.spread(hidden), link)
        total, count = rows.sum(where(heard, sent, 0.0)), rows.sum(heard.astype(float))
        return self._send(number + 1, view, layers.update(number, hidden, total, count[:, None]))

    def _propose(self, state: _Embedded, inbox: Inbox) -> Proposals:
        """Finds each robot's best-scored choice, among the neighbours that were heard."""
        (view, hidden), (neighbours, theirs), robots = state, inbox.to_all, state[0].robots
        own, options = own_profile(view), view.options
        allowed = option_times(view, own, neighbours, inbox.heard(view)) < jnp.inf
        ends = (own.position, own.margins.weight), hidden
        here, source = options.spread(take(ends, robots.team))
        there, target, is_move, port = options.of_link(
            ((neighbours.position, neighbours.margins.weight), theirs, view.is_link, view.port)
        )
        speed, road = options.spread(robots.speed), options.of_link(view.links.length)
        choice = paper_features.choice_features(here, there, is_move, speed, road)
        robot = paper_features.robot_features(robots.capability, robots.speed)
        robot, choice = self._encode("robot", robot), self._standardised("choice", choice)
        scores = Layers(self._mlp).score(options.spread(robot), source, target, choice)
        score, port = options.best(jnp.where(allowed, scores, -jnp.inf), port)
        # A robot whose scores are not numbers stays.
        port = jnp.where(score > -jnp.inf, port, view.home_port)
        return Proposals(view, own.margins, port, score, view.home_port, own.margins.load)

    def _ask(self, state: _Embedded, inbox: Inbox) -> tuple[Any, Outbox]:
        return releases.ask(self._propose(state, inbox))

    def _encode(self, table: str, features: Array) -> Array:
        return Layers(self._mlp).encode(table, self._standardised(table, features))

    def _standardised(self, table: str, features: Array) -> Array:
        statistics = self.variables["statistics"]
        return (features - statistics[f"{table}_mean"]) / statistics[f"{table}_spread"]

    def _mlp(self, name: str, inputs: list[Array]) -> Array:
        """Multiplies each input apart, so that what broadcasts is multiplied only once."""
        first, second = (self.variables["params"][f"{name}_{end}"] for end in ("in", "out"))
        hidden, used = first["bias"], 0
        for part in inputs:
            hidden = hidden + part @ first["kernel"][used : (used := used + part.shape[-1])]
        return jax.nn.relu(hidden) @ second["kernel"] + second["bias"]


def paper_program(mission: Rules, variables: Params) -> PaperProgram:
    rounds = sum(name.startswith("message") for name in variables["params"]) // 2
    return PaperProgram(rounds, not takes_any_arrival(mission), variables)
