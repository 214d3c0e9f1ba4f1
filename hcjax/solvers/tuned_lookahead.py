"""A look-ahead rule that learns nothing, but knows of travel time, growth, events and the end.

It climbs a forecast of each team's value over the coming steps, in which a robot works from the
step of its arrival.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core import forecast, loops
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance
from hcjax.core.loads import ROUNDING
from hcjax.core.policy import Traits
from hcjax.core.problem import make_problem
from hcjax.core.rules import Rules, Site
from hcjax.core.tracing import standard_numerics
from hcjax.core.travel import travel_steps
from hcjax.core.trees import Tree, broadcast_map, take
from hcjax.solvers.errands import add_errands
from hcjax.teams.view import whole_view

_STEPS = 12
# Each option gets a copy of its team's forecast.
CLIMBING = Traits(Footprint(lanes=True, bytes_an_option=224))


class Constants(Tree):
    """The forecast's constants.

    Attributes:
      discount: What each step counts for, beside the one before.
      tail: What each step past the forecast counts for, at the value of its last.
      reserve: The weight, for each step left, of the event that a team expects in it.
      reserve_discount: The discount on that event's later steps.
    """

    discount: Array
    tail: Array
    reserve: Array
    reserve_discount: Array


# From `experiments.episode_tuning`. The axes are travel time, events, and the fields above.
TUNED = np.array(
    [
        [[0.6, 0.0, 0.1, 0.8], [0.6, 0.0, 0.1, 0.8]],
        [[1.0, 0.01, 0.1, 0.8], [0.9, 0.03, 0.3, 0.8]],
    ],
    np.float32,
)


class _Outlook(Tree):
    """One team's site, and the site after a typical event with what that counts for."""

    site: Site
    struck: Site
    risk: Array
    weight: Array


@CLIMBING
@standard_numerics
def tuned_lookahead(instance: Instance, constants: Constants | None = None) -> Array:
    """Makes the single change that raises the forecast most, until none does.

    Where the rule allows, idle robots then set out for distant work, and spent ones to recover.
    """
    assignment = climb(instance, constants, lambda gain, _: gain)
    if instance.rule is None:
        return assignment
    return add_errands(whole_view(instance), make_problem(instance), assignment)


def climb(
    instance: Instance, constants: Constants | None, rank: Callable[[Array, Array], Array]
) -> Array:
    """Moves the robot that `rank` puts first to its best team, until no robot gains.

    `rank` maps the robots' gains, `[robots]`, and the number of moves so far to `[robots]`.
    """
    problem = make_problem(instance)
    mission, teams, robots = problem.mission, problem.teams, problem.robots
    chance, struck = forecast.typical_events(mission, teams)
    if constants is None:
        regime = (problem.transit_rate > 0).astype(int), (chance > 0).any().astype(int)
        constants = Constants(*jnp.asarray(TUNED, float)[regime])
    later = problem.steps_left.astype(float) - 1
    outlook = _Outlook(teams.site, struck, constants.reserve * later * chance, teams.weight)
    step = jnp.arange(_STEPS, dtype=float)
    weights = jnp.where(step <= later, constants.discount**step, 0)
    is_last = (step == _STEPS - 1).astype(float)
    weights += is_last * constants.tail * jnp.maximum(later + 1 - _STEPS, 0)

    def worth(outlook: _Outlook, schedule: Array, change: Array, delay: Array) -> Array:
        return broadcast_map(
            lambda *one: _team_forecast(mission, weights, constants.reserve_discount, *one),
            delay.ndim,
            outlook,
            schedule,
            change,
            delay,
        )

    def delay_of(time: Array, transit: Array) -> Array:
        steps = travel_steps(time, problem.transit_rate) + transit.astype(float)
        # A robot that comes after the forecast's last step counts from then, if it comes in time.
        return jnp.where(steps <= later, jnp.minimum(steps, _STEPS - 1), _STEPS)

    contribution, travel = problem.contribution, problem.option_travel
    options, capability = problem.options, contribution[:, :-1]
    delay = delay_of(problem.option_time, options.spread(robots.transit))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        plan, _, changes = state
        arrival = delay_of(problem.travel_time(plan), robots.transit)
        at_work = jnp.where((step[None] >= arrival[:, None])[..., None], capability[:, None], 0)
        schedule = jax.ops.segment_sum(at_work, plan, problem.team_count)
        margins, nobody = problem.margins(plan), jnp.zeros_like(teams.weight)
        now = worth(outlook, schedule, jnp.zeros_like(schedule[:, 0]), nobody)
        leave = worth(*take((outlook, schedule), plan), -capability, arrival) - now[plan]
        leave = jnp.where(take(margins, plan).allows(-contribution), leave, -jnp.inf)
        join = worth(*options.of_team((outlook, schedule)), options.spread(capability), delay)
        fits = options.of_team(margins).allows(options.spread(contribution))
        fits &= (options.team != options.spread(plan)) & (travel < jnp.inf)
        join = jnp.where(fits, join - options.of_team(now) - travel, -jnp.inf)
        best, team = options.best_team(join)
        gain = leave + problem.travel(plan) + best
        rounding = weights.sum() * margins.rounding + ROUNDING * jnp.abs(now)
        gain = jnp.where(gain > rounding[plan] + rounding[team], gain, -jnp.inf)
        moves = (jnp.arange(len(gain)) == jnp.argmax(rank(gain, changes))) & (gain > -jnp.inf)
        return jnp.where(moves, team, plan), moves.any(), changes + 1

    start = (problem.home, problem.admissible.any(), jnp.array(0))
    return loops.while_loop(lambda s: s[1] & (s[2] < 4 * travel.size), improve, start)[0]


def _team_forecast(
    mission: Rules,
    weights: Array,
    reserve_discount: Array,
    outlook: _Outlook,
    schedule: Array,
    change: Array,
    delay: Array,
) -> Array:
    """Returns one team's forecast, if `change`, `[capabilities]`, comes after `delay` steps.

    `weights`, `[steps]`, weighs the steps, and `schedule`, `[steps, capabilities]`, is its load.
    """

    def load_at(step: Array | int, load: Array) -> Array:
        return jnp.stack(
            [load[k] + jnp.where(step >= delay, change[k], 0) for k in range(len(load))]
        )

    def advance(
        state: tuple[Site, Array], row: tuple[Array, Array, Array]
    ) -> tuple[tuple[Site, Array], None]:
        (site, total), load = state, load_at(row[0], row[1])
        return (mission.advance(site, load), total + row[2] * mission.value(site, load)), None

    rows = (jnp.arange(_STEPS, dtype=float), schedule, weights)
    total = loops.scan(advance, (outlook.site, jnp.zeros(())), rows)[0][1]
    first, second, _ = forecast.two_steps(
        mission, outlook.struck, load_at(_STEPS - 1, schedule[-1])
    )
    event = first / (1 - reserve_discount * forecast.persistence(first, second))
    return outlook.weight * (total + outlook.risk * event)
