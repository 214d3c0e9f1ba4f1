"""A team's utility under `gnn-horizon`: what a load is worth over the rest of an episode."""

import jax.numpy as jnp
from jax import Array

from hcjax.core.forecast import TINY, discount, step_ratio, two_steps
from hcjax.core.loads import FEW_COLUMNS
from hcjax.core.rules import Rules, Site
from hcjax.core.trees import Tree, static
from hcjax.networks.horizon.constants import Constants
from hcjax.networks.horizon.neighbourhood import Neighbourhood
from hcjax.networks.horizon.sensitivities import harvesting_teams
from hcjax.teams.view import View

# The network's outputs: so many factors on the forecast, then one price, then so many prices and
# reserves for each capability.
_FACTORS, _FOR_A_CAPABILITY = 7, 6


class Valuation(Tree):
    """Weights on a forecast from the mission's own rules, and prices for what it cannot see.

    Attributes:
      constants: The policy's.
      present: The weight of this step's value.
      near: The weight of the next step's value, and of those after it under `near_discount`.
      near_discount: Stands for the few steps until loads are likely to change.
      far: The weight of the same values under `far_discount`.
      far_discount: Stands for all the steps left, in case no other help comes.
      unfinished: The cost of having work left after this step.
      price: The worth of holding a unit of each capability, `[capabilities]`.
      reserve: The worth of holding some rather than none, `[capabilities]`.
      half_reserve: The load that earns half of `reserve`, `[capabilities]`.
      load_patience: The delay, in steps, at which a robot counts for half of its load.
      gain_patience: The delay at which half of its gain counts.
      steps_left: As in an instance.
      harvests: As `harvesting_teams` gives it. Later values then shrink as the work left does.
    """

    constants: Constants = static()
    present: Array
    near: Array
    near_discount: Array
    far: Array
    far_discount: Array
    unfinished: Array
    price: Array
    reserve: Array
    half_reserve: Array
    load_patience: Array
    gain_patience: Array
    steps_left: Array
    harvests: Array | None

    def utility(self, mission: Rules, site: Site, load: Array) -> Array:
        """Returns the weighted utility of `load`, `[capabilities]`."""
        first, second, after = two_steps(mission, site, load)
        ratio = step_ratio(first, second)
        if self.harvests is not None:
            left = step_ratio(mission.remaining(site), mission.remaining(after))
            ratio = jnp.where(self.harvests, left, ratio)
            second = jnp.where(self.harvests, left * first, second)
        # Each later value is the one before times the ratio, so their sums are geometric series.
        decay, growth = jnp.minimum(ratio, 1), jnp.clip(ratio - 1, 0, self.constants.most_growth)
        series = self.near / (1 - self.near_discount * decay)
        series += self.far / (1 - self.far_discount * decay)
        total = self.present * first + series * (1 + self.constants.growth_weight * growth) * second
        total -= jnp.where(mission.remaining(after) > 0, self.unfinished, 0)
        for k in range(len(load)) if len(load) < FEW_COLUMNS else [slice(None)]:
            held = jnp.abs(load[k])
            reserved = self.reserve[k] * held / (held + self.half_reserve[k])
            total += (self.price[k] * load[k] + reserved).sum()
        return total

    def delay_discounts(self, delay: Array) -> tuple[Array, Array]:
        """Returns the shares of a robot's load and of its gain that count, `delay` steps late."""
        in_time = jnp.maximum(1 - delay / self.steps_left, 0)
        return 1 / (1 + delay / self.load_patience), in_time / (1 + delay / self.gain_patience)


def output_count(capabilities: int) -> int:
    """Returns how many corrections a network makes to one team's valuation."""
    return _FACTORS + 1 + _FOR_A_CAPABILITY * capabilities


def first_valuation(constants: Constants, view: View, load: Array) -> Valuation:
    """Returns what teams at `load`, `[teams, capabilities]`, can say if they never hear more."""
    zero, harvests = jnp.zeros_like(view.teams.weight), harvesting_teams(constants, view, load)
    factors, decay = jnp.ones((_FACTORS, len(zero))), zero + constants.unknown_decay
    # To be thought cut off costs a few robots too many. The other mistake can starve a team.
    cut_off = (constants.trip_isolation * constants.cut_off_isolation) ** 2
    return _forecast(constants, view, factors, decay, zero + cut_off, zero, harvests)


