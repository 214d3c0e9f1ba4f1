"""Sends idle robots towards work that is several links away, by messages between neighbours.

Each team with work calls for help. Every team keeps the few strongest calls that it has heard,
each with the port of its best road, and passes them on. It then shares out the robots that it
can spare among those calls, and sends each one link further. `docs/world.md` gives the equations.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.admission import unbarred
from hcjax.core.forecast import TINY, geometric_forecast, two_steps
from hcjax.core.loads import Margins
from hcjax.core.rules import Site
from hcjax.core.settings import HAMILTON
from hcjax.core.transition import remaining
from hcjax.core.trees import Tree, take, where
from hcjax.teams.exchange import Inbox, Outbox, deliver
from hcjax.teams.market import PlannedLoad
from hcjax.teams.releases import Proposals
from hcjax.teams.view import View

# A call travels this many links in one step, and a team keeps this many calls.
REACH, _CALLS = 24, 4
# A call's curve is fitted to the gains of one robot and of so many.
_MANY = 8
# A call weakens by this factor at each link, so that it takes no needless one.
_FADING = 0.9
# Its gain is halved at this delay, in steps, since other help may come first.
_PATIENCE = 5
# A robot that has work could come later anyway, so only so many steps count for it. It leaves for
# this many times the gain, since teams that it cannot see may answer the same call.
_FEW_STEPS, _LOYALTY = 6, 4


class Call(Tree):
    """A team's call for help, as another knows it. A load `x` gains it `most x / (x + half)`.

    Attributes:
      team: Its number.
      most: Over the rest of the episode, and over the next few steps, `[2, capabilities]`.
      half: Likewise.
      decay_ratio: The share of that gain that is left a step later.
      strength: Ranks the calls, before the cost of travel. 0 stands for no call.
      hops: The links on the road there.
      distance: That road's length.
    """

    team: Array
    most: Array
    half: Array
    decay_ratio: Array
    strength: Array
    hops: Array
    distance: Array


class Routing(Tree):
    """The teams' state while calls spread.

    Attributes:
      agreed: The moves that were made first, with nothing further proposed.
      time: The travel time of each of the view's options, or inf if it is not admitted.
      length: That of the link at each port, or inf if no trip can take it, `[rows, slots]`.
      calls: `[teams, calls]`.
      port: The first of each call's road, `[teams, calls]`.
    """

    agreed: Proposals
    time: Array
    length: Array
    calls: Call
    port: Array


def call(
    view: View, margins: Margins, time: Array, length: Array, plan: Array, planned: PlannedLoad
) -> tuple[Routing, Outbox]:
    """Has each team call, at its `planned` load once the robots take their ports in `plan`."""
    typical = view.typical_robot(margins.load)
    horizons = jnp.minimum(view.steps_left.astype(float), jnp.array([jnp.inf, _FEW_STEPS]))
    curves = jax.vmap(lambda *one: jax.vmap(lambda steps: _gain_curve(view, steps, *one))(horizons))
    most, half, ratio = curves(view.teams.site, planned.expected, typical)
    # Hamilton's rule lets no robot cross a team with no work.
    calling = (remaining(view) > 0) & (view.rule != HAMILTON)
    most = where(calling, view.teams.weight[:, None, None] * most, 0.0)
    strength = (most[:, 0] * typical / (typical + half[:, 0])).max(axis=1)
    ratio, zero = ratio[:, 0], jnp.zeros_like(strength)
    own = Call(view.identity, most, half, ratio, strength, zero, zero), view.own_port
    calls, port = jax.tree.map(lambda x: jnp.repeat(x[:, None], _CALLS, axis=1), own)
    score = jnp.zeros_like(view.robots.speed)
    agreed = Proposals(view, margins.replace(load=planned.least), plan, score, plan, planned.most)
    return Routing(agreed, time, length, calls, port), Outbox(calls)


def pass_on(routing: Routing, inbox: Inbox) -> tuple[Routing, Outbox]:
    """Keeps each team's strongest calls, among its own and those that it has just heard."""
    view, theirs = routing.agreed.view, inbox.to_all
    rows, is_link = view.rows, view.is_link[..., None]
    usable = (inbox.heard(view) & (routing.length < jnp.inf)) | view.is_own
    hops = theirs.hops + is_link
    distance = theirs.distance + jnp.where(
        is_link & usable[..., None], routing.length[..., None], 0
    )
    strength = theirs.strength * jnp.where(is_link, _FADING * theirs.decay_ratio, 1)
    rank = strength / (1 + view.travel_price * distance / (strength + TINY))
    rank = jnp.where(usable[..., None] & (strength > 0), rank, -jnp.inf)
    flat = (len(rank), -1)
    label = view.port[..., None] * _CALLS + jnp.arange(_CALLS)
    team = jnp.broadcast_to(theirs.team, rank.shape).reshape(flat)

    def take_best(rank: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        top, best = rows.best(rank, label.reshape(flat))
        taken = rows.max(jnp.where(label.reshape(flat) == rows.spread(best), team, -1))
        return jnp.where(team == rows.spread(taken), -jnp.inf, rank), (top, best)

    top, best = (x.T for x in loops.scan(take_best, rank.reshape(flat), length=_CALLS)[1])
    port, place = jnp.divmod(best, _CALLS)
    row, slot = jnp.divmod(port, rank.shape[1])
    heard = theirs.replace(strength=strength, hops=hops, distance=distance)
    calls = jax.tree.map(lambda x: x[0 if len(x) == 1 else row, slot, place], heard)
    calls = where(top > -jnp.inf, calls, jax.tree.map(jnp.zeros_like, calls))
    earlier = jnp.take_along_axis(routing.port, place, axis=1)
    port = jnp.where(port == view.own_port[:, None], earlier, port)
    return routing.replace(calls=calls, port=port), Outbox(calls)


def propose(routing: Routing) -> Proposals:
    """Gives each robot in turn, the one with most to gain first, to the call that gains most."""
    agreed, view = routing.agreed, routing.agreed.view
    robots, options, robot = view.robots, view.options, jnp.arange(len(agreed.port))
    calls, port = take((routing.calls, routing.port), robots.team)
    ways = options.of_link(view.port)[..., None] == options.spread(port)
    admitted = options.sum((ways & (routing.time < jnp.inf)[..., None]).astype(float)) > 0
    # A robot that has work leaves it only for a call too distant to have bid for it already.
    serves = (calls.strength > 0) & (calls.team == view.teams_at(agreed.port)[:, None])
    idle = (agreed.port == view.home_port) & (remaining(view) == 0)[robots.team]
    admitted &= idle[:, None] | (serves.any(axis=1, keepdims=True) & (calls.hops > 1))
    admitted &= (calls.strength > 0) & ~serves
    admitted &= unbarred(take(robots.barred, np.s_[:, None]), calls.team)
    time = calls.distance / robots.speed[:, None]
    delay = jnp.maximum(calls.hops - 1, view.transit_rate * time)
    share = jnp.maximum(1 - delay / view.steps_left, 0) * (calls.decay_ratio + TINY) ** delay
    share /= 1 + delay / _PATIENCE
    most, half = (where(idle, x[:, :, 0], x[:, :, 1]) for x in (calls.most, calls.half))
    change = jnp.where(serves, -1, 1)[..., None] * jnp.abs(robots.capability)[:, None]

    def gains(sent: Array, waiting: Array) -> Array:
        before = jnp.maximum(sent[robots.team] + half, TINY)
        after = jnp.maximum(before + change, TINY)
        gain = (most * (half / before) * (change / after)).sum(axis=-1)
        net = share * gain - view.travel_price * time
        net += _LOYALTY * jnp.where(serves, gain, 0).sum(axis=1, keepdims=True)
        return jnp.where(admitted & waiting[:, None] & (net > 0), net, -jnp.inf)

    def give_next(state: Any) -> Any:
        gain, sent, chosen, score = state
        top, best = gain.max(axis=1), gain.argmax(axis=1)
        goes = loads.team_best(top, robot, robots.team, len(sent))[robots.team] == robot
        answers = goes[:, None] & (best[:, None] == jnp.arange(_CALLS))
        moved = where(answers | (goes[:, None] & serves), change, 0.0)
        sent += view.by_team(moved.reshape(len(robot), -1)).reshape(sent.shape)
        chosen = jnp.where(goes, jnp.where(answers, port, 0).sum(axis=1), chosen)
        return gains(sent, (top > -jnp.inf) & ~goes), sent, chosen, jnp.where(goes, top, score)

    sent = jnp.zeros_like(routing.calls.most[:, :, 0])
    start = gains(sent, robots.valid), sent, agreed.port, agreed.score
    *_, chosen, score = loops.while_loop(lambda x: (x[0] > -jnp.inf).any(), give_next, start)
    return agreed.replace(port=chosen, score=score)


def route(routing: Routing, outbox: Outbox, reach: int = REACH) -> Proposals:
    """Spreads the calls of a whole instance, with no losses, until they settle. Then `propose`s."""
    view = routing.agreed.view

    def exchange(state: tuple[Call, Array, Array]) -> tuple[Call, Array, Array]:
        calls, port, left = state
        after, _ = pass_on(routing.replace(calls=calls, port=port), deliver(view, Outbox(calls)))
        same = (after.calls.strength == calls.strength) & (after.calls.distance == calls.distance)
        return after.calls, after.port, jnp.where(same.all(), 0, left - 1)

    wanted = (outbox.to_all.strength > 0).any()
    start = outbox.to_all, routing.port, jnp.where(wanted, reach, 0)
    calls, port, _ = loops.while_loop(lambda state: state[2] > 0, exchange, start)
    return propose(routing.replace(calls=calls, port=port))


def _gain_curve(
    view: View, steps: Array, site: Site, load: Array, typical: Array
) -> tuple[Array, Array, Array]:
    """Returns one team's unweighted `most` and `half`, and its decay ratio at its `load`."""

    def forecast(load: Array) -> tuple[Array, Array]:
        return geometric_forecast(*two_steps(view.mission, site, load)[:2], steps)

    # Where several capabilities are lacking, each is valued as if the others came too.
    alone = jnp.eye(len(load), dtype=bool)
    base = jnp.where((load == 0) & ~alone, typical, load)
    tried = base + jnp.array([0, 1, _MANY])[:, None, None] * alone * typical
    value = jax.vmap(jax.vmap(forecast))(tried)[0]
    one, many = jnp.nan_to_num(jnp.maximum(value[1:] - value[0], 0), posinf=0)
    one = jnp.maximum(one, many / _MANY)
    growth = jnp.clip(many / (one + TINY), 1.001, _MANY - 0.1)
    half = _MANY * (growth - 1) / (_MANY - growth)
    return one * (1 + half), half * typical, jnp.nan_to_num(forecast(load)[1])
