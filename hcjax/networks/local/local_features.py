"""What a local network is told of a team, a robot, a link and a move. Any mission will do.

Stored policies read these features in this order, so a change needs a new format of policy file.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.admission import free_to_move
from hcjax.core.forecast import geometric_forecast, two_steps
from hcjax.core.robot_states import advance_state, full_capabilities, present_capabilities
from hcjax.core.rules import Site
from hcjax.core.settings import HAMILTON, OPEN
from hcjax.core.transition import remaining
from hcjax.core.travel import link_lengths, travel_steps
from hcjax.core.trees import broadcast_map, take
from hcjax.teams.market import Market, Profile
from hcjax.teams.view import View

Statistics = dict[str, Array]
"""For each table, the `unit`, `mean` and `factor` of each of its features, `[3, features]`."""

_FORECAST_STEPS, _COUNTDOWN_STEPS = 4, 6
# A feature is linear up to this share of its median size, and logarithmic beyond.
_LINEAR_SHARE = 0.1
# Further from the mean than so many standard deviations, all values count alike.
_FURTHEST = 5


def team_features(view: View, own: Profile) -> Array:
    """Returns `[teams, features]`."""
    mission, teams, load = view.mission, view.teams, own.margins.load
    typical = view.typical_robot(load)

    def of_site(site: Site, weight: Array, load: Array, typical: Array) -> Array:
        one = jnp.diag(typical)
        tried = jnp.vstack([load, load + typical, load + one, load + typical - one])
        first, second, _ = jax.vmap(lambda x: two_steps(mission, site, x))(tried)
        value, decay = geometric_forecast(first, second, jnp.array(_FORECAST_STEPS, float))
        alone, lacking = jnp.split(value[2:], 2)
        gains = jnp.hstack([first[0], value[1] - value[0], alone - value[0], value[1] - lacking])
        return jnp.hstack([weight * gains, 1 - decay[:2], mission.features(site, load)])

    numbers: dict[str, Any] = dict.fromkeys(mission._optional_arrays, 0)
    numbers |= {name: x for name, x in teams.site.items() if x.ndim == 1}
    rule = HAMILTON if view.rule is None else view.rule
    return _columns(
        teams.weight.shape,
        jax.vmap(of_site)(teams.site, teams.weight, load[:, :-1], typical),
        *(numbers[name] for name in sorted(numbers)),
        *(teams.weight, remaining(view), load, own.degree, _or(own.margins.excused, False)),
        *(view.steps_left, view.travel_price, view.transit_rate, rule == HAMILTON, rule == OPEN),
        *(_or(view.altruism, 1), _or(view.failure_chance, 0)),
    )


def robot_features(view: View) -> Array:
    """Returns `[robots, features]`."""
    robots = view.robots
    about = robots.speed, robots.transit, free_to_move(robots), _states(view), _countdown(view)
    return _columns(robots.team.shape, robots.capability, full_capabilities(robots), *about)


def link_features(view: View, far_ends: Array) -> Array:
    """Returns `[rows, slots, 3]`, given the neighbours' positions, `[rows or 1, slots, 2]`."""
    length = link_lengths(view.links, view.teams.position, far_ends)
    is_open = length < jnp.inf
    length = jnp.where(is_open, length, 0)
    return _columns(length.shape, is_open, view.travel_price * length, view.transit_rate * length)


def move_features(market: Market) -> Array:
    """Returns `[rows, slots, features]` for the robots' options. The first feature is `w_j B`."""
    view, options, robots = market.view, market.view.options, market.view.robots
    here, there = take(market.own.margins, robots.team), options.of_link(market.neighbours.margins)
    contribution, time = loads.contributions(robots), jnp.nan_to_num(market.time, posinf=0)
    state = options.spread(_states(view))

    def state_changes(site: Site) -> Array:
        """Returns what a step at these sites does to the state."""
        if robots.state is None:
            return 0 * state
        return broadcast_map(functools.partial(advance_state, view.mission), 2, state, site) - state

    return _columns(
        time.shape,
        there.gain(options.spread(contribution)),
        options.spread(-here.gain(-contribution)),
        *(view.travel_price * time, travel_steps(time, view.transit_rate)),
        *(state_changes(there.site), state_changes(options.spread(here.site))),
        options.spread(robot_features(view)),
    )


def fit_statistics(table: np.ndarray) -> np.ndarray:
    """Returns one entry of `Statistics`, from the features `[rows, features]`."""
    sizes = (np.abs(column[column != 0]) for column in table.T)
    unit = np.array([_LINEAR_SHARE * np.median(x) if len(x) else 1 for x in sizes], float)
    unit = np.maximum(unit, 1e-20)
    squashed = np.arcsinh(table / unit)
    mean, spread = (x(squashed, axis=0) if len(table) else 0 * unit for x in (np.mean, np.std))
    # The network can learn nothing of a feature that never changes, so it is never shown it.
    factor = np.where(spread > 1e-4, 1 / np.maximum(spread, 1e-4), 0)
    return np.stack([unit, mean, factor]).astype(np.float32)


def standardised(statistics: Array, features: Array) -> Array:
    """Scales `features`, `[..., features]`, by their entry of `Statistics`."""
    unit, mean, factor = statistics
    squashed = jnp.arcsinh(jnp.clip(features / unit, -1e18, 1e18))
    return jnp.clip((squashed - mean) * factor, -_FURTHEST, _FURTHEST)


def typical_gain(statistics: Statistics) -> Array:
    """Returns the median `w_j B` of an admitted move in training, which is the unit of a bonus."""
    return statistics["move"][0, 0] / _LINEAR_SHARE


def small_load(statistics: Statistics, capabilities: int) -> Array:
    """Returns a tenth of the median robot's amount of each capability, `[capabilities]`."""
    return statistics["robot"][0, :capabilities]


def _countdown(view: View) -> Array:
    """Says if a robot that stays has other capabilities after each step, `[robots, steps]`."""
    mission, robots = view.mission, view.robots
    if robots.state is None:
        return jnp.zeros((len(robots.team), _COUNTDOWN_STEPS * bool(mission.robot_keys)))
    load = view.by_team(loads.contributions(robots))[:, :-1]

    def advance(now: tuple[Array, Site], _: None) -> tuple[Any, Array]:
        state, site = now
        state = jax.vmap(functools.partial(advance_state, mission))(state, take(site, robots.team))
        capability = present_capabilities(mission, robots.replace(state=state)).capability
        differs = (capability != robots.capability).any(axis=1)
        return (state, jax.vmap(mission.advance)(site, load)), differs

    return loops.scan(advance, (robots.state, view.teams.site), length=_COUNTDOWN_STEPS)[1].T


def _states(view: View) -> Array:
    robots = view.robots
    return _or(robots.state, jnp.zeros((len(robots.team), len(view.mission.robot_keys))))


def _or(array: Array | None, default: Any) -> Any:
    return default if array is None else array


def _columns(shape: tuple[int, ...], *parts: Any) -> Array:
    """Joins scalars and arrays that broadcast to `shape` or `[*shape, width]`, with no NaN."""
    arrays = (jnp.asarray(part, float) for part in parts)
    wide = (x if x.ndim > len(shape) else x[..., None] for x in arrays)
    joined = jnp.concatenate([jnp.broadcast_to(x, (*shape, x.shape[-1])) for x in wide], axis=-1)
    return jnp.nan_to_num(joined)
