"""What teams tell each other of their values, and the gain of a robot's move between them."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core import loads
from hcjax.core.decay import DecayMission
from hcjax.core.instance import distance, trip_steps
from hcjax.core.loads import Margins
from hcjax.core.rules import Rules, Site
from hcjax.core.trees import Tree, broadcast_map, take
from hcjax.teams.exchange import Outbox, deliver
from hcjax.teams.view import Rows, View

# Teams repeat the engine's test of Hamilton's rule, and must never round the other way.
_CAUTION = 4e-7
# XLA vectorises a mission's rules on a CPU only if they are not fused with gathers and maxima.
_apart = jax.lax.optimization_barrier


class Valuer(Protocol):
    """A pytree that says what loads are worth to one team."""

    def worth(self, mission: Rules, site: Site, load: Array) -> Array:
        """Returns the weighted value of `load`, `[capabilities]`."""

    def lateness(self, delay: Array) -> tuple[Array, Array]:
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

    def worth(self, load: Array) -> Array:
        """Returns the value of `load`, `[..., capabilities]`, to the teams that line up with it."""
        mission = self.margins.mission
        narrow = load.shape[-1] < loads.FEW_COLUMNS
        worth = broadcast_map(
            lambda valuation, site, *parts: valuation.worth(mission, site, jnp.hstack(parts)),
            load.ndim - 1,
            self.valuation,
            self.margins.site,
            *(_apart(jnp.unstack(load, axis=-1)) if narrow else [load]),
        )
        return _apart(worth)

    def allows(self, least: Array, most: Array) -> Array:
        """Says whether a team is feasible between two loads, each `[..., capabilities + 1]`.

        It tries both ends, and each with one capability from the other. With up to three
        capabilities that is every corner, which is a proof if the feasible loads are convex.
        """
        margins, width = self.margins, least.shape[-1] - 1
        patterns = np.vstack([np.zeros(width, bool), np.eye(width, dtype=bool)])
        least, most = jnp.broadcast_arrays(least, most)
        allowed = least[..., -1] > 0.5
        if welcomes_all(margins.mission):
            load = least[..., :-1]
            return allowed & broadcast_map(
                margins.mission.feasible, load.ndim - 1, margins.site, load
            )
        for corner in np.unique(np.vstack([patterns, ~patterns]), axis=0):
            load = jnp.stack([(most if up else least)[..., k] for k, up in enumerate(corner)], -1)
            allowed &= broadcast_map(margins.mission.feasible, load.ndim - 1, margins.site, load)
        return allowed


class Standing(Tree):
    """A team's plan.

    Attributes:
      load: The load that it expects, in which a late robot counts for less, `[capabilities]`.
      least: Its load if nobody comes, `[capabilities + 1]`.
      most: Its load if nobody goes and all whom it has accepted come, `[capabilities + 1]`.
    """

    load: Array
    least: Array
    most: Array


class Market(Tree):
    """What stays fixed during a negotiation.

    Attributes:
      view: The teams.
      own: Their profiles, `[teams]`.
      around: The profile at each port, `[rows or 1, slots]`.
      trip: Travel times, on the robots' copies of the rows, and inf where a robot may not go.
      rivals: The most links that any of a team's neighbours has, `[teams]`.
    """

    view: View
    own: Profile
    around: Profile
    trip: Array
    rivals: Array

    @property
    def crowding(self) -> Array:
        """From 0 where few teams compete for the same places to 1 where many do, `[teams]`."""
        return jnp.clip((jnp.minimum(self.own.degree, self.rivals) - 3) / 4, 0, 1)

    def counted_loads(self, plan: Array) -> Array:
        """Returns what each robot counts for at its port in `plan`, `[robots, capabilities]`."""
        robots, there = self.view.robots, self.view.at_port(self.around, plan)
        trip = distance(there.position, self.own.position[robots.team]) / robots.speed
        share, _ = there.valuation.lateness(_delay(self.view, trip, robots.transit))
        return share[:, None] * loads.contributions(robots)[:, :-1]


class Ports(Tree):
    """What a team believes of its neighbours and itself, as arrays `[rows or 1, slots, ...]`."""

    profile: Profile
    standing: Standing
    worth: Array
    number: Array
    is_own: Array

    def copied(self, row: Array) -> "Ports":
        """Returns these rows, `[copies]`."""
        return rows_at(self, row)


class Moves(Tree):
    """Some robots' moves, on their rows of ports.

    Attributes:
      gain: That of each move, `[rows, slots]`, or -inf if it is not allowed.
      change: What the robot's coming or going adds to each port's load.
      worth: Each port's worth after that.
    """

    gain: Array
    change: Array
    worth: Array


def welcomes_all(mission: Rules) -> bool:
    """Says whether it is certain that no arrival makes a team infeasible."""
    return type(mission).feasible in (Rules.feasible, DecayMission.feasible)


def own_profile(view: View, valuation: Valuer | None = None) -> Profile:
    """Returns the teams' profiles, at their present loads."""
    load = view.by_team(loads.contributions(view.robots))
    degree = view.rows.sum(view.is_link.astype(float))
    margins = loads.margins(view.mission, view.teams, load)
    return Profile(margins, view.teams.position, degree, valuation)


