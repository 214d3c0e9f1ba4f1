"""The messages by which teams carry out the selection rule, each for itself."""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, loops, selection
from hcjax.core.loads import Margins
from hcjax.core.trees import Tree
from hcjax.teams.exchange import Inbox, Outbox, deliver
from hcjax.teams.view import View

# A request names at most this many robots, so that a message has one size.
_MOST_ASKED = 8


class Proposals(Tree):
    """What teams would like their robots to do.

    Attributes:
      view: The teams.
      margins: Their own, at the least load that the agreed moves can leave them.
      port: Each robot's choice, `[robots]`.
      score: That choice's, `[robots]`.
      agreed: The port that it takes otherwise, `[robots]`.
      most: Each team's greatest load under the agreed moves, `[teams, capabilities + 1]`.
    """

    view: View
    margins: Margins
    port: Array
    score: Array
    agreed: Array
    most: Array

    def released(self) -> Array:
        """Marks the robots that their teams let go, `[robots]`."""
        asking = self.port != self.agreed
        return selection.release(self.margins, self.view.robots, asking, self.score, self.most)

    def outcome(self, going: Array) -> Array:
        """Returns each robot's next team, `[robots]`, if only those marked `going` move."""
        return self.view.teams_at(jnp.where(going, self.port, self.agreed))


_Asked = tuple[Proposals, Array]
"""The proposals, and each robot's place in its port's request, `[robots]`, or -1."""


def ask(proposals: Proposals) -> tuple[_Asked, Outbox]:
    """Tells each neighbour the best-scored robots that are released to it."""
    view, port = proposals.view, proposals.port
    robot, table = jnp.arange(len(port)), view.links.table
    score = jnp.where(proposals.released(), jnp.nan_to_num(proposals.score), -jnp.inf)

    def take_next(place: Array, number: Array) -> tuple[Array, Array]:
        best = loads.team_best(jnp.where(place < 0, score, -jnp.inf), robot, port, table.size)
        return jnp.where(best[port] == robot, number, place), best

    place, best = loops.scan(take_next, jnp.full_like(robot, -1), jnp.arange(_MOST_ASKED))
    best = best.T.reshape(*table.shape, _MOST_ASKED)
    request = jnp.where(best >= 0, score[best], -jnp.inf), loads.contributions(view.robots)[best]
    return (proposals, place), Outbox(None, request)


def admit(asked: _Asked, requests: Inbox) -> tuple[_Asked, Outbox]:
    """Answers the requests, so that the team is feasible whichever moves then happen."""
    (proposals, place), (score, contribution), view = asked, requests.to_each, asked[0].view
    kept = (place < 0) & (proposals.agreed == view.home_port)
    least = view.by_team(loads.contributions(view.robots) * kept[:, None])
    team = jnp.broadcast_to(view.links.row_team[:, None, None], score.shape).ravel()
    asking = requests.heard(view)[..., None] & (score > -jnp.inf)
    contribution = jnp.where(asking[..., None], contribution, 0).reshape(len(team), -1)
    margins = proposals.margins.replace(load=proposals.most)
    admitted = selection.admit(margins, team, contribution, asking.ravel(), score.ravel(), least)
    return asked, Outbox(None, admitted.reshape(score.shape))


def conclude(asked: _Asked, answers: Inbox) -> Array:
    """Returns each robot's next team, `[robots]`. One moves only on an answer that was heard."""
    (proposals, place), view = asked, asked[0].view
    admitted = view.at_port(answers.to_each & answers.heard(view)[..., None], proposals.port)
    return proposals.outcome((admitted & (place[:, None] == jnp.arange(_MOST_ASKED))).any(axis=1))


def carry_out(proposals: Proposals) -> Array:
    """Returns each robot's next team, `[robots]`, for a whole instance with no losses."""
    view = proposals.view
    if loads.takes_any_arrival(view.mission):
        return proposals.outcome(proposals.released())
    asked, requests = ask(proposals)
    asked, answers = admit(asked, deliver(view, requests))
    return conclude(asked, deliver(view, answers))
