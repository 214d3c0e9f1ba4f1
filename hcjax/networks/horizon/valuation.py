"""What a load is worth to a team over the rest of an episode."""

import jax.numpy as jnp
from jax import Array

from hcjax.core.forecast import TINY, discount, step_ratio, two_steps
from hcjax.core.loads import FEW_COLUMNS
from hcjax.core.rules import Rules, Site
from hcjax.core.trees import Tree
from hcjax.networks.horizon.horizon_features import Outlook, harvesting_teams
from hcjax.teams.view import View

_TEAM_OUTPUTS = 8
_CAPABILITY_OUTPUTS = 6
# Corrections count for half where a step leaves this share of the work.
_LASTING = 0.2
# Learned prices fade out between this many robots for each busy team and twice as many.
_PLENTY = 1.8
# A team at the frontier may get no later help. Without this, a small task behind it would win.
_FRONTIER = 0.05
# What is not harvested now can be later, which only a longer forecast shows.
_HARVEST_STEPS = 17


class Valuation(Tree):
    """Weights on a forecast from the mission's own rules, and prices for what it cannot see.

    The forecast plays two steps at a fixed load, and continues their ratio as a geometric series.

    Attributes:
      present: The weight of this step's value.
      near: The weight of the next step's value, continued with the discount `near_discount`.
      near_discount: Stands for the few steps until loads are likely to change.
      far: The weight of the same, continued with `far_discount`.
      far_discount: Stands for all the steps left, in case no other help comes.
      unfinished: The cost of having work left after this step.
      price: The worth of holding a unit of each capability, `[capabilities]`.
      reserve: The worth of holding some rather than none, `[capabilities]`.
      half_reserve: The load that earns half of `reserve`, `[capabilities]`.
      load_patience: The delay, in steps, at which a robot counts for half of its load.
      gain_patience: The delay at which half of its gain counts.
      steps_left: As in an instance.
      harvests: As in `Outlook`. The series then follows the work left, which bounds the gains.
    """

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

    def worth(self, mission: Rules, site: Site, load: Array) -> Array:
        """Returns the weighted value of `load`, `[capabilities]`."""
        first, second, after = two_steps(mission, site, load)
        ratio = step_ratio(first, second)
        if self.harvests is not None:
            left = step_ratio(mission.remaining(site), mission.remaining(after))
            ratio = jnp.where(self.harvests, left, ratio)
            second = jnp.where(self.harvests, left * first, second)
        kept = jnp.minimum(ratio, 1)
        series = self.near / (1 - self.near_discount * kept)
        series += self.far / (1 - self.far_discount * kept)
        # Work that grows is taken to stop growing soon.
        series *= 1 + 4 * jnp.clip(ratio - 1, 0, 0.3)
        total = self.present * first + series * second
        total -= jnp.where(mission.remaining(after) > 0, self.unfinished, 0)
        for k in range(len(load)) if len(load) < FEW_COLUMNS else [slice(None)]:
            held = jnp.abs(load[k])
            kept_back = self.reserve[k] * held / (held + self.half_reserve[k])
            total += (self.price[k] * load[k] + kept_back).sum()
        return total

    def lateness(self, delay: Array) -> tuple[Array, Array]:
        """Returns the shares of a robot's load and of its gain that count, `delay` steps late."""
        in_time = jnp.maximum(1 - delay / self.steps_left, 0)
        return 1 / (1 + delay / self.load_patience), in_time / (1 + delay / self.gain_patience)


def output_count(capabilities: int) -> int:
    """Returns how many corrections a network makes to one team's valuation."""
    return _TEAM_OUTPUTS + _CAPABILITY_OUTPUTS * capabilities


def first_valuation(view: View, load: Array) -> Valuation:
    """Returns what teams at `load`, `[teams, capabilities]`, can say if they never hear more."""
    zero = jnp.zeros_like(view.teams.weight)
    output, harvests = jnp.zeros((len(zero), _TEAM_OUTPUTS)), harvesting_teams(view, load)
    return _forecast(view, output, zero + 0.5, zero, zero, zero, harvests)


