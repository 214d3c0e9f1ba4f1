"""What `gnn-horizon` sees: each team's prospects and its neighbours', free of units."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.decay import has_decay_structure
from hcjax.core.forecast import TINY, discount, persistence, two_steps, typical_events
from hcjax.core.instance import distance
from hcjax.core.rules import Rules, Site
from hcjax.core.trees import Tree
from hcjax.teams.view import View, choose

# Prospects are forecasts over about this many steps.
_STEPS = 4.0
# Each other team within reach of a risk leaves this share of it.
_SHARED_GUARD = 0.2


class Fleet(Tree):
    """A team's robots, in brief.

    Attributes:
      load: `[capabilities]`.
      carriers: How many have each capability, `[capabilities]`.
      pace: Their mean time for a unit of distance.
    """

    load: Array
    carriers: Array
    pace: Array


class Prospects(Tree):
    """What a team stands to gain or lose. A full load has a typical robot more of each kind.

    Attributes:
      stake: The weighted size of its value.
      unit: What a typical robot nearby has of each capability, `[capabilities]`.
      informed: 1 if robots nearby have every capability. Otherwise some `unit` is a guess.
      carriers: As in `Fleet`.
      holders: How many teams have each capability, here and next door, `[capabilities]`.
      pace: As in `Fleet`.
      urgency: What such a robot would gain it, `[capabilities]`.
      need: What a full load would lose by lacking each capability, `[capabilities]`.
      risk: What a random event would add to `need`, by the chance of one, `[capabilities]`.
      kept: The share of its value that a step leaves at its load, and at a full one, `[2]`.
    """

    stake: Array
    unit: Array
    informed: Array
    carriers: Array
    holders: Array
    pace: Array
    urgency: Array
    need: Array
    risk: Array
    kept: Array


class Outlook(Tree):
    """The network's input, and the units of its output.

    Attributes:
      features: `[teams, features]`.
      attention: Each neighbour's share of a team's attention, `[rows, slots]`.
      own: Each team's prospects.
      urgency: The mean of its neighbours', `[teams, capabilities]`.
      unmet: The need of neighbours that lack each capability, `[teams, capabilities]`.
      exposure: The risk, at home and next door, that only this team could meet, likewise.
      unguarded: The risk, at home and next door, that few other teams could reach, likewise.
      joint_need: The part of its own need that is for capabilities only useful together, likewise.
      fare: The mean cost of a trip from a neighbour, `[teams]`.
      delay: The mean steps that such a trip takes, `[teams]`.
      lasting: The share of the work here and next door that outlasts a full load's step, `[teams]`.
      plenty: The robots of the commonest kind for each busy team, here and next door, `[teams]`.
      harvests: Whether its value is a gain that uses up its work, `[teams]`. None if none can.
      cut_off: 1 if no neighbour has work or expects any, so that no robot can come later.
      frontier: 1 if some capability could not come through those that do, being far from them.
    """

    features: Array
    attention: Array
    own: Prospects
    urgency: Array
    unmet: Array
    exposure: Array
    unguarded: Array
    joint_need: Array
    fare: Array
    delay: Array
    lasting: Array
    plenty: Array
    harvests: Array | None
    cut_off: Array
    frontier: Array


def feature_count(capabilities: int) -> int:
    return 12 + 9 * capabilities


def own_fleet(view: View, load: Array) -> Fleet:
    """Describes each team's robots. `load` is `[teams, capabilities + 1]`."""
    robots = view.robots
    columns = jnp.concatenate([robots.capability != 0, 1 / robots.speed[:, None]], axis=1)
    totals = view.by_team(jnp.where(robots.valid[:, None], columns, 0))
    return Fleet(load[:, :-1], totals[:, :-1], totals[:, -1] / jnp.maximum(load[:, -1], 1))


