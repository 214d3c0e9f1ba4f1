"""What teams tell each other of their utilities, and the gain of a robot's move between them.

A team's utility is what a load is worth to it. A robot's plan is the port that it is to leave by.
"""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.admission import judge_moves
from hcjax.core.links import Rows
from hcjax.core.loads import Margins
from hcjax.core.rules import Rules, Site
from hcjax.core.tracing import cpu_barrier
from hcjax.core.travel import travel_steps, travel_time
from hcjax.core.trees import Tree, broadcast_map, static, take
from hcjax.teams.exchange import Outbox, deliver
from hcjax.teams.negotiation_constants import NegotiationConstants
from hcjax.teams.view import View

# A few roundings of a float32. See `judge_moves`.
_CAUTION = 4e-7


class Valuer(Protocol):
    """A pytree that gives one team's utility."""

    def utility(self, mission: Rules, site: Site, load: Array) -> Array:
        """Returns the weighted utility of `load`, `[capabilities]`."""

    def delay_discounts(self, delay: Array) -> tuple[Array, Array]:
        """Returns the shares of a robot's load and of its gain that count, `delay` steps late."""


class Profile(Tree):
    """All that a team's neighbours need to price a move to it.

    Attributes:
      margins: Its site, weight and present load.
      position: `[2]`.
      degree: How many links it has.
      valuation: A `Valuer`.
    """

    margins: Margins
    position: Array
    degree: Array
    valuation: Any

    def utility(self, load: Array) -> Array:
        """Returns each team's utility, `[...]`, of its `load`, `[..., capabilities]`."""
        mission = self.margins.mission
        # XLA vectorises a mission's rules on a CPU only if barriers keep them from being fused.
        narrow = load.shape[-1] < loads.FEW_COLUMNS
        utility = broadcast_map(
            lambda valuation, site, *parts: valuation.utility(mission, site, jnp.hstack(parts)),
            load.ndim - 1,
            self.valuation,
            self.margins.site,
            *(cpu_barrier(jnp.unstack(load, axis=-1)) if narrow else [load]),
        )
        return cpu_barrier(utility)


class Relay(Tree):
    """A robot that could move on, if another took its place. All zeros stand for none.

    Attributes:
      load: What it counts for where it is planned to be, `[capabilities]`.
      onward_gain: What its best other move would gain, leaving out the loss of that load.
    """

    load: Array
    onward_gain: Array


class PlannedLoad(Tree):
    """A team's load under the moves that are agreed so far, any of which may yet fail.

    Attributes:
      expected: If they all happen. A robot that comes late counts for less, `[capabilities]`.
      least: If only the departures happen, `[capabilities + 1]`.
      most: If only the arrivals happen, `[capabilities + 1]`.
      relay: The robot that it would miss least, if the negotiation has relays.
    """

    expected: Array
    least: Array
    most: Array
    relay: Relay | None = None


class Market(Tree):
    """What stays fixed during a negotiation.

    Attributes:
      constants: Its hand-set numbers.
      view: The teams.
      own: Their profiles, `[teams]`.
      neighbours: The profile at each port, `[rows or 1, slots]`.
      time: The travel time of each of `view.options`, or inf if it is not admitted.
      neighbour_degree: The most links that any of a team's neighbours has, `[teams]`.
      bonus: What each option is worth beyond utilities and travel, laid out as `time`, or None.
    """

    constants: NegotiationConstants = static()
    view: View
    own: Profile
    neighbours: Profile
    time: Array
    neighbour_degree: Array
    bonus: Array | None = None

    @property
    def contention(self) -> Array:
        """From 0 where few teams compete for the same places to 1 where many do, `[teams]`."""
        excess = jnp.minimum(self.own.degree, self.neighbour_degree) - self.constants.calm_degree
        return jnp.clip(excess / self.constants.contention_ramp, 0, 1)

    def counted_loads(self, plan: Array) -> Array:
        """Returns what each robot counts for at its port in `plan`, `[robots, capabilities]`."""
        robots, there = self.view.robots, self.view.at_port(self.neighbours, plan)
        road = self.view.at_port(self.view.links.length, plan)
        time = travel_time(self.own.position[robots.team], there.position, robots.speed, road)
        share, _ = there.valuation.delay_discounts(_delay(self.view, time, robots.transit))
        return share[:, None] * loads.contributions(robots)[:, :-1]


class Ports(Tree):
    """What a team believes of its neighbours and itself, as arrays `[rows or 1, slots, ...]`."""

    profile: Profile
    planned: PlannedLoad
    utility: Array
    number: Array
    is_own: Array


class Moves(Tree):
    """The prices of some robots' moves, as arrays `[rows, slots, ...]`.

    Attributes:
      gain: That of each move, or -inf if it is not allowed.
      direct_gain: The same, counting on no relay.
      change: What the robot's coming or going adds to each port's expected load.
      utility: Each port's after that.
    """

    gain: Array
    direct_gain: Array
    change: Array
    utility: Array


