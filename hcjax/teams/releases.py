"""The messages by which teams carry out the selection rule, each for itself."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, selection
from hcjax.core.loads import Margins
from hcjax.core.trees import Tree
from hcjax.teams.exchange import Inbox, Outbox
from hcjax.teams.view import View

# A request names at most this many robots, so that a message has one size.
_MOST_ASKED = 8


class Proposals(Tree):
    """Each robot's chosen port and its score, `[robots]`, with the teams' own margins."""

    view: View
    margins: Margins
    port: Array
    score: Array

    def released(self) -> Array:
        """Marks the robots that their teams let go, `[robots]`."""
        asking = self.port != self.view.home_port
        return selection.release(self.margins, self.view.robots, asking, self.score, may_fail=True)

    def outcome(self, going: Array) -> Array:
        """Returns each robot's next team, `[robots]`, if only those marked `going` move."""
        return self.view.teams_at(jnp.where(going, self.port, self.view.home_port))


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

    place, best = jax.lax.scan(take_next, jnp.full_like(robot, -1), jnp.arange(_MOST_ASKED))
    best = best.T.reshape(*table.shape, _MOST_ASKED)
    request = jnp.where(best >= 0, score[best], -jnp.inf), loads.contributions(view.robots)[best]
    return (proposals, place), Outbox(None, request)


def admit(asked: _Asked, requests: Inbox) -> tuple[_Asked, Outbox]:
    """Answers the requests, so that the team is feasible whichever moves then happen."""
    (proposals, place), (score, contribution), view = asked, requests.to_each, asked[0].view
    least = view.by_team(loads.contributions(view.robots) * (place < 0)[:, None])
    team = jnp.broadcast_to(view.links.row_team[:, None, None], score.shape).ravel()
    asking = requests.heard(view)[..., None] & (score > -jnp.inf)
    contribution = jnp.where(asking[..., None], contribution, 0).reshape(len(team), -1)
    admitted = selection.admit(
        proposals.margins, team, contribution, asking.ravel(), score.ravel(), least
    )
    return asked, Outbox(None, admitted.reshape(score.shape))


def conclude(asked: _Asked, answers: Inbox) -> Array:
    """Returns each robot's next team, `[robots]`. One moves only on an answer that was heard."""
    (proposals, place), view = asked, asked[0].view
    admitted = view.at_port(answers.to_each & answers.heard(view)[..., None], proposals.port)
    return proposals.outcome((admitted & (place[:, None] == jnp.arange(_MOST_ASKED))).any(axis=1))