def own_prospects(view: View, fleet: Fleet, around: Fleet, came: Array) -> Prospects:
    """Probes each team's mission. `around` holds the fleets at the ports that `came` marks."""
    mission, teams, rows = view.mission, view.teams, view.rows
    total = jnp.abs(fleet.load) + rows.sum(choose(came, jnp.abs(around.load), 0.0))
    carriers = fleet.carriers + rows.sum(choose(came, around.carriers, 0.0))
    unit = jnp.where(carriers > 0, total / jnp.maximum(carriers, 1), 1)
    probe = jax.vmap(functools.partial(_probe, mission, _discount(view)))
    urgency, need, kept = probe(teams.site, fleet.load, unit)
    chance, struck = typical_events(mission, teams)
    # A reserve is for the rare event. Frequent ones keep a team busy, which the forecast sees.
    to_come = chance * (view.steps_left.astype(float) - 1)
    rarity = 2 * to_come / (1 + to_come) ** 2
    risk = rarity[:, None] * jnp.maximum(probe(struck, fleet.load, unit)[1] - need, 0)
    weight = teams.weight[:, None]
    prospects = Prospects(
        stake=teams.weight * jax.vmap(mission.scale)(teams.site, fleet.load),
        unit=unit,
        informed=(carriers > 0).all(axis=1).astype(unit.dtype),
        carriers=fleet.carriers,
        holders=(fleet.carriers > 0) + rows.sum(1.0 * (came[..., None] & (around.carriers > 0))),
        pace=fleet.pace,
        urgency=weight * urgency,
        need=weight * need,
        risk=weight * risk,
        kept=kept,
    )
    return jax.tree.map(lambda array: jnp.where(jnp.isfinite(array), array, 0), prospects)


def outlook(
    view: View, own: Prospects, load: Array, around: Prospects, position: Array, came: Array
) -> Outlook:
    """Compares each team with its neighbours.

    `load` is `[teams, capabilities]`, and the neighbours' `position` `[rows or 1, slots, 2]`.
    """
    rows, here = view.rows, view.rows.spread(own)
    time = distance(position, rows.spread(view.teams.position)) * around.pace
    fare, delay = view.travel_price * time, view.transit_rate * time
    hazard = (here.risk + around.risk).max(axis=-1) / _STEPS
    near = _share(here.stake + around.stake + hazard, 4 * fare) / (1 + delay / 4)
    near = jnp.where(came, near, 0)
    nearness = rows.sum(near)

    def total(values: Array) -> Array:
        weight = near.reshape(near.shape + (1,) * (values.ndim - 2))
        return rows.sum(choose(came, weight * values, 0.0))

    def mean(values: Array) -> Array:
        summed = total(values)
        weight = nearness.reshape(-1, *(1,) * (summed.ndim - 1))
        # Without `where`, XLA would merge this division with the next, and make 0 / 0 of them.
        return jnp.where(weight > 0, summed / (weight + TINY), 0)

    lacking = (around.carriers == 0).astype(near.dtype)
    busy = (around.stake > 0).astype(near.dtype)
    supply, mean_fare, urgency = total(around.carriers), mean(fare), mean(around.urgency)
    unmet, held_nearby = total(around.need * lacking), total(1 - lacking)
    exposure = (own.risk + total(around.risk * lacking)) / (1 + held_nearby)
    stake, steps = own.stake[:, None], view.steps_left.astype(near.dtype)
    in_transit = view.by_team((view.robots.transit > 0).astype(near.dtype)[:, None])
    columns = [
        own.kept,
        _share(nearness, 3),
        _share(rows.sum(choose(came, busy, 0.0)), 1),
        _share(own.stake, total(around.stake)),
        _log_share(own.stake, 4 * mean_fare),
        _share(mean(delay), 2),
        0.5 + _share(in_transit, 2),
        jnp.full_like(nearness, _share(steps, 20)),
        _share(total(busy * around.kept[..., 0]), total(busy * (1 - around.kept[..., 0]))),
        _share(total(busy), 1),
        _share(own.risk.max(axis=1), own.stake + mean(around.stake)),
        _share(own.carriers, 1),
        _share(supply, 3),
        _share(held_nearby, 1),
        _share(total(around.carriers * _share(here.urgency, around.urgency)), 1),
        _share(own.urgency, stake / 2),
        _log_share(own.urgency, urgency),
        _share(own.need, stake),
        _share(unmet, own.need + urgency),
        _share(exposure, own.urgency + urgency + mean_fare[:, None]),
    ]
    features = jnp.concatenate([x.reshape(len(nearness), -1) for x in columns], axis=1).clip(0, 1.5)
    attention = near / (rows.spread(nearness) + TINY)
    mine, theirs, coming = own.stake * own.informed, around.stake * around.informed, total(hazard)
    left = mine * own.kept[:, 1] + total(theirs * around.kept[..., 1]) + coming
    lasting = left / (mine + total(theirs) + coming + TINY)
    robots = (own.carriers + rows.sum(choose(came, around.carriers, 0.0))).max(axis=1)
    passable = came & ((busy > 0) | (hazard > 0))
    roads = rows.sum(passable.astype(near.dtype))
    supplied = rows.sum(1.0 * (passable[..., None] & (around.holders > (here.carriers > 0))))
    return Outlook(
        features=4 * features - 2,
        attention=attention,
        own=own,
        urgency=urgency,
        unmet=unmet,
        exposure=exposure,
        unguarded=_unguarded(own, own) + rows.sum(choose(came, _unguarded(around, here), 0.0)),
        joint_need=_joint_need(view, own, load),
        fare=mean_fare,
        delay=mean(delay),
        lasting=lasting,
        plenty=robots / (1 + roads),
        harvests=harvesting_teams(view, load + own.unit),
        cut_off=(roads == 0).astype(near.dtype),
        frontier=(supplied == 0).any(axis=1).astype(near.dtype),
    )