def valuation(view: View, outlook: Outlook, output: Array | None) -> Valuation:
    """Returns each team's valuation, corrected by any network's `output`, `[teams, outputs]`."""
    own = outlook.own
    if output is None:
        output = jnp.zeros((len(own.stake), output_count(own.unit.shape[1])))
    # Where work ends within a step, or the episode soon will, the forecast leaves nothing out.
    output *= jnp.clip(outlook.lasting / _LASTING - 0.5, 0, 1)[:, None]
    # A price is sized by what one robot would gain, which overrates each of a great many.
    is_price = jnp.arange(output.shape[1]) >= _TEAM_OUTPUTS - 1
    output *= jnp.where(is_price, jnp.clip(2 - outlook.plenty[:, None] / _PLENTY, 0, 1), 1)
    foresight = jnp.minimum((view.steps_left.astype(float) - 1) / 4, 1)
    by_urgency, by_fare, by_need, by_unmet, by_risk, half = jnp.split(
        output[:, _TEAM_OUTPUTS:], _CAPABILITY_OUTPUTS, axis=1
    )
    price = 0.3 * outlook.urgency * by_urgency + outlook.fare[:, None] * by_fare
    risk = 0.4 * outlook.exposure + 0.02 * view.steps_left * outlook.unguarded
    # A team that lacks two things that it needs together can never be sent either.
    reserve = outlook.joint_need * jnp.exp(2 * by_need) + risk * jnp.exp(1.5 * by_risk)
    reserve += 0.5 * (own.need * by_need + outlook.unmet * by_unmet)
    dearness = jnp.minimum(outlook.fare / (own.stake + TINY) + 1e6 * outlook.cut_off, 1e6)
    forecast = _forecast(
        view,
        output * foresight,
        kept=own.kept[:, 1],
        dearness=dearness,
        delay=outlook.delay,
        frontier=outlook.frontier,
        harvests=outlook.harvests,
    )
    return forecast.replace(
        unfinished=foresight * 0.3 * outlook.urgency.max(axis=1) * output[:, _TEAM_OUTPUTS - 1],
        price=foresight * price / own.unit,
        reserve=foresight * reserve,
        half_reserve=0.5 * own.unit * jnp.exp(half),
    )


def _forecast(
    view: View,
    output: Array,
    kept: Array,
    dearness: Array,
    delay: Array,
    frontier: Array,
    harvests: Array | None,
) -> Valuation:
    """Returns valuations with no prices.

    Args:
      view: The teams.
      output: The logarithms of factors on the constants, `[teams, outputs]`.
      kept: The share of a team's value that a step at a full load leaves, `[teams]`.
      dearness: The cost of a trip to it, over its stake, `[teams]`.
      delay: The steps that such a trip takes, `[teams]`.
      frontier: As in `Outlook`.
      harvests: Likewise.
    """
    weight, later = view.teams.weight, view.steps_left.astype(float) - 1
    factors = jnp.exp(output[:, : _TEAM_OUTPUTS - 1]).T
    present, near, steps, far, dear, load_patience, gain_patience = factors
    future = weight * jnp.minimum(later, 1)
    # Whoever comes later will face what this step leaves.
    legacy = kept / (1 - kept * discount(jnp.minimum(later, 4)))
    if harvests is not None:
        legacy = jnp.where(harvests, 0, legacy)
        steps = jnp.where(harvests, _HARVEST_STEPS * steps, steps)
    # Where trips are dear, or no road is open, nobody will come later. Where slow, not soon.
    obstacle = (0.25 * dearness * dear) ** 2 + delay + _FRONTIER * frontier
    rigidity = 1 - 1 / (1 + obstacle)
    far_steps = later / (1 + delay / (obstacle + 1e-9) * later / 20)
    nothing = jnp.zeros((len(weight), view.robots.capability.shape[1]))
    return Valuation(
        present=weight + future * 1.3 * present * legacy * (1 - rigidity),
        near=future * near * (1 - 0.5 * rigidity),
        near_discount=discount(jnp.minimum(1 + steps, later)),
        far=future * (0.003 * far**2 + 0.7 * rigidity),
        far_discount=discount(far_steps),
        unfinished=jnp.zeros_like(weight),
        price=nothing,
        reserve=nothing,
        half_reserve=nothing + 1,
        load_patience=load_patience / (0.05 + 0.6 * (1 - kept)),
        gain_patience=6 * gain_patience**2,
        steps_left=jnp.full_like(weight, later + 1),
        harvests=harvests,
    )
