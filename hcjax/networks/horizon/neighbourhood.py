"""How a team of `gnn-horizon` compares with its neighbours, and the network's features."""

import math

import jax.numpy as jnp
from jax import Array

from hcjax.core.forecast import TINY
from hcjax.core.travel import travel_time
from hcjax.core.trees import Tree, where
from hcjax.networks.horizon.constants import Constants
from hcjax.networks.horizon.sensitivities import Sensitivities, harvesting_teams, joint_loss
from hcjax.teams.view import View


class Neighbourhood(Tree):
    """Arrays `[teams, ...]`. Means and sums weigh each neighbour by its closeness.

    Attributes:
      features: The network's input, free of units, position and rotation, `[teams, features]`.
      attention: Each neighbour's share of the team's total closeness, `[rows, slots]`.
      own: The team's sensitivities.
      marginal_gain: The mean of its neighbours', `[teams, capabilities]`.
      unmet_loss: The shortage losses of the neighbours that lack each capability, likewise.
      sole_risk: The event risk, here and next door, that only this team could meet, likewise.
      unguarded_risk: The event risk, here and next door, that few other teams could, likewise.
      joint_loss: As the function of that name gives it.
      trip_cost: The mean cost of a trip from a neighbour.
      delay: The mean steps that such a trip takes.
      lasting_share: The share of the work here and next door that outlasts a step at full load.
      robots_per_task: Those of the commonest kind, here and next door, for each team with work.
      harvests: As `harvesting_teams` gives it.
      cut_off: 1 if no neighbour has work or expects any, so that no robot can come later.
      unsupplied: 1 if some capability is neither at such a neighbour, nor next to one.
    """

    features: Array
    attention: Array
    own: Sensitivities
    marginal_gain: Array
    unmet_loss: Array
    sole_risk: Array
    unguarded_risk: Array
    joint_loss: Array
    trip_cost: Array
    delay: Array
    lasting_share: Array
    robots_per_task: Array
    harvests: Array | None
    cut_off: Array
    unsupplied: Array


def feature_count(capabilities: int) -> int:
    return 12 + 9 * capabilities


def survey(
    constants: Constants,
    view: View,
    own: Sensitivities,
    load: Array,
    theirs: Sensitivities,
    position: Array,
    heard: Array,
) -> Neighbourhood:
    """Compares each team, at its `load`, `[teams, capabilities]`, with its neighbours.

    `theirs` and `position` are those at the ports that were `heard`, `[rows or 1, slots, ...]`.
    """
    rows, ours = view.rows, view.rows.spread(own)
    time = travel_time(
        position, rows.spread(view.teams.position), 1 / theirs.pace, view.links.length
    )
    cost, delay = view.travel_price * time, view.transit_rate * time
    coming_work = (ours.event_risk + theirs.event_risk).max(axis=-1) / constants.forecast_steps
    closeness = _share(ours.scale + theirs.scale + coming_work, constants.close_trips * cost)
    closeness = jnp.where(heard, closeness / (1 + delay / constants.close_delay), 0)
    all_closeness = rows.sum(closeness)

    def count(values: Array) -> Array:
        return rows.sum(where(heard, 1.0 * values, 0.0))

    def total(values: Array) -> Array:
        return count(closeness.reshape(closeness.shape + (1,) * (values.ndim - 2)) * values)

    def mean(values: Array) -> Array:
        summed = total(values)
        weight = all_closeness.reshape(-1, *(1,) * (summed.ndim - 1))
        # Without `where`, XLA would merge this division with the next, and make 0 / 0 of them.
        return jnp.where(weight > 0, summed / (weight + TINY), 0)

    def unguarded(at: Sensitivities, guard: Sensitivities) -> Array:
        others = jnp.maximum(at.team_counts - (guard.robot_counts > 0), 0)
        # XLA does not vectorise a power.
        return at.event_risk * jnp.exp(math.log(constants.guard_share) * others)

    def log_share(top: Array, bottom: Array) -> Array:
        most = constants.largest_ratio
        ratio = jnp.clip((top + TINY) / (bottom + TINY), 1 / most, most)
        return 0.5 + jnp.log(ratio) / constants.log_ratio_span

    lacks, busy = 1.0 * (theirs.robot_counts == 0), 1.0 * (theirs.scale > 0)
    trip_cost, gain, equipped = mean(cost), mean(theirs.marginal_gain), total(1 - lacks)
    unmet_loss, left = total(theirs.shortage_loss * lacks), theirs.decay_ratio[..., 0]
    sole_risk = (own.event_risk + total(theirs.event_risk * lacks)) / (1 + equipped)
    scale, in_transit = own.scale[:, None], view.by_team(1.0 * (view.robots.transit > 0)[:, None])
    columns = [
        own.decay_ratio,
        _share(all_closeness, constants.typical_neighbours),
        _share(count(busy), 1),
        _share(own.scale, total(theirs.scale)),
        log_share(own.scale, constants.close_trips * trip_cost),
        _share(mean(delay), constants.typical_delay),
        0.5 + _share(in_transit, constants.typical_in_transit),
        jnp.full_like(own.scale, _share(1.0 * view.steps_left, constants.typical_steps_left)),
        _share(total(busy * left), total(busy * (1 - left))),
        _share(total(busy), 1),
        _share(own.event_risk.max(axis=1), own.scale + mean(theirs.scale)),
        _share(own.robot_counts, 1),
        _share(total(theirs.robot_counts), constants.typical_supply),
        _share(equipped, 1),
        _share(total(theirs.robot_counts * _share(ours.marginal_gain, theirs.marginal_gain)), 1),
        _share(own.marginal_gain, scale * constants.typical_gain),
        log_share(own.marginal_gain, gain),
        _share(own.shortage_loss, scale),
        _share(unmet_loss, own.shortage_loss + gain),
        _share(sole_risk, own.marginal_gain + gain + trip_cost[:, None]),
    ]
    features = jnp.concatenate([x.reshape(rows.count, -1) for x in columns], axis=1)

    own_work, work = own.scale * own.informed, theirs.scale * theirs.informed
    lasting = own_work * own.decay_ratio[:, 1] + total(work * theirs.decay_ratio[..., 1])
    # Hamilton's rule lets a robot cross only a team that has work.
    passable = (busy > 0) | (coming_work > 0)
    supplies = passable[..., None] & (theirs.team_counts > (ours.robot_counts > 0))
    robots = (own.robot_counts + count(theirs.robot_counts)).max(axis=1)
    return Neighbourhood(
        features=constants.feature_span * (features.clip(0, constants.largest_feature) - 0.5),
        attention=closeness / (rows.spread(all_closeness) + TINY),
        own=own,
        marginal_gain=gain,
        unmet_loss=unmet_loss,
        sole_risk=sole_risk,
        unguarded_risk=unguarded(own, own) + count(unguarded(theirs, ours)),
        joint_loss=joint_loss(constants, view, own, load),
        trip_cost=trip_cost,
        delay=mean(delay),
        lasting_share=(lasting + total(coming_work))
        / (own_work + total(work) + total(coming_work) + TINY),
        robots_per_task=robots / (1 + count(passable)),
        harvests=harvesting_teams(constants, view, load + own.typical_robot),
        cut_off=1.0 * (count(passable) == 0),
        unsupplied=1.0 * (count(supplies) == 0).any(axis=1),
    )


def _share(part: Array, rest: Array | float) -> Array:
    return part / (part + rest + TINY)