def valuation(
    constants: Constants, view: View, around: Neighbourhood, output: Array | None
) -> Valuation:
    """Returns each team's valuation, corrected by any network's `output`, `[teams, outputs]`."""
    own, steps_left = around.own, view.steps_left.astype(float)
    if output is None:
        output = jnp.zeros((len(own.scale), output_count(own.typical_robot.shape[1])))
    lasting = (around.lasting_share - constants.least_lasting) / constants.lasting_ramp
    scarce = 2 - around.robots_per_task / constants.plenty_of_robots
    output = jnp.clip(output, -constants.largest_output, constants.largest_output)
    output *= jnp.clip(lasting, 0, 1)[:, None]
    prices = output[:, _FACTORS:] * jnp.clip(scarce, 0, 1)[:, None]
    by_gain, by_trip, by_loss, by_unmet, by_risk, half = jnp.split(
        prices[:, 1:], _FOR_A_CAPABILITY, axis=1
    )
    future = jnp.minimum((steps_left - 1) / constants.endgame_steps, 1)
    factors = jnp.exp(output[:, :_FACTORS] * future).T

    trip = around.trip_cost / (own.scale + TINY) + constants.cut_off_isolation * around.cut_off
    trip = constants.trip_isolation * jnp.minimum(trip, constants.most_trip_cost) * factors[4]
    delay = constants.delay_isolation * around.delay
    barriers = trip**2 + delay + constants.unsupplied_isolation * around.unsupplied
    decay = own.decay_ratio[:, 1]
    forecast = _forecast(constants, view, factors, decay, barriers, delay, around.harvests)

    gain = around.marginal_gain
    price = constants.gain_price * gain * by_gain + around.trip_cost[:, None] * by_trip
    risk = constants.sole_reserve * around.sole_risk
    risk += constants.unguarded_reserve * steps_left * around.unguarded_risk
    joint = constants.joint_reserve * around.joint_loss
    reserve = joint * jnp.exp(constants.joint_reserve_range * by_loss)
    reserve += risk * jnp.exp(constants.event_reserve_range * by_risk)
    shortages = own.shortage_loss * by_loss + around.unmet_loss * by_unmet
    return forecast.replace(
        unfinished=future * constants.unfinished_price * gain.max(axis=1) * prices[:, 0],
        price=future * price / own.typical_robot,
        reserve=future * (reserve + constants.shortage_reserve * shortages),
        half_reserve=constants.half_reserve * own.typical_robot * jnp.exp(half),
    )


def _forecast(
    constants: Constants,
    view: View,
    factors: Array,
    decay: Array,
    barriers: Array,
    delay: Array,
    harvests: Array | None,
) -> Valuation:
    """Returns valuations with no prices or reserves, given the network's `[factors, teams]`.

    `decay` is the decay ratio at full load. `barriers` says how hard it is for help to come later,
    from 0 up, and `delay` is the part of that which is the time of a trip. Each is `[teams]`.
    """
    weight, later = view.teams.weight, view.steps_left.astype(float) - 1
    present, near, steps, far, _, load_patience, gain_patience = factors
    # What this step leaves undone, summed over the next few, falls to whoever works here later.
    undone = decay / (1 - decay * discount(jnp.minimum(later, constants.forecast_steps)))
    near_steps: Array | float = constants.near_steps
    if harvests is not None:
        undone = jnp.where(harvests, 0, undone)
        near_steps = jnp.where(harvests, constants.harvest_steps, near_steps)
    # High travel cost or delay makes later help unlikely, so weight the long term more.
    isolation, later_weight = 1 - 1 / (1 + barriers), weight * jnp.minimum(later, 1)
    far_steps = later / (1 + delay / (barriers + 1e-9) * later / constants.far_delayed_steps)
    haste = constants.least_load_haste + constants.load_haste * (1 - decay)
    nothing = jnp.zeros((len(weight), view.robots.capability.shape[1]))
    return Valuation(
        constants=constants,
        present=weight + later_weight * constants.carry_over * present * undone * (1 - isolation),
        near=later_weight * near * (1 - constants.near_isolated * isolation),
        near_discount=discount(jnp.minimum(1 + near_steps * steps, later)),
        far=later_weight * (constants.far_floor * far**2 + constants.far_isolated * isolation),
        far_discount=discount(far_steps),
        unfinished=jnp.zeros_like(weight),
        price=nothing,
        reserve=nothing,
        half_reserve=nothing + 1,
        load_patience=load_patience / haste,
        gain_patience=constants.gain_patience * gain_patience**2,
        steps_left=jnp.full_like(weight, later + 1),
        harvests=harvests,
    )
