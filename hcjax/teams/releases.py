"""The selection rule between teams: each releases its robots, and may have to ask first."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.selection import accept_in_turn
from hcjax.core.trees import Tree, take
from hcjax.teams.exchange import Inbox, Outbox
from hcjax.teams.market import Profile
from hcjax.teams.view import View

# A request names at most this many robots, so that a message has one size.
_MOST_ASKED = 8


class Proposals(Tree):
    """Each robot's chosen port and its score, `[robots]`, with the teams' own profiles."""

    view: View
    own: Profile
    port: Array
    score: Array

    def released(self) -> Array:
        """Marks those that go, `[robots]`: by falling score, while their team stays feasible."""
        view, home = self.view, self.view.robots.team
        own = take(self.own, home)
        return accept_in_turn(
            lambda change: own.allows(own.margins.load + change, own.margins.load),
            len(view.identity),
            home,
            -loads.contributions(view.robots),
            self.port != view.own_port[home],
            self.score,
        )

    def outcome(self, going: Array) -> Array:
        """Returns each robot's next team, `[robots]`, if only those marked `going` move."""
        view = self.view
        return view.teams_at(jnp.where(going, self.port, view.own_port[view.robots.team]))


_Asked = tuple[Proposals, Array]
"""The proposals, and each robot's place in its port's request, `[robots]`, or -1."""


def release(proposals: Proposals) -> Array:
    """Returns each robot's next team, `[robots]`, for a mission that `welcomes_all`."""
    return proposals.outcome(proposals.released())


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
    """Takes robots by falling score, while the team is feasible whichever moves then happen."""
    (proposals, place), (score, contribution) = asked, requests.to_each
    view, own, teams = proposals.view, proposals.own, len(proposals.view.identity)
    least = view.by_team(loads.contributions(view.robots) * (place < 0)[:, None])
    team = jnp.broadcast_to(view.rows.spread(jnp.arange(teams))[..., None], score.shape).ravel()
    waiting = requests.came(view)[..., None] & (score > -jnp.inf)
    here, least = take((own, least), team)
    admitted = accept_in_turn(
        lambda change: here.allows(least, here.margins.load + change),
        teams,
        team,
        jnp.where(waiting[..., None], contribution, 0).reshape(len(team), -1),
        waiting.ravel(),
        score.ravel(),
    )
    return asked, Outbox(None, admitted.reshape(score.shape))


def conclude(asked: _Asked, answers: Inbox) -> Array:
    """Returns each robot's next team, `[robots]`. One moves only on an answer that was heard."""
    proposals, place = asked
    view = proposals.view
    admitted = view.at_port(answers.to_each & answers.came(view)[..., None], proposals.port)
    return proposals.outcome((admitted & (place[:, None] == jnp.arange(_MOST_ASKED))).any(axis=1))