def own_profile(view: View, valuation: Valuer | None = None) -> Profile:
    """Returns the teams' profiles, at their present loads."""
    load = view.by_team(loads.contributions(view.robots))
    degree = view.rows.sum(view.is_link.astype(float))
    margins = loads.margins(view.mission, loads.excusing(view, load), load)
    return Profile(margins, view.teams.position, degree, valuation)


def option_times(view: View, own: Profile, neighbours: Profile, known: Array) -> Array:
    """Returns `Market.time`. `known`, `[rows, slots]`, marks the ports that have a profile."""
    robots, options = view.robots, view.options
    here, (there, known) = take(own, robots.team), options.of_link((neighbours, known))
    admitted, *_ = judge_moves(view, options, here.margins, there.margins, _CAUTION)
    stays = options.of_link(view.is_own) & options.present
    origin, speed = options.spread((here.position, robots.speed))
    time = travel_time(origin, there.position, speed, options.of_link(view.links.length))
    return jnp.where(stays | (known & admitted), time, jnp.inf)


def open_market(
    constants: NegotiationConstants, view: View, own: Profile, neighbours: Profile, known: Array
) -> Market:
    """Starts a negotiation with the neighbours whose profiles are `known`, `[rows, slots]`."""
    time = option_times(view, own, neighbours, known)
    degree = view.rows.max(jnp.where(known, neighbours.degree, 0))
    return Market(constants, view, own, neighbours, time, degree)


def price_moves(
    market: Market,
    rows: Rows,
    ports: Ports,
    robots: tuple[Array, Array, Array],
    time: Array,
    bonus: Array | None,
) -> Moves:
    """Prices every move of some robots: what it adds to two teams' utilities, less travel.

    Args:
      market: The negotiation's.
      rows: Says which robot owns each row of `ports`.
      ports: Where those robots could go.
      robots: Each one's contribution, steps still in transit, and plan.
      time: The travel time to each of `ports`, or inf where the robot may not go.
      bonus: Any that the market has for each of those moves.
    """
    view, constants, profile, planned = market.view, market.constants, ports.profile, ports.planned
    contribution, transit, plan = rows.spread(robots)
    possible, leaves = time < jnp.inf, ports.number == plan
    time = jnp.where(possible, time, 0)
    load_share, gain_share = profile.valuation.delay_discounts(_delay(view, time, transit))
    # One pass prices both the departure from the planned port and the arrival at each other.
    sign = jnp.where(leaves, -1.0, 1.0)
    change = (sign * load_share)[..., None] * contribution[..., :-1]
    utility = profile.utility(planned.expected + change)
    gain = gain_share * (utility - ports.utility) - sign * view.travel_price * time
    gain = gain if bonus is None else gain + sign * bonus
    gain -= constants.least_gain * loads.ROUNDING * jnp.abs(ports.utility)
    gain = cpu_barrier(gain - profile.margins.rounding)
    most = planned.most + jnp.where((leaves | ports.is_own)[..., None], 0, contribution)
    usable = possible & jnp.isfinite(gain) & profile.margins.allows_between(planned.least, most)
    gain += rows.spread(rows.max(gain, where=usable & leaves))
    gain = direct_gain = cpu_barrier(jnp.where(usable & ~leaves, gain, -jnp.inf))
    if relay := planned.relay:
        replaced = profile.utility(planned.expected + change - relay.load)
        extra = replaced + relay.onward_gain - utility
        pays = (extra > 0) & (extra < jnp.inf) & (relay.onward_gain != 0)
        gain += jnp.where(pays, constants.relay_trust * gain_share * extra, 0)
    return Moves(gain, direct_gain, change, utility)


def single_changes(market: Market, assignment: Array) -> tuple[Array, Array, Array]:
    """Prices each change of one robot's team in `assignment`, `[robots]`, for a whole instance.

    Returns each option's gain, or -inf if it is not allowed, its robot and its team.
    """
    view, options, neighbours = market.view, market.view.options, market.neighbours
    plan, contribution = view.ports_to(assignment), loads.contributions(view.robots)
    expected = loads.team_sum(market.counted_loads(plan), assignment, view.rows.count)
    full = loads.team_sum(contribution, assignment, view.rows.count)
    planned = deliver(view, Outbox(PlannedLoad(expected, full, full))).to_all
    ports = Ports(neighbours, planned, neighbours.utility(planned.expected), view.port, view.is_own)
    robots, ports = (contribution, view.robots.transit, plan), options.of_link(ports)
    gain = price_moves(market, options, ports, robots, market.time, market.bonus).gain
    rest = full[assignment] - contribution
    spared = take(market.own.margins, assignment).allows_between(rest, rest)
    return jnp.where(options.spread(spared), gain, -jnp.inf), options.robot, options.team


def _delay(view: View, time: Array, transit: Array) -> Array:
    return travel_steps(time, view.transit_rate) + transit.astype(time.dtype)
