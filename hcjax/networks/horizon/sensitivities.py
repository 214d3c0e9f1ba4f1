"""What a team of `gnn-horizon` learns by trying a few loads on its own mission."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.decay import has_decay_structure
from hcjax.core.forecast import geometric_forecast, two_steps, typical_events
from hcjax.core.rules import Site
from hcjax.core.trees import Tree, where
from hcjax.networks.horizon.constants import Constants
from hcjax.teams.view import View


class Fleet(Tree):
    """A team's robots, in brief.

    Attributes:
      load: `[capabilities]`.
      robot_counts: How many have each capability, `[capabilities]`.
      pace: Their mean time for a unit of distance.
    """

    load: Array
    robot_counts: Array
    pace: Array


class Sensitivities(Tree):
    """What a team stands to gain or lose. Its full load has one typical robot more of each kind.

    Attributes:
      scale: The weighted size of its value.
      typical_robot: The mean amount of each capability nearby, `[capabilities]`.
      informed: 1 if robots nearby have every capability. Otherwise some such amount is a guess.
      robot_counts: As in `Fleet`.
      team_counts: How many teams have each capability, here and next door, `[capabilities]`.
      pace: As in `Fleet`.
      marginal_gain: What a typical robot more would gain it, `[capabilities]`.
      shortage_loss: What its full load would lose without each capability, `[capabilities]`.
      event_risk: What a rare event would add to that loss, `[capabilities]`.
      decay_ratio: The share of its value that a step leaves at its load, and at a full one, `[2]`.
    """

    scale: Array
    typical_robot: Array
    informed: Array
    robot_counts: Array
    team_counts: Array
    pace: Array
    marginal_gain: Array
    shortage_loss: Array
    event_risk: Array
    decay_ratio: Array


def own_fleet(view: View, load: Array) -> Fleet:
    """Describes each team's robots. `load` is `[teams, capabilities + 1]`."""
    robots = view.robots
    columns = jnp.concatenate([robots.capability != 0, 1 / robots.speed[:, None]], axis=1)
    totals = view.by_team(jnp.where(robots.working[:, None], columns, 0))
    return Fleet(load[:, :-1], totals[:, :-1], totals[:, -1] / jnp.maximum(load[:, -1], 1))


def sensitivities(
    constants: Constants, view: View, fleet: Fleet, theirs: Fleet, heard: Array
) -> Sensitivities:
    """`theirs` holds the fleets at the ports that were `heard`, `[rows, slots]`."""
    teams, rows, weight = view.teams, view.rows, view.teams.weight[:, None]
    amount = jnp.abs(fleet.load) + rows.sum(where(heard, jnp.abs(theirs.load), 0.0))
    count = fleet.robot_counts + rows.sum(where(heard, theirs.robot_counts, 0.0))
    typical = jnp.where(count > 0, amount / jnp.maximum(count, 1), 1)
    try_loads = jax.vmap(functools.partial(_try_loads, constants, view))
    gain, loss, decay_ratio = try_loads(teams.site, fleet.load, typical)

    # A reserve is for the rare event. Frequent ones keep a team busy, which the forecast sees.
    chance, after_event = typical_events(view.mission, teams)
    events = chance * (view.steps_left.astype(float) - 1)
    rarity = constants.rarity_scale * events / (1 + events) ** 2
    risk = rarity[:, None] * jnp.maximum(try_loads(after_event, fleet.load, typical)[1] - loss, 0)
    equipped = rows.sum(1.0 * (heard[..., None] & (theirs.robot_counts > 0)))
    found = Sensitivities(
        scale=teams.weight * jax.vmap(view.mission.scale)(teams.site, fleet.load),
        typical_robot=typical,
        informed=(count > 0).all(axis=1).astype(typical.dtype),
        robot_counts=fleet.robot_counts,
        team_counts=(fleet.robot_counts > 0) + equipped,
        pace=fleet.pace,
        marginal_gain=weight * gain,
        shortage_loss=weight * loss,
        event_risk=weight * risk,
        decay_ratio=decay_ratio,
    )
    return jax.tree.map(_finite, found)


def joint_loss(constants: Constants, view: View, own: Sensitivities, load: Array) -> Array:
    """Returns the part of each shortage loss that comes of needing several capabilities together.

    That is so if to lack each in turn loses more than to lack them all. It is shaped as `load`,
    `[teams, capabilities]`.
    """
    # Such a mission's powers only ever stand in for each other.
    if has_decay_structure(view.mission):
        return jnp.zeros_like(load)
    full, each = load + own.typical_robot, own.shortage_loss
    loads = jnp.stack([full, jnp.where(each > 0, 0, full)], axis=1)
    value, _ = jax.vmap(functools.partial(_forecast, constants, view))(view.teams.site, loads)
    of_all = _finite(view.teams.weight * (value[:, 0] - value[:, 1]))[:, None]
    return jnp.clip(each.sum(axis=1, keepdims=True) - jnp.maximum(of_all, each), 0, each)


def harvesting_teams(constants: Constants, view: View, load: Array) -> Array | None:
    """Says whose value, at `load`, `[teams, capabilities]`, is a gain that uses up their work.

    Returns `[teams]`, or None for a mission in which none can be.
    """
    if has_decay_structure(mission := view.mission):
        return None

    def harvests(site: Site, load: Array) -> Array:
        gain, after = mission.value(site, load), mission.advance(site, load)
        # A harvest stops when the robots go, unlike the worth of something that they have built.
        stops = mission.value(after, jnp.zeros_like(load)) < gain * constants.harvest_share
        return (gain > 0) & stops & (mission.remaining(after) < mission.remaining(site))

    return jax.vmap(harvests)(view.teams.site, load)


def _try_loads(
    constants: Constants, view: View, site: Site, load: Array, typical: Array
) -> tuple[Array, Array, Array]:
    """Returns one team's unweighted marginal gain and shortage loss, and its decay ratios."""
    count, full, alone = len(load), load + typical, jnp.eye(len(load), dtype=load.dtype)
    with_one, without_one = load[None] + alone * typical[None], full[None] * (1 - alone)
    loads = jnp.concatenate([jnp.stack([load, full]), with_one, without_one])
    value, decay_ratio = _forecast(constants, view, site, loads)
    gain, loss = value[2 : 2 + count] - value[0], value[1] - value[2 + count :]
    # A team cannot come to lack what it must have anyway.
    optional = jax.vmap(lambda load: view.mission.feasible(site, load))(without_one)
    return jnp.maximum(gain, 0), jnp.where(optional, jnp.maximum(loss, 0), 0), decay_ratio[:2]


def _forecast(constants: Constants, view: View, site: Site, loads: Array) -> tuple[Array, Array]:
    """Returns the value over a few steps, and the decay ratio, of `[loads, capabilities]`."""
    steps = jnp.minimum(view.steps_left.astype(float), constants.forecast_steps)
    first, second = jax.vmap(lambda load: two_steps(view.mission, site, load)[:2])(loads)
    return geometric_forecast(first, second, steps)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