def harvesting_teams(view: View, load: Array) -> Array | None:
    """Returns `Outlook.harvests` at `load`, `[teams, capabilities]`."""
    if has_decay_structure(mission := view.mission):
        return None

    def harvests(site: Site, load: Array) -> Array:
        gain, after = mission.value(site, load), mission.advance(site, load)
        # A harvest stops when the robots go, unlike the worth of something that they have built.
        stops = (gain > 0) & (mission.value(after, jnp.zeros_like(load)) < gain / 2)
        return stops & (mission.remaining(after) < mission.remaining(site))

    return jax.vmap(harvests)(view.teams.site, load)


def _unguarded(there: Prospects, guard: Prospects) -> Array:
    """No robot crosses a team with no work, so an event may go unmet until the episode ends."""
    others = jnp.maximum(there.holders - (guard.carriers > 0), 0)
    return there.risk * jnp.exp(math.log(_SHARED_GUARD) * others)  # A power is not vectorised.


def _probe(
    mission: Rules, factor: Array, site: Site, load: Array, unit: Array
) -> tuple[Array, Array, Array]:
    """Returns one team's unweighted `urgency` and `need`, and its `kept`."""
    count, full = len(load), load + unit
    alone = jnp.eye(count, dtype=load.dtype)
    tried = jnp.concatenate(
        [jnp.stack([load, full]), load[None] + alone * unit[None], full[None] * (1 - alone)]
    )
    value, kept = _forecasts(mission, factor, site, tried)
    urgency, need = value[2 : 2 + count] - value[0], value[1] - value[2 + count :]
    # What a team must have anyway, it cannot come to lack.
    optional = jax.vmap(lambda load: mission.feasible(site, load))(tried[2 + count :])
    return jnp.maximum(urgency, 0), jnp.where(optional, jnp.maximum(need, 0), 0), kept[:2]


def _joint_need(view: View, own: Prospects, load: Array) -> Array:
    """Capabilities are useful together if to lack each in turn loses more than to lack them all."""
    # Its powers only ever stand in for each other.
    if has_decay_structure(view.mission):
        return jnp.zeros_like(own.need)
    full = load + own.unit
    tried = jnp.stack([full, jnp.where(own.need > 0, 0, full)], axis=1)
    forecasts = jax.vmap(functools.partial(_forecasts, view.mission, _discount(view)))
    value, _ = forecasts(view.teams.site, tried)
    need_of_all = view.teams.weight * (value[:, 0] - value[:, 1])
    need_of_all = jnp.where(jnp.isfinite(need_of_all), need_of_all, 0)[:, None]
    synergy = own.need.sum(axis=1, keepdims=True) - jnp.maximum(need_of_all, own.need)
    return jnp.clip(synergy, 0, own.need)


def _forecasts(mission: Rules, factor: Array, site: Site, tried: Array) -> tuple[Array, Array]:
    """Returns each load's worth over a few steps and its `kept`, from `[loads, capabilities]`."""
    first, second = jax.vmap(lambda load: two_steps(mission, site, load)[:2])(tried)
    kept = persistence(first, second)
    return first + factor * second / (1 - factor * kept), kept


def _discount(view: View) -> Array:
    return discount(jnp.minimum(view.steps_left.astype(float), _STEPS))


def _share(part: Array, rest: Array | float) -> Array:
    return part / (part + rest + TINY)


def _log_share(top: Array, bottom: Array) -> Array:
    """Maps ratios from 1/50 to 50 onto 0 to 1."""
    return 0.5 + jnp.log(jnp.clip((top + TINY) / (bottom + TINY), 0.02, 50)) / 8