def open_market(view: View, own: Profile, around: Profile, known: Array) -> Market:
    """Applies Hamilton's rule. `known`, `[rows, slots]`, marks the neighbours with a profile."""
    robots, (copies, row, used) = view.robots, view.robot_rows()
    contribution = loads.contributions(robots)
    here, there = take(own, robots.team), rows_at(around, row)
    benefit = _apart(there.margins.gain(copies.spread(contribution)))
    cost = copies.spread(_apart(-here.margins.gain(-contribution)))
    rounding = there.margins.rounding + copies.spread(here.margins.rounding)
    rounding += _CAUTION * (jnp.abs(benefit) + jnp.abs(cost))
    free = copies.spread(robots.valid & (robots.transit == 0))
    allowed = view.is_own[row] | (known[row] & free & (benefit - cost > rounding))
    time = distance(there.position, copies.spread(here.position)) / copies.spread(robots.speed)
    rivals = view.rows.max(jnp.where(known, around.degree, 0))
    return Market(view, own, around, jnp.where(allowed & used[:, None], time, jnp.inf), rivals)


def price_moves(
    view: View, grid: Rows, ports: Ports, robots: tuple[Array, Array, Array], trip: Array
) -> Moves:
    """Prices every move of each robot that owns rows of `grid`.

    Args:
      view: The teams.
      grid: The robots' rows.
      ports: On that grid.
      robots: Each robot's contribution, steps still in transit, and planned port.
      trip: The travel times on the grid, and inf where a robot may not go.
    """
    profile, standing = ports.profile, ports.standing
    contribution, transit, plan = grid.spread(robots)
    possible, planned = trip < jnp.inf, ports.number == plan
    trip = jnp.where(possible, trip, 0)
    share, counted = profile.valuation.lateness(_delay(view, trip, transit))
    # One pass prices both the departure from the planned port and the arrival at each other.
    sign = jnp.where(planned, -1.0, 1.0)
    change = (sign * share)[..., None] * contribution[..., :-1]
    worth = profile.worth(standing.load + change)
    gain = counted * (worth - ports.worth) - sign * view.travel_price * trip
    gain = _apart(gain - 4 * loads.ROUNDING * jnp.abs(ports.worth) - profile.margins.rounding)
    added = jnp.where((planned | ports.is_own)[..., None], 0, contribution)
    usable = possible & jnp.isfinite(gain) & profile.allows(standing.least, standing.most + added)
    gain += grid.spread(grid.max(jnp.where(usable & planned, gain, -jnp.inf)))
    return Moves(_apart(jnp.where(usable & ~planned, gain, -jnp.inf)), change, worth)


def _delay(view: View, trip: Array, transit: Array) -> Array:
    return trip_steps(trip, view.transit_rate) + transit.astype(trip.dtype)


def rows_at(per_port: Any, row: Array) -> Any:
    """Reads arrays `[rows or 1, slots, ...]` at some rows, `[copies]`."""
    return jax.tree.map(lambda array: array if len(array) == 1 else array[row], per_port)


def single_changes(market: Market, assignment: Array) -> tuple[Array, Array, Array]:
    """Prices each change of one robot's team in `assignment`, `[robots]`, for a whole instance.

    Returns the gain, or -inf if the change is not allowed, the robot and the team, each
    `[copies, slots]`.
    """
    view, (copies, row, _) = market.view, market.view.robot_rows()
    plan, contribution = view.ports_to(assignment), loads.contributions(view.robots)
    expected, full = (
        loads.team_sum(x, assignment, view.rows.count)
        for x in (market.counted_loads(plan), contribution)
    )
    standing = deliver(view, Outbox(Standing(expected, full, full))).to_all
    ports = Ports(
        market.around, standing, market.around.worth(standing.load), view.port, view.is_own
    )
    movers = contribution, view.robots.transit, plan
    gain = price_moves(view, copies, ports.copied(row), movers, market.trip).gain
    rest = full[assignment] - contribution
    spared = copies.spread(take(market.own, assignment).allows(rest, rest))
    robot = jnp.broadcast_to(copies.spread(jnp.arange(len(plan))), gain.shape)
    return jnp.where(spared, gain, -jnp.inf), robot, view.links.table[row]
